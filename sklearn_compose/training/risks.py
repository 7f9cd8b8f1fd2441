"""From a risk's problem and a start to its minimum, and from there to the global minimum.

`minimise_risk` descends from one start. `fit_risk` chooses the starts, which decide the local
minimum if the risk is not convex. It descends from one, and tries to prove that the minimum is
global. Failing that, a regression also descends from those of `multi_start`, and keeps the lowest.
"""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.certificates.global_optimum import certifies_global_minimum
from sklearn_compose.engine.preconditioners.norms import DensePreconditioner, make_preconditioner
from sklearn_compose.engine.proximal.step import proximal_step
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.objectives.losses import squared_error
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks.dispersion import VarianceRisk
from sklearn_compose.training.continuation import Continuation
from sklearn_compose.training.curvature import hessian_at
from sklearn_compose.training.method import (
    choose_method,
    has_interior_point,
    newton,
    prefers_interior_point,
    simplest_form,
)
from sklearn_compose.training.multi_start import alternative_starts
from sklearn_compose.training.problem import Problem, with_risk
from sklearn_compose.training.screening import minimise_by_subproblems
from sklearn_compose.training.solving import (
    PILOT_EPOCHS,
    PILOT_TOL,
    Solution,
    approach,
    first_point,
    on_pilot,
    solve,
)

_TRIAL_EPOCHS = 200  # for each extra start; one that needs more has no clear minimum
#: Epochs after which the primal-dual method takes over from a barrier, which mostly needs under 70.
#: It crawls where a row with a tiny share of the weight, and so of the barrier, decides the risk.
_BARRIER_EPOCHS = 100


def minimise_risk(problem: Problem[RiskObjective], start: Array, tol: float, log: Log) -> Solution:
    """Return a minimum to within ``risk.slack * tol``. Its reported objective is unsmoothed."""
    simplest = simplest_form(problem, start)
    method = choose_method(simplest)
    if not simplest.objective.risk.needs_smoothing:
        solution = solve(simplest, start, tol, log, method)
    elif not simplest.objective.has_barrier:
        solution = Continuation(problem, method, tol).minimise(start, log)
    elif method != newton(problem.table):
        solution = _by_subproblems(problem, start, tol, log, screens=method.metric == "screened")
    else:
        solution = _by_barrier(Continuation(problem, method, tol), start, log)
    return solution._replace(problem=problem)


def _by_barrier(barrier: Continuation, start: Array, log: Log) -> Solution:
    """Follow a barrier by Newton's method. If it crawls, go on by the primal-dual method."""
    problem = barrier.problem
    if problem.objective.over_groups or not (problem.table.local and has_interior_point(problem)):
        return barrier.minimise(start, log)
    max_epochs = log.max_epochs
    log.max_epochs = min(max_epochs, len(log.epochs) + _BARRIER_EPOCHS)
    solution = barrier.minimise(start, log)
    log.max_epochs = max_epochs
    if solution.result.status is not Status.MAX_ITER or log.exhausted:
        return solution
    return _by_subproblems(problem, solution.x, barrier.tol, log, screens=False)


def _by_subproblems(
    problem: Problem[RiskObjective], start: Array, tol: float, log: Log, screens: bool
) -> Solution:
    """Solve subproblems by the primal-dual method. If that stalls, go on with all rows."""
    solution = minimise_by_subproblems(problem, start, tol, log, screens)
    if solution.result.status is not Status.STALLED:
        return solution
    if screens and prefers_interior_point(problem):
        return _by_subproblems(problem, solution.x, tol, log, screens=False)
    return Continuation(problem, newton(problem.table), tol).minimise(solution.x, log)


def fit_risk(problem: Problem[RiskObjective], warm: Array | None, tol: float, log: Log) -> Solution:
    """Return the minimum, certified if it is proven global.

    If a ``warm`` start leads to a minimum that may be local, the fit starts again as a cold one
    would, so that the answer is never worse than a cold fit's.
    """
    resumed = None
    if warm is not None:
        resumed = descend(problem, warm, tol, log)
        # A start that was the solution already, as in a refit, has had its cold fit.
        if _is_final(resumed) or problem.value(warm) <= (1 + 2 * tol) * resumed.result.objective:
            return resumed
    cold = _regression_start if problem.objective.is_regression else _classifier_start
    solution = deepen(descend(problem, cold(problem), tol, log), tol)
    return resumed if resumed and _is_lower(resumed, solution, tol) else solution


def descend(problem: Problem[RiskObjective], start: Array, tol: float, log: Log) -> Solution:
    """Return the local minimum that ``start`` leads to, with any proof that it is global."""
    return certify(minimise_risk(problem, start, tol, log))


def deepen(solution: Solution, tol: float) -> Solution:
    """Return the lowest minimum of a multi-start, if a regression's may be only local."""
    problem = solution.problem
    if _is_final(solution) or not problem.objective.is_regression:
        return solution
    best = solution
    for start in alternative_starts(solution, tol):
        trial = descend(problem, start, tol, Log(_TRIAL_EPOCHS))
        if _is_lower(trial, best, tol):
            best = trial
    if best is solution:
        return best
    if not best.result.converged:
        return descend(problem, best.x, tol, solution.log)
    solution.log.record(best.result.objective, best.result.optimality, best.x, best.log.labels[-1])
    return best._replace(log=solution.log)


def certify(solution: Solution) -> Solution:
    """Mark a solution as certified if it has converged and is provably a global minimum."""
    problem = solution.problem
    gap = abs(solution.result.optimality * solution.result.objective)
    is_proven = solution.result.converged and certifies_global_minimum(
        problem.objective, problem.table, solution.snapshot, problem.penalty.l2, gap
    )
    return solution._replace(certified=is_proven)


def _is_lower(first: Solution, second: Solution, tol: float) -> bool:
    return first.result.objective < (1 - tol) * second.result.objective


def _is_final(solution: Solution) -> bool:
    return solution.certified or not solution.result.converged or solution.log.exhausted


def _classifier_start(problem: Problem[RiskObjective]) -> Array:
    """Return rough logistic regression on a pilot sample."""
    plain = problem.with_objective(problem.objective.plain)
    if choose_method(problem).metric == "column_scales":  # its own formula spares a second kernel
        plain = with_risk(problem, replace(problem.objective.risk, aversion=0.0, smoothing=1.0))
    start = first_point(plain)
    # At zero all losses are equal, which is a kink of most risks.
    if problem.objective.risk.aversion > 0 and not start.any():
        return approach(plain, start, PILOT_TOL, PILOT_EPOCHS).x
    return start


def _regression_start(problem: Problem[RiskObjective]) -> Array:
    """Return least squares on a pilot sample, refined by a convex bound if the risk needs it."""
    risk = problem.objective.risk
    if problem.objective.is_quadratic and choose_method(problem).metric != "subsampled":
        return problem.zero()  # least squares is the problem itself
    x = least_squares_step(on_pilot(problem))
    if not isinstance(risk, VarianceRisk):
        return x
    # A sample may miss a small group, which counts as much as any.
    pilot = problem if problem.objective.over_groups else on_pilot(problem)
    risk = replace(risk, smoothing=1e-40)
    if with_risk(pilot, risk).snapshot(x).outer.convex:
        return x

    # With the second moment for the variance the objective is convex, and its minimum
    # lies nearer the lower of the two minima that a rare category's coefficient can have.
    convex = replace(risk, centred=False)
    x = approach(with_risk(pilot, convex), x).x
    if pilot is not problem:
        pilot = with_risk(pilot, risk)
        hessian = hessian_at(pilot, pilot.table, pilot.snapshot(x), 0.0)
        if not make_preconditioner(hessian, problem.penalty.l2).is_hessian:  # between two minima
            x = approach(with_risk(problem, convex), x).x
    return x


def least_squares_step(problem: Problem[RiskObjective]) -> Array:
    """Return one epoch's progress on the mean squared error plus the penalty, from zero.

    With an exact Hessian that epoch is a proximal Newton step to the minimum. It needs only
    ``design.T @ W @ design`` and ``design.T @ W @ targets``, and no line search.
    """
    table = problem.table
    zero = problem.zero()
    squares = problem.with_objective(replace(problem.objective.plain, loss=squared_error))
    if choose_method(squares).metric != "exact":
        return approach(squares, zero, max_epochs=1).x
    metric = DensePreconditioner(table.gram(table.weights)[0], problem.penalty.l2)
    products = table.total(lambda b: b.for_products().transposed_dot(b.weights * b.targets))
    x = proximal_step(metric, problem.penalty, zero, -products, 1.0, zero)
    return x if np.isfinite(x).all() else zero
