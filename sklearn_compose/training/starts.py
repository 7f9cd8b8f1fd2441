"""Starting points for a risk, which decide the local minimum if it is not convex.

A fit descends from one start and tries to prove that the minimum is global. Failing that, a
regression also descends from the starts of `multi_start`, and keeps the lowest minimum.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.certificates.global_optimum import certifies_global_minimum
from sklearn_compose.engine.preconditioners.norms import make_metric
from sklearn_compose.engine.result import Log
from sklearn_compose.objectives.problems.linear import LinearProblem
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks.dispersion import VarianceRisk
from sklearn_compose.training.continuation import minimise_risk
from sklearn_compose.training.multi_start import alternative_starts
from sklearn_compose.training.table_solver import Solution, Solver

_TRIAL_EPOCHS = 200  # for each extra start; one that needs more has no clear minimum


def minimise_from(
    solver: Solver,
    objective: RiskObjective,
    warm: Array | None,
    cold: Callable[[Solver, RiskObjective], Array],
    tol: float,
    log: Log,
) -> Solution:
    """Return the minimum, certified if it is proven global.

    If a warm start leads to a minimum that may be local, the fit starts again as a cold one
    would, so that the answer is never worse than a cold fit's.
    """
    resumed = None
    if warm is not None:
        resumed = descend(solver, objective, warm, tol, log)
        if _is_final(resumed, log) or _is_at(solver, objective, warm, resumed, tol):
            return resumed
    solution = descend(solver, objective, cold(solver, objective), tol, log)
    solution = deepen(solver, objective, solution, tol, log)
    return resumed if resumed and _is_lower(resumed, solution, tol) else solution


def deepen(
    solver: Solver, objective: RiskObjective, solution: Solution, tol: float, log: Log
) -> Solution:
    """Return the lowest minimum of a multi-start, if a regression's may be only local."""
    if _is_final(solution, log) or not objective.is_regression:
        return solution
    best = solution
    for start in alternative_starts(solver, objective, solution.snapshot, tol):
        trial = descend(solver, objective, start, tol, Log(_TRIAL_EPOCHS))
        best = trial if _is_lower(trial, best, tol) else best
    if best is solution:
        return best
    if not best.result.converged:
        return descend(solver, objective, best.x, tol, log)
    log.record(best.result.objective, best.result.optimality, best.x)
    return best


def _is_lower(first: Solution, second: Solution, tol: float) -> bool:
    return first.result.objective < (1 - tol) * second.result.objective


def descend(
    solver: Solver, objective: RiskObjective, start: Array, tol: float, log: Log
) -> Solution:
    """Return the local minimum that ``start`` leads to, with any proof that it is global."""
    return certify(solver, objective, minimise_risk(solver, objective, start, tol, log))


def _is_final(solution: Solution, log: Log) -> bool:
    return solution.certified or not solution.result.converged or log.exhausted


def certify(solver: Solver, objective: RiskObjective, solution: Solution) -> Solution:
    """Mark a solution as certified if it has converged and is provably a global minimum."""
    table, ridge = solver.rows.table, solver.penalty.l2
    gap = solution.result.optimality * solution.result.objective
    proven = solution.result.converged and certifies_global_minimum(
        objective, table, solution.snapshot, ridge, abs(gap)
    )
    return solution._replace(certified=proven)


def _is_at(
    solver: Solver, objective: RiskObjective, start: Array, solution: Solution, tol: float
) -> bool:
    """Whether a start was the solution already, as in a refit of the same problem."""
    value = objective.value(solver.rows.table, solver.rows.unflatten(start))
    return value + solver.penalty.value(start) <= (1 + 2 * tol) * solution.result.objective


def classifier_start(solver: Solver, objective: RiskObjective) -> Array:
    """Return rough logistic regression on a pilot sample."""
    plain = objective.plain
    start = solver.pilot_start(plain)
    # At zero all losses are equal, which is a kink of most risks.
    at_kink = objective.risk.aversion > 0 and not start.any()
    return solver.approach(plain, start, tol=1e-2, max_epochs=4).x if at_kink else start


def regression_start(solver: Solver, objective: RiskObjective) -> Array:
    """Return least squares on a pilot sample, refined by a convex bound if the risk needs it."""
    rows, zero = solver.rows, np.zeros(solver.rows.table.width)
    if objective.is_quadratic and math.isinf(LinearProblem(rows, objective).sampling_cost):
        return zero  # one step solves it
    x = replace(solver, rows=rows.pilot).least_squares_start(objective)
    pilot = replace(solver, rows=objective.pilot(rows))
    if not isinstance(risk := objective.risk, VarianceRisk):
        return x
    risk = replace(risk, smoothing=1e-40)
    problem = LinearProblem(pilot.rows, replace(objective, risk=risk))
    if problem.snapshot(x).outer.convex:
        return x

    # With the second moment for the variance the objective is convex, and its minimum
    # lies nearer the lower of the two minima that a rare category's coefficient can have.
    convex = replace(objective, risk=replace(risk, centred=False))
    x = pilot.approach(convex, x).x
    if pilot.rows is not rows:
        snapshot = problem.snapshot(x)
        hessian = problem.terms(snapshot, math.inf).hessian(snapshot, 0.0)
        if not make_metric(hessian, solver.penalty.l2).faithful:  # x is between two minima
            x = solver.approach(convex, x).x
    return x
