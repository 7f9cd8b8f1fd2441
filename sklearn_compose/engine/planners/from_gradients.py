"""The automatic schedule for a user's composition, for which only gradients are available.

Each plan takes four steps:

1. Update the metric ``M`` (`LearnedMetric`), and take a proximal step in it. The decrease
   that this step promises gives an estimate of the gap.
2. If that is within ``tol``, verify it: by a new Hessian, or if ``M`` is a diagonal, by
   Newton's step from conjugate gradients.
3. Damp ``M`` if its steps have been too long.
4. Choose the epoch: one quasi-Newton step, or many Katyusha steps on batches.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.composition.adjoint import AdjointComposition
from sklearn_compose.engine.composition.learned_metric import (
    GATHER,
    PROBE_BATCH,
    LearnedMetric,
)
from sklearn_compose.engine.nock import Nock
from sklearn_compose.engine.planner import Gap, Plan
from sklearn_compose.engine.planners.curvature import SecantConvexity
from sklearn_compose.engine.planners.gradient_modes import (
    Constants,
    DiagonalMode,
    HessianMode,
    Mode,
)
from sklearn_compose.engine.planners.newton_check import (
    MAX_STEPS,
    NewtonCheck,
    check_by_newton,
)
from sklearn_compose.engine.planners.rounding import (
    is_needlessly_large,
    only_corrects_rounding,
    value_rounding,
    with_small_slopes,
)
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.triangular import TriangularMetric
from sklearn_compose.engine.schedule import Schedule, nesterov_schedule

_MAX_CHECKS = 16  # enough for the batch to grow to any full sum, and to resolve any curvature
#: After a slow epoch, the Hessian's floor is lowered if this share of the promised decrease lies
#: along directions whose only curvature is that floor.
_ON_FLOOR = 0.01

_MAX_PROMISE = 100.0  # a step that promises so many times the objective's size is damped
_DAMPING_DECAY = 10.0  # each good step divides the damping by this
_FAILED_SHARE = 1e-3  # a step that the line search refused counts as cut to this share

_MAX_EPOCH_LENGTH = 2000
_LONG_SUMS = 300_000  # with fewer terms in a snapshot, quasi-Newton steps beat sampled ones
_LEAST_BATCH = 50  # the errors of two batches multiply, which matters below this
# These two were tuned on the paper's problem, whose cost changes little around these values.
_BATCH_FACTOR = 0.85  # see `GradientPlanner._batch_sizes`
_TAIL = 5.0  # in the next snapshot, the last iterate weighs about exp(_TAIL) times the first


class _Epoch(NamedTuple):
    """Where an epoch started, its plan, and the decrease that a step from there promised."""

    start: Point
    plan: Plan
    promised: float


class GradientPlanner:
    """Plans from ``L``, ``mu`` and each batch's noise, in a metric learned from gradients.

    In a Hessian's metric an epoch is one quasi-Newton step, unless the sums are long enough for
    sampled steps to pay. When the line search cuts an epoch's move, one of two factors grows.
    ``caution`` multiplies ``L`` and the batch sizes of a sampled epoch. ``damping`` multiplies the
    Levenberg ridge that shortens a quasi-Newton step.
    """

    _learned: LearnedMetric
    _start: Array
    _hessian: HessianMode
    _diagonal: DiagonalMode

    def __init__(self, problem: AdjointComposition, method: str, option: str) -> None:
        self._problem, self._method, self._option = problem, method, option
        self._totals = np.array(problem.sum_sizes)
        self._nock: Nock | None = None
        self._caution, self._damping, self._share = 1.0, 0.0, 1.0
        self._constants = Constants()
        self._last: _Epoch | None = None
        self._slow = False
        #: In a diagonal metric, a check that failed at this point. Its step is the next epoch.
        self._check: NewtonCheck | None = None
        #: A check that ran out of steps is not repeated until the objective is below this.
        self._check_below = math.inf

    def plan(self, point: Point, tol: float) -> Plan:
        gap = self._learn(point)
        optimality = self._mode.optimality(point, gap)
        stays = gap.decrease == 0 and np.array_equal(gap.target, point.x)
        if stays and point.penalty.at_kink(point.x).all():  # a vertex, optimal in any metric
            self._check = None
        else:
            if self._mode is self._diagonal:
                gap, optimality = self._check_diagonal(point, gap, optimality, tol)
            if self._mode is self._hessian and optimality <= tol:
                gap, optimality = self._confirm(point, tol)
        learned = self._learned

        if self._method == "auto":
            self._method = "nock" if self._mode.is_flat() else "sock"
        if self._method == "nock" and self._nock is None:
            self._nock = Nock(
                self._constants.lipschitz / 100, 0.25, stage_length=1, moving_anchor=True
            )
        proximal = self._nock.proximal_term(point.x) if self._nock else None
        extra = proximal.strength if proximal and not self._check else 0.0

        damped = self._damped(point, gap)
        schedule = None if damped or self._check else self._accelerated(point, extra)
        constants = (
            (self._constants.lipschitz, self._constants.mu.value)
            if schedule
            else (1.0, 1.0 - learned.flat)
        )
        if schedule is None:
            schedule = nesterov_schedule(1 + extra, 1 + extra, 1, self._totals.tolist(), 0.0, 1.0)
        step = gap.target if self._check or (self._mode.has_newton_step and not damped) else None
        metric, runaway = damped or learned.metric, self._mode.runaway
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
    def _mode(self) -> Mode:
        """The rules for the present metric. A diagonal may give way to a Hessian, never back."""
        return self._hessian if self._learned.dense else self._diagonal

    def _learn(self, point: Point) -> Gap:
        """Update the metric from the last epoch, and return the proximal step in it."""
        if self._last is None:
            self._learned, self._start = LearnedMetric(self._problem, point), point.x
            shared = self._problem, self._learned, self._constants
            self._hessian, self._diagonal = HessianMode(*shared), DiagonalMode(*shared)
            self._constants.mu.update(point, self._learned.metric)
            return self._mode.gap(point)

        learned = self._learned
        learned.correct(self._last.start, point, value_rounding(point, self._learned.metric))
        if self._check:  # Newton's step is along directions that gradient steps cannot follow
            self._constants.mu = SecantConvexity(self._constants.mu.value)
        self._mode.observe(point)
        gap = self._mode.gap(point)
        slow = self._share < 1 or not gap.decrease < self._mode.slow * self._last.promised
        self._slow = slow
        # After a cut step, the Hessian changes too fast for its flattest directions to matter.
        steady = self._mode.has_newton_step and self._share == 1 and not self._damping
        on_floor = (
            slow and steady and learned.hides_slope(point, gap.target, _ON_FLOOR * gap.decrease)
        )
        measured = (on_floor and learned.lower_floor(point)) or learned.renew(point, slow)
        if measured or (slow and self._mode is self._diagonal):
            self._constants.deviations = None
            return self._mode.gap(point)
        return gap

    def _check_diagonal(
        self, point: Point, gap: Gap, optimality: float, tol: float
    ) -> tuple[Gap, float]:
        """Check the gap by Newton's step, if gradient steps see none or have stopped closing it.

        Return the step to take and the optimality. If the check fails, a Hessian replaces the
        diagonal metric. With too many variables for one, Newton's steps are taken for as long as
        they meet no bound or kink.
        """
        learned, last, self._check = self._learned, self._check, None
        continues = last is not None and not last.changes_face and self._share > 0
        if not (optimality <= tol or continues or (self._slow and gap.relative <= tol)):
            return gap, optimality
        if point.objective >= self._check_below:
            return gap, math.inf

        steps = int(min(learned.price / self._totals.sum(), MAX_STEPS))
        diagonal = self._constants.lipschitz * learned.metric.diagonal
        found = check_by_newton(point, learned.exact(point), diagonal, tol, steps)
        relative = found.decrease / (point.scale or math.ulp(0.0))
        newton = Gap(found.target, found.decrease, relative)
        optimality = 0.0 if only_corrects_rounding(point, learned.metric, newton) else relative
        passed = optimality <= tol and found.complete
        if passed and not is_needlessly_large(point, learned.metric, self._start, tol):
            return gap, optimality
        if math.isfinite(learned.price):
            return self._confirm(point, tol)
        if optimality <= tol and not found.changes_face:
            self._check_below = point.objective - tol * point.scale
        self._check = found
        return newton, optimality if optimality > tol else math.inf

    def _confirm(self, point: Point, tol: float) -> tuple[Gap, float]:
        """Verify a point that looks optimal, since too large a metric understates the gap.

        Hessians are measured until one shows a gap, or is trusted and hides no slope. Return the
        step and the optimality, which is infinite if double precision cannot settle it.
        """
        learned = self._learned
        for _ in range(_MAX_CHECKS):
            earlier = learned.metric
            trusted = learned.confirm(point, tol)
            if learned.metric is not earlier:
                self._constants.deviations = None
            gap = self._mode.gap(point)
            if point.penalty.has_kinks:
                gap = with_small_slopes(point, learned.metric, gap)
            optimality = self._mode.optimality(point, gap)
            if optimality > tol:
                return gap, optimality
            if not trusted:
                continue
            if is_needlessly_large(point, learned.metric, self._start, tol):
                break
            if not (learned.is_unresolved(point) or learned.hides_slope(point, gap.target)):
                return gap, optimality
            if not learned.lower_floor(point):
                break
        return self._mode.gap(point), math.inf

    def _damped(self, point: Point, gap: Gap) -> TriangularMetric | None:
        """Return ``M + damping * diag(ridge)`` (Levenberg-Marquardt), or None if ``M`` will do.

        The ridge is ``diag(M) + g**2 / scale``. Damping starts when the line search cuts a step,
        and then decays. A step that promises far more than the objective's size is damped too.
        """
        metric, last, share = self._learned.metric, self._last, self._share
        too_long = point.scale > 0 and not gap.decrease < _MAX_PROMISE * point.scale
        if not isinstance(metric, TriangularMetric) or not (too_long or self._damping or share < 1):
            return None
        # g**2 / scale: the curvature at which one variable's Newton step would gain scale / 2.
        guess = (point.gradient / math.sqrt(point.scale or math.inf)) ** 2
        ridge, step = metric.diagonal + guess, gap.target - point.x
        self._damping /= _DAMPING_DECAY
        if last and share < 1 and last.plan.schedule.epoch_length == 1:
            # The damping with which the last step would have had the length that was accepted.
            move = point.x - last.start.x if share else step
            if 0 < (norm := float(ridge @ move**2) * (share or _FAILED_SHARE)) < math.inf:
                self._damping = last.plan.metric.squared_norm(move) / norm
        elif self._damping * (ridge @ step**2) < metric.squared_norm(step) / _DAMPING_DECAY:
            self._damping = 0.0
        if not (too_long or self._damping):
            return None
        return metric.with_ridge(self._damping * ridge + too_long * guess / _MAX_PROMISE)

    def _accelerated(self, point: Point, extra: float) -> Schedule | None:
        """Return an epoch of Katyusha steps, or None if one quasi-Newton step is cheaper.

        It has ``folds * sqrt(L / mu)`` steps. ``extra`` is the strength of NoCK's proximal term,
        which adds to both ``L`` and ``mu``.
        """
        optional = self._mode.has_newton_step and self._option != "II"
        sampled = self._totals[:-1] if self._option == "I" else self._totals
        if optional and sampled.sum() < _LONG_SUMS:
            return None
        self._mode.ensure_measured(point)
        lipschitz = self._caution * self._constants.lipschitz + extra
        mu = min(max(self._constants.mu.value + extra, 1e-12 * lipschitz), lipschitz)
        length = min(math.ceil(self._mode.folds * math.sqrt(lipschitz / mu)), _MAX_EPOCH_LENGTH)
        sizes = self._batch_sizes(lipschitz, mu, self._mode.draws * self._totals.sum() / length)
        if optional and GATHER * length * sum(sizes) > self._totals.sum():
            return None
        length = self._mode.affordable_length(length, sum(sizes))
        return nesterov_schedule(lipschitz, mu, length, sizes, 0.0, 1 + _TAIL / length)

    def _batch_sizes(self, lipschitz: float, mu: float, least: float) -> list[int]:
        """Return each batch's size, ``total * s / sum(s)``, for the batches' measured noise ``s``.

        That split minimises the variance ``sum(s**2 / size)``. The total is ``sum(s)**2 / sqrt(L *
        mu)``, times `_BATCH_FACTOR` and the caution, which keeps the variance low enough for
        acceleration. It is never below ``least``.
        """
        totals, deviations = self._totals, cast(Array, self._constants.deviations)
        needed = _BATCH_FACTOR * self._caution * deviations.sum() ** 2 / math.sqrt(lipschitz * mu)
        shares = deviations / (deviations.sum() or 1.0)
        sizes = np.ceil(max(needed, least) * shares).clip(_LEAST_BATCH, totals)
        full = 2 * sizes >= totals  # a draw is evaluated twice
        full[-1] = self._option == "I" or (full[-1] and self._option == "auto")
        return np.where(full | (totals <= PROBE_BATCH), totals, sizes).astype(int).tolist()
