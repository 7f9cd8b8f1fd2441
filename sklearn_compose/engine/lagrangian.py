"""Finite-sum inequality constraints, by the augmented Lagrangian method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.result import Log, Result, Status

_GROWTH = 10.0
_MAX_WEIGHT = 1e11
_HOPELESS_ROUNDS = 4


@dataclass
class AugmentedLagrangian:
    """The terms that stand for the constraints ``c(x) <= 0`` (the paper's ``psi``).

    ``weight`` is the paper's ``beta``. Its default suits an objective and constraints of
    order 1. It can be this large because the metric includes its curvature.
    """

    multipliers: Array
    weight: float = 100.0

    def __call__(self, constraints: Array) -> tuple[float, Array, Array]:
        """Return the terms' sum, and each one's slope and curvature in its constraint."""
        residuals = self.residuals(constraints)
        value = np.vdot(residuals, self.multipliers + 0.5 * self.weight * residuals)
        slopes = np.maximum(self.multipliers + self.weight * constraints, 0.0)
        return float(value), slopes, self.weight * (slopes > 0)

    def update(self, constraints: Array) -> None:
        """Take the multipliers' step."""
        self.multipliers = self(constraints)[1]

    def residuals(self, constraints: Array) -> Array:
        """Return zero for each constraint that is tight, or is slack with no multiplier."""
        return np.maximum(constraints, -self.multipliers / self.weight)


#: Minimises the objective plus the Lagrangian's terms from a start to a tolerance, and
#: returns the result with the constraints' values at it.
Subproblem: TypeAlias = Callable[[Array, float], tuple[Result, Array]]


def solve_constrained(
    subproblem: Subproblem,
    lagrangian: AugmentedLagrangian,
    start: Array,
    *,
    tol: float,
    feasibility: float,
    log: Log,
) -> Result:
    """Alternate subproblems with updates of the multipliers, which are left in ``lagrangian``.

    A converged result violates no constraint by more than ``feasibility``. The
    constraints are reported infeasible when a growing weight no longer reduces the
    violation; for constraints that are not convex, that is a local finding.
    """
    x, previous, hopeless = start, np.inf, 0
    while True:
        result, constraints = subproblem(x, tol)
        x, residuals = result.x, lagrangian.residuals(constraints)
        residual = float(np.max(np.abs(residuals), initial=0.0))
        result = replace(result, objective=result.objective - lagrangian(constraints)[0])
        lagrangian.update(constraints)
        if residual <= feasibility:
            return result

        hopeless = hopeless + 1 if residual > 0.97 * previous else 0
        if log.exhausted:
            status = log.status
        elif hopeless >= _HOPELESS_ROUNDS:
            status = Status.INFEASIBLE if constraints.max() > 1e-6 else Status.STALLED
        else:
            if residual > previous / 100 or residual > 100 * feasibility:
                lagrangian.weight = min(_GROWTH * lagrangian.weight, _MAX_WEIGHT)
            previous = residual
            continue
        return result.cut_short(status, residual)
