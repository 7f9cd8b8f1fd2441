"""The estimators' planner: it runs a `Method`, and judges when the fit has converged."""

import math

from sklearn_compose.data.sampling import Batch
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.planner import Gap, Plan, with_small_slopes
from sklearn_compose.engine.schedule import Nock, Schedule, full_sum_schedule, katyusha_schedule
from sklearn_compose.engine.step_control import EASING, StepControl
from sklearn_compose.training.batches import epoch_shape
from sklearn_compose.training.hessian_model import HessianModel
from sklearn_compose.training.method import Method, fallback, on_all_rows
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.sparse.model import SparseModel

# When to fall back on a more exact method.
_PROGRESS = 10  # the factor by which the gap must fall within `Tuning.max_slow_epochs`
_MAX_IDLE = 4  # epochs in a row with no visible gain
_WITHIN_REACH = 1e4  # times tol: a larger bound takes longer to bring down than an exact Hessian

# What an exact Hessian can be trusted with.
_FAR = 1e-3  # further from the optimum, a stand-in for it is not worth measuring
_FAR_IF_ITERATIVE = 1e-7  # each Lanczos step is then a long solve, so it is only to find a saddle
_QUADRATIC = 1e-6  # it serves another epoch if it has predicted the decrease to within this share
_NEGATIVE = 1e-3  # a curvature below minus this share of the metric's is no error of measurement
_JITTER_SHARE = 0.1  # of a step's curvature: with more, Newton's method converges only linearly


class HessianPlanner:
    """Plans each epoch from a `HessianModel`, and decides when to build another.

    There are three answers to trouble. After a step that had to be cut, *damping* adds curvature to
    the rows. After one that gained nothing, the steps are shortened. When progress is slow, the
    method gives way to its `fallback`, which ends in Newton's, so noise cannot stall a fit.

    No approximate metric ends a fit: a bound proves the gap, or the exact Hessian confirms it. A
    planner that does not ``confirm`` skips that, for a solve that only leads to another. A
    ``sample`` replaces the first rows that a sampled metric would draw.
    """

    _model: HessianModel

    def __init__(
        self, problem: Problem, method: Method, confirm: bool = True, sample: Batch | None = None
    ) -> None:
        self._problem = problem
        self._method = self._first_method = method
        self._sample = sample
        # The minimum of a heuristic is only a candidate, which a search judges for itself.
        self._confirms = confirm and not problem.objective.is_heuristic
        #: Whether the method has been replaced in order to confirm the gap.
        self._is_confirming = False
        #: Whether exact Hessians are to be measured below their jitter.
        self._refines = False
        #: By how much the bound on the gap has been above what was expected, with a margin.
        self._bound_excess = 1.0
        self._control = StepControl()
        self._nock = Nock(strength=0.01, decay=0.01, stage_length=1, moving_anchor=True)
        self._uses_nock = problem.solver == "nock"
        #: The start of the running epoch, its plan, and the gap there.
        self._last: tuple[Point, Plan, Gap] | None = None
        #: The decrease at which the gap last fell by `_PROGRESS`, and the epochs since then.
        self._milestone = math.inf
        self._slow_epochs = 0
        self._idle_epochs = 0
        #: The epochs since the model was built, and the objective then.
        self._model_age = 0
        self._built_at = math.inf

    def plan(self, point: Point, tol: float) -> Plan:
        # 1. Estimate the gap in the present metric, or in a new one if that is out of date.
        if self._last is None or not self._still_serves(point):
            self._build_model(point)
        gap = self._model.gap(point, tol)
        self._record(point, gap)

        # 2. Replace a method that gains too slowly.
        if gap.relative > tol and self._is_slow:
            self._method = fallback(self._problem, self._method)
            self._milestone = gap.decrease
            self._slow_epochs = 0
            gap = self._gap_in_new_model(point, tol)

        # 3. Believe a small gap only if it is proven, or if the exact Hessian confirms it.
        if self._confirms and not self._method.is_exact:
            gap = self._proven(point, gap, tol)
        ends_fit = gap.relative <= tol and (self._method.is_exact or not self._confirms)
        if ends_fit and self._model.damping:
            gap = self._gap_without_damping(point, tol)
        saturates = False
        if self._method.is_exact:
            gap, saturates = self._confirmed(point, gap, tol)

        # 4. Choose the constants of the epoch.
        plan = self._epoch(point, gap, tol, saturates)
        self._last = point, plan, gap
        return plan

    def observe(self, share: float, end: Point | None) -> None:
        assert self._last is not None
        start, plan, _ = self._last
        model = self._model
        self._nock.count_epoch()
        self._model_age += 1
        self._slow_epochs += 1
        if end is not None and math.isfinite(end.objective):
            model.learn(start, end, plan.schedule.epoch_length == 1)

        is_long = bool(plan.compiled_epoch or (model.is_rough and plan.estimates))
        self._control.observe(share, is_long, model.tuning.harmless_cut, model.tuning.step_growth)

    # The metric

    def _build_model(self, point: Point) -> None:
        problem = self._problem
        method = self._method
        axes = None
        is_first = not hasattr(self, "_model")
        if not is_first:
            axes = self._model.axes
            del self._model  # frees its sample before the next is drawn
        is_retry = method != self._first_method
        sample = None if is_retry else self._sample
        kind = SparseModel if method.metric == "column_scales" else HessianModel
        model = kind(problem, method, point, self._control.damping, is_retry, sample, axes)
        model.build(self._refines)
        if self._needs_measuring(model):
            model.measure()
        if is_first and problem.solver == "auto":
            self._uses_nock = model.metric.singular
        self._model = model
        self._model_age = 0
        self._built_at = point.objective

    def _needs_measuring(self, model: HessianModel) -> bool:
        """Whether ``L`` and ``mu`` are worth some Lanczos steps, and are not 1 by construction."""
        if self._method.is_exact:
            far = _FAR_IF_ITERATIVE if model.metric.iterative else _FAR
            is_far = self._last is None or self._last[2].relative > far
            return not (model.metric.is_hessian or is_far or self._problem.objective.is_heuristic)
        if not model.tuning.lanczos_steps:
            return False
        if self._method.epoch == "quasi_newton":  # its step has length 1, whatever they are
            return False
        return self._problem.solver != "auto" or not model.metric.is_hessian

    def _gap_in_new_model(self, point: Point, tol: float) -> Gap:
        self._build_model(point)
        return self._model.gap(point, tol)

    def _gap_without_damping(self, point: Point, tol: float) -> Gap:
        eased = self._control.damping / EASING
        self._control.damping = 0.0
        gap = self._gap_in_new_model(point, tol)
        self._control.damping = eased
        return gap

    def _still_serves(self, point: Point) -> bool:
        """Whether the model may be used at a new point, before its gap there is known."""
        assert self._last is not None
        last, _, gap = self._last
        model = self._model
        if self._method.is_exact:  # only while the objective is the quadratic that it describes
            error = abs(last.objective - gap.decrease - point.objective)
            is_quadratic = error <= _QUADRATIC * gap.decrease + point.rounding
            is_current = model.damping == self._control.damping and model.metric.is_hessian
            return is_quadratic and is_current and not model.saturates(last, point.x - last.x)
        damping = self._control.damping
        if damping > model.damping or (damping < model.damping and self._has_paid):
            return False
        # A rough metric takes several passes to build, and secants mend it meanwhile.
        if model.is_rough and not self._has_paid:
            return True
        return self._built_at - point.objective <= model.tuning.max_fall * point.scale

    @property
    def _has_paid(self) -> bool:
        """Whether the epochs in this metric have taken as long as building it."""
        return self._model_age >= self._model.cost

    def _record(self, point: Point, gap: Gap) -> None:
        """Count the epochs without progress. One whose move was cut may still have gained."""
        if self._last is not None:
            start = self._last[0]
            is_idle = abs(start.objective - point.objective) <= start.rounding
            self._idle_epochs = self._idle_epochs + 1 if is_idle else 0
        if gap.decrease < self._milestone / _PROGRESS:
            self._milestone = gap.decrease
            self._slow_epochs = 0

    @property
    def _is_slow(self) -> bool:
        """Whether the gap has long stopped falling, with a method that has a fallback."""
        is_stuck = self._method.is_exact and self._idle_epochs >= _MAX_IDLE
        is_slow = self._slow_epochs > self._model.tuning.max_slow_epochs
        return self._method.epoch != "newton" and (is_slow or is_stuck)

    # The stopping rule

    def _proven(self, point: Point, gap: Gap, tol: float) -> Gap:
        """Return an approximate model's gap, which is within ``tol`` only if its bound is.

        Where that bound is out of reach, the exact Hessian replaces the model.
        """
        is_stuck = self._idle_epochs >= _MAX_IDLE or self._is_slow
        if gap.relative > tol and not is_stuck:
            return gap
        if point.snapshot.outer.convex and math.isfinite(gap.relative):
            expected = self._expected_bound(point, gap)
            if expected <= tol:
                bound = self._model.gap_bound(point, tol)
                if bound <= tol:
                    return gap._replace(relative=min(gap.relative, bound))
                self._bound_excess *= 2 * bound / (expected or math.ulp(0.0))
                expected = bound
            if expected <= _WITHIN_REACH * tol and not is_stuck:
                return gap._replace(relative=expected)
        self._method = on_all_rows(self._problem, self._method)
        self._is_confirming = True
        return self._gap_in_new_model(point, tol)

    def _expected_bound(self, point: Point, gap: Gap) -> float:
        """Return the model's forecast of its bound, corrected by how earlier ones turned out."""
        return self._bound_excess * self._model.expected_bound(point, gap.decrease)

    def _to_close(self, point: Point, gap: Gap) -> float:
        """Return the relative gap as the stopping rule will see it: the bound, if that is used."""
        if self._method.is_exact or not (self._confirms and point.snapshot.outer.convex):
            return gap.relative
        expected = self._expected_bound(point, gap)
        return max(gap.relative, expected) if math.isfinite(expected) else gap.relative

    def _confirmed(self, point: Point, gap: Gap, tol: float) -> tuple[Gap, bool]:
        """Return an exact model's gap, and whether its step saturates some row.

        Four things can make even an undamped Newton step promise too little: jitter, curvature
        that the step itself takes away, a convex stand-in for a Hessian that is indefinite, and a
        plateau.
        """
        if not self._refines and self._is_held_back(point, gap, tol):
            self._refines = True
            gap = self._gap_without_damping(point, tol)
        if gap.relative > tol or not self._confirms:
            return gap, False

        model = self._model
        if self._refines and point.penalty.has_kinks and not point.penalty.has_sums:
            gap = with_small_slopes(point, model.metric, gap)
        saturates = model.saturates(point, gap.target - point.x)
        is_held_back = self._refines and self._is_held_back(point, gap, tol)
        is_indefinite = model.curvature.smallest < -_NEGATIVE and gap.decrease > point.rounding
        if saturates or is_held_back or is_indefinite or self._may_be_plateau(point, gap, tol):
            gap = gap.above(tol)
        return gap, saturates

    def _may_be_plateau(self, point: Point, gap: Gap, tol: float) -> bool:
        """Whether a small promise may be that of an inflection, which any decrease can follow.

        That is possible where the objective is not convex. Near a minimum, one more Newton step
        squares the promise, so there the steps go on to ``tol**2``, or until they gain nothing.
        """
        if point.snapshot.outer.convex or self._idle_epochs:
            return False
        return gap.decrease > max(tol**2 * point.scale, point.rounding)

    def _is_held_back(self, point: Point, gap: Gap, tol: float) -> bool:
        """Whether jitter is slowing the fit, or may be hiding a gap at its end."""
        metric = self._model.metric
        step = gap.target - point.x
        is_slowed = step @ metric.jitter_slope(step) > _JITTER_SHARE * 2 * gap.decrease
        return bool(is_slowed or gap.relative <= tol) and metric.holds_back(step, point.scale)

    # The epoch

    def _epoch(self, point: Point, gap: Gap, tol: float, saturates: bool) -> Plan:
        model = self._model
        if isinstance(model, SparseModel):
            return model.plan(gap.relative, self._control.divisor)
        penalty = point.penalty
        kind = self._method.epoch
        # Only a whole proximal step puts every coefficient exactly on its kink.
        changes_kinks = bool((penalty.at_kink(gap.target) != penalty.at_kink(point.x)).any())
        is_last = gap.relative <= tol and self._method.metric != "diagonal"
        if kind == "sampled" and changes_kinks and is_last:
            kind = "newton" if self._method.is_exact else "quasi_newton"

        proximal = self._nock.proximal_term(point.x) if self._uses_nock else None
        schedule, lipschitz = self._schedule(
            kind, point, gap, tol, proximal.strength if proximal else 0.0
        )
        is_long = kind == "sampled" and model.is_rough
        is_cheap = self._method.is_exact and not (model.metric.iterative or self._is_confirming)
        mu = max(min(model.curvature.smallest, model.smallest), 0.0)
        return Plan(
            model.metric,
            schedule,
            lipschitz,
            strong_convexity=0.0 if model.metric.singular else mu,
            optimality=gap.relative,
            proximal_term=proximal,
            unit_step=None if self._method.metric == "diagonal" else gap.target,
            estimates=model.estimates if kind == "sampled" else None,
            label=(self._method.metric, kind),
            downhill=model.curvature.downhill,
            polish=is_cheap or changes_kinks,
            continues=is_long and self._model_age > 0,
            max_step_ratio=math.inf if is_long else Plan.max_step_ratio,
            saturates=saturates,
        )

    def _schedule(
        self, kind: str, point: Point, gap: Gap, tol: float, pull: float
    ) -> tuple[Schedule, float]:
        """Return an epoch's constants and its ``L``. NoCK's ``pull`` adds to ``L`` and ``mu``."""
        model = self._model
        table = self._problem.table
        divisor = self._control.divisor
        if kind == "quasi_newton":
            return full_sum_schedule(divisor + pull, divisor + pull, table.n_rows), divisor
        lipschitz = divisor * model.largest
        mu = model.smallest + pull
        if kind == "newton":
            return full_sum_schedule(lipschitz + pull, mu, table.n_rows), lipschitz
        reduction = self._to_close(point, gap) / tol if tol else math.inf
        length, batch = epoch_shape(table, model.dimension, model.is_rough, reduction)
        variance = divisor * model.dimension / batch
        return katyusha_schedule(lipschitz + pull, mu, variance, length, batch), lipschitz
