"""A search for fair logistic models with SciPy alone, to judge ours by."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

WIDTHS, STIFFNESS, SIMPLEX_COLUMNS = (0.5, 0.15, 0.05), 300.0, 12


@dataclass
class FairProblem:
    """``members`` has the shape (comparison, group, row), and averages over each rate's rows."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    members: np.ndarray
    bound: float
    l1: float
    l2: float

    def __post_init__(self) -> None:
        self.scale = np.append(self.X.std(axis=0) + (np.ptp(self.X, axis=0) == 0), np.inf)
        centred = (self.X - self.X.mean(axis=0)) / self.scale[:-1]
        self.design, self.signs = np.column_stack([centred, np.ones(len(self.y))]), 2.0 * self.y - 1

    def objective(self, x: np.ndarray) -> float:
        coef, losses = x / self.scale, np.logaddexp(0, -self.signs * (self.design @ x))
        return self.weights @ losses + self.l1 * np.abs(coef).sum() + self.l2 * coef @ coef / 2

    def if_fair(self, x: np.ndarray) -> float:
        gap = np.ptp(self.members @ (self.design @ x > 0), axis=1).max()
        return self.objective(x) if gap <= self.bound else 1e3 + gap

    def penalised(self, x: np.ndarray, width: float, stiffness: float) -> tuple[float, np.ndarray]:
        scores = self.design @ x
        soft = special.expit(scores / width)
        rates = self.members @ soft
        excess = np.maximum(rates[:, :, None] - rates[:, None, :] - 0.8 * self.bound, 0)
        pull = np.tensordot(excess.sum(axis=2) - excess.sum(axis=1), self.members, 2)
        slopes = stiffness * pull * soft * (1 - soft) / width
        slopes -= self.weights * self.signs * special.expit(-self.signs * scores)
        gradient = (
            slopes @ self.design + (self.l1 * np.sign(x) + self.l2 * x / self.scale) / self.scale
        )
        return self.objective(x) + stiffness * np.sum(excess**2) / 2, gradient

    def repaired(self, x: np.ndarray) -> np.ndarray:
        """Move the intercept to the nearest fair threshold, and then find the best multiple."""
        scores = self.design @ x
        order = np.argsort(-scores)
        ranked = np.r_[scores.max() + 1e-2, scores[order], scores.min() - 1e-2]
        rates = np.cumsum(np.pad(self.members[..., order], ((0, 0), (0, 0), (1, 0))), axis=-1)
        fair = (np.ptp(rates, axis=1).max(axis=0) <= self.bound) & (np.diff(ranked) < -1e-7)
        cuts = (ranked[1:] + ranked[:-1])[fair] / 2
        x = np.append(x[:-1], x[-1] - cuts[np.abs(cuts).argmin()])
        return x * optimize.minimize_scalar(lambda f: self.objective(f * x), bounds=(1e-3, 3)).x

    @property
    def constant(self) -> float:
        return float(special.entr([self.weights @ self.y, self.weights @ (1 - self.y)]).sum())

    def search(self, n_starts: int = 6) -> float:
        """Anneal a penalty on smoothed rates from several starts, and polish by Nelder-Mead."""
        rng, width = np.random.default_rng(0), self.design.shape[1]

        def descend(x: np.ndarray, *smoothing: float) -> np.ndarray:
            options = {"maxiter": 60}
            return optimize.minimize(
                self.penalised, x, smoothing, "L-BFGS-B", True, options=options
            ).x

        plain = descend(np.zeros(width), 1.0, 0.0)
        found = [self.repaired(plain)]
        for x in [
            plain,
            0 * plain,
            *(plain / 2 + rng.standard_normal((n_starts - 2, width)) / width**0.5),
        ]:
            for smoothing in WIDTHS:
                found.append(self.repaired(x := descend(x, smoothing, STIFFNESS)))
        best = min(found, key=self.if_fair)
        if width <= SIMPLEX_COLUMNS:
            best = optimize.minimize(
                self.if_fair, best, method="Nelder-Mead", options={"maxfev": 600}
            ).x
        return min(self.if_fair(best), self.constant)


def fair_problem(
    model: object, X: np.ndarray, y: np.ndarray, groups: np.ndarray, weights: np.ndarray
) -> FairProblem:
    """State the problem of a ``FairClassifier`` with a bound on rates, for labels of 0 and 1."""
    settings = vars(model)
    among = {
        "demographic_parity": [y >= 0],
        "equal_opportunity": [y == 1],
        "equalized_odds": [y == 0, y == 1],
    }[settings["constraint"]]
    members = np.array(among)[:, None] * (groups == np.unique(groups)[:, None]) * weights
    members /= members.sum(axis=-1, keepdims=True)
    l1, l2 = settings["alpha"] * np.array([settings["l1_ratio"], 1 - settings["l1_ratio"]])
    return FairProblem(X, y, weights / weights.sum(), members, settings["bound"], l1, l2)
