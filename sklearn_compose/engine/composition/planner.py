"""The automatic schedule for a user's composition, for which only gradients are available.

Each plan takes four steps:

1. Update the metric ``M`` (`LearnedMetric`), and take a proximal step in it. The decrease
   that this step promises gives an estimate of the gap.
2. If that is within ``tol``, verify it: by a new Hessian, or if ``M`` is a diagonal, by
   Newton's step from conjugate gradients.
3. Damp ``M`` if its steps have been too long.
4. Choose the epoch: one quasi-Newton step, or many Katyusha steps on batches.

With the Hessian ``H`` and the metric ``M``, ``L`` and ``mu`` estimate the extreme eigenvalues of
``inv(M) @ H``. If a proximal step of ``1 / L`` promises the decrease ``d``, the gap to the optimum
is at most ``d * L / mu``.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.composition.learned_metric import (
    CONFIRMED,
    GATHER,
    PROBE_BATCH,
    LearnedMetric,
)
from sklearn_compose.engine.composition.levels import Composition
from sklearn_compose.engine.composition.newton_check import (
    MAX_STEPS,
    NewtonCheck,
    check_by_newton,
    is_needlessly_large,
    only_corrects_rounding,
    value_rounding,
)
from sklearn_compose.engine.composition.probing import Probe
from sklearn_compose.engine.curvature import estimate_curvature, secant_convexity
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Gap, Plan, gap_estimate, with_small_slopes
from sklearn_compose.engine.preconditioners.triangular import TriangularPreconditioner
from sklearn_compose.engine.schedule import Nock, Schedule, full_sum_schedule, nesterov_schedule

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
_LEAST_RATIO = 1e-8  # on a diagonal, convergence is checked once the gap is small at this mu / L
_IDLE_GAIN = 1e-18  # a relative gain below this is no progress to the driver
# So many draws of so many terms measure the noise to within a factor of 2.
_NOISE_DRAWS = 3
_NOISE_BATCH = 64
_LIPSCHITZ_MARGIN = 1.1  # a few Lanczos steps approach L from below
_EXACT_LANCZOS_STEPS = 40  # find mu too, where every sum is full
_FIRST_CONDITION = 50  # batches are too noisy to show mu, so it starts from L over this


class _Tuning(NamedTuple):
    """The constants that depend on the kind of metric."""

    #: An epoch has ``folds * sqrt(L / mu)`` steps, to divide the error by about ``exp(folds)``.
    folds: float
    #: An epoch draws at least this share of a snapshot's terms, since fewer would save little.
    draws: float
    #: An epoch is slow if the next step promises this share of what the last one did, or more.
    slow: float
    #: `Plan.max_step_ratio`. Noise grows with the distance moved, which a long epoch multiplies.
    max_step_ratio: float


_HESSIAN = _Tuning(3.0, 0.12, 0.1, 3.0)  # tuned on the benchmarks' problems
_DIAGONAL = _Tuning(4.5, 0.35, 0.5, 10.0)  # tuned on the paper's problem


class GradientPlanner:
    """Plans from ``L``, ``mu`` and each batch's noise, in a metric learned from gradients.

    In a Hessian's metric ``L`` and ``mu`` are near 1, and an epoch is one quasi-Newton step unless
    the sums are long enough for sampled steps to pay. In a diagonal one ``mu`` may be far below
    ``L``. A diagonal may give way to a Hessian, never back.

    When the line search cuts an epoch's move, one of two factors grows. The step divisor multiplies
    ``L`` and the batch sizes of a sampled epoch. The damping multiplies the Levenberg ridge that
    shortens a quasi-Newton step.
    """

    _learned: LearnedMetric
    _start: Array

    def __init__(self, problem: Composition, method: str, option: str) -> None:
        self._problem = problem
        self._method = method
        self._option = option
        self._totals = np.array(problem.sum_sizes)
        self._nock: Nock | None = None
        self._lipschitz = 1.0
        self._mu = math.inf
        #: The result of `_noise`. None until the constants are measured in the present metric.
        self._deviations: Array | None = None
        self._step_divisor = 1.0
        self._damping = 0.0
        #: The start of the last epoch, its plan and the gap there, and the share that was accepted.
        self._last: tuple[Point, Plan, Gap] | None = None
        self._share = 1.0
        #: In a diagonal metric, a check that failed at this point. Its step is the next epoch.
        self._check: NewtonCheck | None = None
        #: A check that ran out of steps is not repeated until the objective is below this.
        self._check_below = math.inf

    def plan(self, point: Point, tol: float) -> Plan:
        # 1. Update the metric, and estimate the gap in it.
        gap, is_slow = self._learn(point)
        learned = self._learned
        optimality = self._optimality(point, gap)

        # 2. Verify a small gap, unless the point is a vertex that is optimal in any metric.
        stays = gap.decrease == 0 and np.array_equal(gap.target, point.x)
        if stays and point.penalty.at_kink(point.x).all():
            self._check = None
        else:
            if not learned.dense:
                gap, optimality = self._check_diagonal(point, gap, optimality, is_slow, tol)
            if learned.dense and optimality <= tol:
                gap, optimality = self._confirm(point, tol)

        # 3. Add NoCK's term if mu is negligible, and damp the metric if its steps are too long.
        if self._method == "auto":
            is_flat = learned.flat if learned.dense else self._mu <= _LEAST_RATIO * self._lipschitz
            self._method = "nock" if is_flat else "sock"
        if self._method == "nock" and self._nock is None:
            self._nock = Nock(self._lipschitz / 100, 0.25, stage_length=1, moving_anchor=True)
        proximal = self._nock.proximal_term(point.x) if self._nock else None
        pull = proximal.strength if proximal and not self._check else 0.0
        damped = self._damped(point, gap)

        # 4. Choose the epoch.
        schedule = None if damped or self._check else self._accelerated(point, pull)
        constants = self._lipschitz, self._mu
        if schedule is None:
            schedule = full_sum_schedule(1 + pull, 1 + pull, *self._problem.sum_sizes)
            constants = 1.0, 1.0 - learned.flat
        knows_step = bool(self._check or (learned.dense and not damped))
        noise = value_rounding(point, learned.metric)
        is_gain_hidden = knows_step and max(gap.decrease, point.rounding) < noise
        plan = Plan(
            damped or learned.metric,
            schedule,
            *constants,
            optimality,
            proximal,
            unit_step=gap.target if knows_step else None,
            estimates=self._problem.estimates,
            max_step_ratio=self._tuning.max_step_ratio,
            noise=noise if is_gain_hidden else 0.0,
        )
        self._last = point, plan, gap
        return plan

    def observe(self, share: float, end: Point | None) -> None:
        if self._nock:
            self._nock.count_epoch()
        self._share = share
        if share == 1:
            self._step_divisor = max(self._step_divisor / 1.5, 1.0)
        elif self._last and self._last[1].schedule.epoch_length > 1:
            self._step_divisor *= 2

    @property
    def _tuning(self) -> _Tuning:
        return _HESSIAN if self._learned.dense else _DIAGONAL

    # The metric and the gap

    def _learn(self, point: Point) -> tuple[Gap, bool]:
        """Update the metric. Return the step in it, and whether the last epoch was slow."""
        if self._last is None:
            self._learned = LearnedMetric(self._problem, point)
            self._start = point.x
            return self._gap(point), False
        last, _, promised = self._last
        learned = self._learned
        learned.correct(last, point, value_rounding(point, learned.metric))
        # Newton's step is along directions that gradient steps cannot follow, so it shows no mu.
        if not (learned.dense or self._check):
            self._mu = secant_convexity(self._mu, last, point, learned.metric)
        gap = self._gap(point)
        is_slow = self._share < 1 or not gap.decrease < self._tuning.slow * promised.decrease
        # After a cut step, the Hessian changes too fast for its flattest directions to matter.
        is_steady = learned.dense and self._share == 1 and not self._damping
        least = _ON_FLOOR * gap.decrease
        is_on_floor = is_slow and is_steady and learned.hides_slope(point, gap.target, least)
        is_new = (is_on_floor and learned.lower_floor(point)) or learned.renew(point, is_slow)
        if is_new or (is_slow and not learned.dense):
            self._deviations = None
            gap = self._gap(point)
        return gap, is_slow

    def _gap(self, point: Point) -> Gap:
        """Return the step of ``1 / L``, and the gap if ``mu`` were as large as ``L``."""
        if self._learned.dense:
            return gap_estimate(point, self._learned.metric, 1.0, 1.0)
        self._measure(point)
        return gap_estimate(point, self._learned.metric, self._lipschitz, self._lipschitz)

    def _optimality(self, point: Point, gap: Gap) -> float:
        """Return ``gap.relative * L / mu``, for the least ``mu`` that the metric allows."""
        metric = self._learned.metric
        if only_corrects_rounding(point, metric, gap):
            return 0.0
        if self._learned.dense:
            return gap.relative / CONFIRMED
        proven = float(np.min(point.penalty.l2 / metric.diagonal))
        ratio = _LEAST_RATIO if gap.relative > _IDLE_GAIN else 1.0
        assumed = min(ratio * self._lipschitz, self._mu or math.inf)
        return gap.relative * max(self._lipschitz / max(proven, assumed), 1.0)

    def _check_diagonal(
        self, point: Point, gap: Gap, optimality: float, is_slow: bool, tol: float
    ) -> tuple[Gap, float]:
        """Check the gap by Newton's step, if gradient steps see none or have stopped closing it.

        Return the step to take and the optimality. If the check fails, a Hessian replaces the
        diagonal metric. With too many variables for one, Newton's steps are taken for as long as
        they meet no bound or kink.
        """
        learned = self._learned
        continues = self._check is not None and not self._check.changes_face and self._share > 0
        self._check = None
        if not (optimality <= tol or continues or (is_slow and gap.relative <= tol)):
            return gap, optimality
        if point.objective >= self._check_below:
            return gap, math.inf
        steps = int(min(learned.price / self._totals.sum(), MAX_STEPS))
        diagonal = self._lipschitz * learned.metric.diagonal
        found = check_by_newton(point, learned.exact(point), diagonal, tol, steps)
        newton = Gap(found.target, found.decrease, point.relative(found.decrease))
        if only_corrects_rounding(point, learned.metric, newton):
            optimality = 0.0
        else:
            optimality = newton.relative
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
                self._deviations = None
            gap = self._gap(point)
            if point.penalty.has_kinks:
                gap = with_small_slopes(point, learned.metric, gap)
            optimality = self._optimality(point, gap)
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
        return self._gap(point), math.inf

    def _damped(self, point: Point, gap: Gap) -> TriangularPreconditioner | None:
        """Return ``M + damping * diag(ridge)`` (Levenberg-Marquardt), or None if ``M`` will do.

        The ridge is ``diag(M) + g**2 / scale``. Damping starts when the line search cuts a step,
        and then decays. A step that promises far more than the objective's size is damped too.
        """
        metric = self._learned.metric
        is_too_long = point.scale > 0 and not gap.decrease < _MAX_PROMISE * point.scale
        is_troubled = is_too_long or self._damping or self._share < 1
        if not (is_troubled and isinstance(metric, TriangularPreconditioner)):
            return None
        # g**2 / scale: the curvature at which one variable's Newton step would gain scale / 2.
        guess = (point.gradient / math.sqrt(point.scale or math.inf)) ** 2
        ridge = metric.diagonal + guess
        step = gap.target - point.x
        self._damping /= _DAMPING_DECAY
        if self._last and self._share < 1 and self._last[1].schedule.epoch_length == 1:
            # The damping with which the last step would have had the length that was accepted.
            last, plan, _ = self._last
            move = point.x - last.x if self._share else step
            norm = float(ridge @ move**2) * (self._share or _FAILED_SHARE)
            if 0 < norm < math.inf:
                self._damping = plan.metric.squared_norm(move) / norm
        elif self._damping * (ridge @ step**2) < metric.squared_norm(step) / _DAMPING_DECAY:
            self._damping = 0.0
        if not (is_too_long or self._damping):
            return None
        return metric.with_ridge(self._damping * ridge + is_too_long * guess / _MAX_PROMISE)

    # Sampled epochs

    def _accelerated(self, point: Point, pull: float) -> Schedule | None:
        """Return an epoch of Katyusha steps, or None if one quasi-Newton step is cheaper.

        It has ``folds * sqrt(L / mu)`` steps. NoCK's ``pull`` adds to both ``L`` and ``mu``.
        """
        is_optional = self._learned.dense and self._option != "II"
        sampled = self._totals[:-1] if self._option == "I" else self._totals
        if is_optional and sampled.sum() < _LONG_SUMS:
            return None
        self._measure(point)
        lipschitz = self._step_divisor * self._lipschitz + pull
        mu = min(max(self._mu + pull, 1e-12 * lipschitz), lipschitz)
        length = min(math.ceil(self._tuning.folds * math.sqrt(lipschitz / mu)), _MAX_EPOCH_LENGTH)
        sizes = self._batch_sizes(lipschitz, mu, self._tuning.draws * self._totals.sum() / length)
        if is_optional and GATHER * length * sum(sizes) > self._totals.sum():
            return None
        if not self._learned.dense:  # no epoch costs more than the Hessian that would replace it
            length = math.ceil(min(length, self._learned.price / sum(sizes)))
        return nesterov_schedule(lipschitz, mu, length, sizes, 1 + _TAIL / length)

    def _batch_sizes(self, lipschitz: float, mu: float, least: float) -> list[int]:
        """Return each batch's size, ``total * s / sum(s)``, for the batches' measured noise ``s``.

        That split minimises the variance ``sum(s**2 / size)``. The total is ``sum(s)**2 / sqrt(L *
        mu)``, times `_BATCH_FACTOR` and the step divisor, which keeps the variance low enough for
        acceleration. It is never below ``least``.
        """
        assert self._deviations is not None
        totals = self._totals
        noise = self._deviations.sum()
        needed = _BATCH_FACTOR * self._step_divisor * noise**2 / math.sqrt(lipschitz * mu)
        shares = self._deviations / (noise or 1.0)
        sizes = np.ceil(max(needed, least) * shares).clip(_LEAST_BATCH, totals)
        full = 2 * sizes >= totals  # a draw is evaluated twice
        full[-1] = self._option == "I" or (full[-1] and self._option == "auto")
        return np.where(full | (totals <= PROBE_BATCH), totals, sizes).astype(int).tolist()

    def _measure(self, point: Point) -> None:
        """Estimate ``L``, ``mu`` and the noise, unless they are known in the present metric."""
        if self._deviations is not None:
            return
        learned = self._learned
        probe = Probe(point, learned.metric)
        is_exact = self._totals.max() <= PROBE_BATCH
        steps = _EXACT_LANCZOS_STEPS if is_exact else 5
        if learned.dense:
            steps = 3
        smooth = replace(point, penalty=Penalty(l2=point.penalty.l2))
        estimate = learned.fresh_estimate(point)
        found = estimate_curvature(estimate, smooth, learned.metric, steps, probe.radius)
        self._lipschitz = _LIPSCHITZ_MARGIN * max(found.largest, -found.smallest) or 1.0
        if learned.dense:
            self._lipschitz = max(self._lipschitz, 1.0)
            self._mu = min(max(found.smallest, CONFIRMED), 1.0)
        elif is_exact:
            self._mu = min(self._mu, max(found.smallest, 0.0))
        else:
            self._mu = min(self._mu, self._lipschitz / _FIRST_CONDITION)
        self._deviations = self._noise(point, *probe.random_steps(1))

    def _noise(self, point: Point, step: Array) -> Array:
        """Return ``sqrt(variance / curvature)`` along ``step``, for one draw of each batch."""
        problem = self._problem
        metric = self._learned.metric
        solve = metric.solver(np.arange(len(step)))
        variances = np.zeros(len(self._totals))
        shared = problem.draw([PROBE_BATCH] * len(variances))
        for slot in np.flatnonzero(self._totals > PROBE_BATCH):
            draws = []
            for _ in range(_NOISE_DRAWS):
                batches = list(shared)
                batches[slot] = problem.draw([_NOISE_BATCH] * len(shared))[slot]
                draws.append(problem.anchored(point.snapshot, batches)(point.x + step))
            errors = draws - np.mean(draws, axis=0)
            variances[slot] = _NOISE_BATCH * sum(e @ solve(e) for e in errors) / (_NOISE_DRAWS - 1)
        curvature = metric.squared_norm(step)
        if not self._learned.dense:
            gradient = problem.anchored(point.snapshot, shared)(point.x + step)
            change = gradient - point.snapshot.gradient + point.penalty.l2 * step
            curvature = max(abs(step @ change), _LEAST_RATIO * curvature)
        return np.nan_to_num(np.sqrt(variances / curvature), posinf=0.0)
