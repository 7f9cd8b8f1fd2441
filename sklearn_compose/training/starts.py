"""Starting points, which decide the minimum if the risk is not convex.

With a large risk aversion, the variance of a loss rewards residuals of equal size. A
row, or a rare category, can then sit on either side of the fit: a well for each side.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sklearn_compose._costs import RESTART_WORK
from sklearn_compose._typing import Array
from sklearn_compose.certificates.global_optimum import certifies_global_minimum
from sklearn_compose.data.block import Block
from sklearn_compose.engine.metrics.norms import make_metric
from sklearn_compose.engine.result import Log
from sklearn_compose.objectives.linear_problem import LinearProblem
from sklearn_compose.objectives.losses import REGRESSION_LOSSES, squared_error
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance
from sklearn_compose.training.smoothing_stages import minimise_risk
from sklearn_compose.training.table_solver import Solution, Solver

_LEAST_SQUARES = RiskObjective(Variance(0.0), squared_error)
_ROWS_PER_UNKNOWN = 12  # with more, the wells of single rows merge
_MAX_RESTARTS = 32
_FRUITLESS_RESTARTS = 8  # the search ends if this many all lead back to the first minimum
_RESTART_EPOCHS = 400


def minimise_from(
    solver: Solver,
    objective: RiskObjective,
    warm: Array | None,
    cold: Callable[[Solver, RiskObjective], Array],
    tol: float,
    log: Log,
) -> tuple[Solution, bool]:
    """Return the minimum, and whether it is proven global.

    A warm start may save work but never decides the answer: if it leads to a minimum that
    may be local, the fit starts again as a cold one would.
    """

    def descend(start: Array) -> tuple[Solution, bool]:
        solution = minimise_risk(solver, objective, start, tol, log)
        return solution, solution.result.converged and certifies_global_minimum(
            objective, solver.rows.table, solution.snapshot, solver.penalty.l2
        )

    def is_final(solution: Solution, certified: bool) -> bool:
        return certified or not solution.result.converged or log.exhausted

    if (warm := solver.worth_resuming(objective, warm)) is not None:
        solution, certified = descend(warm)
        if is_final(solution, certified) or _is_at(solver, objective, warm, solution, tol):
            return solution, certified
    solution, certified = descend(cold(solver, objective))
    if is_final(solution, certified) or objective.loss not in REGRESSION_LOSSES.values():
        return solution, certified
    better = better_start(solver, objective, solution)
    return (solution, certified) if better is None else descend(better)


def _is_at(
    solver: Solver, objective: RiskObjective, start: Array, solution: Solution, tol: float
) -> bool:
    """Whether a start was the solution already, as in a refit of the same problem."""
    value = objective.value(solver.rows.table, solver.rows.unflatten(start))
    return value + solver.penalty.value(start) <= (1 + 2 * tol) * solution.result.objective


def classifier_start(solver: Solver, objective: RiskObjective) -> Array:
    """Return rough logistic regression on a pilot sample."""
    plain = replace(objective, risk=Variance(0.0))
    start = solver.pilot_start(plain)
    # At zero all losses are equal, which is a kink of most risks.
    at_kink = objective.risk.aversion > 0 and not start.any()
    return solver.approach(plain, start, tol=1e-2, max_epochs=4).x if at_kink else start


def regression_start(solver: Solver, objective: RiskObjective) -> Array:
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
    if table.compiled or not table.local or table.n_rows > _ROWS_PER_UNKNOWN * table.width:
        return None
    epoch_work = table.n_rows * table.width * min(table.n_rows, table.width)
    epochs_left = int(min(_RESTART_EPOCHS, RESTART_WORK / epoch_work))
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
