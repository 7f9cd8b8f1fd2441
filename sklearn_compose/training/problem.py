"""An objective and a penalty on a table: what every fit minimises."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.sweep import Sums
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.objectives.base import Objective
from sklearn_compose.objectives.losses import squared_error
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.objectives.snapshot import TableSnapshot

_Objective = TypeVar("_Objective", bound=Objective)


@dataclass(eq=False)
class Problem(Generic[_Objective]):
    """Minimise ``Phi(sum_i weight_i * phi(design_i @ x, target_i)) + penalty(x)``.

    The objective has ``phi`` and ``Phi``. This is the paper's problem with a single outer function,
    and is the engine's `Oracle` for it. A path or a search makes many problems on one table.
    """

    table: Table
    objective: _Objective
    penalty: Penalty
    #: The estimator's argument: "auto", "sock" or "nock".
    solver: str = "auto"
    oracle_calls: int = field(default=0, init=False)
    #: The last snapshot's point and sums, from which the next one guesses its loss shift.
    _last: tuple[Array, Sums] | None = field(default=None, init=False)

    def with_objective(self, objective: Any) -> "Problem[Any]":
        return Problem(self.table, objective, self.penalty, self.solver)

    def on(self, table: Table) -> Self:
        """Return the same problem on other rows."""
        return replace(self, table=table)

    def zero(self) -> Array:
        """Return the point at which every unknown is zero."""
        return np.zeros(self.table.n_unknowns)

    def value(self, x: Array) -> float:
        """Return the objective with nothing smoothed, plus the penalty."""
        return self.objective.value(self.table, x) + self.penalty.value(x)

    def snapshot(self, x: Array) -> TableSnapshot:
        """Sweep the table at a point, and again if the first sums call for another formula."""
        table = self.table
        formula = self.objective.formula()
        if self._last and table.large:  # a good guess of the loss shift saves the second sweep
            before, (moments, jacobian) = self._last
            formula = self.objective.formula_after(moments, jacobian @ (x - before))
        scores, sums = table.sweep(formula, table.unflatten(x))
        better = self.objective.refine(formula, sums.moments, table, scores)
        if better:
            formula = better
            scores, sums = table.sweep(formula, table.unflatten(x))
            self.oracle_calls += 2 * table.n_rows
        if np.isfinite(sums.jacobian).all():
            self._last = x, sums
        return self._snapshot(x, formula, sums, lambda: scores)

    def snapshot_from(self, x: Array, sums: Sums) -> TableSnapshot:
        """Return the snapshot from a first sweep that was shared with other problems."""
        scores = partial(self.table.score_vector, x)
        return self._snapshot(x, self.objective.formula(), sums, scores)

    def _snapshot(
        self, x: Array, formula: Formula, sums: Sums, scores: Callable[[], RowVector]
    ) -> TableSnapshot:
        self.oracle_calls += 2 * self.table.n_rows + 1
        outer = self.objective.outer(sums.moments, formula.params)
        gradient = outer.gradient @ sums.jacobian.reshape(-1, len(x))
        floor, rounding = self.objective.precision(outer.scale, self.table, x)
        scale = outer.scale + floor
        return TableSnapshot(
            x, outer.value, gradient, scale, rounding, formula, sums, outer, scores
        )


def elastic_net(table: Table, alpha: float, l1_ratio: float) -> dict[str, Any]:
    """Return a `Penalty`'s ``l1`` and ``l2`` for each unknown. Those of an intercept are zero."""
    strength = np.full((table.n_scores, table.width), float(alpha))
    if table.intercept:
        strength[:, -1] = 0.0
    return {"l1": l1_ratio * strength.ravel(), "l2": (1 - l1_ratio) * strength.ravel()}


def with_aversion(problem: Problem[RiskObjective], aversion: float) -> Problem[RiskObjective]:
    return with_risk(problem, problem.objective.risk.at(aversion))


def with_risk(problem: Problem[RiskObjective], risk: Risk) -> Problem[RiskObjective]:
    return problem.with_objective(replace(problem.objective, risk=risk))


class UnboundedError(ValueError):
    """The limits let the objective fall without end."""


def trivial_loss(problem: Problem[RiskObjective]) -> float:
    """Return the mean loss of even odds, or of a constant, which without an intercept is zero."""
    objective = problem.objective
    if not objective.is_regression:
        return math.log(max(problem.table.n_scores, 2))
    table = problem.table
    loss = objective.loss
    width = objective.width
    targets = RowLosses.on(table, table.vector(lambda block: block.targets))
    constant = 0.0
    if table.intercept:
        constant = targets.mean if loss is squared_error else targets.tail_edge(0.5)
    return float(targets.average(lambda values: loss(constant, values, width)[0]))
