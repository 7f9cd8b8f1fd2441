"""Minimising a risk that has kinks, through ever sharper smooth ones."""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.proximal.step import nearest_feasible
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.objectives.problems.linear import LinearProblem
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.objectives.tail_risks import Entropic, MildEntropic
from sklearn_compose.training.screening import can_screen, minimise_by_screening
from sklearn_compose.training.table_solver import Solution, Solver

_ROUGH = 1e-4  # the accuracy of a stage that only leads to the next
_SHARPEST = 1e-20  # a smoothing below this share of the objective changes no digit of it
_BARRIER_GAP = 0.01  # about what the widest barrier costs, so a smaller gap starts sharper
#: Where groups' losses are level, the objective is a curved valley as narrow as the smoothing. A
#: step then promises only the smoothing times the squared error of the groups' weights, so each
#: stage is solved to this share of it, down to what rounding allows.
_VALLEY, _FINEST = 1e-6, 1e-14
_STALLED_IN_VALLEY = 1e-10  # a stage that rounding stops this near such an aim has done enough
_WIDE_VALLEY = 10  # a root's first smoothing is then a tenth of the mean loss
_FAR_FROM_KINK = 0.2  # a spread over the mean loss that no regression will bring near zero


def minimise_risk(
    solver: Solver, objective: RiskObjective, start: Array, tol: float, log: Log
) -> Solution:
    """Return the minimum to within the risk's slack, with its objective not smoothed."""
    risk, rows = objective.risk, solver.rows
    if risk.is_mean or not risk.kinked:
        return solver.solve(objective.plain if risk.is_mean else objective, start, tol, log)
    if isinstance(risk, Entropic) and rows.table.large and not objective.is_linear:
        losses = objective.losses_at(rows.table, rows.unflatten(start))
        if risk.is_mild(losses):
            mild = MildEntropic(risk.aversion, origin=risk.value(losses))
            return solver.solve(replace(objective, risk=mild), start, tol, log)
    if risk.barrier and objective.over_rows and can_screen(rows, risk):
        solution = minimise_by_screening(
            solver, objective, start, tol, log, lambda model, *run: _sharpen(model, objective, *run)
        )
        if solution.result.status is not Status.STALLED:
            return solution
        start = solution.x
    return _sharpen(solver, objective, start, tol, log)


def _sharpen(
    solver: Solver, objective: RiskObjective, start: Array, tol: float, log: Log, gap: float = 1.0
) -> Solution:
    """Sharpen the risk until its smoothing provably leaves a gap within its slack.

    The start, and the relative ``gap`` expected there, suggest the first smoothing and nothing
    else: each stage is judged against the size of the unsmoothed objective at its own solution.
    """
    risk, rows = objective.risk, solver.rows
    allowed = risk.slack * max(tol, 1e-13)
    smoothing, final = _first_smoothing(solver, objective, start, allowed, gap)
    x, accuracy = start, tol if final else max(tol, _ROUGH * min(gap / _BARRIER_GAP, 1))
    trail: list[tuple[float, Array]] = []
    follows_path = risk.barrier or not objective.over_rows
    scale = 0.0 if objective.over_rows else objective.value(rows.table, rows.unflatten(start))

    while True:
        stage = replace(objective, risk=replace(risk, smoothing=smoothing))
        x = _predicted(solver, stage, trail) if follows_path and len(trail) > 1 else x
        if not objective.over_rows:
            accuracy = min(accuracy, max(_VALLEY * smoothing / (scale or 1.0), _FINEST))
        solution = solver.solve(stage, x, accuracy, log, rough=not final)
        x, losses = solution.x, objective.row_losses(rows.table, solution.snapshot.scores)
        trail.append((smoothing, x))
        value, penalty = risk.value(losses), solver.penalty.value(x)
        scale = objective.size(value, losses.mean, abs(penalty), rows.score_size(x))
        pivot = objective.pivot_at(solution.snapshot)
        bias = stage.risk.bias(losses, pivot) / scale if scale else 0.0
        # The stage's own tolerance is relative to a size that includes the smoothing.
        inflated = solution.snapshot.scale > 2 * scale > 0
        sharp = bias <= allowed and not inflated
        done = sharp and (final or (gap < 1 and solution.result.optimality <= tol))
        if done or log.exhausted or smoothing < _SHARPEST * scale:
            break
        accuracy, final = tol, sharp
        if not sharp:
            # Far from a kink, the bias falls as the square of the smoothing.
            near_kink = bias > _ROUGH or risk.barrier or inflated
            factor = 0.1 if near_kink else min(np.sqrt(allowed / bias) / 2, 0.1)
            smoothing = min(factor * smoothing, _widest_smoothing(objective, losses, penalty))
            expected = bias * (factor if gap < 1 else factor**2)  # a model's stages may be rougher
            accuracy = max(tol / 10, min(expected / 100, _ROUGH))

    result = solution.result
    if result.status is Status.STALLED and result.optimality <= _STALLED_IN_VALLEY < tol:
        result = replace(result, status=Status.CONVERGED)
    if result.converged and not (sharp and result.optimality <= tol):
        result = result.cut_short(log.status if log.exhausted else Status.STALLED, bias)
    solution = solution._replace(result=replace(result, objective=value + penalty))
    if result.converged:
        return solution
    seen = [nearest_feasible(solver.penalty, start), *(x for _, x in trail[:-1])]
    return _best_seen(solver, stage, solution, seen)


def _best_seen(
    solver: Solver, stage: RiskObjective, last: Solution, earlier: list[Array]
) -> Solution:
    """Return the best point of an unfinished fit. A smoothed stage can raise the true objective."""
    table, unflatten = solver.rows.table, solver.rows.unflatten
    values = [stage.value(table, unflatten(x)) + solver.penalty.value(x) for x in earlier]
    value, x = min(zip(values, earlier, strict=True), key=lambda pair: pair[0])
    if not value < last.result.objective:
        return last
    return Solution(replace(last.result, x=x, objective=value), solver.snapshot(stage, x))


def _first_smoothing(
    solver: Solver, objective: RiskObjective, start: Array, allowed: float, gap: float
) -> tuple[float, bool]:
    """Return the first smoothing, and whether it is likely to be the last."""
    risk = objective.risk
    rows = solver.rows.pilot if objective.over_rows and not risk.barrier else solver.rows
    losses = objective.losses_at(rows.table, rows.unflatten(start))
    if (
        solver.rows.table.large
        and objective.is_regression
        and objective.over_rows
        and not risk.barrier
    ):
        spread = risk.spread(losses)
        if spread > _FAR_FROM_KINK * losses.mean > 0:
            return np.sqrt(allowed) * spread / 10, True
    widest = _widest_smoothing(objective, losses, solver.penalty.value(start))
    return widest * min(gap / _BARRIER_GAP, 1), False


def _widest_smoothing(objective: RiskObjective, losses: RowLosses, penalty: float) -> float:
    """Return a smoothing that hides the kinks, even where the losses are equal or zero."""
    spread = np.sqrt(losses.variance) + 0.01 * (abs(losses.mean) + abs(penalty))
    if not objective.over_rows:  # a step moves a group's loss by a share of itself
        spread += (losses.mean + penalty) * (1 if objective.risk.barrier else _WIDE_VALLEY)
    return objective.risk.smoothing_from(losses, max(spread, objective.unit, 1e-40))


def _predicted(solver: Solver, stage: RiskObjective, trail: list[tuple[float, Array]]) -> Array:
    """Follow the last two minima on in a line, as a barrier's do, if that is a gain."""
    (wider, before), (last, x) = trail[-2:]
    if wider == last or last == stage.risk.smoothing:
        return x
    ahead = nearest_feasible(
        solver.penalty, x + (x - before) * (last - stage.risk.smoothing) / (wider - last)
    )
    problem = LinearProblem(solver.rows, stage)
    old, new = (problem.snapshot(u).value + solver.penalty.value(u) for u in (x, ahead))
    return ahead if new < old else x
