"""Problems for ``minimize`` on raw, ill-conditioned columns.

The reference is Newton's method in coordinates that a QR factorisation of the columns makes
well conditioned. ``minimize`` is wrong if it claims convergence above the reference's point.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from sklearn_compose.engine import Level, minimize

WIDTHS = {(2, 8): 0.55, (9, 30): 0.39, (31, 128): 0.05, (129, 500): 0.01}  # and their chances
GAP = 1e-6  # relative; a hundred times the default tol
PENALISED = 12  # l1 and bounds act on so many variables, the ill-conditioned ones among them
TILT = 0.3  # of the entropic risk

#: The loss of a score for a target, with its first and second derivatives in the score.
LOSSES = {
    "squares": lambda s, y: ((s - y) ** 2 / 2, s - y, np.ones_like(s)),
    "logistic": lambda s, y: (
        np.logaddexp(0, s) - (y > 0) * s,
        special.expit(s) - (y > 0),
        special.expit(s) * special.expit(-s),
    ),
    # The mean of this goes through a logarithm, as a second level.
    "entropic": lambda s, y: (
        np.cosh(TILT * (s - y)),
        TILT * np.sinh(TILT * (s - y)),
        TILT**2 * np.cosh(TILT * (s - y)),
    ),
}


@dataclass
class RawProblem:
    """A loss of ``A @ x``, with an elastic net or bounds, and a start."""

    A: np.ndarray
    y: np.ndarray
    loss: str
    l1: np.ndarray
    l2: float
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray

    def levels(self) -> list[Level]:
        def terms(x: np.ndarray, batch: np.ndarray) -> tuple[np.ndarray, ...]:
            rows = self.A if len(batch) == len(self.A) else self.A[batch]
            return rows, *LOSSES[self.loss](rows @ x, self.y[batch])

        def vjp(x: np.ndarray, batch: np.ndarray, c: np.ndarray) -> np.ndarray:
            rows, _, slopes, _ = terms(x, batch)
            return c * (slopes @ rows) / len(batch)

        nested = self.loss == "entropic"
        inner = Level(len(self.A), value=lambda x, b: terms(x, b)[1].mean(keepdims=nested), vjp=vjp)
        outer = Level(1, value=lambda u, _: np.log(u[0]), vjp=lambda u, _, c: c / u)
        return [inner, outer] if nested else [inner]

    def objective(self, x: np.ndarray) -> float:
        """Evaluate the scores in extended precision, where the platform has it."""
        scores = (self.A @ x.astype(np.longdouble)).astype(float)
        mean = LOSSES[self.loss](scores, self.y)[0].mean()
        smooth = np.log(mean) if self.loss == "entropic" else mean
        return float(smooth + self.l1 @ np.abs(x) + self.l2 * x @ x / 2)

    def reference(self) -> np.ndarray:
        """Take proximal Newton steps from zero, each solved as least squares."""
        x = np.zeros(self.A.shape[1])
        for _ in range(30):
            target, value = self._newton_target(x), self.objective(x)
            trials = (target + (x - target) * (1 - 0.5**k) for k in range(12))
            better = next((t for t in trials if self.objective(t) < value * (1 - 1e-11)), None)
            if better is None:
                break
            x = better
        return x

    def _newton_target(self, x: np.ndarray) -> np.ndarray:
        losses, slopes, curvatures = LOSSES[self.loss](self.A @ x, self.y)
        total = losses.sum() if self.loss == "entropic" else len(losses)
        roots, sizes = np.sqrt((curvatures + 1e-12) / total), np.linalg.norm(self.A, axis=0)
        # The second term keeps the step finite where columns repeat exactly.
        ridge = np.sqrt(self.l2 + 1e-26 * sizes**2 / len(losses))
        q, r = np.linalg.qr(np.vstack([roots[:, None] * self.A, np.diag(ridge)]) / sizes)
        wanted = -q.T @ np.append(slopes / total / roots, self.l2 * x / ridge)
        box = (self.lower - x) * sizes, (self.upper - x) * sizes
        if self.l1.any():
            step = _lasso(r, wanted + r @ (sizes * x), self.l1 / sizes, sizes * x) - sizes * x
        elif np.isfinite(self.lower).any():
            step = optimize.lsq_linear(r, wanted, box, method="bvls", tol=1e-15).x
        else:
            step = linalg.solve_triangular(r, wanted)
        return np.clip((sizes * x + step) / sizes, self.lower, self.upper)


def _lasso(r: np.ndarray, goal: np.ndarray, l1: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Minimise ``|r @ z - goal|^2 / 2 + l1 @ |z|`` from ``z``, changing one sign at a time."""
    signs = np.sign(z)
    for _ in range(5 * PENALISED):
        free, target = (l1 == 0) | (signs != 0), np.zeros_like(z)
        if free.any():
            q, face = np.linalg.qr(r[:, free])
            tilt = linalg.solve_triangular(face, (signs * l1)[free], trans="T")
            target[free] = linalg.solve_triangular(face, q.T @ goal - tilt)
        if (crossing := np.flatnonzero((l1 > 0) & (target * signs < 0))).size:
            shares = z[crossing] / (z - target)[crossing]
            z, first = z + shares.min() * (target - z), crossing[shares.argmin()]
            z[first] = signs[first] = 0.0
            continue
        z, slopes = target, (r @ target - goal) @ r
        excess = np.where(free, 0.0, np.abs(slopes) - l1)
        if excess.max() <= 0:
            break
        signs[excess.argmax()] = -np.sign(slopes[excess.argmax()])
    return z


def draw_problem(seed: int) -> RawProblem:
    """Make a target from Gaussian columns, and then spoil the first few as raw data would."""
    rng = np.random.default_rng(seed)
    low, high = list(WIDTHS)[rng.choice(len(WIDTHS), p=list(WIDTHS.values()))]
    width = int(rng.integers(low, high + 1))
    n = 4 * width + int(rng.choice([100, 300, 3000], p=[0.45, 0.45, 0.1]))
    A = rng.standard_normal((n, width))
    signal = rng.standard_normal(width) / width**0.5
    signal[:2] = rng.choice([1.0, 0.1])
    y = A @ signal + rng.standard_normal(n)

    fault = rng.choice(["years", "timestamps", "near copies", "offsets", "rotation"])
    if fault == "years":
        year, terms = rng.integers(2000, 2021, n) * 1.0, min(width, rng.integers(3, 6))
        y += ((year - 2010) / 8) ** (terms - 1)
        A[:, :terms] = year[:, None] ** np.arange(terms)
    elif fault == "timestamps":
        A[:, 0] = 1.7e9 + 3e7 * rng.random(n)
        A[:, 1] = A[:, 0] + 10 ** rng.uniform(0, 4) * A[:, 1]
    elif fault == "near copies":
        A[:, 1] = A[:, 0] + 10 ** rng.uniform(-10, -3) * A[:, 1]
    elif fault == "offsets":
        A[:, 0] = 1.0
        A[:, 1:4] += 10 ** rng.uniform(2, 8, A[0, 1:4].shape)
    else:
        turn = np.linalg.qr(rng.standard_normal((width, width)))[0]
        A = A * np.geomspace(10 ** rng.uniform(-9, -2), 1, width) @ turn
    if rng.random() < 0.3:
        A *= 10 ** rng.uniform(-4, 4, width)
    if width > 6 and rng.random() < 0.15:
        A[:, -1] = A[:, -2]

    penalty = rng.choice(["none", "l1", "l2", "bounds"], p=[0.4, 0.2, 0.2, 0.2])
    sizes, some = np.sqrt(np.mean(A**2, axis=0)), np.arange(width) < PENALISED
    strength = 10 ** rng.uniform(-10, -2)
    bounded = some & (penalty == "bounds") & (rng.random(width) < 0.6)
    distance = rng.choice([0, 1, 1e3], p=[0.6, 0.2, 0.2])
    return RawProblem(
        A,
        y,
        str(rng.choice(list(LOSSES), p=[0.5, 0.3, 0.2])),
        l1=strength * (some & (penalty == "l1")),
        l2=strength * (penalty == "l2"),
        lower=np.where(bounded, rng.choice([0.0, -1.0], width), -np.inf),
        upper=np.where(bounded, rng.choice([1.0, np.inf], width), np.inf),
        start=distance * rng.standard_normal(width) / (sizes * width),
    )


def raw_columns(seed: int) -> str:
    """Return "optimal", "warned", "wrong", or "unchecked" if the reference is the worse point."""
    problem = draw_problem(seed)
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        if not np.isfinite(problem.objective(problem.start.clip(problem.lower, problem.upper))):
            problem.start[:] = 0.0
        try:
            result = minimize(
                problem.levels(),
                problem.start,
                l1=problem.l1,
                l2=problem.l2,
                bounds=optimize.Bounds(problem.lower, problem.upper),
                max_iter=200,
                random_state=seed,
            )
        except ValueError:
            return "wrong"
        if not result.converged:
            return "warned" if any("not converge" in str(w.message) for w in caught) else "wrong"
        best = problem.objective(problem.reference())
        excess = problem.objective(result.x) / best - 1
    return "wrong" if excess > GAP else "optimal" if excess > -GAP else "unchecked"
