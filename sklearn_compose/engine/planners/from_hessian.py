"""The tuned method: a Hessian metric, and a schedule derived from the curvature in it."""

import math
from typing import NamedTuple

import numpy as np

from sklearn_compose._costs import SAMPLE_SHARE, hessian_sample_size
from sklearn_compose.engine.nock import Nock
from sklearn_compose.engine.planner import Plan, gap_estimate
from sklearn_compose.engine.planners.curvature import Curvature, estimate_curvature
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import Metric, make_metric
from sklearn_compose.engine.problem import CurvedProblem, Terms
from sklearn_compose.engine.schedule import tuned_schedule

_MAX_CONDITION = 100.0  # a schedule for more would outlast the metric it was made for
_MAX_FALL = 0.2  # of the objective, before a sampled metric is rebuilt
_SLOW = 0.05  # an epoch that leaves this share of the gap is slow
_BRISK = 0.01  # after an epoch that leaves no more, the next can be cut to what is needed
_FAR = 1e-3  # further from the optimum, a stand-in for the Hessian is not worth measuring
_KINK = 1e8  # a probe that finds so much more curvature than the metric has crossed a kink
_FLATTENED = 0.5  # one Newton step leaves 1 / e of the curvature of a row that dominates a column
_PATIENCE = 3  # slow epochs before the samples start to grow


class _Model(NamedTuple):
    """A metric, with how and where it was built."""

    terms: Terms
    metric: Metric
    curvature: Curvature
    sampled: bool
    damping: float
    objective: float


class _Forecast(NamedTuple):
    """The objective at a point, and the decrease that its model promised."""

    objective: float
    decrease: float
    optimality: float


class HessianPlanner:
    """Plans each epoch from the problem's curvature at its start.

    Two dials answer trouble. *Damping* shortens steps that outrun the Hessian model.
    *Effort* multiplies the sample sizes when epochs are slow; at its limit every sum is
    full and an epoch is a proximal Newton step, so noise cannot stall a fit.

    ``method`` is ``"sock"``, ``"nock"``, or ``"auto"`` for NoCK if ``mu`` is negligible.
    A ``trusting`` planner takes a convex stand-in for the Hessian at its word. It may stop near
    a saddle, so it suits only a step of a search that judges each result for itself.
    """

    def __init__(
        self, problem: CurvedProblem, method: str = "auto", trusting: bool = False
    ) -> None:
        self._problem = problem
        self._trusting = trusting
        self._method = method
        self._nock = Nock(strength=0.01, decay=0.01, stage_length=1, moving_anchor=True)
        self._damping = 0.0
        self._effort = 1.0 if math.isfinite(problem.sampling_cost) else math.inf
        self._caution = 1.0  # multiplies L
        self._slow_epochs = 0
        self._model: _Model | None = None
        self._last = _Forecast(math.inf, math.inf, math.inf)

    def plan(self, point: Point, tol: float) -> Plan:
        model = self._model
        if model is None or not self._still_serves(model, point):
            model = self._build_model(point)
        plan, forecast = self._plan(model, point, tol)

        if model.sampled and plan.optimality > max(_SLOW * self._last.optimality, tol):
            self._slow_epochs += 1
            if self._slow_epochs > _PATIENCE:
                self._effort *= 2
            if model.objective != point.objective:
                plan, forecast = self._plan(self._build_model(point), point, tol)
        if plan.optimality <= tol and self._overstates_curvature(point):
            damping, self._damping = self._damping, 0.0  # it hides part of the gap
            plan, forecast = self._plan(self._build_model(point), point, tol)
            self._damping = damping / 5
        self._last = forecast
        return plan

    def observe(self, share: float, end: Point | None) -> None:
        self._nock.count_epoch()
        self._caution = 2 * self._caution if share == 0 else max(self._caution / 2, 1.0)
        if share < 1:
            self._damping = max(self._damping, 1e-5) / max(share, 0.03)
        else:
            self._damping = self._damping / 5 if self._damping > 1e-10 else 0.0

    def _overstates_curvature(self, point: Point) -> bool:
        """Whether the metric is damped, or has curvature that the rows have since lost."""
        assert self._model is not None
        model = self._model
        if model.damping:
            return True
        if not (self._problem.saturates and model.sampled and model.objective != point.objective):
            return False
        now = model.terms.hessian(point.snapshot, 0.0).diagonal() + point.penalty.l2
        return bool(np.any((now > 0) & (now < _FLATTENED * model.metric.diagonal)))

    def _still_serves(self, model: _Model, point: Point) -> bool:
        if model.damping != self._damping:
            return False
        if model.sampled:
            return model.objective - point.objective <= _MAX_FALL * point.scale
        # A full Hessian is kept only while the objective is the quadratic it describes.
        last = self._last
        error = abs(last.objective - last.decrease - point.objective)
        return model.metric.faithful and error <= 1e-6 * last.decrease + point.rounding

    def _build_model(self, point: Point) -> _Model:
        problem, n_terms, previous = self._problem, self._problem.n_terms, self._model
        wanted = self._effort * hessian_sample_size(n_terms, len(point.x))
        size = int(wanted) if wanted <= min(n_terms / SAMPLE_SHARE, problem.max_sample) else n_terms
        sampled = size < n_terms
        terms = problem.terms(point.snapshot, size)
        metric = make_metric(terms.hessian(point.snapshot, self._damping), point.penalty.l2)

        if not sampled and (metric.faithful or self._trusting or self._last.optimality > _FAR):
            curvature = Curvature()
        elif metric.faithful and previous and previous.metric.faithful:
            curvature = previous.curvature  # it measures the sample's noise, which is as it was
        else:
            (estimate,) = terms.estimates(point.snapshot, (size,), 1)
            steps = 3 if metric.faithful else 6 if sampled else 16
            radius = 1e-5 * math.sqrt(point.scale)
            curvature = estimate_curvature(
                estimate, point.snapshot, point.penalty, metric, steps, radius
            )
            curvature = curvature if curvature.largest < _KINK else Curvature()
        if self._method == "auto":
            self._method = "nock" if metric.singular else "sock"
        self._model = _Model(terms, metric, curvature, sampled, self._damping, point.objective)
        return self._model

    def _plan(self, model: _Model, point: Point, tol: float) -> tuple[Plan, _Forecast]:
        metric, curvature, sampling = model.metric, model.curvature, model.sampled
        penalty = point.penalty

        # Damping makes the metric larger than the Hessian; a step that made up for it
        # would undo it. Negative curvature is for the safeguard, not for the schedule.
        largest = max(curvature.largest, 1.0)
        smallest = min(max(abs(curvature.smallest), largest / _MAX_CONDITION), 1.0)
        newton, decrease, optimality = gap_estimate(point, metric, 1.0, smallest)

        pull = self._nock.proximal_term(point.x) if self._method == "nock" else None
        extra = pull.strength if pull else 0.0
        lipschitz = self._caution * largest
        brisk = self._effort == 1 and optimality < _BRISK * self._last.optimality
        schedule = tuned_schedule(
            lipschitz + extra,
            smallest + extra,
            self._problem.n_terms,
            noise=self._effort * len(point.x) if sampling else math.inf,
            sampling_cost=self._problem.sampling_cost,
            max_sample=self._problem.max_sample,
            reduction=optimality / tol if tol and brisk else math.inf,
        )
        same_kinks = np.array_equal(penalty.at_kink(newton), penalty.at_kink(point.x))
        plan = Plan(
            metric=metric,
            schedule=schedule,
            lipschitz=lipschitz,
            strong_convexity=0.0 if metric.singular else max(curvature.smallest, 0.0),
            optimality=optimality,
            proximal_term=pull,
            unit_step=newton,
            terms=model.terms,
            downhill=curvature.downhill,
            polish=not ((sampling or metric.iterative) and same_kinks),
        )
        return plan, _Forecast(point.objective, decrease, plan.optimality)
