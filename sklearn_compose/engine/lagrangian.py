"""Finite-sum inequality constraints, by the augmented Lagrangian method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.result import Log, Result, Status

_GROWTH = 10.0  # of the penalty parameter, while the residual is large or falls slowly
_MAX_WEIGHT = 1e11
_PROGRESS = 0.97  # a round makes progress if it leaves less than this share of the residual
_IDLE_ROUNDS = 4  # in a row without progress, after which the method may stop
#: Objectives are of order 1. A lower bound of this times ``max(|objective|, 1)`` on every feasible
#: point is taken to mean that there is none.
_OUT_OF_REACH = 1e4


@dataclass
class AugmentedLagrangian:
    """The terms that stand for the constraints ``c(x) <= 0`` (the paper's ``psi``).

    They are ``sum(multipliers * r + weight * r**2 / 2)``, for the residuals
    ``r = maximum(c, -multipliers / weight)``. ``weight`` is the penalty parameter, the paper's
    ``beta``. Its default suits an objective and constraints of order 1. It can be this large
    because the metric includes its curvature.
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
        """Set ``multipliers = maximum(multipliers + weight * c, 0)``."""
        self.multipliers = self(constraints)[1]

    def residuals(self, constraints: Array) -> Array:
        """Return ``maximum(c, -multipliers / weight)``: zero if feasible and complementary."""
        return np.maximum(constraints, -self.multipliers / self.weight)


#: Minimises the objective plus the Lagrangian's terms from a start, and
#: returns the result with the constraints' values at it.
Subproblem: TypeAlias = Callable[[Array], tuple[Result, Array]]


def augmented_lagrangian_method(
    subproblem: Subproblem,
    lagrangian: AugmentedLagrangian,
    start: Array,
    feasibility: float,
    log: Log,
) -> Result:
    """Alternate subproblems with updates of the multipliers, which are left in ``lagrangian``.

    A converged result violates no constraint by more than ``feasibility``.

    The Lagrangian's terms are not positive at a feasible point, so a subproblem's minimum is a
    lower bound on the objective of every feasible point (weak duality). The constraints are
    reported infeasible only if the violation has stopped falling, and a subproblem that converged
    gives a huge bound (`_OUT_OF_REACH`). For constraints that are not convex, that is a local
    finding. A run that makes no progress and has no such evidence has stalled.
    """
    x = start
    previous = np.inf
    idle = 0
    while True:
        result, constraints = subproblem(x)
        x = result.x
        residuals = lagrangian.residuals(constraints)
        residual = float(np.max(np.abs(residuals), initial=0.0))
        bound = result.objective if result.converged else -np.inf
        result = replace(result, objective=result.objective - lagrangian(constraints)[0])
        lagrangian.update(constraints)
        if residual <= feasibility:
            return result

        idle = 0 if residual <= _PROGRESS * previous else idle + 1
        if idle >= _IDLE_ROUNDS and bound > _OUT_OF_REACH * max(abs(result.objective), 1.0):
            return result.cut_short(Status.INFEASIBLE, residual)
        if log.exhausted:
            return result.cut_short(log.status, residual)
        if idle >= _IDLE_ROUNDS and not (result.converged and lagrangian.weight < _MAX_WEIGHT):
            return result.cut_short(Status.STALLED, residual)
        if residual > previous / 100 or residual > 100 * feasibility:
            lagrangian.weight = min(_GROWTH * lagrangian.weight, _MAX_WEIGHT)
        previous = residual
