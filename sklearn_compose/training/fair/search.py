"""The search for the best linear model whose rates are within a limit.

That problem is not convex, so several methods offer candidates to an `Incumbent`, which starts as
the constant model. The result is thus fair, and no worse than a constant, whatever they find.

1. `rounds` solves smoothed problems. On a large table that is usually enough.
2. `random_search` follows if the rounds do not settle, or if some rate has few rows.
3. `penalty_refit` then lowers the logistic loss. It is of no use to an error rate, which depends
   on the predictions alone.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array
from sklearn_compose.certificates.fairness_gap import ParityLimit
from sklearn_compose.engine.lagrangian import AugmentedLagrangian
from sklearn_compose.engine.result import Log, Result, Status
from sklearn_compose.training.fair.goals import ErrorRate, LogLoss
from sklearn_compose.training.fair.incumbent import GoalT, Incumbent, random_search
from sklearn_compose.training.fair.penalty_refit import penalty_refit
from sklearn_compose.training.fair.rounds import rounds
from sklearn_compose.training.solving import first_point, solve, solve_constrained

_START_TOL = 1e-4  # the tolerance of a fit that is only a start
_MAX_ROUNDS = 12
_CLOSE = 2e-3  # a fair fit whose objective is within this share of an optimum's will do
_FEW_ROWS = 3000  # behind a rate: with fewer, its jumps can beat the smoothed optimum by 1%
_SMALL_RHO = 0.3  # a penalty parameter that lets many rows change sides
_LARGE_RHO = 30.0  # and one that lets few


class _Starts(NamedTuple):
    """The points from which the second and third methods start."""

    unconstrained: Array
    first_round: Array
    last_round: Array


def minimise_log_loss(goal: LogLoss, limit: ParityLimit, tol: float, log: Log) -> Result:
    """Return the best fair model that is found, which is the unconstrained one if that is fair."""
    parity = goal.parity
    plain = solve(goal.problem, first_point(goal.problem), max(tol, _START_TOL), log)
    if limit.admits(parity.rates(plain.scores())):
        plain = solve(goal.problem, plain.x, tol, log)
        if limit.admits(parity.rates(plain.scores())):
            return plain.result
    return _search(Incumbent(goal, limit), plain.x, plain.scores(), tol, log, _refit)


def minimise_error_rate(goal: ErrorRate, limit: ParityLimit, log: Log) -> tuple[Array, Status]:
    """Return the best fair model that is found, and how its last solve ended.

    The rounds are solved to the least tolerance that they take.
    """
    table = goal.problem.table
    own = table.point(np.eye(table.n_unknowns - 1)[0], 0.0)  # scores = margins
    scores = table.scores(own)
    if limit.admits(goal.parity.rates(scores)):
        return own, Status.CONVERGED
    result = _search(Incumbent(goal, limit), own, scores, 0.0, log)
    return result.x, result.status


def _search(
    best: Incumbent[GoalT],
    unconstrained: Array,
    scores: Array,
    tol: float,
    log: Log,
    refit: Callable[[Incumbent[GoalT], _Starts, list[Array], int, float], None] | None = None,
) -> Result:
    """Run the methods from the unconstrained optimum, as far as the table's size allows."""
    parity = best.goal.parity
    table = best.goal.problem.table
    best.offer(unconstrained, scores)
    result, visited, settled = _follow_rounds(best, unconstrained, tol, log)

    few_rows = np.count_nonzero(parity.weights) * parity.sizes.min() < _FEW_ROWS
    if (few_rows or not settled) and not log.exhausted:
        size, generations, refits = costs.fair_search_budget(
            table.n_rows, table.width, table.row_entries
        )
        enough = (1 + _CLOSE) * best.goal.values(unconstrained[None], scores[None])[0]
        starts = _Starts(unconstrained, visited[0], visited[-1])
        found = [best.x]
        if generations and table.has_gram and best.objective > enough:
            found = random_search(best, list(starts), size, generations)
        if refit is not None:
            refit(best, starts, found, refits, enough)
    return replace(result, x=best.x, objective=best.objective)


def _follow_rounds(
    best: Incumbent[GoalT], start: Array, tol: float, log: Log
) -> tuple[Result, list[Array], bool]:
    """Return the last round's result, every round's point, and whether the rounds settled."""
    visited: list[Array] = []
    for _ in range(2):  # from the start, and if that gets stuck, from the best fair model
        run = rounds(best.goal, best.limit, start, tol, log)
        for result, scores, ideal, sharp, stuck in islice(run, _MAX_ROUNDS - len(visited)):
            visited.append(result.x)
            best.offer(result.x, scores)
            # A round that is itself worse than the incumbent proves nothing.
            if sharp and abs(best.objective - ideal) <= _CLOSE * best.objective:
                return result, visited, True
            if log.exhausted:
                return result.cut_short(log.status, abs(1 - ideal / best.objective)), visited, False
            if stuck:
                break
        start = best.x
    return result, visited, False


def _refit(
    best: Incumbent[LogLoss], starts: _Starts, found: list[Array], count: int, enough: float
) -> None:
    """Run up to ``count`` penalty refits, the likeliest first, until the objective is ``enough``.

    ``found`` has the random search's best models. A start of None is the best model at that time.
    """
    one_class = np.full(len(best.goal.signs), 1.0 if best.goal.constant()[-1] > 0 else -1.0)
    attempts = [
        (starts.last_round, _LARGE_RHO, None),
        (found[0], _LARGE_RHO, None),
        (starts.unconstrained, _SMALL_RHO, None),
        (starts.unconstrained, _LARGE_RHO, one_class),
        (starts.first_round, _LARGE_RHO, None),
        *((x, _LARGE_RHO, None) for x in found[1:3]),
        (None, _SMALL_RHO, None),
        (None, _LARGE_RHO, None),
    ]
    for x, rho, sides in attempts[:count]:
        if best.objective > enough:
            penalty_refit(best, best.x if x is None else x, rho, sides)


def bound_covariances(
    goal: LogLoss, bound: float, warm: Array | None, tol: float, log: Log
) -> Result:
    """Minimise the log loss subject to ``|cov(group indicator, score)| <= bound`` for every group.

    Those constraints are linear in the coefficients, so the problem is convex.
    """
    problem = goal.problem
    parity = goal.parity
    start = first_point(problem, warm)
    # Each constraint is divided by its group's deviation, to be of order 1.
    shares = parity.masses.sum(axis=1)[: 1 if parity.n_groups == 2 else None]
    deviations = np.sqrt(shares * (1 - shares)) + 1e-150  # not 0 for a single group
    covariances = parity.covariances(np.eye(2 * parity.n_groups))[: len(shares)]
    rows = np.kron(covariances / deviations[:, None], [0, 1])
    feasibility = max(tol, 1e-12)
    levels = np.tile(np.clip(bound / deviations - feasibility, 0, 1e100), 2)
    objective = replace(problem.objective, matrix=np.vstack([rows, -rows]), levels=levels)
    lagrangian = AugmentedLagrangian(np.zeros(len(levels)))
    return solve_constrained(
        problem.with_objective(objective), lagrangian, start, tol, feasibility, log
    ).result
