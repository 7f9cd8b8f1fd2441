"""The hardest baseline: textbook L-BFGS, with our start, metric, kernels and stopping rule."""

import math
from typing import Any
from unittest import mock

import numpy as np
from sklearn.base import clone

from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.planner import Plan
from sklearn_compose.engine.schedule import full_sum_schedule
from sklearn_compose.training import solving
from sklearn_compose.training.hessian_model import HessianModel
from sklearn_compose.training.method import Method
from sklearn_compose.training.planner import HessianPlanner

MEMORY = 20
#: A structured metric is rebuilt at these iterations, the best of a few schedules that were tried.
#: A Hessian that is formed is built once, at the fit to a pilot sample.
REBUILT_AT = (4, 10, 25)


class LbfgsPlanner:
    """Plans the two-loop recursion's step, around the inverse of our metric."""

    def __init__(self, problem: Any, method: Method) -> None:
        self._method = method._replace(epoch="quasi_newton")
        self._structured = method.metric == "structured"
        self._problem, self._iteration = problem, 0
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def plan(self, point: Point, tol: float) -> Plan:
        if not self._iteration or (self._structured and self._iteration in REBUILT_AT):
            axes = self._model.axes if self._iteration else None
            self._model = HessianModel(self._problem, self._method, point, 0, False, None, axes)
            self._model.build(refined=False)
            self._pairs = []
        elif (move := point.x - self._last.x) @ (
            change := point.gradient - self._last.gradient
        ) > 0:
            self._pairs = [*self._pairs[1 - MEMORY :], (move, change)]
        self._last, self._iteration = point, self._iteration + 1
        step = -self._inverse(point.gradient)
        gap = -point.gradient @ step / (2 * self._model.smallest * point.scale)
        schedule = full_sum_schedule(1.0, 1.0, self._problem.table.n_rows)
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

    def planner(problem: Any, method: Method, *arguments: Any) -> Any:
        whole = problem.table.n_rows == len(y)
        return (
            LbfgsPlanner(problem, method) if whole else HessianPlanner(problem, method, *arguments)
        )

    with mock.patch.object(solving, "HessianPlanner", planner):
        return clone(model).fit(X, y)
