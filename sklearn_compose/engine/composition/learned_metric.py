"""The preconditioner of a user's composition: its kind, and when and how it is measured.

The metric ``M`` is a Hessian, measured on a batch by `probing.Probe`, or only a diagonal while a
Hessian would cost too much. Costs are counted in oracle calls: evaluations of one term of a sum.

A measured Hessian includes a ridge, ``floor * diag(M)``, which keeps it positive definite. That can
hide a gap along a direction whose true curvature is smaller still. So the floor is lowered when the
objective has a significant slope along such a direction.
"""

from functools import partial
from typing import cast

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.composition.levels import Composition
from sklearn_compose.engine.composition.probing import FLOORS, Measurement, Probe, guessed_metric
from sklearn_compose.engine.oracle import GradientEstimate, Point
from sklearn_compose.engine.planner import SLOPE_ROUNDING
from sklearn_compose.engine.preconditioners.norms import Preconditioner
from sklearn_compose.engine.preconditioners.secant import corrected
from sklearn_compose.engine.preconditioners.triangular import TriangularPreconditioner

#: The metric M is confirmed if a new Hessian H has ``H >= CONFIRMED * M``.
CONFIRMED = 0.2
#: The smallest useful batch: fewer terms cost less than the Python around them.
PROBE_BATCH = 500
#: The cost of a term in a random batch, as a multiple of that of a term in a full sum.
GATHER = 2

# When to measure a Hessian.
_SMALL_ORDER = 128  # with so few variables, it takes no longer than the epochs that it saves
_MAX_ORDER = 2000  # with more, its eigenvalues take seconds
_FIRST_PASSES = 20  # between those, it is measured at the start if it costs at most so many passes
_RENEWAL = 0.3  # epochs must cost this share of a Hessian before the next, so that BFGS can work
_REFINEMENTS = 2  # so many need not wait if a direction looks flat; two resolve any such direction

# The size of its batch.
_TERMS_PER_VARIABLE = 25  # leaves a condition number near 2
_HESSIAN_PASSES = 0.3  # the batch is larger still if the whole Hessian costs less than this
_FULL_SHARE = 3  # a batch of over a third of a sum saves too little, and becomes the full sum
_SLOW_GROWTH, _REFUTED_GROWTH = 1.5, 3.0  # it grows so after slow epochs, and a failed confirmation
_BIAS_BATCH, _BIAS_DRAWS = 8, 16  # these measure the bias of a batch to within a factor of 3
_BEARABLE_BIAS = 0.04  # relative to the metric: noise is then unlikely to reach CONFIRMED

# When to lower the floor.
_HUGE = 0.1  # x is huge if the lowest floor * sum(diag(M) * x**2) exceeds this share of the scale
_FAINT_SLOPE = 3e-17  # replaces SLOPE_ROUNDING once the floor has been lowered
#: A slope is significant if its square is 25 times that of the rounding errors, in three draws.
_ROUNDING_DRAWS = 3
_SIGNIFICANT = 25.0

# Measuring a diagonal.
_SCALES_BATCH = 100  # enough, since an entry need only be right to a factor of 2
_SCALES_GROWTH = 8  # the batch grows by this factor while it shows no curvature for some variable
_SCALES_SHARE = 0.1  # at most this share of the oracle calls goes to measuring it again


class LearnedMetric:
    """A Hessian measured on a batch, with BFGS updates from the snapshots' gradients.

    Where that is expensive the metric is a diagonal, until the run has cost as much as a Hessian.
    """

    def __init__(self, problem: Composition, point: Point) -> None:
        self._problem = problem
        self._order = len(point.x)
        self._batch_factor = 1.0  # multiplies the size of the Hessian's batch
        self._scales_batch = _SCALES_BATCH
        self._measured_at = 0
        self._rescale_at = 0.0  # oracle calls
        #: Whether the last Hessian had a direction without curvature.
        self.flat = False
        self._floor = FLOORS[0]
        self._refinements = _REFINEMENTS
        self.metric: Preconditioner = guessed_metric(point)
        if self._order <= _SMALL_ORDER or self.price <= _FIRST_PASSES * sum(problem.sum_sizes):
            self._measure_hessian(point)
        else:
            self._measure_scales(point)

    @property
    def dense(self) -> bool:
        """Whether the metric is a Hessian, and not a diagonal."""
        return isinstance(self.metric, TriangularPreconditioner)

    @property
    def price(self) -> float:
        """The cost of measuring a Hessian, in oracle calls on full sums. It may be infinite."""
        if self._order > _MAX_ORDER:
            return np.inf
        size = self._batch_size()
        totals = self._problem.sum_sizes
        return self._order * sum(n if _is_full(size, n) else GATHER * size for n in totals)

    def is_unresolved(self, point: Point) -> bool:
        """Whether the floor is at its lowest, and some direction may have less curvature still.

        The floor only gets there if the eigenvalues fall off steeply, as for the powers of a raw
        year. A flatter direction is then more likely the next of them than a null space, and its
        slope is too small to tell. Where ``x`` is huge, its rounding error looks like curvature, so
        no direction can be ruled out.
        """
        if self._floor != FLOORS[-1]:
            return False
        metric = cast(TriangularPreconditioner, self.metric)
        huge = metric.diagonal @ point.x**2 * FLOORS[-1] > _HUGE * point.scale
        return bool(huge or metric.least_curvature < 2 * self._floor)

    def correct(self, previous: Point, point: Point) -> None:
        """Apply a BFGS update to a Hessian, from two snapshots."""
        if self.dense:
            move = point.x - previous.x
            self.metric = corrected(self.metric, move, point.gradient - previous.gradient)

    def renew(self, point: Point, slow: bool) -> bool:
        """Measure the metric again if that is due, and return whether it was.

        A Hessian is renewed after a ``slow`` epoch, once the epochs since the last have cost
        `_RENEWAL` of its `price`. A diagonal gives way to a Hessian once they have cost all of it.
        """
        calls = self._problem.oracle_calls
        paid = (calls - self._measured_at) / self.price
        refine = slow and self.flat and self._refinements > 0
        self._refinements -= refine
        if refine or ((slow and paid >= _RENEWAL) if self.dense else paid >= 1):
            self._measure_hessian(point)
            self._batch_factor *= _SLOW_GROWTH
            return True
        if slow and not self.dense and calls >= self._rescale_at:
            self._measure_scales(point)
            return True
        return False

    def confirm(self, point: Point, tol: float) -> bool:
        """Measure a new Hessian ``H``, and return whether the metric can be trusted at this point.

        If ``H >= CONFIRMED * M``, then ``M`` stays, and is trusted. Otherwise ``H`` replaces it,
        and is trusted only if it is on full sums and all its eigenvalues are well resolved.
        """
        size = self._confirming_batch_size(point)
        exact = _is_full(size, max(self._problem.sum_sizes))
        # The batches are independent: sharing one would add its noise, squared, to the curvature.
        found = Probe(point, self.metric, tol, self._floor).hessian(self._estimate(point, size))
        if self.dense and found.least_ratio(exact and self._floor == FLOORS[-1]) >= CONFIRMED:
            return True
        self._adopt(found)
        self._batch_factor *= _REFUTED_GROWTH
        return exact and found.is_clear()

    def hides_slope(self, point: Point, target: Array, least: float = 0.0) -> bool:
        """Whether the floor is holding back a step along a direction with a significant slope.

        With ``D = floor * diag(M)``, the part of the step ``d`` whose only curvature is the floor
        is ``p = inv(M) @ D @ d``. It promises a decrease of about ``p @ D @ p``, but the true gap
        along it may be any multiple of that. The promise must exceed ``least``, and what the
        measured rounding errors of the gradient would promise, as they do along a null space.
        """
        free = np.flatnonzero(~point.penalty.at_kink(target) | (target != point.x))
        if not free.size:
            return False
        solve = self.metric.solver(free)
        floor = self._floor * self.metric.diagonal[free]

        def floor_energy(step: Array) -> float:
            return float(floor @ solve(floor * step) ** 2)

        promised = floor_energy((target - point.x)[free])
        faintest = SLOPE_ROUNDING if self._floor == FLOORS[0] else _FAINT_SLOPE
        if not promised > max(least, faintest**2 * point.scale / self._floor):
            return False
        errors = Probe(point, self.metric).rounding_errors(self.exact(point), _ROUNDING_DRAWS)
        return bool(
            promised > _SIGNIFICANT * np.mean([floor_energy(solve(e[free])) for e in errors])
        )

    def lower_floor(self, point: Point) -> bool:
        """Measure the Hessian again with the next lower floor. Return False if there is none."""
        if self._floor == FLOORS[-1]:
            return False
        self._floor = FLOORS[FLOORS.index(self._floor) + 1]
        self._refinements = _REFINEMENTS
        self._measure_hessian(point)
        return True

    def exact(self, point: Point) -> GradientEstimate:
        """Return the function that computes the gradient on full sums."""
        return self._estimate(point, max(self._problem.sum_sizes))

    def fresh_estimate(self, point: Point) -> GradientEstimate:
        """Return an estimate of the gradient on new batches, long enough to test the metric on."""
        size = self._batch_size() if self.dense else max(self._scales_batch, PROBE_BATCH)
        return self._estimate(point, size)

    def _measure_hessian(self, point: Point) -> None:
        estimate = self._estimate(point, self._batch_size(), shared=True)
        floor = self._floor if self.dense else 0.0  # a diagonal may be far too large for a floor
        self._adopt(Probe(point, self.metric, floor=floor).hessian(estimate))

    def _adopt(self, found: Measurement) -> None:
        self.metric = found.metric
        self.flat = found.flat
        self._measured_at = self._problem.oracle_calls

    def _measure_scales(self, point: Point) -> None:
        probe = Probe(point, self.metric)
        calls = self._problem.oracle_calls
        while True:
            self.metric, seen = probe.scales(partial(self._estimate, point, self._scales_batch))
            if seen or _is_full(self._scales_batch, max(self._problem.sum_sizes)):
                break
            self._scales_batch *= _SCALES_GROWTH
        self._rescale_at = calls + (self._problem.oracle_calls - calls) / _SCALES_SHARE

    def _batch_size(self) -> int:
        """Return how many terms of each sum a Hessian takes."""
        order = self._order
        longest = max(self._problem.sum_sizes)
        size = max(_TERMS_PER_VARIABLE * order, _HESSIAN_PASSES * longest / order, PROBE_BATCH)
        return int(min(self._batch_factor * size, longest))

    def _confirming_batch_size(self, point: Point) -> int:
        """Return a batch size at which the inner sums' noise adds little to the curvature.

        Where inner Jacobians cancel in their mean, a batch of them has more curvature than the full
        sum. That bias is proportional to ``1 / size``, so it is measured on tiny batches.
        """
        problem = self._problem
        size = self._batch_size()
        if all(_is_full(size, level.size) for level in problem.levels[:-1]):
            return size
        draw = partial(self._estimate, point, _BIAS_BATCH, shared=True)
        bias = _BIAS_BATCH * Probe(point, self.metric, floor=self._floor).bias(draw, _BIAS_DRAWS)
        return int(min(max(size, bias / _BEARABLE_BIAS), max(problem.sum_sizes)))

    def _estimate(self, point: Point, size: int, shared: bool = False) -> GradientEstimate:
        """Draw batches of one size. If ``shared``, sums of the same length share theirs."""
        problem = self._problem
        totals = problem.sum_sizes
        batches = problem.draw([total if _is_full(size, total) else size for total in totals])
        if shared:
            batches = [batches[totals.index(total)] for total in totals]
        return problem.anchored(point.snapshot, batches)


def _is_full(size: int, total: int) -> bool:
    """Whether a batch of ``size`` saves so little that all ``total`` terms are taken instead."""
    return total <= _FULL_SHARE * size + PROBE_BATCH
