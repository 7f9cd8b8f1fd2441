"""A search for a lower objective than a fit's, which no scaling of the columns can mislead.

It is SciPy's L-BFGS-B in coordinates in which the losses' Hessian is the identity. They come from a
QR factorisation of the rows, so the condition number is never squared. Any point that it finds
bounds the optimum from above, so it can prove a fit wrong, but not right.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, optimize, special

from tests.support.conic import risk_value

_ROUNDS, _STEPS = 4, 30
#: Directions in which the columns differ by less than this share are left alone, as rounding.
_RESOLUTION = 1e-13
#: A row with less curvature than this may be flat one step on. Every other round ignores it.
_NEARLY_FLAT = 1e-6
_TAIL = 0.1
_WHITENED_ROWS, _EXTREME = 2000, 8  # rows, and standard deviations


@dataclass(frozen=True)
class Objective:
    """``risk(loss(design @ coef)) + elastic net``, for ``coef`` of shape (column, score)."""

    #: The centred columns, and a last one of ones, which is not penalised.
    design: np.ndarray
    #: Numbers, or for the log loss one column of 0 and 1 for each score.
    targets: np.ndarray
    weights: np.ndarray
    #: Where the Huber loss turns linear, or None for the log loss.
    epsilon: float | None
    l1: float
    l2: float
    risk: str = "variance"
    aversion: float = 0.0
    groups: np.ndarray | None = None
    #: The search keeps ``held @ scores`` as it is.
    held: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def scores(self, coef: np.ndarray) -> np.ndarray:
        """Multiply in extended precision, since large terms may cancel."""
        return np.einsum("ij,jk->ik", self.design, coef, dtype=np.longdouble).astype(float)

    def losses(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's loss, and its derivatives in the scores."""
        if self.epsilon is not None:
            residuals = scores - self.targets
            slopes = residuals.clip(-self.epsilon, self.epsilon)
            return special.huber(self.epsilon, residuals[:, 0]), slopes
        if scores.shape[1] == 1:
            signs = 1 - 2 * self.targets
            return np.logaddexp(0, signs * scores)[:, 0], signs * special.expit(signs * scores)
        logs = special.log_softmax(scores, axis=1)
        return -np.sum(self.targets * logs, axis=1), np.exp(logs) - self.targets

    def evaluate(self, coef: np.ndarray, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the objective, and the risk's derivatives in the scores."""
        losses, slopes = self.losses(scores)
        groups = np.arange(len(losses)) if self.groups is None else self.groups
        masses = np.bincount(groups, self.weights)
        means = np.bincount(groups, self.weights * losses) / masses
        shares = masses if self.groups is None else np.full(len(masses), 1 / len(masses))
        value = risk_value(self.risk, means, shares, self.aversion, _TAIL)
        penalty = self.l1 * np.abs(coef[:-1]).sum() + self.l2 * np.sum(coef[:-1] ** 2) / 2
        tilts = _risk_gradient(self.risk, means, shares, self.aversion) / masses
        return value + penalty, (self.weights * tilts[groups])[:, None] * slopes

    def value(self, coef: np.ndarray) -> float:
        return self.evaluate(coef, self.scores(coef))[0]

    def curvature_roots(self, scores: np.ndarray) -> np.ndarray:
        """Return ``R``, of shape (row, score, score), where ``R[i].T @ R[i]`` is a Hessian."""
        if self.epsilon is not None:
            excess = np.maximum(np.abs(scores - self.targets) / self.epsilon, 1)
            return (1 / np.sqrt(excess))[:, None]
        if scores.shape[1] == 1:
            return np.sqrt(special.expit(scores) * special.expit(-scores))[:, None]
        chances = special.softmax(scores, axis=1)
        return np.sqrt(chances)[:, :, None] * (np.eye(scores.shape[1]) - chances[:, None])


def _risk_gradient(
    name: str, losses: np.ndarray, shares: np.ndarray, aversion: float
) -> np.ndarray:
    if not aversion:
        return shares
    if name == "entropic":
        return special.softmax(aversion * losses + np.log(shares))
    if name == "cvar":
        order, tail = np.argsort(-losses), np.empty_like(shares)
        tail[order] = np.diff(np.minimum(np.cumsum(shares[order]), _TAIL), prepend=0)
        return (1 - aversion) * shares + aversion * tail / _TAIL
    deviations = losses - shares @ losses
    if name == "semideviation":
        deviations = np.maximum(deviations, 0)
    slope = 2 if name == "variance" else 1 / (np.sqrt(shares @ deviations**2) or 1)
    return shares * (1 + aversion * slope * (deviations - shares @ deviations))


def descend(objective: Objective, coef: np.ndarray, enough: float = -np.inf) -> np.ndarray:
    """Return the lowest point found from a start. The search ends early at ``enough``."""
    value = objective.value(coef)
    for number in range(_ROUNDS):
        if not enough < value < np.inf:
            break
        trial = _one_round(objective, coef, value, _NEARLY_FLAT * (number % 2 == 0))
        gain = value - objective.value(trial)
        if gain > 0:
            coef, value = trial, value - gain
        if number >= 1 and not gain > 1e-9 * value:
            break
    return coef


def _one_round(objective: Objective, coef: np.ndarray, value: float, flat: float) -> np.ndarray:
    scores = objective.scores(coef)
    basis = _whitening(objective, scores, flat) * np.sqrt(value)
    basis = basis.reshape(*coef.shape, -1)
    if objective.held.size:
        basis = basis @ linalg.null_space(objective.held @ objective.design @ basis[:, 0])

    def value_and_gradient(move: np.ndarray) -> tuple[float, np.ndarray]:
        change = basis @ move
        moved = coef + change
        found, slopes = objective.evaluate(moved, scores + objective.design @ change)
        gradient = objective.design.T @ slopes
        gradient[:-1] += objective.l1 * np.sign(moved[:-1]) + objective.l2 * moved[:-1]
        return found / value, np.tensordot(gradient, basis, 2) / value

    # The first step has length 1, so in these units it stays near the start.
    basis = basis * 1e-2
    options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS, "ftol": 1e-13, "gtol": 1e-9}
    start = np.zeros(basis.shape[-1])
    found = optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", options=options
    )
    return coef + basis @ found.x


def _whitening(objective: Objective, scores: np.ndarray, flat: float) -> np.ndarray:
    """Return ``T`` with ``T.T @ H @ T = I``, for the Hessian ``H`` of the mean loss and ridge."""
    design, roots = objective.design, objective.curvature_roots(scores)
    roots = roots * (np.sum(roots**2, axis=(1, 2)) >= flat)[:, None, None]
    # Of a long table, some evenly spaced rows and all of its extreme ones will do.
    stride = max(len(design) // _WHITENED_ROWS, 1)
    shares = stride * (np.arange(len(design)) % stride == 0)
    shares[np.abs(design / design.std(axis=0).clip(1e-300))[:, :-1].max(axis=1) > _EXTREME] = 1
    roots *= np.sqrt(shares * objective.weights)[:, None, None]
    design, roots = design[shares > 0], roots[shares > 0]
    ridge = np.full((design.shape[1], scores.shape[1]), objective.l2)
    ridge[-1] = 0
    triangle = np.diag(np.sqrt(ridge.ravel()))
    for root in roots.transpose(1, 0, 2):
        rows = (design[:, :, None] * root[:, None]).reshape(len(design), -1)
        triangle = np.linalg.qr(np.vstack([triangle, rows]), mode="r")
    sizes = np.linalg.norm(triangle, axis=0)
    sizes[sizes == 0] = np.inf
    triangle, order = triangle / sizes, np.arange(len(sizes))
    if np.abs(triangle.diagonal()).min() <= _RESOLUTION:
        triangle, order = linalg.qr(triangle, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _RESOLUTION)
    basis = np.zeros((len(sizes), rank))
    basis[order[:rank]] = linalg.solve_triangular(triangle[:rank, :rank], np.eye(rank))
    return basis / sizes[:, None]
