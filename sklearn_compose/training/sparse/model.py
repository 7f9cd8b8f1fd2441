"""The planner's model of a sparse table, whose epochs take one row a step.

A constraint, or a risk over groups, adds a few stiff directions ``U`` to the Hessian, which no row
shows. The steps are given the force ``U.T @ U @ d`` of the metric's own step ``d``. Their move is
then corrected in the metric, so that along ``U`` it agrees with that force.
"""

from functools import partial

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.planner import Gap, Iterates, Plan
from sklearn_compose.training.curvature import curvature_sizes
from sklearn_compose.training.hessian_model import HessianModel, Tuning
from sklearn_compose.training.sparse.columns import summarise_columns
from sklearn_compose.training.sparse.epoch import RowEpoch
from sklearn_compose.training.sparse.metric import ColumnScales

#: Where classes nearly separate, a small fall of the objective changes some rows' curvature
#: manyfold. With twenty times this ``max_fall``, the epochs that overshot then doubled the count.
#: A fit that needs over 12 epochs for a digit is quicker by Newton's method.
_TUNING = Tuning(
    convexity=1.0,
    lanczos_steps=0,
    harmless_cut=0.0,
    step_growth=1.4,
    max_slow_epochs=12,
    max_fall=1e-3,
)
#: Of the mean curvature, added to each row's, so that none has none.
_LEAST_CURVATURE = 1e-9


class SparseModel(HessianModel):
    """`ColumnScales` at a point, and the `RowEpoch` that goes with it."""

    metric: ColumnScales
    tuning = _TUNING
    _epoch: RowEpoch | None = None

    def build(self, refined: bool) -> None:
        table = self.problem.table
        self._columns = columns = table.statistic(summarise_columns)
        self._order = 0
        sizes = table.collect(curvature_sizes(table, self.point.snapshot))
        sizes += _LEAST_CURVATURE * (columns.rows.weights @ sizes or 1.0)
        self._curvatures = columns.rows.weights * sizes
        ridge = np.ravel(self.problem.penalty.l2)[: table.width]
        self._ridge = float(ridge[0])
        self.metric = ColumnScales(columns, self._curvatures, ridge, table.n_scores)

    def learn(self, start: Point, end: Point, is_one_step: bool) -> None:
        """Do nothing: ``mu`` is the ridge."""

    def gap(self, point: Point, tol: float) -> Gap:
        """Estimate the gap by ``|g|**2 / (2 ridge)``.

        The dense columns and the stiff directions count by their own curvature. A lower estimate
        would only ask for the proof sooner, when it takes hundreds of conjugate gradients.
        """
        self.point = point
        metric = self.metric
        if self.problem.table.n_cells > 1:
            outer, signs = point.snapshot.outer_curvature()
            metric.stiffen(outer if all(signs > 0) else outer[signs > 0])
        gradient = point.gradient
        step = metric.solve(gradient)
        decrease = float(gradient @ step) / 2
        self._force = -metric.stiff @ step
        if len(metric.stiff):
            gradient = gradient + self._force @ metric.stiff
        self._gradient = stack = gradient.reshape(self.problem.table.n_scores, -1)

        squares = np.einsum("kj,kj->j", stack, stack)[: len(self._columns.is_sparse)]
        of_sparse = squares @ self._columns.is_sparse / self._ridge
        of_dense = np.sum((stack[:, self._columns.dense] @ metric.axes) ** 2)
        bound = (of_sparse + of_dense + self._force @ self._force) / 2
        return Gap(point.x, decrease, point.relative(max(bound, decrease)))

    def plan(self, optimality: float, divisor: float) -> Plan:
        """Return the epoch from the point whose `gap` was estimated last."""
        if self._epoch is None or self._epoch.divisor != divisor:
            table = self.problem.table
            self._epoch = RowEpoch(table, self.metric, self._curvatures, self._ridge, divisor)
        return Plan(
            self.metric,
            self._epoch.schedule,
            self._epoch.lipschitz,
            self._ridge,
            optimality,
            compiled_epoch=partial(self._run, self._epoch),
            label=(self.method.metric, self.method.epoch),
            continues=True,
        )

    def _run(self, epoch: RowEpoch, last: Iterates | None) -> tuple[Array, Iterates]:
        point = self.point
        mirror = np.zeros_like(point.x) if last is None else last.mirror - point.x
        move = epoch.run(point, self._gradient, mirror.reshape(self._gradient.shape)).ravel()
        self.problem.oracle_calls += 2 * epoch.schedule.epoch_length
        stiff = self.metric.stiff
        for vector in move, mirror:
            if len(stiff):
                vector += self.metric.solve((self._force - stiff @ vector) @ stiff)
            vector += point.x
        return move, Iterates(move, mirror)
