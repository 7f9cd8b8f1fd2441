"""Minimising the pinball loss: its scale, its start, and its best intercept."""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.statistics import some_rows
from sklearn_compose.engine.result import Log
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.risks import least_squares_step, minimise_risk
from sklearn_compose.training.solving import Solution, on_pilot


def fit_quantile(
    problem: Problem, quantile: float, warm: Array | None, tol: float, log: Log
) -> Solution:
    """Return the minimum, from the best of least squares, a constant and any ``warm`` point."""
    targets = problem.table.statistic(some_rows).targets
    distances = np.abs(targets - np.median(targets))
    distance = np.median(distances[distances > 0]) if distances.any() else abs(targets[0]) or 1.0
    unit = 2 * min(quantile, 1 - quantile) * distance
    problem = problem.with_objective(replace(problem.objective, unit=float(unit)))

    pilot = on_pilot(problem)
    starts = [problem.zero(), least_squares_step(pilot), *([] if warm is None else [warm])]
    starts = [_with_best_intercept(pilot, quantile, x) for x in starts]
    solution = minimise_risk(problem, min(starts, key=pilot.value), tol, log)
    # The solver stops just beside the kinks, which could leave many tied rows on the wrong side.
    x = _with_best_intercept(problem, quantile, solution.x)
    return solution.with_result(x=x, objective=problem.value(x))


def _with_best_intercept(problem: Problem, quantile: float, x: Array) -> Array:
    if not problem.table.intercept:
        return x
    residuals = problem.objective.losses_at(problem.table, x)
    return np.append(x[:-1], x[-1] + residuals.tail_edge(1 - quantile))
