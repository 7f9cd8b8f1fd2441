"""The hardest baseline: textbook L-BFGS, with our start, metric, kernels and stopping rule."""

import math
from typing import Any
from unittest import mock

import numpy as np
from sklearn.base import clone

from sklearn_compose.engine.planner import Plan
from sklearn_compose.engine.planners.from_hessian import HessianPlanner
from sklearn_compose.engine.planners.hessian_models import Legacy, build_model
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.schedule import single_step
from sklearn_compose.training import table_solver

MEMORY = 20
#: A structured metric is rebuilt at these iterations, the best of a few schedules that were tried.
#: A Hessian that is formed is built once, at the fit to a pilot sample.
REBUILT_AT = (4, 10, 25)


class LbfgsPlanner:
    """Plans the two-loop recursion's step, around the inverse of our metric."""

    def __init__(self, problem: Any) -> None:
        self._problem, self._iteration = problem, 0
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def plan(self, point: Point, tol: float) -> Plan:
        if not self._iteration or (self._structured and self._iteration in REBUILT_AT):
            earlier = self._model.legacy if self._iteration else Legacy()
            terms = self._problem.terms(point.snapshot, 1.0)
            self._model = build_model(terms, point, 0.0, earlier, rough=True, refined=False)
            self._pairs = []
            self._structured = terms.is_structured
        elif (move := point.x - self._last.x) @ (
            change := point.gradient - self._last.gradient
        ) > 0:
            self._pairs = [*self._pairs[1 - MEMORY :], (move, change)]
        self._last, self._iteration = point, self._iteration + 1
        step = -self._inverse(point.gradient)
        gap = -point.gradient @ step / (2 * self._model.smallest * point.scale)
        schedule = single_step(self._problem.n_terms)
        gap = gap if gap >= 0 else math.inf
        return Plan(self._model.metric, schedule, 1.0, 1.0, gap, unit_step=point.x + step)

    def observe(self, share: float, end: Point | None) -> None:
        pass

    def _inverse(self, vector: np.ndarray) -> np.ndarray:
        solve, shares = self._model.metric.solver(np.arange(len(vector))), []
        for move, change in reversed(self._pairs):
            shares.append(move @ vector / (move @ change))
            vector = vector - shares[-1] * change
        vector = solve(vector)
        if self._pairs and self._structured:  # a formed Hessian has the right scale already
            move, change = self._pairs[-1]
            vector *= move @ change / (change @ solve(change))
        for (move, change), share in zip(self._pairs, reversed(shares), strict=True):
            vector = vector + (share - change @ vector / (move @ change)) * move
        return vector


def fit_by_lbfgs(model: Any, X: Any, y: Any) -> Any:
    """Fit a clone, with L-BFGS in place of our planner on the whole table."""

    def planner(problem: Any, *arguments: Any) -> Any:
        whole = problem.n_terms == len(y)
        return LbfgsPlanner(problem) if whole else HessianPlanner(problem, *arguments)

    with mock.patch.object(table_solver, "HessianPlanner", planner):
        return clone(model).fit(X, y)


def passes(model: Any, n_rows: int) -> str:
    """Format the rows that a fit has evaluated, in passes over the table."""
    return f"{model.history_['oracle_calls'][-1] / (2 * n_rows):.0f}"
