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
    beyond_rounding,
    check_by_newton,
    is_needlessly_large,
    value_rounding,
)
from sklearn_compose.engine.composition.probing import Probe, slope_curvature
from sklearn_compose.engine.curvature import estimate_curvature, secant_convexity
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Gap, Plan, gap_estimate, with_small_slopes
from sklearn_compose.engine.preconditioners.triangular import TriangularPreconditioner
from sklearn_compose.engine.schedule import Nock, Schedule, full_sum_schedule, nesterov_schedule
from sklearn_compose.engine.step_control import StepControl

_MAX_CHECKS = 16  # enough for the batch to grow to any full sum, and to resolve any curvature
#: An epoch is slow if the next step promises this share of what the last one did, or more.
_SLOW_IN_HESSIAN = 0.1
_SLOW_IN_DIAGONAL = 0.5
#: After a slow epoch, the Hessian's floor is lowered if this share of the promised decrease lies
#: along directions whose only curvature is that floor.
_ON_FLOOR = 0.01
_STEP_GROWTH = 1.5  # a good epoch lengthens sampled steps by this, after a bad one has halved them

_MAX_EPOCH_LENGTH = 2000  # bounds an epoch whose mu is all but zero
_LONG_SUMS = 300_000  # with fewer terms in a snapshot, quasi-Newton steps beat sampled ones
_LEAST_BATCH = 50  # the errors of two batches multiply, which matters below this
#: An epoch has ``_FOLDS * sqrt(L / mu)`` steps, to divide the error by about ``exp(_FOLDS)``.
_FOLDS = 3.0
_LEAST_DRAWS = 0.12  # an epoch draws this share of a snapshot's terms, as fewer would save little
_TAIL = 5.0  # in the next snapshot, the last iterate weighs about exp(_TAIL) times the first
_LEAST_RATIO = 1e-8  # on a diagonal, convergence is checked once the gap is small at this mu / L
_NOISE_DRAWS = 3  # so many of the least batches measure their noise to within a factor of 2
_LIPSCHITZ_MARGIN = 1.1  # a few Lanczos steps approach L from below
_EXACT_LANCZOS_STEPS = 40  # find mu too, where every sum is full
_FIRST_CONDITION = 50  # batches are too noisy to show mu, so it starts from L over this


class GradientPlanner:
    """Plans from ``L``, ``mu`` and each batch's noise, in a metric learned from gradients.

    In a Hessian's metric ``L`` and ``mu`` are near 1, and an epoch is one quasi-Newton step unless
    the sums are long enough for sampled steps to pay. In a diagonal one ``mu`` may be far below
    ``L``. A diagonal may give way to a Hessian, never back.

    After a move that the line search has cut, `StepControl` shortens the next. Its divisor
    multiplies ``L`` and the batch sizes of a sampled epoch. Its damping is for a quasi-Newton step.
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
        self._control = StepControl()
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

        # 2. Verify a small gap, unless the point is a vertex that is optimal in any metric.
        stays = gap.decrease == 0 and np.array_equal(gap.target, point.x)
        if stays and point.penalty.at_kink(point.x).all():
            self._check = None
        else:
            if not learned.dense:
                gap = self._check_diagonal(point, gap, is_slow, tol)
            if learned.dense and gap.relative <= tol:
                gap = self._confirm(point, tol)

        # 3. Add NoCK's term if mu is negligible, and damp the metric if its steps were cut.
        if self._method == "auto":
            is_flat = learned.flat if learned.dense else self._mu <= _LEAST_RATIO * self._lipschitz
            self._method = "nock" if is_flat else "sock"
        if self._method == "nock" and self._nock is None:
            self._nock = Nock(self._lipschitz / 100, 0.25, stage_length=1, moving_anchor=True)
        proximal = self._nock.proximal_term(point.x) if self._nock else None
        pull = proximal.strength if proximal and not self._check else 0.0
        damped = self._damped(point)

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
            gap.relative,
            proximal,
            unit_step=gap.target if knows_step else None,
            estimates=self._problem.estimates,
            noise=noise if is_gain_hidden else 0.0,
        )
        self._last = point, plan, gap
        return plan

    def observe(self, share: float, end: Point | None) -> None:
        if self._nock:
            self._nock.count_epoch()
        self._share = share
        assert self._last is not None
        is_long = self._last[1].schedule.epoch_length > 1
        harmless_cut = 0.0 if is_long else 1.0  # only quasi-Newton steps are damped
        self._control.observe(share, is_long, harmless_cut, _STEP_GROWTH)

    # The metric and the gap

    def _learn(self, point: Point) -> tuple[Gap, bool]:
        """Update the metric. Return the step in it, and whether the last epoch was slow."""
        if self._last is None:
            self._learned = LearnedMetric(self._problem, point)
            self._start = point.x
            return self._gap(point), False
        last, _, promised = self._last
        learned = self._learned
        learned.correct(last, point)
        # Newton's step is along directions that gradient steps cannot follow, so it shows no mu.
        if not (learned.dense or self._check):
            self._mu = secant_convexity(self._mu, last, point, learned.metric)
        gap = self._gap(point)
        slow = _SLOW_IN_HESSIAN if learned.dense else _SLOW_IN_DIAGONAL
        is_slow = self._share < 1 or not gap.decrease < slow * promised.decrease
        # After a cut step, the Hessian changes too fast for its flattest directions to matter.
        is_steady = learned.dense and self._share == 1 and not self._control.damping
        least = _ON_FLOOR * gap.decrease
        is_on_floor = is_slow and is_steady and learned.hides_slope(point, gap.target, least)
        is_new = (is_on_floor and learned.lower_floor(point)) or learned.renew(point, is_slow)
        if is_new or (is_slow and not learned.dense):
            self._deviations = None
            gap = self._gap(point)
        return gap, is_slow

    def _gap(self, point: Point, is_final: bool = False) -> Gap:
        """Return the step of ``1 / L``, and the gap for the least ``mu`` that the metric allows.

        If the gap ``is_final``, it also counts the faintest slopes away from kinks.
        """
        metric = self._learned.metric
        if self._learned.dense:
            lipschitz = 1.0
            mu = CONFIRMED
        else:
            self._measure(point)
            lipschitz = self._lipschitz
            proven = float(np.min(point.penalty.l2 / metric.diagonal))
            assumed = min(_LEAST_RATIO * lipschitz, self._mu or math.inf)
            mu = min(max(proven, assumed), lipschitz)
        gap = gap_estimate(point, metric, lipschitz, lipschitz)
        if is_final and point.penalty.has_kinks:
            gap = with_small_slopes(point, metric, gap)
        return beyond_rounding(point, metric, gap._replace(relative=gap.relative * lipschitz / mu))

    def _check_diagonal(self, point: Point, gap: Gap, is_slow: bool, tol: float) -> Gap:
        """Check the gap by Newton's step, if gradient steps see none or have stopped closing it.

        Return the step to take, and the gap. If the check fails, a Hessian replaces the diagonal
        metric. With too many variables for one, Newton's steps are taken for as long as they meet
        no bound or kink.
        """
        learned = self._learned
        continues = self._check is not None and not self._check.changes_face and self._share > 0
        self._check = None
        is_stuck = is_slow and point.relative(gap.decrease) <= tol
        if not (gap.relative <= tol or continues or is_stuck):
            return gap
        if point.objective >= self._check_below:
            return gap._replace(relative=math.inf)
        steps = int(min(learned.price / self._totals.sum(), MAX_STEPS))
        diagonal = self._lipschitz * learned.metric.diagonal
        found = check_by_newton(point, learned.exact(point), diagonal, tol, steps)
        newton = Gap(found.target, found.decrease, point.relative(found.decrease))
        newton = beyond_rounding(point, learned.metric, newton)
        passed = newton.relative <= tol and found.complete
        if passed and not is_needlessly_large(point, learned.metric, self._start, tol):
            return gap._replace(relative=newton.relative)
        if math.isfinite(learned.price):
            return self._confirm(point, tol)
        if newton.relative <= tol and not found.changes_face:
            self._check_below = point.objective - tol * point.scale
        self._check = found
        return newton if newton.relative > tol else newton._replace(relative=math.inf)

    def _confirm(self, point: Point, tol: float) -> Gap:
        """Verify a point that looks optimal, since too large a metric understates the gap.

        Hessians are measured until one shows a gap, or is trusted and hides no slope. The gap is
        infinite if double precision cannot settle it.
        """
        learned = self._learned
        for _ in range(_MAX_CHECKS):
            earlier = learned.metric
            trusted = learned.confirm(point, tol)
            if learned.metric is not earlier:
                self._deviations = None
            gap = self._gap(point, is_final=True)
            if gap.relative > tol:
                return gap
            if not trusted:
                continue
            if is_needlessly_large(point, learned.metric, self._start, tol):
                break
            if not (learned.is_unresolved(point) or learned.hides_slope(point, gap.target)):
                return gap
            if not learned.lower_floor(point):
                break
        return self._gap(point)._replace(relative=math.inf)

    def _damped(self, point: Point) -> TriangularPreconditioner | None:
        """Return ``M + damping * (diag(M) + g**2 / scale)``, or None if ``M`` is not damped."""
        metric = self._learned.metric
        damping = self._control.damping
        if not (damping and isinstance(metric, TriangularPreconditioner)):
            return None
        return metric.with_ridge(damping * (metric.diagonal + slope_curvature(point)))

    # Sampled epochs

    def _accelerated(self, point: Point, pull: float) -> Schedule | None:
        """Return an epoch of Katyusha steps, or None if one quasi-Newton step is cheaper.

        It has ``_FOLDS * sqrt(L / mu)`` steps. NoCK's ``pull`` adds to both ``L`` and ``mu``.
        """
        is_optional = self._learned.dense and self._option != "II"
        sampled = self._totals[:-1] if self._option == "I" else self._totals
        if is_optional and sampled.sum() < _LONG_SUMS:
            return None
        self._measure(point)
        lipschitz = self._control.divisor * self._lipschitz + pull
        mu = min(max(self._mu + pull, 1e-12 * lipschitz), lipschitz)
        length = min(math.ceil(_FOLDS * math.sqrt(lipschitz / mu)), _MAX_EPOCH_LENGTH)
        sizes = self._batch_sizes(lipschitz, mu, _LEAST_DRAWS * self._totals.sum() / length)
        if is_optional and GATHER * length * sum(sizes) > self._totals.sum():
            return None
        if not self._learned.dense:  # no epoch costs more than the Hessian that would replace it
            length = math.ceil(min(length, self._learned.price / sum(sizes)))
        return nesterov_schedule(lipschitz, mu, length, sizes, 1 + _TAIL / length)

    def _batch_sizes(self, lipschitz: float, mu: float, least: float) -> list[int]:
        """Return each batch's size, ``total * s / sum(s)``, for the batches' measured noise ``s``.

        That split minimises the variance ``sum(s**2 / size)``. The total is ``sum(s)**2 / sqrt(L *
        mu)``, times the step divisor, which keeps the variance low enough for acceleration. It is
        never below ``least``.
        """
        assert self._deviations is not None
        totals = self._totals
        noise = self._deviations.sum()
        needed = self._control.divisor * noise**2 / math.sqrt(lipschitz * mu)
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
                batches[slot] = problem.draw([_LEAST_BATCH] * len(shared))[slot]
                draws.append(problem.anchored(point.snapshot, batches)(point.x + step))
            errors = draws - np.mean(draws, axis=0)
            variances[slot] = _LEAST_BATCH * sum(e @ solve(e) for e in errors) / (_NOISE_DRAWS - 1)
        curvature = metric.squared_norm(step)
        if not self._learned.dense:
            gradient = problem.anchored(point.snapshot, shared)(point.x + step)
            change = gradient - point.snapshot.gradient + point.penalty.l2 * step
            curvature = max(abs(step @ change), _LEAST_RATIO * curvature)
        return np.nan_to_num(np.sqrt(variances / curvature), posinf=0.0)
