"""Random limits and costs for a portfolio, and its problem written for cvxpy."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from tests.support.conic import least_risk, risk_of, risk_value


def _previous_weights(rng: np.random.Generator, inside: np.ndarray) -> np.ndarray:
    """Draw holdings as people store them, so that their sum may be off by rounding or by more."""
    size = len(inside)
    equal = np.full(size, 1 / size)
    percentages = rng.multinomial(100, equal) / 100
    exact = [inside, rng.dirichlet(np.full(size, 0.3)), equal, percentages][rng.integers(4)]
    drifted = exact * (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-16, -2))
    return [exact, exact, exact.round(3), exact.astype(np.float32), drifted][
        rng.integers(5)
    ].astype(float)


def _linear_limits(rng: np.random.Generator, inside: np.ndarray) -> list[tuple[Any, float, float]]:
    """Draw limits that a portfolio meets: on its beta, and often on sectors and dependent rows."""
    size = len(inside)
    rows = [rng.normal(1, 0.5, size).round(rng.choice([1, 8]))]
    if rng.random() < 0.7:
        sectors = rng.integers(rng.integers(1, 6), size=size)
        rows += [1.0 * (sectors == k) for k in np.unique(sectors)]
        rows.append([rows[1], -2 * rows[0], rows[0] + rows[1]][rng.integers(3)])
    limits = []
    for row in rows:
        below, above = (0, 0) if rng.random() < 0.2 else rng.choice([0, 0.02, 0.1, np.inf], 2)
        limits.append((dict(enumerate(row)), row @ inside - below, row @ inside + above))
    return limits


def random_limits(
    rng: np.random.Generator, returns: np.ndarray, weights: np.ndarray, settings: dict[str, Any]
) -> dict[str, Any]:
    """Draw limits around one portfolio, so that most can be met. Some are equations or repeats."""
    size, unit = returns.shape[1], returns.std()
    shorts = settings["bounds"][0] is None or settings["bounds"][0] < 0
    inside = rng.dirichlet(np.full(size, 4.0)) + shorts * rng.normal(0, 0.5 / size, size)
    inside += 0 if settings["budget"] is None else (settings["budget"] - inside.sum()) / size
    previous, limits = _previous_weights(rng, inside), _linear_limits(rng, inside)
    options = {
        "limits": limits,
        "max_gross": np.abs(inside).sum() * rng.choice([1, 1.3]),
        "max_turnover": np.abs(inside - previous).sum() * rng.choice([0.5, 1, 1.2])
        + rng.choice([0, 0.1]),
        "min_return": weights @ returns @ inside + unit * rng.choice([0, 0.02, -0.05]),
        "transaction_cost": unit * 10 ** rng.uniform(-3, 0) * rng.choice([0, 1, 1, 2], size),
    }
    chosen = {name: value for name, value in options.items() if rng.random() < 0.55}
    return (
        chosen
        | {"previous_weights": previous}
        | ({"risk_aversion": np.inf} if rng.random() < 0.2 else {})
    )


@dataclass
class Rival:
    """The problem of a ``MeanVariancePortfolio`` whose arguments are given by position."""

    model: Any
    returns: np.ndarray
    weights: np.ndarray
    unit: float

    @property
    def scale(self) -> float:
        return self.unit ** (
            2 if (self.model.risk, self.model.risk_aversion) == ("variance", np.inf) else 1
        )

    def excesses(self, w: Any) -> list[Any]:
        """Return, for a variable or a constant, expressions that must not be positive."""
        model, (lower, upper) = self.model, self.model.bounds
        ranges = [(w, lower, upper), (cp.sum(w), model.budget, model.budget)]
        ranges += [(np.array(list(row.values())) @ w, *ends) for row, *ends in model.limits or ()]
        ranges += [
            (cp.norm1(w), None, model.max_gross),
            (cp.norm1(w - model.previous_weights), None, model.max_turnover),
        ]
        if model.min_return is not None:
            ranges.append(
                ((self.weights @ self.returns @ w - model.min_return) / self.unit, 0, None)
            )
        found = [low - value for value, low, _ in ranges if low not in (None, -np.inf)]
        return found + [value - high for value, _, high in ranges if high not in (None, np.inf)]

    def violation(self, w: np.ndarray) -> float:
        return max((np.max(excess.value) for excess in self.excesses(cp.Constant(w))), default=0.0)

    def is_feasible(self) -> bool:
        w = cp.Variable(self.returns.shape[1])
        total = sum(cp.sum(cp.pos(excess)) for excess in self.excesses(w))
        return bool(cp.Problem(cp.Minimize(total)).solve(cp.SCIPY) < 1e-13)

    def _costs(self, w: Any) -> Any:
        model = self.model
        penalty = model.l1_ratio * cp.norm1(w) + (1 - model.l1_ratio) * cp.sum_squares(w) / 2
        return (
            cp.sum(cp.multiply(model.transaction_cost, cp.abs(w - model.previous_weights)))
            + model.alpha * penalty
        )

    def objective(self, w: np.ndarray) -> float:
        risk = risk_value(
            self.model.risk, -self.returns @ w, self.weights, self.model.risk_aversion
        )
        return risk + self._costs(cp.Constant(w)).value

    def solve(self) -> np.ndarray | None:
        model, w = self.model, cp.Variable(self.returns.shape[1])
        losses, aversion = -self.returns / self.unit @ w, model.risk_aversion
        if aversion == np.inf:
            value, constraints = least_risk(model.risk, losses, self.weights)
        else:
            aversion *= self.unit if model.risk in ("variance", "entropic") else 1
            value, constraints = risk_of(model.risk, losses, self.weights, aversion)
        constraints += [excess <= 0 for excess in self.excesses(w)]
        problem = cp.Problem(cp.Minimize(value + self._costs(w) / self.scale), constraints)
        try:
            problem.solve(cp.CLARABEL, tol_feas=1e-10, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        except cp.SolverError:
            return None
        return w.value
