"""Minimising a risk that has kinks, through ever sharper smooth ones."""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.result import Log
from sklearn_compose.estimators.solver import Solution, Solver
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance

_SHARPEST = 1e-11  # over the first smoothing


def minimise_risk(
    solver: Solver,
    objective: RiskObjective,
    start: Array,
    tol: float,
    log: Log,
    unit: float = 0.0,
) -> Solution:
    """Sharpen the risk until its smoothing provably leaves a gap within its slack.

    The result's objective is not smoothed. ``unit`` is the least that the spread of the
    losses is taken to be, for a start at which they are all equal.
    """
    risk, table = objective.risk, solver.rows.table
    if risk.is_mean:
        objective = replace(objective, risk=Variance(0.0))
    if not objective.risk.kinked:
        return solver.solve(objective, start, tol, log)

    losses, weights = objective.row_losses(
        table, table.sweep(objective.formula(), solver.rows.unflatten(start))[0]
    )
    mean = weights @ losses
    spread = np.sqrt(weights @ np.square(losses - mean)) + 0.01 * abs(mean)
    first = smoothing = risk.smoothing_from(losses, weights, max(spread, unit, 1e-40))
    x, accuracy, final, bias = start, max(tol, 1e-4), False, np.inf
    allowed = risk.slack * max(tol, 1e-13)

    while True:
        stage = replace(objective, risk=replace(risk, smoothing=smoothing))
        solution = solver.solve(stage, x, accuracy, log, rough=not final)
        losses, weights = objective.row_losses(table, solution.snapshot.scores)
        scale = solution.snapshot.scale + solver.penalty.value(solution.x)
        previous, bias = bias, stage.risk.bias(losses, weights) / scale
        # At an optimum of zero the scale shrinks with the smoothing, and no bias is small.
        sharp = bias <= allowed or (smoothing <= _SHARPEST * first and bias > previous / 2)
        if (sharp and final) or log.exhausted:
            break
        x, accuracy, final = solution.x, tol, sharp
        if not sharp:
            # Far from a kink, the bias falls as the square of the smoothing.
            factor = 0.1 if bias > 1e-4 or risk.barrier else min(np.sqrt(allowed / bias) / 2, 0.1)
            smoothing *= factor
            accuracy = max(tol / 10, min(1e-2 * factor**2 * bias, 1e-4))

    result = solution.result
    if result.converged and not (sharp and result.optimality <= tol):
        result = result.cut_short(log.status, bias)
    value = risk.value(losses, weights) + solver.penalty.value(result.x)
    return solution._replace(result=replace(result, objective=value))
