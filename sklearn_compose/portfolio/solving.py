"""Minimising ``risk(-returns @ weights) + penalty`` within a portfolio's limits.

The problem is convex, and every point of a solve is feasible.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.statistics import score_size
from sklearn_compose.engine.limits import TOLERABLE
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.proximal.feasibility import search_feasible
from sklearn_compose.engine.proximal.splitting import meet_budget
from sklearn_compose.engine.proximal.step import nearest_feasible
from sklearn_compose.engine.result import Epoch, Log
from sklearn_compose.objectives.risks import Variance
from sklearn_compose.training.method import Method, choose_method
from sklearn_compose.training.problem import Problem, UnboundedError
from sklearn_compose.training.risks import minimise_risk
from sklearn_compose.training.solving import Solution, solve, worth_resuming

_SUM_ERROR = 1e-13  # a miss of the budget that is more than the rounding of a sum
_BALANCED = 1e-9  # the share of a move's size by which it may change the sum of the weights
_FLAT = 1e-9  # a slope below this share of a typical return may be a rounding error
_EXACT = 1e-13  # a relative gap that is all rounding error


def first_weights(penalty: Penalty, size: int) -> Array:
    """Return feasible weights, or raise an error that says "infeasible" only if that is proven.

    The assets take up the rest of the budget one after another. So few weights differ from those
    that are held, and the first steps of an active-set method are cheap.
    """
    held = penalty.anchor + np.zeros(size)
    weights = np.clip(held, penalty.lower, penalty.upper)
    if weights.any() or np.isfinite(penalty.lower).all():
        weights = meet_budget(penalty, weights)
    weights = nearest_feasible(penalty, weights, np.linspace(0.5, 1, size) * np.abs(weights).sum())
    if not np.isnan(weights).any():
        return weights

    found = search_feasible(penalty, held)
    if found.point is not None:
        return found.point
    if found.proven_infeasible:
        conflict = "; ".join(_conflict(penalty, held))
        raise ValueError(f"The problem is infeasible: no weights meet all of these: {conflict}.")
    raise ValueError(
        "The solver found neither weights that meet the limits nor a proof that there are none. "
        "Limits that nearly repeat each other, or that leave almost no room, can cause this: "
        "remove or loosen one."
    )


def _conflict(penalty: Penalty, held: Array) -> list[str]:
    """Name an irreducible infeasible subset: drop each limit if the rest provably conflict."""
    assert penalty.limits is not None
    kept = np.ones(len(penalty.limits.names), bool)
    for position in range(len(kept)):
        kept[position] = False
        has_bounds, has_budget = kept[-2:]  # the last two names
        some = replace(penalty, limits=penalty.limits.only(kept[:-2]))
        if not has_bounds:
            some = replace(some, lower=-np.inf, upper=np.inf)
        if not has_budget:
            some = replace(some, budget=None)
        kept[position] = not search_feasible(some, held).proven_infeasible
    return list(compress(penalty.limits.names, kept))


def exactly_feasible(penalty: Penalty, weights: Array) -> Array:
    """Remove rounding errors from nearly feasible weights.

    Bounds then hold exactly, and an asset that was all but not traded keeps exactly its weight.
    The error in the sum goes to the largest weight that is not at a bound or a kink of the penalty.
    """
    weights = np.clip(weights, penalty.lower, penalty.upper)
    untraded = np.abs(weights - penalty.anchor) <= TOLERABLE * np.abs(penalty.anchor).sum()
    weights = np.clip(np.where(untraded, penalty.anchor, weights), penalty.lower, penalty.upper)
    if penalty.budget is not None:
        error = penalty.budget - weights.sum()
        room = penalty.upper - weights if error > 0 else weights - penalty.lower
        able = np.flatnonzero((room >= abs(error)) & ~penalty.at_kink(weights))
        if able.size:
            weights[able[np.abs(weights[able]).argmax()]] += error
        elif abs(error) > _SUM_ERROR:
            return nearest_feasible(penalty, weights)
    return weights


def with_unit(problem: Problem) -> Problem:
    """Return the problem with the size of an evenly spread portfolio's return as its unit."""
    penalty = problem.penalty
    even = abs(penalty.budget or 1) / problem.table.n_unknowns
    typical = np.minimum(np.maximum(-penalty.lower, penalty.upper), even)
    unit = score_size(problem.table, typical)
    return problem.with_objective(replace(problem.objective, unit=unit))


def useful_weights(problem: Problem, earlier: Array) -> Array:
    """Return earlier weights if they are a better start than `first_weights`, or else those.

    Bounded ones that meet the limits are kept: finding others costs as much as a solve.
    """
    penalty = problem.penalty
    if penalty.limits and np.isfinite(penalty.upper - penalty.lower).all():
        weights = penalty.project(earlier)
        if penalty.limits.violation(weights) <= TOLERABLE:
            return weights
    first = first_weights(penalty, len(earlier))
    resumed = worth_resuming(problem, earlier, first)
    return first if resumed is None else resumed


def minimise_portfolio(problem: Problem, start: Array, tol: float, log: Log) -> Solution:
    """Return the minimum from feasible weights, or raise `UnboundedError` if there is none."""
    start = exactly_feasible(problem.penalty, start)
    report = log.callback

    def after_epoch(number: int, epoch: Epoch, x: Array) -> bool | None:
        _check_bounded(problem, x - start)
        return report and report(number, epoch, x)

    log.callback = after_epoch
    if problem.objective.risk.is_worst_case:
        # Even the lightest date may be the worst, so all get the same weight.
        table = problem.table
        weight = 1 / table.n_rows
        blocks = table.vector(lambda block: replace(block, weights=np.full(len(block), weight)))
        solution = minimise_risk(problem.on(replace(table, blocks=blocks)), start, tol, log)
        weighted = problem.with_objective(problem.objective.plain).snapshot(solution.x)
        solution = solution._replace(problem=problem, snapshot=weighted)
    else:
        solution = _minimise(problem, start, tol, log)
    return solution._replace(certified=solution.result.converged)


def _minimise(problem: Problem, start: Array, tol: float, log: Log) -> Solution:
    """One exact Newton step minimises a definite quadratic, and leaves nothing to polish."""
    risk = problem.objective.risk
    is_quadratic = isinstance(risk, Variance) and not risk.is_mean
    is_definite = problem.table.n_unknowns < problem.table.n_rows
    if is_quadratic and is_definite and choose_method(problem) == Method("exact", "newton"):
        solution = solve(problem, start, tol, log, intermediate=True)
        if solution.result.optimality <= _EXACT or not solution.result.converged or log.exhausted:
            return solution
        start = solution.x
    return minimise_risk(problem, start, tol, log)


def _check_bounded(problem: Problem, move: Array) -> None:
    """Raise if the objective falls without end along a feasible ray near this move.

    The candidate is the part of the move that heads for no bound, scaled to an L1 norm of 1.
    """
    penalty = problem.penalty
    direction = np.where(np.isinf(np.where(move > 0, penalty.upper, penalty.lower)), move, 0.0)
    if np.any(penalty.l2) or not direction.any():
        return
    direction /= np.abs(direction).sum()
    is_balanced = penalty.budget is None or abs(direction.sum()) <= _BALANCED
    if not is_balanced or (penalty.limits and not penalty.limits.allow_ray(direction)):
        return
    slope = problem.objective.risk.recession(problem.objective.losses_at(problem.table, direction))
    slope += sum(np.sum(kink.weight * np.abs(direction)) for kink in penalty.kinks)
    if slope < -_FLAT * score_size(problem.table, direction):
        raise UnboundedError(
            "The problem is unbounded: some mix of the assets gains more than its risk "
            "costs at any size, as one does when there are more assets than dates. Set "
            "bounds, or an L2 penalty with alpha, or raise risk_aversion."
        )
