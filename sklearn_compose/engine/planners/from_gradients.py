"""The automatic schedule for a user's composition, whose Hessian is not at hand."""

import math
from typing import NamedTuple, cast

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.composition.adjoint import AdjointComposition, AdjointSnapshot
from sklearn_compose.engine.composition.learned_metric import (
    CONFIRMED,
    GATHER,
    PROBE_BATCH,
    LearnedMetric,
)
from sklearn_compose.engine.nock import Nock
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Gap, Plan, gap_estimate
from sklearn_compose.engine.planners.curvature import SecantConvexity, estimate_curvature
from sklearn_compose.engine.planners.newton_check import (
    MAX_STEPS,
    NewtonCheck,
    check_by_newton,
)
from sklearn_compose.engine.planners.probing import Probe
from sklearn_compose.engine.planners.rounding import (
    is_needlessly_large,
    only_corrects_rounding,
    value_rounding,
    with_faint_slopes,
)
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.triangular import TriangularMetric
from sklearn_compose.engine.schedule import Schedule, nesterov_schedule

_BLIND = 1e-8  # on scales, convergence is checked once the gap is small even with this mu / L
_MAX_CHECKS = 16  # enough for the sample to become any full sum, and to resolve any curvature
_OUT_OF_SIGHT = 1e-18  # of the objective: the driver gives up on smaller gains as idle
_ON_FLOOR = 0.01  # the floor is what slows a step if this share of its promise rests on it

_RECKLESS = 100.0  # a step that promises so many times the objective's size is damped
_EASING = 10.0  # each good step divides the damping by this
_NO_SHARE = 1e-3  # what a step that failed altogether is shortened to

_MAX_EPOCH_LENGTH = 2000
_LONG_SUMS = 300_000  # with fewer terms in a snapshot, quasi-Newton steps beat sampled ones
_NOISE_BATCH, _NOISE_DRAWS = 64, 3  # enough for the noise to within a factor of 2
_LEAST_BATCH = 50  # the errors of two batches multiply, which matters below this
# These were tuned on the paper's problem, where the optimum is flat in each of them.
_BATCH_FACTOR = 0.85
_TAIL = 5.0  # the last iterate weighs exp of this times the first


class _Pace(NamedTuple):
    """What is asked of an epoch."""

    #: It is long enough to divide the error by exp of this.
    folds: float
    #: It draws at least this share of a snapshot's terms, since fewer would save little.
    draws: float
    #: It was slow if it left this share of the gap.
    slow: float
    #: `Plan.runaway`. Noise grows with the distance moved, which in a long epoch is many steps.
    runaway: float


# Tuned on the paper's problem and on those of the benchmarks, in that order.
_WITH_SCALES, _WITH_HESSIAN = _Pace(4.5, 0.35, 0.5, 10.0), _Pace(3.0, 0.12, 0.1, 3.0)


class _Epoch(NamedTuple):
    """Where an epoch started, its plan, and the decrease that a step from there promised."""

    start: Point
    plan: Plan
    promised: float


class GradientPlanner:
    """Plans from ``L``, ``mu`` and each batch's noise, in a metric learned from gradients.

    In a Hessian's metric an epoch is one quasi-Newton step, unless the sums are long enough for
    sampled steps to pay. Two dials answer a retreat. *Caution* shortens an epoch's steps and
    lengthens its batches, and *damping* shortens a quasi-Newton step.
    """

    _learned: LearnedMetric
    _start: Array

    def __init__(self, problem: AdjointComposition, method: str, option: str) -> None:
        self._problem, self._method, self._option = problem, method, option
        self._totals = np.array(problem.sum_sizes)
        self._nock: Nock | None = None
        self._caution, self._damping, self._share = 1.0, 0.0, 1.0
        self._lipschitz, self._mu = 1.0, SecantConvexity()
        self._deviations: Array | None = None  # None until measured in the present metric
        self._last: _Epoch | None = None
        self._slow = False
        #: On scales, the check at this point, whose step is the next epoch if it has not passed.
        self._check: NewtonCheck | None = None
        #: A check that ran out of steps is not repeated until the objective is below this.
        self._check_below = math.inf

    def plan(self, point: Point, tol: float) -> Plan:
        gap = self._learn(point)
        optimality = self._optimality(point, gap)
        stays = gap.decrease == 0 and np.array_equal(gap.target, point.x)
        if stays and point.penalty.at_kink(point.x).all():  # a vertex, optimal in any metric
            self._check = None
        else:
            if not self._learned.dense:
                gap, optimality = self._check_on_scales(point, gap, optimality, tol)
            if self._learned.dense and optimality <= tol:
                gap, optimality = self._confirm(point, tol)
        learned = self._learned

        if self._method == "auto":
            flat = learned.flat if learned.dense else self._mu.value <= _BLIND * self._lipschitz
            self._method = "nock" if flat else "sock"
        if self._method == "nock" and self._nock is None:
            self._nock = Nock(self._lipschitz / 100, 0.25, stage_length=1, moving_anchor=True)
        proximal = self._nock.proximal_term(point.x) if self._nock else None
        extra = proximal.strength if proximal and not self._check else 0.0

        damped = self._damped(point, gap)
        schedule = None if damped or self._check else self._accelerated(point, extra)
        constants = (self._lipschitz, self._mu.value) if schedule else (1.0, 1.0 - learned.flat)
        if schedule is None:
            schedule = nesterov_schedule(1 + extra, 1 + extra, 1, self._totals.tolist(), 0.0, 1.0)
        step = gap.target if self._check or (learned.dense and not damped) else None
        metric, runaway = damped or learned.metric, self._pace.runaway
        noise = value_rounding(point, self._learned.metric)
        noise = noise if step is not None and max(gap.decrease, point.rounding) < noise else 0.0
        plan = Plan(
            metric, schedule, *constants, optimality, proximal, step, runaway=runaway, noise=noise
        )
        self._last = _Epoch(point, plan, gap.decrease)
        return plan

    def observe(self, share: float, end: Point | None) -> None:
        if self._nock:
            self._nock.count_epoch()
        self._share = share
        if share == 1:
            self._caution = max(self._caution / 1.5, 1.0)
        elif self._last and self._last.plan.schedule.epoch_length > 1:
            self._caution *= 2

    @property
    def _pace(self) -> _Pace:
        return _WITH_HESSIAN if self._learned.dense else _WITH_SCALES

    def _learn(self, point: Point) -> Gap:
        """Bring the metric up to date, and return the step in it."""
        if self._last is None:
            self._learned, self._start = LearnedMetric(self._problem, point), point.x
            self._mu.update(point, self._learned.metric)
            return self._gap(point)

        learned = self._learned
        learned.correct(self._last.start, point, value_rounding(point, self._learned.metric))
        if self._check:  # Newton's step is along directions that gradient steps cannot follow
            self._mu = SecantConvexity(self._mu.value)
        if not learned.dense:
            self._mu.update(point, learned.metric)
        gap = self._gap(point)
        slow = self._share < 1 or not gap.decrease < self._pace.slow * self._last.promised
        self._slow = slow
        # After a retreat, the Hessian changes too fast for its flattest directions to matter.
        steady = learned.dense and self._share == 1 and not self._damping
        on_floor = (
            slow and steady and learned.hides_slope(point, gap.target, _ON_FLOOR * gap.decrease)
        )
        measured = (on_floor and learned.lower_floor(point)) or learned.renew(point, slow)
        if measured or (slow and not learned.dense):
            self._deviations = None
            return self._gap(point)
        return gap

    def _gap(self, point: Point) -> Gap:
        """Return the step of ``1 / L``, and the gap if ``mu`` were as large as ``L``."""
        if self._learned.dense:
            return gap_estimate(point, self._learned.metric, 1.0, 1.0)
        if self._deviations is None:
            self._measure_curvature(point)
        return gap_estimate(point, self._learned.metric, self._lipschitz, self._lipschitz)

    def _optimality(self, point: Point, gap: Gap) -> float:
        """Return the relative gap, for the least ``mu`` that the metric leaves possible."""
        if only_corrects_rounding(point, self._learned.metric, gap):
            return 0.0
        if self._learned.dense:
            return gap.relative / CONFIRMED
        diagonal = self._learned.metric.diagonal
        proven = float(np.min(point.penalty.l2 / diagonal))
        blind = _BLIND if gap.relative > _OUT_OF_SIGHT else 1.0
        assumed = min(blind * self._lipschitz, self._mu.value or math.inf)
        return gap.relative * max(self._lipschitz / max(proven, assumed), 1.0)

    def _check_on_scales(
        self, point: Point, gap: Gap, optimality: float, tol: float
    ) -> tuple[Gap, float]:
        """Find Newton's step where gradient steps see no gap, or have stopped closing it.

        If that does not confirm the point, a Hessian takes over. Beyond the size for one, Newton's
        steps are taken for as long as they meet no bound or kink.
        """
        learned, last, self._check = self._learned, self._check, None
        continues = last is not None and not last.changes_face and self._share > 0
        if not (optimality <= tol or continues or (self._slow and gap.relative <= tol)):
            return gap, optimality
        if point.objective >= self._check_below:
            return gap, math.inf

        steps = int(min(learned.price / self._totals.sum(), MAX_STEPS))
        diagonal = self._lipschitz * learned.metric.diagonal
        found = check_by_newton(point, learned.exact(point), diagonal, tol, steps)
        relative = found.decrease / (point.scale or math.ulp(0.0))
        newton = Gap(found.target, found.decrease, relative)
        optimality = (
            0.0 if only_corrects_rounding(point, self._learned.metric, newton) else relative
        )
        if (
            optimality <= tol
            and found.complete
            and not is_needlessly_large(point, self._learned.metric, self._start, tol)
        ):
            return gap, optimality
        if math.isfinite(learned.price):
            return self._confirm(point, tol)
        if optimality <= tol and not found.changes_face:
            self._check_below = point.objective - tol * point.scale
        self._check = found
        return newton, optimality if optimality > tol else math.inf

    def _confirm(self, point: Point, tol: float) -> tuple[Gap, float]:
        """Measure again at a point that looks optimal, lest the metric hide a flat direction."""
        for _ in range(_MAX_CHECKS):
            earlier = self._learned.metric
            trusted = self._learned.confirm(point, tol)
            if self._learned.metric is not earlier:
                self._deviations = None
            gap = with_faint_slopes(point, self._learned.metric, self._gap(point))
            optimality = self._optimality(point, gap)
            if optimality > tol:
                return gap, optimality
            if not trusted:
                continue
            if is_needlessly_large(point, self._learned.metric, self._start, tol):
                break
            if not (
                self._learned.is_unresolved(point) or self._learned.hides_slope(point, gap.target)
            ):
                return gap, optimality
            if not self._learned.lower_floor(point):
                break
        return self._gap(point), math.inf

    def _damped(self, point: Point, gap: Gap) -> TriangularMetric | None:
        """Return the Hessian with a ridge (Levenberg), if its steps are too long to trust."""
        metric, last, share = self._learned.metric, self._last, self._share
        reckless = point.scale > 0 and not gap.decrease < _RECKLESS * point.scale
        if not isinstance(metric, TriangularMetric) or not (reckless or self._damping or share < 1):
            return None
        # With this curvature, a variable's slope would gain about the objective's size.
        guess = (point.gradient / math.sqrt(point.scale or math.inf)) ** 2
        ridge, step = metric.diagonal + guess, gap.target - point.x
        self._damping /= _EASING
        if last and share < 1 and last.plan.schedule.epoch_length == 1:
            # Enough that the last step would have been as short as the share that was taken.
            move = point.x - last.start.x if share else step
            if 0 < (norm := float(ridge @ move**2) * (share or _NO_SHARE)) < math.inf:
                self._damping = last.plan.metric.squared_norm(move) / norm
        elif self._damping * (ridge @ step**2) < metric.squared_norm(step) / _EASING:
            self._damping = 0.0
        if not (reckless or self._damping):
            return None
        return metric.with_ridge(self._damping * ridge + reckless * guess / _RECKLESS)

    def _accelerated(self, point: Point, extra: float) -> Schedule | None:
        """Return an epoch of many steps, unless a single quasi-Newton step is the better buy."""
        optional = self._learned.dense and self._option != "II"
        sampled = self._totals[:-1] if self._option == "I" else self._totals
        if optional and sampled.sum() < _LONG_SUMS:
            return None
        if self._deviations is None:
            self._measure_curvature(point)
        lipschitz = self._caution * self._lipschitz + extra
        mu = min(max(self._mu.value + extra, 1e-12 * lipschitz), lipschitz)
        length = min(math.ceil(self._pace.folds * math.sqrt(lipschitz / mu)), _MAX_EPOCH_LENGTH)
        sizes = self._batch_sizes(lipschitz, mu, self._pace.draws * self._totals.sum() / length)
        if optional and GATHER * length * sum(sizes) > self._totals.sum():
            return None
        if not self._learned.dense:  # no epoch costs more than the Hessian that would replace it
            length = math.ceil(min(length, self._learned.price / sum(sizes)))
        return nesterov_schedule(lipschitz, mu, length, sizes, 0.0, 1 + _TAIL / length)

    def _measure_curvature(self, point: Point) -> None:
        """Take ``L`` and a first ``mu`` from Lanczos steps, and each batch's noise."""
        learned, small = self._learned, self._totals.max() <= PROBE_BATCH
        probe, smooth = Probe(point, learned.metric), Penalty(l2=point.penalty.l2)
        estimate, steps = learned.fresh_estimate(point), 3 if learned.dense else 40 if small else 5
        found = estimate_curvature(
            estimate, point.snapshot, smooth, learned.metric, steps, probe.radius
        )
        self._lipschitz = 1.1 * max(found.largest, -found.smallest) or 1.0
        if learned.dense:
            self._lipschitz = max(self._lipschitz, 1.0)
            self._mu.value = min(max(found.smallest, CONFIRMED), 1.0)
        else:  # batches blur mu, so it is left to the snapshots' exact gradients
            first = max(found.smallest, 0.0) if small else self._lipschitz / 50
            self._mu.value = min(self._mu.value, first)
        self._deviations = self._noise(point, *probe.random_steps(1))

    def _noise(self, point: Point, step: Array) -> Array:
        """Return the deviation that one draw of each batch adds, per root of curvature."""
        problem, metric = self._problem, self._learned.metric
        snapshot, variances = cast(AdjointSnapshot, point.snapshot), np.zeros(len(self._totals))
        solve = metric.solver(np.arange(len(step)))
        shared = problem.draw([PROBE_BATCH] * len(variances))
        for slot in np.flatnonzero(self._totals > PROBE_BATCH):
            draws = []
            for _ in range(_NOISE_DRAWS):
                batches = list(shared)
                batches[slot] = problem.draw([_NOISE_BATCH] * len(shared))[slot]
                draws.append(problem.anchored(snapshot, batches)(point.x + step))
            errors = draws - np.mean(draws, axis=0)
            variances[slot] = _NOISE_BATCH * sum(e @ solve(e) for e in errors) / (_NOISE_DRAWS - 1)
        curvature = metric.squared_norm(step)
        if not self._learned.dense:
            change = problem.anchored(snapshot, shared)(point.x + step) - snapshot.gradient
            curvature = max(abs(step @ (change + point.penalty.l2 * step)), _BLIND * curvature)
        return np.nan_to_num(np.sqrt(variances / curvature), posinf=0.0)

    def _batch_sizes(self, lipschitz: float, mu: float, least: float) -> list[int]:
        """Share out the draws so that their noise is what acceleration can bear."""
        totals, deviations = self._totals, cast(Array, self._deviations)
        bearable = _BATCH_FACTOR * self._caution * deviations.sum() ** 2 / math.sqrt(lipschitz * mu)
        shares = deviations / (deviations.sum() or 1.0)
        sizes = np.ceil(max(bearable, least) * shares).clip(_LEAST_BATCH, totals)
        full = 2 * sizes >= totals  # a draw is evaluated twice
        full[-1] = self._option == "I" or (full[-1] and self._option == "auto")
        return np.where(full | (totals <= PROBE_BATCH), totals, sizes).astype(int).tolist()
