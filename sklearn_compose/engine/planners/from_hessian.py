"""The estimators' planner: a model of the Hessian as the metric, and the epoch that suits it."""

import math
from dataclasses import dataclass, field, replace

from sklearn_compose.engine.nock import Nock
from sklearn_compose.engine.planner import Gap, Plan
from sklearn_compose.engine.planners.epoch_choice import EpochChoice
from sklearn_compose.engine.planners.gap_bound import expected_bound, gap_bound
from sklearn_compose.engine.planners.hessian_models import Legacy, Model, build_model
from sklearn_compose.engine.planners.rounding import with_small_slopes
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.problem import CurvedProblem
from sklearn_compose.engine.schedule import work_of

_MAX_FALL = 0.2  # of the objective, after which an inexact metric must be rebuilt
_LEAST_FALL = 3e-3  # before which a new one would be no better
_REPAID = 4  # a metric is rebuilt in between, if the work to come is so many times its price
_PROGRESS = 10  # the factor by which the gap must fall within a model's patience
_BRISK = 0.01  # the most of the gap that a brisk epoch leaves
_LEAST_RATE = 1e-3  # the gain for each pass that is assumed of a fit that has stopped gaining
_FAR = 1e-3  # further from the optimum, a stand-in for the Hessian is not worth measuring
_EASING = 5  # each good step divides the damping by this
_LEAST_DAMPING, _NO_DAMPING = 1e-5, 1e-10  # what a failed step starts from, and what counts as none
_DEEPEST_CUT = 0.03  # a step that is cut to less raises the damping no further
_MAX_IDLE = 4  # epochs in a row with no visible gain, after which the Hessian is exact
_WITHIN_REACH = 1e4  # times tol: a larger bound takes longer to bring down than an exact Hessian
_NEGATIVE = 1e-3  # a curvature below minus this share of the metric's is no error of measurement
_JITTER_SHARE = 0.1  # of a step's curvature: with more, Newton's method converges only linearly


@dataclass
class _Progress:
    """The work done, in passes, and the decrease that a step promised after each epoch."""

    work: list[float] = field(default_factory=list)
    decreases: list[float] = field(default_factory=list)
    #: The work, and the promised decrease, when that last fell by `_PROGRESS`.
    mark: tuple[float, float] = (0.0, math.inf)

    def record(self, work: float, decrease: float) -> None:
        self.work.append(work)
        self.decreases.append(decrease)
        if decrease < self.mark[1] / _PROGRESS:
            self.mark = work, decrease

    @property
    def rate(self) -> float:
        """The gain for each pass over the last three epochs."""
        first = max(len(self.work) - 4, 0)
        work = self.work[-1] - self.work[first]
        return _gain(self.decreases[first], self.decreases[-1]) / (work or 1)


class HessianPlanner:
    """Plans each epoch from a `Model` of the curvature, and decides when to build another.

    Three settings answer trouble. *Damping* adds curvature to the rows, and *caution* multiplies
    ``L``, after a step that had to be cut.
    *Effort* multiplies the Hessian's sample when progress is slow; at its limit the Hessian
    is exact and an epoch is a proximal Newton step, so noise cannot stall a fit.

    ``method`` is ``"sock"``, ``"nock"``, or ``"auto"`` for NoCK if ``mu`` is negligible.
    A ``trusting`` planner takes a convex stand-in for the Hessian at its word. It may stop near
    a saddle, so it suits only a step of a search that judges each result for itself.

    No approximate metric ends a fit: a `gap_bound` proves the gap, or the exact Hessian confirms
    it. A planner that does not ``confirm`` skips that, for a solve that only leads to another.
    """

    _model: Model

    def __init__(
        self,
        problem: CurvedProblem,
        method: str = "auto",
        trusting: bool = False,
        confirm: bool = True,
    ) -> None:
        self._problem, self._method, self._trusting = problem, method, trusting
        self._confirms = confirm and not trusting
        #: Whether exact Hessians are to be measured below their jitter.
        self._refined = False
        #: By how much `gap_bound` has been above `expected_bound`, with a margin.
        self._looseness = 1.0
        self._idle_epochs = 0
        self._nock = Nock(strength=0.01, decay=0.01, stage_length=1, moving_anchor=True)
        self._damping, self._effort = 0.0, 1.0
        self._caution = 1.0
        self._choice, self._progress = EpochChoice(), _Progress()
        self._work = self._built_after = 0.0
        self._last: tuple[Point, Plan, Gap] | None = None

    def plan(self, point: Point, tol: float) -> Plan:
        if self._last is None or not self._still_serves(point):
            self._build_model(point)
        gap = self._model.gap(point, tol)
        self._note(gap)
        if gap.relative > tol and not self._model.is_exact and self._wants_renewal(point, gap, tol):
            gap = self._build_model(point).gap(point, tol)
        if self._confirms and not self._model.is_exact:
            gap = self._proven(point, gap, tol)
        saturates = False
        if self._model.is_exact:
            gap, saturates = self._exact_gap(point, gap, tol)
        elif gap.relative <= tol and self._model.damping and not self._confirms:
            gap = self._rebuild_without_damping(point, tol)
        self._last = point, replace(self._plan(point, gap, tol), saturates=saturates), gap
        return self._last[1]

    def observe(self, share: float, end: Point | None) -> None:
        assert self._last is not None
        (start, plan, _), model = self._last, self._model
        self._nock.count_epoch()
        self._work += work_of(plan.schedule, model.terms.costs, self._problem.n_terms) + (share < 1)
        is_idle = end is None or share == 0 or start.objective - end.objective <= start.rounding
        self._idle_epochs = self._idle_epochs + 1 if is_idle else 0
        many_steps = plan.schedule.epoch_length > 1
        if end is not None and math.isfinite(end.objective):
            model.learn(start, end, many_steps)
        # A long epoch that had to be cut was too bold. Any other is so only if nothing was gained.
        overshot = share < 1 if many_steps and model.terms.is_structured else share == 0
        self._caution = 2 * self._caution if overshot else max(self._caution / model.relief, 1.0)
        if share < model.harmless_cut:
            self._damping = max(self._damping, _LEAST_DAMPING) / max(share, _DEEPEST_CUT)
        else:
            self._damping = self._damping / _EASING if self._damping > _NO_DAMPING else 0.0

    def _note(self, gap: Gap) -> None:
        """Record the last epoch's progress."""
        progress = self._progress
        if self._last is not None and progress.work[-1] < self._work:
            _, plan, before = self._last
            sampled = plan.schedule.batch_sizes[0] < self._problem.n_terms
            if sampled and self._built_after < self._work:  # decreases compare only in one metric
                work = self._work - progress.work[-1]
                self._choice.record(_gain(before.decrease, gap.decrease), work)
        progress.record(self._work, gap.decrease)

    def _still_serves(self, point: Point) -> bool:
        """Whether the model may be used at a new point, before its gap there is known."""
        assert self._last is not None
        model, (last, _, gap) = self._model, self._last
        if not model.is_exact:
            damping_changed = self._damping != model.damping and (
                self._damping > model.damping or self._has_paid
            )
            # A structured metric takes several passes to build, and secants mend it meanwhile.
            waits = model.terms.is_structured and not self._has_paid
            return not damping_changed and (waits or not self._is_outdated(point))
        # An exact Hessian is kept only while the objective is the quadratic that it describes.
        error = abs(last.objective - gap.decrease - point.objective)
        quadratic = error <= 1e-6 * gap.decrease + point.rounding
        if not (model.damping == self._damping and model.metric.faithful and quadratic):
            return False
        return not model.terms.saturate(last.snapshot, point.x - last.x)

    def _is_outdated(self, point: Point) -> bool:
        """Whether the objective has fallen too far for an inexact metric to be believed."""
        model = self._model
        return not model.is_exact and model.objective - point.objective > _MAX_FALL * point.scale

    @property
    def _has_paid(self) -> bool:
        """Whether the epochs in this metric have taken as much work as building it."""
        return self._work - self._built_after >= self._model.terms.costs.hessian

    @property
    def _is_slow(self) -> bool:
        """Whether the model's patience has run out since the gap last fell by `_PROGRESS`."""
        return self._work - self._progress.mark[0] > self._model.patience

    def _wants_renewal(self, point: Point, gap: Gap, tol: float) -> bool:
        """Whether a new metric will repay its price. If progress is slow, raise the effort."""
        model, progress = self._model, self._progress
        if self._is_slow:
            progress.mark = self._work, gap.decrease
            self._effort *= 2
            return True
        moved = model.objective - point.objective > _LEAST_FALL * point.scale
        to_come = _gain(gap.relative, tol) / max(progress.rate, _LEAST_RATE)
        return moved and self._has_paid and to_come > _REPAID * model.terms.costs.hessian

    def _proven(self, point: Point, gap: Gap, tol: float) -> Gap:
        """Return an approximate model's gap, which is within ``tol`` only if `gap_bound` is.

        Where that bound is out of reach, the exact Hessian replaces the model.
        """
        model = self._model
        is_stuck = self._idle_epochs >= _MAX_IDLE or self._is_slow
        if gap.relative > tol and not is_stuck:
            return gap
        if self._problem.is_convex_at(point.snapshot) and math.isfinite(gap.relative):
            expected = self._looseness * expected_bound(point, model.terms, gap.decrease)
            if expected <= tol:
                bound = gap_bound(point, model.terms, model.metric, tol)
                if bound <= tol:
                    return gap._replace(relative=min(gap.relative, bound))
                self._looseness *= 2 * bound / (expected or math.ulp(0.0))
                expected = bound
            if expected <= _WITHIN_REACH * tol and not is_stuck:
                return gap._replace(relative=expected)
        self._effort = math.inf
        return self._build_model(point).gap(point, tol)

    def _exact_gap(self, point: Point, gap: Gap, tol: float) -> tuple[Gap, bool]:
        """Return an exact model's gap, and whether its step saturates some term.

        Four things can make even a Newton step promise too little: damping, jitter, curvature that
        the step itself takes away, and a convex stand-in for a Hessian that is indefinite.
        """
        if gap.relative <= tol and self._model.damping:
            gap = self._rebuild_without_damping(point, tol)
        if not self._refined and self._is_held_back(point, gap, tol):
            self._refined = True
            gap = self._rebuild_without_damping(point, tol)
        if gap.relative > tol or not self._confirms:
            return gap, False

        model, penalty = self._model, point.penalty
        if self._refined and penalty.has_kinks and not penalty.has_sums:
            gap = with_small_slopes(point, model.metric, gap)
        saturates = model.terms.saturate(point.snapshot, gap.target - point.x)
        is_held_back = self._refined and self._is_held_back(point, gap, tol)
        is_indefinite = model.curvature.smallest < -_NEGATIVE and gap.decrease > point.rounding
        if saturates or is_held_back or is_indefinite:
            gap = gap.above(tol)
        return gap, saturates

    def _is_held_back(self, point: Point, gap: Gap, tol: float) -> bool:
        """Whether jitter is slowing the fit, or may be hiding a gap at its end."""
        metric, step = self._model.metric, gap.target - point.x
        is_slowed = step @ metric.jitter_slope(step) > _JITTER_SHARE * 2 * gap.decrease
        return bool(is_slowed or gap.relative <= tol) and metric.holds_back(step, point.scale)

    def _rebuild_without_damping(self, point: Point, tol: float) -> Gap:
        damping, self._damping = self._damping, 0.0
        gap = self._build_model(point).gap(point, tol)
        self._damping = damping / _EASING
        return gap

    def _build_model(self, point: Point) -> Model:
        far = self._last is None or self._last[2].relative > _FAR
        earlier = Legacy()
        if hasattr(self, "_model"):
            earlier = self._model.legacy
            del self._model  # frees its sample before the next is drawn
        terms = self._problem.terms(point.snapshot, self._effort, point.penalty.has_kinks)
        self._model = build_model(
            terms, point, self._damping, earlier, rough=self._trusting or far, refined=self._refined
        )
        self._built_after = self._work
        if self._method == "auto":
            self._method = "nock" if self._model.metric.singular else "sock"
        return self._model

    def _plan(self, point: Point, gap: Gap, tol: float) -> Plan:
        model, penalty = self._model, point.penalty
        proximal = self._nock.proximal_term(point.x) if self._method == "nock" else None
        extra = proximal.strength if proximal else 0.0
        last = self._last[2].relative if self._last else math.inf
        # After a brisk epoch the gain is predictable, so the next can be cut to what is needed.
        brisk = self._effort == 1 and gap.relative < _BRISK * last
        reduction = gap.relative / tol if tol and brisk else math.inf
        plan = model.plan(point, gap, self._caution, extra, reduction, self._choice)
        cheap = model.is_exact and not model.metric.iterative and math.isfinite(self._effort)
        return replace(
            plan,
            proximal_term=proximal,
            polish=cheap or bool((penalty.at_kink(gap.target) != penalty.at_kink(point.x)).any()),
            continues=plan.continues and self._built_after < self._work,
        )


def _gain(before: float, after: float) -> float:
    """Return ``log(before / after)``, or a large number for an infinite ratio."""
    low, high = 1e-300, 1e300
    return math.log(min(max(before, low), high)) - math.log(min(max(after, low), high))
