"""A risk of a loss, as an objective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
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
    #: Whether the risk is taken over the rows' own losses, so that a sample can stand for them.
    over_rows: ClassVar[bool] = True

    @property
    def has_barrier(self) -> bool:
        return self.risk.barrier

    @property
    def is_regression(self) -> bool:
        return self.loss in losses.REGRESSION_LOSSES.values()

    @property
    def is_quadratic(self) -> bool:
        return self.loss is losses.squared_error and self.risk.is_mean

    @property
    def is_linear(self) -> bool:
        return self.loss is losses.negative_return

    @property
    def plain(self) -> Self:
        """The mean loss alone."""
        return replace(self, risk=Variance(0.0))

    def with_aversion(self, aversion: float) -> Self:
        return replace(self, risk=self.risk.at(aversion))

    def mean_loss(self, moments: Array) -> float:
        return float(moments[0, 0])

    def size(self, value: float, mean: float, penalty: float, score_size: float) -> float:
        """Return what a gap is relative to, for a risk of this unsmoothed value."""
        mean *= self.risk.with_mean
        scale = abs(mean) + abs(value - mean) + penalty
        return scale + self.precision(scale, score_size).floor

    def formula(self) -> Formula:
        # A barrier's first sweep is only for the scores, so the cheapest formula will do.
        return self.plain.formula() if self.has_barrier else self._about(self.risk.origin)

    def formula_after(self, moments: Array, drift: Array) -> Formula:
        if self.has_barrier:
            return self.formula()
        return self._about(self.risk.next_pivot(moments[0], drift[0, 0]))

    def _about(self, pivot: float) -> Formula:
        params = np.array([self.width, pivot, *self.risk.constants])
        return Formula(self.loss, self.risk.moments, self.risk.n_moments, params)

    def refine(
        self, formula: Formula, moments: Array, table: Table, scores: RowVector
    ) -> Formula | None:
        losses = partial(self.row_losses, table, scores)
        pivot = self.risk.pivot(moments[0], formula.params[1], losses)
        return None if pivot is None else self._about(pivot)

    def outer(self, moments: Array, params: Array) -> Outer:
        outer = self.risk.outer(moments[0], params[1])
        return outer._replace(convex=True) if self.is_linear else outer

    def precision(self, scale: float, size: float) -> Precision:
        if not self.is_linear:
            return super().precision(scale, size)
        floor = _LINEAR_FLOOR * max(size, self.unit)
        if self.risk.has_units and not self.risk.with_mean:  # a variance alone is a squared score
            floor, size = floor**2, size * np.sqrt(scale + floor**2)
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
        return self.pooled(table, self.loss_vector(table, scores))

    def pooled(self, table: Table, values: RowVector) -> RowLosses:
        """Return a value for each row as the risk sees it."""
        return RowLosses.on(table, values)

    def judged(self, block: Block, losses: Array) -> Array:
        """Return the loss that the risk judges each row by, where a block is the whole table."""
        return losses

    def pivot_at(self, snapshot: Any) -> float:
        return snapshot.formula.params[1]

    def loss_vector(self, table: Table, scores: RowVector) -> RowVector:
        loss, width = self.loss, self.width
        return table.vector(lambda block, piece: loss(piece, block.targets, width)[0], scores)

    def mean_and_spread(self, table: Table, snapshot: Any) -> tuple[float, float]:
        moments = snapshot.sums.moments
        if type(self.risk) is Variance:  # which spares a pass for the scores
            return self.risk.of_moments(moments[0], self.pivot_at(snapshot))
        return self.mean_loss(moments), self.risk.spread(self.row_losses(table, snapshot.scores))

    def losses_at(self, table: Table, x: Array) -> RowLosses:
        return self.row_losses(table, table.vector(lambda block: block.dot(x)))
