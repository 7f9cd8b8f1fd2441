"""Epochs of one exact proximal step, in a sampled Hessian that secants correct."""

import math

import numpy as np

from sklearn_compose.engine.planner import Plan, gap_estimate
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import Metric, make_metric
from sklearn_compose.engine.preconditioners.secant import corrected
from sklearn_compose.engine.problem import CurvedProblem, Terms
from sklearn_compose.engine.schedule import single_step

_CONVEXITY = 1 / 3  # the least curvature assumed in a sampled metric, which gives 0.5 to 0.8
_LEAST_CONVEXITY = 0.01
_MAX_FALL = 3e-3  # of the objective, before a metric is rebuilt
_MAX_CUTS = 4  # a step that fails at a sixteenth of its length needs a damped metric


class QuasiNewtonPlanner:
    """Plans proximal BFGS steps that start from the Hessian of some fixed ``terms``.

    It draws nothing and takes no extra pass, so many runs can share their snapshots. It gives up
    at a step that fails, and at a stationary point where the Hessian is not definite.
    """

    _metric: Metric
    _built_at: Point

    def __init__(self, problem: CurvedProblem, terms: Terms) -> None:
        self._problem, self._terms = problem, terms
        self._schedule = single_step(problem.n_terms)
        self._convexity, self._failed = _CONVEXITY, False
        self._last: Point | None = None

    def plan(self, point: Point, tol: float) -> Plan:
        first, self._last = self._last is None, point
        if first or self._built_at.objective - point.objective > _MAX_FALL * point.scale:
            self._build_metric(point)
        gap = gap_estimate(point, self._metric, 1.0, self._convexity)
        convex = self._problem.is_convex_at(point.snapshot)
        if gap.relative <= tol and not (convex or self._built_at is point):
            self._build_metric(point)  # the curvature may have vanished on the way, at a saddle
            gap = gap_estimate(point, self._metric, 1.0, self._convexity)
        doubtful = gap.relative <= tol and not self._metric.faithful
        return Plan(
            self._metric,
            self._schedule,
            lipschitz=1.0,
            strong_convexity=self._convexity,
            optimality=math.inf if doubtful else gap.relative,
            unit_step=gap.target,
            max_cuts=_MAX_CUTS,
            gives_up=doubtful or self._failed,
        )

    def observe(self, share: float, end: Point | None) -> None:
        assert self._last is not None
        self._failed = share == 0
        if end is not None and np.isfinite(end.objective):
            move, change = end.x - self._last.x, end.gradient - self._last.gradient
            if modelled := self._metric.squared_norm(move):
                self._convexity = np.clip(
                    move @ change / modelled / 2, _LEAST_CONVEXITY, _CONVEXITY
                )
                self._metric = corrected(self._metric, move, change)

    def _build_metric(self, point: Point) -> None:
        hessian = self._terms.hessian(point.snapshot, 0.0)
        self._metric, self._built_at = make_metric(hessian, point.penalty.l2), point
