"""A method's preconditioner at one point, and what is known of the Hessian relative to it.

``L`` and ``mu`` are the extreme eigenvalues of ``inv(M) @ H``. Both are 1 if ``M`` is the Hessian.
Otherwise Lanczos steps estimate them, and each move between snapshots can lower ``mu``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sklearn_compose import _costs as costs
from sklearn_compose._cholesky import JITTER
from sklearn_compose._typing import Array
from sklearn_compose.data.sampling import Batch, Sampler
from sklearn_compose.data.table import Table
from sklearn_compose.engine.curvature import Curvature, estimate_curvature, secant_convexity
from sklearn_compose.engine.oracle import Estimates, Point
from sklearn_compose.engine.planner import Gap, gap_estimate, inexact_gap
from sklearn_compose.engine.preconditioners.linalg import RidgeBound
from sklearn_compose.engine.preconditioners.norms import (
    DiagonalPreconditioner,
    MatrixFreePreconditioner,
    Preconditioner,
    make_preconditioner,
)
from sklearn_compose.engine.preconditioners.refined import refined_preconditioner
from sklearn_compose.engine.preconditioners.secant import corrected
from sklearn_compose.training.batches import sampled_gradients
from sklearn_compose.training.curvature import (
    TableHessian,
    curvature_sampler,
    hessian_at,
    lower_hessian,
    scores_of,
)
from sklearn_compose.training.hessians.structured import Axes, StructuredPreconditioner
from sklearn_compose.training.method import Method
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.saturation import grows_margins

_MAX_CONDITION = 100.0  # a schedule for more would outlast the metric it was made for
_KINK = 1e8  # a probe that finds so much more curvature than the metric has crossed a kink
_PROBE = 1e-5  # the length of a difference of gradients, over the root of the objective
#: A sample at its own weights has its share of the curvature, less that of the risk itself.
_BOUND_MARGIN = 1.5
#: A step that saturates a row is too long to trust. This asks for one that is a few times shorter.
_SATURATED = 10.0


class Tuning(NamedTuple):
    """The constants that depend on how near a metric is to the Hessian."""

    #: The most that is assumed of ``mu``.
    convexity: float
    #: Enough for ``L`` alone in a rough metric, for ``mu`` in a sampled one, and to find a saddle.
    lanczos_steps: int
    #: A move that the line search cuts to no less than this share does not call for damping.
    harmless_cut: float
    #: The factor by which a good epoch lengthens steps that a bad one has shortened.
    step_growth: float
    #: The epochs within which the gap must fall tenfold, or else the method falls back.
    max_slow_epochs: int
    #: An inexact metric is built again once the objective has fallen by this share.
    max_fall: float = 0.2


# Samples of the usual size leave a mu of 0.5 to 0.8. The structured metric leaves a condition
# number of some tens on images and embeddings, and the diagonal does on text.
_EXACT = Tuning(1.0, lanczos_steps=16, harmless_cut=1.0, step_growth=2.0, max_slow_epochs=20)
_SAMPLED = Tuning(0.4, lanczos_steps=6, harmless_cut=0.3, step_growth=2.0, max_slow_epochs=5)
_ROUGH = Tuning(0.05, lanczos_steps=4, harmless_cut=0.05, step_growth=1.3, max_slow_epochs=40)
_TUNINGS = {"subsampled": _SAMPLED, "structured": _ROUGH, "diagonal": _ROUGH}


@dataclass(eq=False)
class HessianModel:
    """The preconditioner that a method asks for, at ``point``. Call `build` first.

    Where the Hessian is indefinite, a convex stand-in takes its place.
    """

    problem: Problem
    method: Method
    point: Point
    damping: float
    #: Whether to measure every row's leverage, as after a sample that has served badly.
    thorough: bool
    #: The rows of the Hessian, if they are not all. They are drawn unless they are given.
    sample: Batch | None
    #: The structured metric's basis. It hardly depends on the point, so it is handed on.
    axes: Axes | None
    #: The estimate of ``mu`` from the moves so far.
    convexity: float = 1.0
    curvature: Curvature = field(default_factory=Curvature)

    def build(self, refined: bool) -> None:
        """Set the preconditioner. If ``refined``, a Hessian is measured beneath its jitter."""
        table = self.problem.table
        penalty = self.problem.penalty
        if self.sample is None and 0 < self.method.sample_size < table.n_rows:
            size = min(self.method.sample_size, table.max_sample)
            (self.sample,) = self._sampler.draw(size, 1, self.point.snapshot.scores)
        #: The effective number of unknowns: those that the data, and not the ridge, determine.
        self.dimension: float = min(table.n_unknowns, table.n_rows)
        #: The order of the matrix that the rows' outer products are added to.
        self._order = table.n_unknowns
        self.metric: Preconditioner

        if self.method.metric == "diagonal":
            self.metric = self._diagonal()
        elif self.method.metric == "structured":
            self.metric = self._structured()
        else:
            guide = None
            if self.method.metric == "matrix_free" and self.method.sample_size:
                guide = self._structured()
                self.sample = None
            if refined:
                self.metric = refined_preconditioner(self._hessian(), penalty, guide)
            else:
                self.metric = make_preconditioner(self._hessian(), penalty.l2, guide)

    def _hessian(self) -> TableHessian:
        return hessian_at(self.problem, self.rows, self.point.snapshot, self.damping)

    def _structured(self) -> StructuredPreconditioner:
        metric = StructuredPreconditioner(self._hessian(), self.problem.penalty.l2, self.axes)
        self.axes = metric.axes
        self.dimension = metric.dimension
        self._order = metric.order
        return metric

    def _diagonal(self) -> DiagonalPreconditioner:
        # The same entry for every class keeps out the moves that all classes share.
        of_rows = self._hessian().diagonal().reshape(self.problem.table.n_scores, -1)
        of_rows = np.tile(of_rows.mean(axis=0), len(of_rows))
        diagonal = of_rows + self.problem.penalty.l2
        diagonal[diagonal <= 0] = 1.0
        self.dimension = min(self.dimension, np.sum(of_rows / diagonal))
        self._order = 0
        return DiagonalPreconditioner(diagonal)

    @property
    def cost(self) -> float:
        """The time to build it, in passes: one for the sampler, and that of the outer products."""
        share = self.rows.n_rows / self.problem.table.n_rows
        return 1 + share * self._order / costs.GRAM_ROW_RATE

    @property
    def rows(self) -> Table:
        """The rows that the Hessian is summed over."""
        return self.problem.table if self.sample is None else self.sample.table

    @property
    def tuning(self) -> Tuning:
        return _TUNINGS.get(self.method.metric, _EXACT)

    @property
    def is_rough(self) -> bool:
        """Whether the metric leaves a condition number of tens or more."""
        return self.tuning is _ROUGH

    @cached_property
    def _sampler(self) -> Sampler:
        return curvature_sampler(self.problem.table, self.point.snapshot, self.thorough)

    @property
    def estimates(self) -> Estimates:
        """Draws batches by the rows' shares of this Hessian."""
        return partial(sampled_gradients, self.problem, self._sampler)

    # L and mu

    @property
    def largest(self) -> float:
        """``L``. Damping makes the metric too large on purpose, so no step makes up for that."""
        return max(self.curvature.largest, 1.0)

    @property
    def smallest(self) -> float:
        """``mu``. Negative curvature is for the line search, not for the schedule."""
        measured = max(abs(self.curvature.smallest), self.largest / _MAX_CONDITION)
        return min(1.0 if self.is_rough else measured, self.tuning.convexity, self.convexity)

    def measure(self) -> None:
        """Estimate ``L`` and ``mu`` by Lanczos steps, on an independent batch of as many rows."""
        point = self.point

        def estimate(x: Array) -> Array:
            return self.problem.snapshot(x).gradient

        gradient: Callable[[Array], Array] = estimate
        if self.sample is not None:
            (gradient,) = self.estimates(point.snapshot, (self.rows.n_rows,), 1)
        radius = _PROBE * math.sqrt(point.scale)
        found = estimate_curvature(gradient, point, self.metric, self.tuning.lanczos_steps, radius)
        self.curvature = found if found.largest < _KINK else Curvature()

    def learn(self, start: Point, end: Point, is_one_step: bool) -> None:
        """Update ``mu`` from the ends of an epoch, and after one step also the metric (BFGS)."""
        if self.method.is_exact or abs(start.objective - end.objective) <= end.rounding:
            return
        known = min(self.convexity, self.tuning.convexity)
        self.convexity = secant_convexity(known, start, end, self.metric)
        if is_one_step and self.method.epoch == "quasi_newton":
            self.metric = corrected(self.metric, end.x - start.x, end.gradient - start.gradient)

    # The gap

    def gap(self, point: Point, tol: float) -> Gap:
        """Estimate the gap by a step in the metric."""
        if self.method.metric == "diagonal":  # a step of length 1 may be far too long
            return gap_estimate(point, self.metric, self.largest, self.smallest)
        return inexact_gap(point, self.metric, self.smallest, tol)

    def expected_bound(self, point: Point, decrease: float) -> float:
        """Return about what `gap_bound` would, given the ``decrease`` that a step promises.

        It reads no data. The bound does not allow for a budget or limits, so with those it is
        infinite.
        """
        penalty = point.penalty
        if penalty.has_sums:
            return math.inf
        bound = _BOUND_MARGIN * decrease * self.problem.table.n_rows / self.rows.n_rows
        ridge = np.broadcast_to(penalty.l2, point.x.shape)
        if ridge.any() and not penalty.has_kinks:
            slopes = point.gradient[ridge > 0]
            bound = min(bound, slopes @ (slopes / ridge[ridge > 0]) / 2)
        return point.relative(bound)

    def gap_bound(self, point: Point, tol: float) -> float:
        """Return ``g @ inverse(B) @ g / 2``, which bounds a convex objective's gap if ``B <= H``.

        Each row adds to the Hessian ``H``, so the ridge plus any rows at their own weights is such
        a ``B``. The bound is at most ``|g|**2 / (2 ridge)``, with the intercepts eliminated, and
        that is tried first. The metric's own sample then tightens it. A direction that the metric
        overstates can make the bound large, but never small.

        The result is relative. One above ``tol`` only estimates the bound.
        """
        penalty = point.penalty
        lower = lower_hessian(self.problem, self.sample, point.snapshot)
        if self.sample is None and (bound := _ridge_bound(point, lower, tol)) <= tol:
            return bound
        metric: Preconditioner
        # A narrow sample is formed faster than it is iterated on. With no ridge, iterations would
        # have to go on to the last digit.
        is_narrow = self.rows.n_scores == 1 and self.rows.width <= costs.SMALL_GRAM_ORDER
        if is_narrow or not (np.any(penalty.l2) or penalty.has_kinks):
            metric = make_preconditioner(lower, penalty.l2, self.metric)
        else:
            metric = MatrixFreePreconditioner(lower, penalty.l2, self.metric)
        gap = inexact_gap(point, metric, 1.0, tol)
        step = gap.target - point.x
        if gap.relative > tol:
            return gap.relative
        if metric.holds_back(step, point.scale):
            return math.inf
        return _SATURATED * tol if self.saturates(point, step) else gap.relative

    def saturates(self, point: Point, step: Array) -> bool:
        """Whether a step takes much of some row's curvature away, and so promises too little."""
        if not (self.problem.objective.saturates and step.any()):
            return False
        return grows_margins(self.rows, scores_of(self.problem, self.rows, point.snapshot), step)


def _ridge_bound(point: Point, hessian: TableHessian, tol: float) -> float:
    """Return the relative `RidgeBound`, or infinity where it is plainly above ``tol``."""
    intercepts, block = hessian.of_intercepts()
    inverse = np.linalg.pinv(block, JITTER, hermitian=True)
    bound = RidgeBound(hessian.matvec, np.asarray(point.penalty.l2), intercepts, inverse)
    if point.penalty.has_kinks or not point.relative(bound.rough(point.gradient)) <= tol:
        return math.inf
    return point.relative(bound.sure(point.gradient))
