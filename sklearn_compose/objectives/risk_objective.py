"""A risk of a loss, as an objective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Formula, Jet, Real
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.objectives import losses
from sklearn_compose.objectives.base import Objective, Outer, Precision
from sklearn_compose.objectives.risks import Risk, Variance
from sklearn_compose.objectives.row_losses import RowLosses

# A hedge can cancel a linear loss altogether. The default tol times this share of a score's
# terms is still above their rounding error.
_LINEAR_FLOOR = 1e-6


@dataclass(frozen=True)
class RiskObjective(Objective):
    """``risk(loss(score, target, width))`` over the rows."""

    risk: Risk
    loss: Callable[[Real, Real, float], Jet]
    width: float = 0.0
    #: For a linear loss, the size of a typical score, which the optimum's may be far below.
    unit: float = 0.0

    @property
    def has_barrier(self) -> bool:
        return self.risk.barrier

    @property
    def is_regression(self) -> bool:
        return self.loss in losses.REGRESSION_LOSSES.values()

    def with_aversion(self, aversion: float) -> Self:
        return replace(self, risk=replace(self.risk, aversion=aversion))

    def mean_loss(self, moments: Array) -> float:
        return float(moments[0, 0])

    def formula(self) -> Formula:
        # A barrier's first sweep is only for the scores, so the cheapest formula will do.
        return replace(self, risk=Variance(0.0)).formula() if self.has_barrier else self._about(0.0)

    def _about(self, pivot: float) -> Formula:
        params = np.array([self.width, pivot, *self.risk.constants])
        return Formula(self.loss, self.risk.moments, self.risk.n_moments, params)

    def refine(self, moments: Array, table: Table, scores: RowVector) -> Formula | None:
        pivot = self.risk.pivot(moments[0], lambda: self.row_losses(table, scores))
        return None if pivot is None else self._about(pivot)

    def next_level(self, moments: Array) -> Formula | None:
        return self._about(moments[0, 0]) if self.risk.pivots_on_mean else None

    def outer(self, moments: Array, params: Array) -> Outer:
        outer = self.risk.outer(moments[0], params[1])
        return outer._replace(convex=True) if self.loss is losses.negative_return else outer

    def precision(self, scale: float, size: float) -> Precision:
        if self.loss is not losses.negative_return:
            return super().precision(scale, size)
        floor = _LINEAR_FLOOR * max(size, self.unit)
        return Precision(floor, 1e-15 * (8 * (scale + floor) + size))

    def value(self, table: Table, x: Array) -> float:
        return self.risk.value(self.losses_at(table, x))

    def kink_distance(self, scores: Array, targets: Array) -> Array:
        ones = np.ones(len(targets))
        if self.loss not in (losses.huber, losses.log_cosh):
            return ones
        # The reciprocal of the weight in iteratively reweighted least squares.
        slope = self.loss(scores, targets, self.width)[1]
        return np.divide(scores - targets, slope, out=ones, where=slope != 0)

    def row_losses(self, table: Table, scores: RowVector) -> RowLosses:
        loss, width = self.loss, self.width
        pieces = table.vector(lambda block, piece: loss(piece, block.targets, width)[0], scores)
        return RowLosses.on(table, pieces)

    def mean_and_spread(self, table: Table, snapshot: Any) -> tuple[float, float]:
        moments = snapshot.sums.moments
        if type(self.risk) is Variance:  # which spares a pass for the scores
            return self.risk.of_moments(moments[0], snapshot.formula.params[1])
        return self.mean_loss(moments), self.risk.spread(self.row_losses(table, snapshot.scores))

    def losses_at(self, table: Table, x: Array) -> RowLosses:
        return self.row_losses(table, table.sweep(self.formula(), x)[0])
