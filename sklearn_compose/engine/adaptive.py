"""The tuned method: a Hessian metric, and a schedule derived from the curvature in it."""

import math

import numpy as np

from sklearn_compose.engine.curvature import Curvature, estimate_curvature
from sklearn_compose.engine.metric import Metric, make_metric
from sklearn_compose.engine.nock import Nock
from sklearn_compose.engine.planner import Plan
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.problem import CurvedProblem, Hessian
from sklearn_compose.engine.proximal import proximal_step
from sklearn_compose.engine.schedule import hessian_sample_size, tuned_schedule

_MAX_CONDITION = 100.0  # a schedule for more would outlast the metric it was made for
_SLOW = 0.1  # an epoch that leaves this share of the gap is slow
_PATIENCE = 2  # slow epochs before the samples start to grow


class AdaptivePlanner:
    """Plans each epoch from the problem's curvature at its start.

    Two dials answer trouble. *Damping* shortens steps that outrun the Hessian model.
    *Effort* multiplies the sample sizes when epochs are slow; at its limit every sum is
    full and an epoch is a proximal Newton step, so noise cannot stall a fit.

    ``method`` is ``"sock"``, ``"nock"``, or ``"auto"`` for NoCK if ``mu`` is negligible.
    """

    def __init__(self, problem: CurvedProblem, method: str = "auto") -> None:
        self._problem = problem
        self._method = method
        self._nock = Nock(strength=0.01, decay=0.01, stage_length=1, moving_anchor=True)
        self._damping = 0.0
        self._effort = 1.0 if problem.worth_sampling else math.inf
        self._caution = 1.0  # multiplies L
        self._slow_epochs = 0
        self._optimality = math.inf
        self._hessian: Hessian | None = None
        self._metric: Metric
        self._curvature: Curvature

    def plan(self, point: Point, tol: float) -> Plan:
        plan = self._plan(point)
        slow = plan.optimality > max(_SLOW * self._optimality, tol)
        if slow and self._sampling(point):
            self._slow_epochs += 1
            if self._slow_epochs > _PATIENCE:
                self._effort *= 2
            if not self._fresh:
                self._hessian = None
                plan = self._plan(point)
        if plan.optimality <= tol and self._damping:
            self._damping = 0.0  # it hides part of the gap
            plan = self._plan(point)
        self._optimality = plan.optimality
        return plan

    def observe(self, share: float) -> None:
        self._nock.count_epoch()
        self._caution = 2 * self._caution if share == 0 else max(self._caution / 2, 1.0)
        if share < 1:
            self._damping = max(self._damping, 1e-5) / max(share, 0.03)
        else:
            self._damping = self._damping / 5 if self._damping > 1e-7 else 0.0

    def _sample_size(self, point: Point) -> int:
        n_terms = self._problem.n_terms
        size = self._effort * hessian_sample_size(n_terms, len(point.x))
        return int(size) if 3 * size <= n_terms else n_terms

    def _sampling(self, point: Point) -> bool:
        return self._sample_size(point) < self._problem.n_terms

    def _update_metric(self, point: Point) -> None:
        problem, size = self._problem, self._sample_size(point)
        hessian = problem.hessian(point.snapshot, size, self._damping, self._hessian)
        self._fresh = hessian is not self._hessian
        if not self._fresh:
            return
        self._hessian, self._metric = hessian, make_metric(hessian, point.penalty.l2)
        sampling = self._sampling(point)
        if self._metric.faithful and not sampling:
            self._curvature = Curvature()
        else:
            (estimate,) = problem.estimates(point.snapshot, (size,), 1)
            self._curvature = estimate_curvature(
                estimate, point.snapshot, point.penalty, self._metric, 5 if sampling else 16
            )
        if self._method == "auto":
            self._method = "nock" if self._metric.singular else "sock"

    def _plan(self, point: Point) -> Plan:
        self._update_metric(point)
        metric, penalty, curvature = self._metric, point.penalty, self._curvature
        sampling = self._sampling(point)

        # Damping makes the metric larger than the Hessian; a step that made up for it
        # would undo it. Negative curvature is for the safeguard, not for the schedule.
        largest = max(curvature.largest, 1.0)
        smallest = min(max(abs(curvature.smallest), largest / _MAX_CONDITION), 1.0)
        newton = proximal_step(metric, penalty, point.x, point.gradient, 1.0, start=point.x)
        move = newton - point.x
        decrease = max(-point.slope_towards(newton) - move @ metric.matvec(move) / 2, 0.0)

        pull = self._nock.pull(point.x) if self._method == "nock" else None
        extra = pull.strength if pull else 0.0
        lipschitz = self._caution * largest
        schedule = tuned_schedule(
            lipschitz + extra,
            smallest + extra,
            self._problem.n_terms,
            noise=self._effort * len(point.x) if sampling else math.inf,
        )
        same_kinks = np.array_equal(penalty.at_kink(newton), penalty.at_kink(point.x))
        return Plan(
            metric=metric,
            schedule=schedule,
            lipschitz=lipschitz,
            strong_convexity=0.0 if metric.singular else max(curvature.smallest, 0.0),
            optimality=decrease / (smallest * point.scale) if decrease else 0.0,
            pull=pull,
            downhill=curvature.downhill,
            polish=not (sampling and same_kinks),
        )
