"""Which metric a composition gets, when it is measured, and on how many terms."""

from functools import partial
from typing import cast

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.composition.adjoint import AdjointComposition, AdjointSnapshot
from sklearn_compose.engine.planners.probing import FLOORS, SLOPE_ROUNDING, Measurement, Probe
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import Metric
from sklearn_compose.engine.preconditioners.secant import corrected
from sklearn_compose.engine.preconditioners.triangular import TriangularMetric
from sklearn_compose.engine.problem import GradientEstimate

#: A Hessian is confirmed if a second one finds no direction flatter than this share of it.
CONFIRMED = 0.2
#: Fewer terms than this cost less than the Python around them.
PROBE_BATCH = 500
#: The cost of a drawn term, over that of one in a full sum.
GATHER = 2

_SMALL_ORDER = 128  # up to this, a Hessian takes no longer than the epochs that it saves
_MAX_ORDER = 2000  # its eigenvalues take seconds
_FIRST_PASSES = 20  # what a larger one may cost at the start: about an easy problem's whole run
_RENEWAL = 0.3  # of a Hessian's price is spent on epochs before another, to give secants a chance
_REFINEMENTS = 2  # need not wait, if a flat direction is unresolved: two resolve any
_TERMS_PER_VARIABLE = 25  # a condition number near 2
_HESSIAN_PASSES = 0.3  # more terms than that are taken while they cost so little
_FULL_SHARE = 3  # a batch of more than one term in so many saves too little
_SLOW_GROWTH, _REFUTED_GROWTH = 1.5, 3.0  # of the sample: only the second surely needs more

_BIAS_BATCH, _BIAS_DRAWS = 8, 16  # a bias that stands out, to within a factor of 3
_BEARABLE_BIAS = 0.04  # of the metric: noise is then unlikely to reach CONFIRMED

_HUGE = 0.1  # of the objective: what the lowest floor alone would charge for all of such an x
_FAINT_SLOPE = 3e-17  # once one direction has proved nearly flat, slopes this small are examined
_ROUNDING_DRAWS, _SIGNIFICANT = 3, 25.0  # a slope is real at five times its measured rounding

_SCALES_BATCH = 100  # a scale need only be right to a factor of 2
_SCALES_GROWTH = 8  # of that batch, while it misses a variable altogether
_SCALES_SHARE = 0.1  # of the oracle calls, at most, go to measuring the scales again


class LearnedMetric:
    """A Hessian on a batch, corrected by the snapshots' secants.

    Where that is dear the metric is a diagonal, until the run has cost as much as a Hessian.
    """

    metric: Metric

    def __init__(self, problem: AdjointComposition, point: Point) -> None:
        self._problem, self._order = problem, len(point.x)
        self._effort = 1.0  # multiplies the Hessian's sample
        self._scales_batch = _SCALES_BATCH
        self._measured_at, self._rescale_at = 0, 0.0  # oracle calls
        #: Whether the last Hessian had a direction without curvature.
        self.flat = False
        self._floor = FLOORS[0]
        self._refinements = _REFINEMENTS
        if self._order <= _SMALL_ORDER or self.price <= _FIRST_PASSES * sum(problem.sum_sizes):
            self._measure_hessian(point, None)
        else:
            self._measure_scales(point, None)

    @property
    def dense(self) -> bool:
        return isinstance(self.metric, TriangularMetric)

    @property
    def price(self) -> float:
        """What a Hessian costs, in terms of full sums."""
        if self._order > _MAX_ORDER:
            return np.inf
        size, totals = self._sample(), self._problem.sum_sizes
        return self._order * sum(n if _is_full(size, n) else GATHER * size for n in totals)

    def is_unresolved(self, point: Point) -> bool:
        """Whether slopes have led down to the lowest floor, and some direction is flatter still.

        The curvatures then get ever smaller, as for the powers of a raw year. That direction is
        more likely the next of them than a null space, and no slope could tell. Where ``x`` is
        huge, its rounding passes for curvature, so any direction may be such a one.
        """
        metric = cast(TriangularMetric, self.metric)
        huge = metric.diagonal @ point.x**2 * FLOORS[-1] > _HUGE * point.scale
        return self._floor == FLOORS[-1] and bool(huge or metric.least_curvature < 2 * self._floor)

    def correct(self, previous: Point, point: Point, noise: float) -> None:
        """Learn from the exact gradients at two snapshots, unless they differ only by noise."""
        progress = previous.objective - point.objective > point.rounding + noise
        if progress and isinstance(self.metric, TriangularMetric):
            move, change = point.x - previous.x, point.gradient - previous.gradient
            self.metric = corrected(self.metric, move, change)

    def renew(self, point: Point, slow: bool) -> bool:
        """Measure again if the epochs have paid for it, and say whether they had."""
        calls = self._problem.oracle_calls
        paid = (calls - self._measured_at) / self.price
        refine = slow and self.flat and self._refinements > 0
        self._refinements -= refine
        if refine or ((slow and paid >= _RENEWAL) if self.dense else paid >= 1):
            self._measure_hessian(point, self.metric)
            self._effort *= _SLOW_GROWTH
            return True
        if slow and not self.dense and calls >= self._rescale_at:
            self._measure_scales(point, self.metric)
            return True
        return False

    def confirm(self, point: Point, tol: float) -> bool:
        """Measure a Hessian afresh, and say whether the metric can now be trusted here."""
        size = self._decisive_sample(point)
        exact = _is_full(size, max(self._problem.sum_sizes))
        # One batch for a level's value and its Jacobian would pass noise off as curvature.
        found = Probe(point, self.metric, tol, self._floor).hessian(self._estimate(point, size))
        if self.dense and _least_curvature(found.relative(), exact) >= CONFIRMED:
            return True
        self._adopt(found)
        self._effort *= _REFUTED_GROWTH
        return exact and found.clear

    def hides_slope(self, point: Point, target: Array, least: float = 0.0) -> bool:
        """Whether a step follows a real slope along a direction whose only curvature is the floor.

        The gap along it may be any multiple of what the step promises. Along a null space the
        slope is rounding alone, which is measured. That part must promise more than ``least``.
        """
        free = np.flatnonzero(~point.penalty.at_kink(target) | (target != point.x))
        if not free.size:
            return False
        solve, floor = self.metric.solver(free), self._floor * self.metric.diagonal[free]

        def on_floor(step: Array) -> float:
            # The solve keeps what the floor alone resists, and shrinks all else.
            return float(floor @ solve(floor * step) ** 2)

        promised = on_floor((target - point.x)[free])
        faintest = SLOPE_ROUNDING if self._floor == FLOORS[0] else _FAINT_SLOPE
        if not promised > max(least, faintest**2 * point.scale / self._floor):
            return False
        errors = Probe(point, self.metric).rounding_errors(self.exact(point), _ROUNDING_DRAWS)
        return bool(promised > _SIGNIFICANT * np.mean([on_floor(solve(e[free])) for e in errors]))

    def lower_floor(self, point: Point) -> bool:
        """Measure the Hessian with a lower floor, unless this is the lowest, and say which."""
        if self._floor == FLOORS[-1]:
            return False
        self._floor = FLOORS[FLOORS.index(self._floor) + 1]
        self._refinements = _REFINEMENTS
        self._measure_hessian(point, self.metric)
        return True

    def exact(self, point: Point) -> GradientEstimate:
        """Return the gradient on full sums."""
        return self._estimate(point, max(self._problem.sum_sizes))

    def fresh_estimate(self, point: Point) -> GradientEstimate:
        """Draw new batches that are long enough to test the metric on."""
        size = self._sample() if self.dense else max(self._scales_batch, PROBE_BATCH)
        return self._estimate(point, size)

    def _measure_hessian(self, point: Point, earlier: Metric | None) -> None:
        estimate = self._estimate(point, self._sample(), shared=True)
        self._adopt(Probe(point, earlier, floor=self._floor).hessian(estimate))

    def _adopt(self, found: Measurement) -> None:
        self.metric, self.flat = found.metric, found.flat
        self._measured_at = self._problem.oracle_calls

    def _measure_scales(self, point: Point, earlier: Metric | None) -> None:
        probe, calls = Probe(point, earlier), self._problem.oracle_calls
        while True:
            self.metric, seen = probe.scales(partial(self._estimate, point, self._scales_batch))
            if seen or _is_full(self._scales_batch, max(self._problem.sum_sizes)):
                break
            self._scales_batch *= _SCALES_GROWTH
        self._rescale_at = calls + (self._problem.oracle_calls - calls) / _SCALES_SHARE

    def _sample(self) -> int:
        """Return how many terms of each sum a Hessian takes."""
        order, longest = self._order, max(self._problem.sum_sizes)
        size = max(_TERMS_PER_VARIABLE * order, _HESSIAN_PASSES * longest / order, PROBE_BATCH)
        return int(min(self._effort * size, longest))

    def _decisive_sample(self, point: Point) -> int:
        """Return a sample on which the inner sums' noise could not pass for curvature.

        Where inner Jacobians cancel in their mean, a batch of them is steeper than the whole.
        The excess falls in proportion to the batch, so it is measured on tiny ones.
        """
        problem, size = self._problem, self._sample()
        if all(_is_full(size, level.size) for level in problem.levels[:-1]):
            return size
        draw = partial(self._estimate, point, _BIAS_BATCH, shared=True)
        bias = _BIAS_BATCH * Probe(point, self.metric, floor=self._floor).bias(draw, _BIAS_DRAWS)
        return int(min(max(size, bias / _BEARABLE_BIAS), max(problem.sum_sizes)))

    def _estimate(self, point: Point, size: int, shared: bool = False) -> GradientEstimate:
        """Draw batches of one size. If ``shared``, sums of the same length share theirs."""
        problem, totals = self._problem, self._problem.sum_sizes
        batches = problem.draw([total if _is_full(size, total) else size for total in totals])
        if shared:
            batches = [batches[totals.index(total)] for total in totals]
        return problem.anchored(cast(AdjointSnapshot, point.snapshot), batches)


def _is_full(size: int, total: int) -> bool:
    return total <= _FULL_SHARE * size + PROBE_BATCH


def _least_curvature(relative: Array, exact: bool) -> float:
    """Return the least eigenvalue. On batches, the asymmetry is noise, and counts against it."""
    symmetric, skew = (relative + relative.T) / 2, (relative - relative.T) / 2
    if exact:
        return float(np.abs(np.linalg.eigvalsh(symmetric)).min())
    return float(np.linalg.eigvalsh(symmetric - skew.T @ skew)[0])
