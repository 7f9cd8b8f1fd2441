"""The automatic schedule for a user's composition, whose Hessian is not at hand."""

import math
from functools import partial
from typing import cast

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.composition.adjoint import AdjointComposition, AdjointSnapshot
from sklearn_compose.engine.metrics.norms import DenseMetric, Metric
from sklearn_compose.engine.nock import Nock
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Gap, Plan, gap_estimate
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.problem import GradientEstimate
from sklearn_compose.engine.schedule import Schedule, nesterov_schedule
from sklearn_compose.engine.schedules.curvature import SecantConvexity, estimate_curvature
from sklearn_compose.engine.schedules.probing import Measurement, Probe

# When a Hessian is measured, and on how many terms.
_SMALL_ORDER = 60  # up to this, it takes no more differences than the scales and L would
_MAX_ORDER = 2000  # its eigenvalues take seconds
_FIRST_PASSES = 20  # what it may cost at the start; a dearer one waits until as much is spent
_TERMS_PER_VARIABLE = 25  # a condition number near 2
_HESSIAN_PASSES = 0.15  # more terms than that are taken while they cost so little
_GATHER = 2  # the cost of a drawn term, over that of one in a full sum
_PROBE_BATCH = 500  # fewer terms cost less than the Python around them
_SCALES_BATCH = 100  # for a scale, which need only be right to a factor of 2
_SCALES_SHARE = 0.1  # of the oracle calls, at most, go to measuring the scales again
_SLOW = 0.1  # an epoch that leaves this share of the gap calls for a new metric

# What the stopping rule takes mu to be, in the metric.
_CONFIRMED = 0.2  # where a second Hessian finds no direction flatter than this
_BLIND = 1e-8  # with scales alone, which say nothing of the flattest direction
_MAX_CHECKS = 12  # enough for the sample to become any full sum, and resolve any curvature
_BIAS_BATCH, _BIAS_DRAWS = 8, 16  # a bias that stands out, to within a factor of 3
_BEARABLE_BIAS = 0.04  # of the metric: noise is then unlikely to reach _CONFIRMED
_ULPS = 1e-15  # a move of x by this share of itself is rounding

_RECKLESS = 100.0  # a step that promises so many times the objective's size is damped
_EASING = 10.0  # each good step divides the damping by this

_MAX_EPOCH_LENGTH = 2000
_LONG_SUMS = 20_000  # with fewer terms in a snapshot, quasi-Newton steps beat sampled ones
_NOISE_BATCH, _NOISE_DRAWS = 64, 3  # enough for the noise to within a factor of 2
# These were tuned on the paper's problem, where the optimum is flat in each of them.
_EPOCH_FOLDS = 4.5  # an epoch is long enough to divide the error by exp of this
_BATCH_FACTOR = 0.85
_LEAST_DRAWS = 0.35  # of a snapshot's terms: fewer in an epoch would save little beside it
_LEAST_BATCH = 50  # the errors of two batches multiply, which matters below this
_TAIL = 5.0  # the last iterate weighs exp of this times the first


class GradientPlanner:
    """Learns a metric from gradients, and plans from ``L``, ``mu`` and the noise in it.

    The metric is a Hessian on a batch, corrected by the snapshots' secants. Where that is dear
    it is a diagonal, until the run has cost as much as the Hessian would.

    Three dials answer trouble. *Caution* shortens an epoch's steps and lengthens its batches.
    *Damping* shortens a quasi-Newton step. *Effort* multiplies the Hessian's sample.
    """

    def __init__(self, problem: AdjointComposition, method: str, option: str) -> None:
        self._problem, self._method, self._option = problem, method, option
        self._totals = np.array(problem.sum_sizes)
        self._nock: Nock | None = None
        self._caution, self._damping, self._effort = 1.0, 0.0, 1.0
        self._metric: Metric | None = None
        self._scales_batch, self._rescale_at = _SCALES_BATCH, 0.0
        self._flat = False
        self._measured_at = 0  # oracle calls
        self._lipschitz, self._mu = 1.0, SecantConvexity()
        self._deviations: Array | None = None
        self._last: tuple[Point, Plan, float] | None = None
        self._share = 1.0

    def plan(self, point: Point, tol: float) -> Plan:
        gap = self._learn(point)
        optimality = self._optimality(point, gap)
        if optimality <= tol:
            gap, optimality = self._confirm(point, tol)
        metric = cast(Metric, self._metric)
        dense = isinstance(metric, DenseMetric)

        if self._method == "auto":
            flat = self._flat if dense else self._mu.value <= _BLIND * self._lipschitz
            self._method = "nock" if flat else "sock"
        if self._method == "nock" and self._nock is None:
            self._nock = Nock(self._lipschitz / 100, 0.25, stage_length=1, moving_anchor=True)
        pull = self._nock.pull(point.x) if self._nock else None
        extra = pull.strength if pull else 0.0

        damped = self._damped(point, gap)
        schedule = None if damped else self._accelerated(point, gap, extra)
        constants = (self._lipschitz, self._mu.value) if schedule else (1.0, 1.0)
        if schedule is None:
            schedule = nesterov_schedule(1 + extra, 1 + extra, 1, self._sizes(self._totals), 0, 1)
        step = gap.target if dense and not damped else None
        plan = Plan(damped or metric, schedule, *constants, optimality, pull, step)
        self._last = point, plan, gap.decrease
        return plan

    def observe(self, share: float) -> None:
        assert self._last is not None
        if self._nock:
            self._nock.count_epoch()
        self._share = share
        if share < 1 and self._last[1].schedule.epoch_length > 1:
            self._caution *= 2
        elif share == 1:
            self._caution = max(self._caution / 1.5, 1.0)

    def _learn(self, point: Point) -> Gap:
        """Bring the metric up to date, and return the step in it."""
        if self._last is None or self._metric is None:
            order, passes = len(point.x), self._price(point) / self._totals.sum()
            cheap = order <= _SMALL_ORDER or (order <= _MAX_ORDER and passes <= _FIRST_PASSES)
            self._measure(point, dense=cheap)
            return self._gap(point)

        previous, _, promised = self._last
        dense = isinstance(self._metric, DenseMetric)
        if isinstance(self._metric, DenseMetric):
            if previous.objective - point.objective > point.rounding:
                change = point.gradient - previous.gradient
                self._metric = self._metric.corrected(point.x - previous.x, change)
        else:
            self._mu.update(point, self._metric)
        gap = self._gap(point)
        slow = self._share < 1 or not gap.decrease < (_SLOW if dense else 0.5) * promised
        spent = self._problem.oracle_calls - self._measured_at
        if len(point.x) <= _MAX_ORDER and spent >= self._price(point) * (_SLOW * 3 if dense else 1):
            if dense and not slow:
                return gap
            self._measure(point, dense=True)
            self._effort *= 1.5
        elif slow and not dense:
            if self._problem.oracle_calls >= self._rescale_at:
                self._measure(point, dense=False)
            else:
                self._measure_curvature(point)
        else:
            return gap
        return self._gap(point)

    def _measure(self, point: Point, dense: bool) -> None:
        probe = Probe(point, self._metric)
        if dense:
            self._adopt(probe.hessian(self._estimate(point, self._sample(point), shared=True)))
            return
        calls = self._problem.oracle_calls
        while True:
            size = self._scales_batch
            self._metric, seen = probe.scales(partial(self._estimate, point, size))
            if seen or size >= self._totals.max():
                break
            self._scales_batch *= 8
        self._rescale_at = calls + (self._problem.oracle_calls - calls) / _SCALES_SHARE
        self._mu.update(point, self._metric)
        self._measure_curvature(point)

    def _adopt(self, found: Measurement) -> None:
        self._metric, self._flat, self._deviations = found.metric, found.flat, None
        self._measured_at = self._problem.oracle_calls

    def _gap(self, point: Point) -> Gap:
        assert self._metric is not None
        lipschitz = 1.0 if isinstance(self._metric, DenseMetric) else self._lipschitz
        return gap_estimate(point, self._metric, lipschitz, lipschitz)

    def _optimality(self, point: Point, gap: Gap) -> float:
        """Return the relative gap, were the metric as good as the stopping rule demands."""
        assert self._metric is not None
        diagonal = self._metric.diagonal
        if gap.decrease <= _ULPS**2 * float(diagonal @ point.x**2):
            return 0.0
        if isinstance(self._metric, DenseMetric):
            return gap.relative / _CONFIRMED
        proven = float(np.min(point.penalty.l2 / diagonal))
        assumed = min(_BLIND * self._lipschitz, self._mu.value or math.inf)
        return gap.relative * max(self._lipschitz / max(proven, assumed), 1.0)

    def _confirm(self, point: Point, tol: float) -> tuple[Gap, float]:
        """Measure again at a point that looks optimal, lest the metric hide a flat direction."""
        if not isinstance(self._metric, DenseMetric):
            self._measure(point, dense=False)
            gap = self._gap(point)
            return gap, self._optimality(point, gap)

        for _ in range(_MAX_CHECKS):
            size = self._decisive_sample(point)
            exact = _GATHER * size >= self._totals.max()
            # One batch for a level's value and its Jacobian would pass noise off as curvature.
            found = Probe(point, self._metric, tol).hessian(self._estimate(point, size))
            agrees = _least_curvature(found.relative(), exact) >= _CONFIRMED
            if not agrees:
                self._adopt(found)
                self._effort *= 3
            gap = self._gap(point)
            optimality = self._optimality(point, gap)
            if agrees or (exact and found.clear) or optimality > tol:
                return gap, optimality
        return gap, math.inf

    def _damped(self, point: Point, gap: Gap) -> DenseMetric | None:
        """Return the metric with a ridge (Levenberg), if its steps have been too long."""
        metric = self._metric
        if not isinstance(metric, DenseMetric):
            return None
        reckless = point.scale > 0 and not gap.decrease < _RECKLESS * point.scale
        if not (reckless or self._damping or self._share < 1):
            return None
        guess = point.gradient**2 / (point.scale or math.inf)
        ridge, step = metric.diagonal + guess, gap.target - point.x
        self._damping /= _EASING
        if self._last and self._share < 1 and self._last[1].schedule.epoch_length == 1:
            # Enough that the last step would have been as short as the share that was taken.
            previous, plan, _ = self._last
            move = point.x - previous.x if self._share else step
            if 0 < (norm := float(ridge @ move**2)) < math.inf:
                self._damping = plan.metric.squared_norm(move) / norm / (self._share or 1e-3)
        elif self._damping * (ridge @ step**2) < metric.squared_norm(step) / _EASING:
            self._damping = 0.0
        if not (reckless or self._damping):
            return None
        ridge = self._damping * ridge + reckless * guess / _RECKLESS
        return DenseMetric(metric.matrix, ridge)

    def _accelerated(self, point: Point, gap: Gap, extra: float) -> Schedule | None:
        """Return an epoch of many steps, unless a single quasi-Newton step is the better buy."""
        optional = isinstance(self._metric, DenseMetric) and self._option != "II"
        sampled = self._totals[:-1] if self._option == "I" else self._totals
        if optional and (sampled.sum() < _LONG_SUMS or gap.decrease == 0):
            return None
        if self._deviations is None:
            self._measure_curvature(point)
        lipschitz = self._caution * self._lipschitz + extra
        mu = min(max(self._mu.value + extra, 1e-12 * lipschitz), lipschitz)
        length = min(math.ceil(_EPOCH_FOLDS * math.sqrt(lipschitz / mu)), _MAX_EPOCH_LENGTH)
        sizes = self._batch_sizes(lipschitz, mu, length)
        if optional and _GATHER * length * sum(sizes) > self._totals.sum():
            return None
        return nesterov_schedule(lipschitz, mu, length, sizes, 0.0, 1 + _TAIL / length)

    def _measure_curvature(self, point: Point) -> None:
        """Take ``L`` and a first ``mu`` from Lanczos steps, and each batch's noise."""
        metric = cast(Metric, self._metric)
        dense, small = isinstance(metric, DenseMetric), self._totals.max() <= _PROBE_BATCH
        size = self._sample(point) if dense else max(self._scales_batch, _PROBE_BATCH)
        estimate = self._estimate(point, size)
        probe, smooth = Probe(point, metric), Penalty(l2=point.penalty.l2)
        steps = 3 if dense else 40 if small else 5
        found = estimate_curvature(estimate, point.snapshot, smooth, metric, steps, probe.radius)
        self._lipschitz = 1.1 * max(found.largest, -found.smallest)
        if dense:
            self._lipschitz = max(self._lipschitz, 1.0)
            self._mu = SecantConvexity(min(max(found.smallest, _CONFIRMED), 1.0))
        else:  # batches blur mu, so it is left to the snapshots' exact gradients
            first = max(found.smallest, 0.0) if small else self._lipschitz / 50
            self._mu.value = min(self._mu.value, first)
        self._deviations = self._noise(point, *probe.random_steps(1))

    def _noise(self, point: Point, step: Array) -> Array:
        """Return the deviation that one draw of each batch adds, per root of curvature."""
        problem, metric = self._problem, cast(Metric, self._metric)
        snapshot, variances = cast(AdjointSnapshot, point.snapshot), np.zeros(len(self._totals))
        solve = metric.solver(np.arange(len(step)))
        shared = problem.draw([_PROBE_BATCH] * len(variances))
        for slot in np.flatnonzero(self._totals > _PROBE_BATCH):
            draws = []
            for _ in range(_NOISE_DRAWS):
                batches = list(shared)
                batches[slot] = problem.draw([_NOISE_BATCH] * len(shared))[slot]
                draws.append(problem.anchored(snapshot, batches)(point.x + step))
            errors = draws - np.mean(draws, axis=0)
            variances[slot] = _NOISE_BATCH * sum(e @ solve(e) for e in errors) / (_NOISE_DRAWS - 1)
        curvature = metric.squared_norm(step)
        if not isinstance(metric, DenseMetric):
            change = problem.anchored(snapshot, shared)(point.x + step) - snapshot.gradient
            seen = abs(step @ (change + point.penalty.l2 * step))
            curvature = max(seen, _BLIND * curvature)
        return np.nan_to_num(np.sqrt(variances / curvature), posinf=0.0)

    def _batch_sizes(self, lipschitz: float, mu: float, length: int) -> list[int]:
        """Share out the draws so that their noise is what acceleration can bear."""
        totals, deviations = self._totals, cast(Array, self._deviations)
        bearable = _BATCH_FACTOR * self._caution * deviations.sum() ** 2 / math.sqrt(lipschitz * mu)
        draws = max(bearable, _LEAST_DRAWS * totals.sum() / length)
        sizes = np.ceil(draws * deviations / (deviations.sum() or 1.0)).clip(_LEAST_BATCH, totals)
        return self._sizes(np.where(totals > _PROBE_BATCH, sizes, totals))

    def _sizes(self, sizes: Array) -> list[int]:
        full = 2 * sizes >= self._totals  # a draw is evaluated twice
        full[-1] = self._option == "I" or (full[-1] and self._option == "auto")
        return np.where(full, self._totals, sizes).astype(int).tolist()

    def _sample(self, point: Point) -> int:
        """Return how many terms of each sum a Hessian takes."""
        order, longest = len(point.x), self._totals.max()
        size = max(_TERMS_PER_VARIABLE * order, _HESSIAN_PASSES * longest / order, _PROBE_BATCH)
        return int(min(self._effort * size, longest))

    def _decisive_sample(self, point: Point) -> int:
        """Return a sample on which the inner sums' noise could not pass for curvature.

        Where inner Jacobians cancel in their mean, a batch of them is steeper than the whole.
        The excess falls in proportion to the batch, so it is measured on tiny ones.
        """
        size, inner = self._sample(point), self._totals[: len(self._problem.levels) - 1]
        if _GATHER * size >= inner.max(initial=0):
            return size
        draw = partial(self._estimate, point, _BIAS_BATCH, shared=True)
        bias = _BIAS_BATCH * Probe(point, self._metric).bias(draw, _BIAS_DRAWS)
        return int(min(max(size, bias / _BEARABLE_BIAS), self._totals.max()))

    def _price(self, point: Point) -> int:
        """Return what a Hessian costs, in terms of full sums."""
        return len(point.x) * int(np.minimum(_GATHER * self._sample(point), self._totals).sum())

    def _estimate(self, point: Point, size: int, shared: bool = False) -> GradientEstimate:
        """Draw batches of one size. If ``shared``, sums of the same length share theirs."""
        problem, totals = self._problem, self._problem.sum_sizes
        batches = problem.draw([size if _GATHER * size < total else total for total in totals])
        if shared:
            batches = [batches[totals.index(total)] for total in totals]
        return problem.anchored(cast(AdjointSnapshot, point.snapshot), batches)


def _least_curvature(relative: Array, exact: bool) -> float:
    """Return the least eigenvalue. On batches, the asymmetry is noise, and counts against it."""
    values = np.linalg.eigvalsh((relative + relative.T) / 2)
    if exact:
        return float(np.abs(values).min())
    skew = (relative - relative.T) / 2
    return float(np.linalg.eigvalsh((relative + relative.T) / 2 - skew.T @ skew)[0])
