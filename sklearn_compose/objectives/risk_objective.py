"""The objective ``risk(loss(score_i, target_i) for each row i)``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import Formula, Jet, Real, softmax_loss
from sklearn_compose.data.statistics import score_size
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.objectives import losses
from sklearn_compose.objectives.base import Objective, Outer, Precision
from sklearn_compose.objectives.risks import Risk, Variance
from sklearn_compose.objectives.risks.mean import Mean
from sklearn_compose.objectives.risks.tail import TailRisk
from sklearn_compose.objectives.row_losses import RowLosses

# A hedge can cancel a linear loss altogether. The default tol times this share of a score's
# terms is still above their rounding error.
_LINEAR_FLOOR = 1e-6


@dataclass(frozen=True)
class RiskObjective(Objective):
    """``risk(loss(score, target, width))`` over the rows.

    The values that the risk is taken over are its observations. Here they are the rows' losses,
    and in `GroupRiskObjective` the groups' mean losses.
    """

    risk: Risk
    loss: Callable[[Real, Real, float], Jet]
    width: float = 0.0
    #: For a linear loss, the size of a typical score, which the optimum's may be far below.
    unit: float = 0.0
    over_groups: ClassVar[bool] = False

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
        return self.loss in (losses.negative_return, losses.residual)

    def has_rows_in_tail(self, n_rows: int) -> bool:
        """Whether it is a tail risk of so many rows, with at least one whole row in its tail."""
        is_tail = isinstance(self.risk, TailRisk) and self.risk.has_rows_in_tail(n_rows)
        return is_tail and not self.over_groups

    @property
    def plain(self) -> Self:
        """The mean loss alone.

        With one score a second moment is nearly free, and gives the variance of the losses. With
        a score for each class it would double the cost of the Jacobian.
        """
        return replace(self, risk=Mean(0.0) if self.loss is losses.multinomial else Variance(0.0))

    def jet(self, scores: Array, targets: Array) -> Jet:
        """Return each row's loss, with its first two derivatives in the score."""
        return self.loss(scores, targets, self.width)

    def mean_loss(self, moments: Array) -> float:
        return float(moments[0, 0])

    def group_losses(self, moments: Array) -> Array | None:
        """Return each group's mean loss, or None if there are no groups."""
        return None

    def range_below_mean(self, losses: RowLosses) -> float:
        """Return how far below the mean an observation may come. Any row can be fitted exactly."""
        return losses.mean

    def size(self, value: float, mean: float, penalty: float, table: Table, x: Array) -> float:
        """Return the denominator of a relative gap: the sum of the sizes of the terms."""
        mean *= self.risk.with_mean
        scale = abs(mean) + abs(value - mean) + penalty
        return scale + self.precision(scale, table, x).floor

    def formula(self) -> Formula:
        # A barrier's first sweep is only for the scores, so the cheapest formula will do.
        if self.has_barrier:
            return self.plain.formula()
        return self._shifted_by(self.risk.first_shift)

    def formula_after(self, moments: Array, drift: Array) -> Formula:
        if self.has_barrier:
            return self.formula()
        return self._shifted_by(self.risk.next_shift(moments[0], drift[0, 0]))

    def _shifted_by(self, shift: float) -> Formula:
        params = np.array([self.width, shift, *self.risk.constants])
        return Formula(self.loss, self.risk.moments, self.risk.n_moments, params)

    def refine(
        self, formula: Formula, moments: Array, table: Table, scores: RowVector
    ) -> Formula | None:
        losses = partial(self.row_losses, table, scores)
        shift = self.risk.better_shift(moments[0], formula.params[1], losses)
        return None if shift is None else self._shifted_by(shift)

    def outer(self, moments: Array, params: Array) -> Outer:
        outer = self.risk.outer(moments[0], params[1])
        return outer._replace(convex=True) if self.is_linear else outer

    def precision(self, scale: float, table: Table, x: Array) -> Precision:
        if not self.is_linear:
            return super().precision(scale, table, x)
        size = score_size(table, x)
        floor = _LINEAR_FLOOR * max(size, self.unit)
        if self.risk.is_squared:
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
        """Return the observations at these scores."""
        return self.pooled(table, self.loss_vector(table, scores))

    def pooled(self, table: Table, values: RowVector) -> RowLosses:
        """Turn a value for each row into a value for each observation."""
        return RowLosses.on(table, values)

    def observed_losses(self, block: Block, losses: Array) -> Array:
        """Replace each row's loss by its observation's. The block must be the whole table."""
        return losses

    def loss_shift(self, snapshot: Any) -> float:
        """Return the loss that the risk's moments are measured from at a snapshot."""
        return snapshot.formula.params[1]

    def smoothing_gap(self, losses: RowLosses, snapshot: Any) -> float:
        """Bound how far the smoothed minimiser, with this snapshot and losses, is from optimal."""
        return self.risk.smoothing_gap(losses, self.loss_shift(snapshot))

    def smoothed(self, smoothing: float, last: Any) -> Self:
        """Return the next stage's objective, given the ``last`` snapshot of this one."""
        return replace(self, risk=replace(self.risk, smoothing=smoothing, first_shift=0.0))

    def loss_vector(self, table: Table, scores: RowVector) -> RowVector:
        loss = self.loss
        width = self.width
        if loss is losses.multinomial:
            return table.vector(lambda block, piece: softmax_loss(piece, block.targets)[0], scores)
        return table.vector(lambda block, piece: loss(piece, block.targets, width)[0], scores)

    def mean_and_spread(self, table: Table, snapshot: Any) -> tuple[float, float]:
        moments = snapshot.sums.moments

        def losses() -> RowLosses:
            return self.row_losses(table, snapshot.scores)

        if moments.shape[1] < self.risk.n_moments:  # the snapshot is that of `plain`
            return self.mean_loss(moments), self.risk.spread(losses())
        spread = self.risk.spread_from(moments[0], self.loss_shift(snapshot), losses)
        return self.mean_loss(moments), spread

    def losses_at(self, table: Table, x: Array) -> RowLosses:
        return self.row_losses(table, table.score_vector(x))
