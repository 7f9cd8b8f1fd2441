"""Starting points for regression, which decide the minimum if the risk is not convex.

With a large risk aversion, the variance of a loss rewards residuals of equal size. A
row, or a rare category, can then sit on either side of the fit: a well for each side.
"""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import Table
from sklearn_compose.engine.metric import make_metric
from sklearn_compose.engine.result import Log
from sklearn_compose.estimators.continuation import minimise_risk
from sklearn_compose.estimators.solver import Solution, Solver
from sklearn_compose.objectives.losses import squared_error
from sklearn_compose.objectives.problem import LinearProblem
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance

_LEAST_SQUARES = RiskObjective(Variance(0.0), squared_error)
_ROWS_PER_UNKNOWN = 12  # with more, the wells of single rows merge
_MAX_RESTARTS = 32
_FRUITLESS_RESTARTS = 8  # the search ends if this many all lead back to the first minimum
_RESTART_EPOCHS = 400
_RESTART_WORK = 4e8  # multiplications


def cold_start(solver: Solver, objective: RiskObjective) -> Array:
    """Return least squares on a pilot sample, moved into the deeper wells if there are any."""
    rows, zero = solver.rows, np.zeros(solver.rows.table.width)
    pilot = replace(solver, rows=rows.pilot())
    if pilot.rows is rows and objective.loss is squared_error and not objective.risk.aversion:
        return zero
    x = pilot.approach(_LEAST_SQUARES, zero, max_epochs=1).x
    if not isinstance(risk := objective.risk, Variance):
        return x
    risk = replace(risk, smoothing=1e-40)
    problem = LinearProblem(pilot.rows, replace(objective, risk=risk))
    if problem.snapshot(x).outer.convex:
        return x

    # With the second moment for the variance the objective is convex, and its minimum
    # lies on the side of each category's deeper well.
    convex = replace(objective, risk=replace(risk, centred=False))
    x = pilot.approach(convex, x).x
    if pilot.rows is not rows:
        hessian = problem.hessian(problem.snapshot(x), problem.n_terms, 0.0)
        if not make_metric(hessian, solver.penalty.l2).faithful:  # a ridge between wells
            x = solver.approach(convex, x).x
    return x


def better_start(solver: Solver, objective: RiskObjective, found: Solution) -> Array | None:
    """Search a small table for a deeper minimum than the one found.

    Each restart is least squares on the best predictions so far plus noise. The noise is
    a function of the row, so the search depends on no seed, row order or repetition.
    """
    table = solver.rows.table
    if table.compiled or type(table) is not Table or table.n_rows > _ROWS_PER_UNKNOWN * table.width:
        return None
    epoch_work = table.n_rows * table.width * min(table.n_rows, table.width)
    epochs_left = int(min(_RESTART_EPOCHS, _RESTART_WORK / epoch_work))
    (block,), best = table.blocks, found
    spread = np.sqrt(block.weights @ block.targets**2)
    frequencies = np.random.default_rng(0).uniform(50, 500, (_MAX_RESTARTS, 2)) / spread

    several = False
    for attempt, (of_target, of_score) in enumerate(frequencies):
        if attempt == _FRUITLESS_RESTARTS and not several:
            break
        if epochs_left < len(found.result.history["objective"]):
            break
        (scores,) = best.snapshot.scores
        size = 3 * np.sqrt(block.weights @ (scores - block.targets) ** 2)
        noise = size * np.cos(of_target * block.targets + of_score * scores)
        noisy: Block = replace(block, targets=scores + noise)
        refit = replace(solver, rows=replace(solver.rows, table=table.of(noisy)))
        start = refit.approach(_LEAST_SQUARES, best.x, max_epochs=1).x
        trial = minimise_risk(solver, objective, start, 1e-8, log := Log(epochs_left))
        epochs_left -= len(log.epochs) + 1
        change = trial.result.objective / best.result.objective - 1
        several = several or abs(change) > 1e-7
        if change < -2e-8:
            best = trial
    return None if best is found else best.x
