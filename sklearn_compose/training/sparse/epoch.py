"""An epoch of SoCK on a sparse table: its draws and its constants.

It minimises the objective with the outer function's gradient held at the snapshot's. Rows are drawn
in proportion to ``curvature * |row|**2``. ``L`` is then the mean of that, and ``mu`` is the ridge.
The epoch has ``m = L / mu`` steps, but no fewer than half the rows and no more than all, and::

    tau_1 = min(sqrt(m * mu / L), 1)      tau_2 = 1 - tau_1      step = 0.8 / (tau_1 * L)

The steps are in scaled variables. A sparse column is scaled down only if it would dominate ``L``,
and keeps the ridge of the others, which is harmless beside its own curvature. The dense columns are
whitened, and scaled to a share of ``L``.
"""

import math
from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.kernels.row_steps import Constants, Draws, Unknowns, run_steps
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.schedule import Schedule
from sklearn_compose.training.sparse.columns import row_sizes, summarise_columns
from sklearn_compose.training.sparse.metric import ColumnScales

# The constants were tuned on text, counts and one-hot tables, with ridges from 1e-4 to 1e-7.

#: The step, over ``1 / (tau_1 * L)``. At 1.1, long rows had more epochs cut than others saved.
_STEP = 0.8
#: Of the mean curvature, added to each row's: one that is flat at the snapshot may not stay so.
#: Half as much took a fifth more epochs, and twice as much a tenth more.
_CURVATURE_FLOOR = 0.15
#: What the dense columns add to ``L``, at most. From 0.1 to 0.4 the epochs hardly differ.
_DENSE_SHARE = 0.2
#: An epoch's ridge shrinks an iterate by at most ``exp`` of this, which float32 can still resolve.
_MOST_SHRINK = 6.0


class RowEpoch:
    """The epochs for rows of some weighted ``curvatures``, with ``L`` raised by a ``divisor``."""

    def __init__(
        self, table: Table, metric: ColumnScales, curvatures: Array, ridge: float, divisor: float
    ) -> None:
        self._table = table
        self._columns = columns = table.statistic(summarise_columns)
        self.divisor = divisor
        least_length = table.n_rows / 2

        # 1. Scale the sparse columns.
        mean_curvature = curvatures.sum()
        self._scales = columns.scales(mean_curvature, ridge)
        norms, overlaps = row_sizes(table, self._scales)
        floor = divisor * _CURVATURE_FLOOR * mean_curvature
        curvatures = curvatures + floor * columns.rows.weights

        # 2. Scale the dense ones.
        trace = max(curvatures @ norms, least_length * ridge / _MOST_SHRINK)
        dense_curvature = _DENSE_SHARE * trace / (len(columns.dense) + 2)
        self._axes = math.sqrt(dense_curvature) * metric.axes
        self._dense_ridge = dense_curvature * metric.ridge_shares
        dense_rows = columns.dense_rows.dot(self._axes)
        self._dense_rows = np.column_stack([dense_rows, overlaps])

        # 3. Weigh the rows.
        importance = curvatures * (norms + np.einsum("ij,ij->i", dense_rows, dense_rows))
        self._cumulative = np.cumsum(importance)
        total = self._cumulative[-1]
        self._rows = replace(columns.rows, weights=columns.rows.weights * total / importance)

        # 4. Set the constants.
        self.lipschitz = divisor * total
        length = math.ceil(min(max(total / ridge, least_length), table.n_rows))
        momentum = min(math.sqrt(length * ridge / self.lipschitz), 1.0)
        step = min(_STEP / (momentum * self.lipschitz), _MOST_SHRINK / (divisor * length * ridge))
        self.schedule = Schedule(
            epoch_length=length,
            momentum=momentum,
            snapshot_momentum=1 - momentum,
            mirror_step=step,
            gradient_step=momentum * step,
            averaging=1.0,
            strong_convexity=ridge,
            batch_sizes=(1,),
        )

    def run(self, point: Point, gradient: Array, mirror: Array) -> Array:
        """Return the move to the next snapshot, and advance the ``mirror`` iterate in place.

        All are stacks of shape (score, column), and ``mirror`` is measured from the snapshot.
        """
        snapshot = point.snapshot
        schedule = self.schedule
        dense = self._columns.dense
        move = np.empty_like(mirror)
        of_sparse = Unknowns(gradient, schedule.strong_convexity, mirror, move)
        start = np.linalg.solve(self._axes, mirror[:, dense].T).T
        of_dense = Unknowns(gradient[:, dense] @ self._axes, self._dense_ridge, start, 0 * start)
        constants = Constants(schedule.mirror_step, schedule.momentum, math.sqrt(point.scale))
        draws = self._draw(snapshot.scores)
        factors = snapshot.row_function.factors
        run_steps(draws, snapshot.formula, factors, of_sparse, of_dense, self._scales, constants)
        mirror[:, dense] = of_dense.mirror @ self._axes.T
        move[:, dense] = of_dense.move @ self._axes.T
        return move

    def _draw(self, scores: RowVector) -> Draws:
        """Return each row as often as it is expected, to within one, in a random order."""
        rng = self._table.rng
        expected = self._cumulative * (self.schedule.epoch_length / self._cumulative[-1])
        counts = np.diff((expected + rng.random()).astype(np.intp), prepend=0)
        drawn = np.repeat(np.arange(len(counts)), counts)
        rng.shuffle(drawn)
        by_row = np.vstack([np.atleast_2d(piece).T for piece in scores]).take(drawn, axis=0)
        return Draws(self._rows.take(drawn), by_row, self._dense_rows.take(drawn, axis=0))
