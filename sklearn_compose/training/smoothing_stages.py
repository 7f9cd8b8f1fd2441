"""Minimising a risk that has kinks, through ever sharper smooth ones."""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.table_solver import Solution, Solver

_ROUGH = 1e-4  # the accuracy of a stage that only leads to the next
_SHARPEST = 1e-20  # a smoothing below this share of the objective changes no digit of it


def minimise_risk(
    solver: Solver, objective: RiskObjective, start: Array, tol: float, log: Log
) -> Solution:
    """Sharpen the risk until its smoothing provably leaves a gap within its slack.

    The start suggests the first smoothing, and nothing else: each stage is judged against
    the size of the unsmoothed objective at its own solution. That objective is the result's.
    """
    risk, rows = objective.risk, solver.rows
    if risk.is_mean:
        objective = replace(objective, risk=Variance(0.0))
    if not objective.risk.kinked:
        return solver.solve(objective, start, tol, log)

    losses = objective.losses_at(rows.table, rows.unflatten(start))
    smoothing = _widest_smoothing(objective, losses, solver.penalty.value(start))
    x, accuracy, final = start, max(tol, _ROUGH), False
    allowed = risk.slack * max(tol, 1e-13)

    while True:
        stage = replace(objective, risk=replace(risk, smoothing=smoothing))
        solution = solver.solve(stage, x, accuracy, log, rough=not final)
        x, losses = solution.x, objective.row_losses(rows.table, solution.snapshot.scores)
        value, penalty = risk.value(losses), solver.penalty.value(x)
        scale = abs(losses.mean) + abs(value - losses.mean) + penalty
        scale += objective.precision(scale, rows.score_size(x)).floor
        pivot = solution.snapshot.formula.params[1]
        bias = stage.risk.bias(losses, pivot) / scale if scale else 0.0
        # The stage's own tolerance is relative to a size that includes the smoothing.
        inflated = solution.snapshot.scale > 2 * scale > 0
        sharp = bias <= allowed and not inflated
        if (sharp and final) or log.exhausted or smoothing < _SHARPEST * scale:
            break
        accuracy, final = tol, sharp
        if not sharp:
            # Far from a kink, the bias falls as the square of the smoothing.
            near_kink = bias > _ROUGH or risk.barrier or inflated
            factor = 0.1 if near_kink else min(np.sqrt(allowed / bias) / 2, 0.1)
            smoothing = min(factor * smoothing, _widest_smoothing(objective, losses, penalty))
            accuracy = max(tol / 10, min(1e-2 * factor**2 * bias, _ROUGH))

    result = solution.result
    if result.converged and not (sharp and result.optimality <= tol):
        result = result.cut_short(log.status if log.exhausted else Status.STALLED, bias)
    return solution._replace(result=replace(result, objective=value + penalty))


def _widest_smoothing(objective: RiskObjective, losses: RowLosses, penalty: float) -> float:
    """Return a smoothing that hides the kinks, even where the losses are equal or zero."""
    spread = np.sqrt(losses.variance) + 0.01 * (abs(losses.mean) + penalty)
    return objective.risk.smoothing_from(losses, max(spread, objective.unit, 1e-40))
