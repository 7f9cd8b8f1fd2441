"""The search for the best model whose hard rates are within a limit.

That problem is not convex. Every step offers a model to an incumbent that starts as the
constant one, so the result is fair, and no worse than a constant, whatever the steps find.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array
from sklearn_compose.certificates.fairness_gap import Limit
from sklearn_compose.engine.result import Log, Result
from sklearn_compose.training.fair.goals import Goal, LogLoss
from sklearn_compose.training.fair.incumbent import Incumbent
from sklearn_compose.training.fair.penalty_refit import pin
from sklearn_compose.training.fair.random_search import random_search
from sklearn_compose.training.fair.rounds import rounds

_ROUGH = 1e-4  # for a fit that is only a start
_MAX_ROUNDS = 12
_CLOSE = 2e-3  # a fair fit whose objective is within this share of an optimum's will do
_LUCKY_ROWS = 3000  # behind a rate: with fewer, its jumps can beat the smoothed optimum by 1%
_WEAK, _STRONG = 0.3, 30.0  # holds that let many rows change sides, and few


def search(goal: Goal, limit: Limit, tol: float, log: Log) -> Result:
    """Return the best fair model that is found."""
    solver, parity = goal.solver, goal.parity
    plain = goal.unconstrained(max(tol, _ROUGH), log)
    if limit.admits(parity.rates(solver.scores(plain))):
        plain = goal.unconstrained(tol, log, plain.x)
        if limit.admits(parity.rates(solver.scores(plain))):
            return plain.result

    best = Incumbent(goal, limit)
    best.offer(plain.x, solver.scores(plain))
    result, visited, settled = _follow_rounds(best, plain.x, tol, log)
    lucky = np.count_nonzero(parity.weights) * parity.sizes.min() < _LUCKY_ROWS
    if (lucky or not settled) and not log.exhausted:
        _repair(best, plain.result, visited)
    return replace(result, x=best.x, objective=best.objective)


def _follow_rounds(
    best: Incumbent, start: Array, tol: float, log: Log
) -> tuple[Result, list[Array], bool]:
    """Return the last round's result, every round's point, and whether the rounds settled."""
    visited: list[Array] = []
    for _ in range(2):  # from the start, and if that gets stuck, from the fair side
        for round_ in islice(
            rounds(best.goal, best.limit, start, tol, log), _MAX_ROUNDS - len(visited)
        ):
            result = round_.result
            visited.append(result.x)
            best.offer(result.x, round_.scores)
            # A round that is itself worse than the incumbent proves nothing.
            if round_.sharp and abs(best.objective - round_.ideal) <= _CLOSE * best.objective:
                return result, visited, True
            if log.exhausted:
                return (
                    result.cut_short(log.status, abs(1 - round_.ideal / best.objective)),
                    visited,
                    False,
                )
            if round_.stuck:
                break
        start = best.x
    return result, visited, False


def _repair(best: Incumbent, plain: Result, visited: list[Array]) -> None:
    """Try the dearer repairs, the likeliest first, as far as the table's size allows."""
    goal, table = best.goal, best.goal.solver.rows.table
    size, generations, n_pins = costs.repair_effort(table.n_rows, table.width, table.row_entries)

    def unbeatable() -> bool:
        return best.objective <= (1 + _CLOSE) * plain.objective

    found = [best.x]
    if generations and table.has_gram and not unbeatable():
        found = random_search(best, [plain.x, visited[0], visited[-1]], size, generations)
    if not isinstance(goal, LogLoss):  # an error rate depends on the predictions alone
        return
    one_class = np.full(table.n_rows, 1.0 if goal.constant()[-1] > 0 else -1.0)
    attempts = [
        (visited[-1], _STRONG, None),
        (found[0], _STRONG, None),
        (plain.x, _WEAK, None),
        (plain.x, _STRONG, one_class),
        (visited[0], _STRONG, None),
        *((x, _STRONG, None) for x in found[1:3]),
        (None, _WEAK, None),
        (None, _STRONG, None),
    ]
    for x, stiffness, sides in attempts[:n_pins]:
        if not unbeatable():
            pin(best, goal, best.x if x is None else x, stiffness, sides)
