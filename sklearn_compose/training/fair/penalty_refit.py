"""Choose fair predictions, and refit the model to them by a quadratic penalty method.

Given the ``side`` of zero (-1 or 1, or 0 for either) on which each row's score is to be, ::

    mean(logistic(score, y) + rho / 2 * max(margin - side * score, 0) ** 2) + penalty

is convex in the coefficients, where ``margin = 0.3 / sqrt(rho)``. The penalty parameter ``rho``
starts small, so that rows can change sides. Each time that it grows, the sides are chosen again as
the fair predictions nearest to the current scores.
"""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.certificates.fairness_gap import ROUNDING, Parity, ParityLimit
from sklearn_compose.data.formula import Formula, Jet, Real
from sklearn_compose.data.table import Table
from sklearn_compose.objectives.base import loss_alone
from sklearn_compose.objectives.constraints import ConstrainedMoments
from sklearn_compose.objectives.losses import logistic
from sklearn_compose.training.fair.goals import LogLoss
from sklearn_compose.training.fair.incumbent import TIE, Incumbent
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.solving import approach

_MARGIN = 0.3  # in log-odds, at rho = 1
_GROWTH = 5.0  # of rho, from one solve to the next
#: At the first rho the margin costs next to nothing, and at the second no row can cross zero.
_SUFFICIENT_RHO = 1e4
_MAX_RHO = 1e7
#: The limits of the solve at each rho.
_TOL = 1e-4
_EPOCHS = 12
_FLOORS = 512  # the most values that are tried for the least of the groups' rates


def penalised_logistic(score: Real, y: Real, side: Real, rho: float) -> Jet:
    """Return a row's term in the module's formula, with its two derivatives in the score."""
    value, slope, curvature = logistic(score, y, 0.0)
    violation = np.abs(side) * np.maximum(_MARGIN / np.sqrt(rho) - side * score, 0.0)
    return (
        value + rho * violation**2 / 2,
        slope - rho * side * violation,
        curvature + rho * (violation > 0),
    )


def _loss_of_packed_target(score: Real, target: Real, rho: float) -> Jet:
    """A table has one target for each row, so `_table_for` stores ``y + 3 * side`` in it."""
    side = np.rint(target / 3)
    return penalised_logistic(score, target - 3 * side, side, rho)


def penalty_refit(
    best: Incumbent[LogLoss], x: Array, rho: float, sides: Array | None = None
) -> None:
    """Refit from ``x`` with a growing ``rho``, and offer the result. Given ``sides`` stay fixed."""
    goal = best.goal
    parity = best.goal.parity
    scores = goal.problem.table.scores(x)
    while rho < _MAX_RHO:
        chosen = nearest_fair_sides(parity, best.limit, scores) if sides is None else sides
        formula = Formula(_loss_of_packed_target, loss_alone, 1, np.array([rho]))
        objective = ConstrainedMoments(formula, np.ones(1))
        solution = approach(
            Problem(_table_for(goal, chosen), objective, goal.problem.penalty), x, _TOL, _EPOCHS
        )
        x = solution.x
        scores = solution.scores()
        hopeless = goal.values(x[None], scores[None])[0] >= best.objective
        if hopeless or (rho >= _SUFFICIENT_RHO and best.limit.admits(parity.rates(scores))):
            break
        rho *= _GROWTH
    best.offer(x, scores)


def _table_for(goal: LogLoss, sides: Array) -> Table:
    """Return a table of the same rows, whose targets hold both the labels and the sides."""
    table = goal.problem.table
    targets = goal.signs + 3 * sides
    blocks = table.vector(
        lambda block, own, weights: replace(block, targets=own, weights=weights, cells=None),
        table.split(targets),
        table.split(goal.weights),
    )
    return replace(table.with_plain_sweeps(), blocks=blocks, n_cells=1)


def nearest_fair_sides(parity: Parity, limit: ParityLimit, scores: Array) -> Array:
    """Return the signs of the nearest fair scores in least squares, or 0 where any will do."""
    sign = 2 * parity.favourable - 1
    sides = np.zeros(len(scores))
    for among in parity.among:
        rows = np.flatnonzero(among[parity.labels] * parity.weights)
        rows = rows[np.lexsort((-sign * scores[rows], parity.cells[rows] // 2))]
        members = np.split(rows, np.flatnonzero(np.diff(parity.cells[rows] // 2)) + 1)
        cuts = [_cuts(sign * scores[own], parity.weights[own]) for own in members]
        for own, count in zip(members, _cheapest_counts(cuts, limit), strict=True):
            sides[own[:count]] = sign
            sides[own[count:]] = -sign
    return sides


def _cuts(scores: Array, weights: Array) -> tuple[np.ndarray, Array, Array]:
    """Return each number of a group's top rows that can be favoured, with its rate and cost.

    ``scores`` are in falling order, and tied ones are never parted. Up to a constant, the cost is
    the weighted sum of the squares of the scores that must change sign.
    """
    counts = np.flatnonzero(np.r_[True, np.diff(scores) < -TIE * np.abs(scores).max(), True])
    masses = np.append(0.0, np.cumsum(weights))
    gains = np.append(0.0, np.cumsum(weights * scores * np.abs(scores)))
    return counts, masses[counts] / masses[-1], -gains[counts]


def _cheapest_counts(cuts: list[tuple[np.ndarray, Array, Array]], limit: ParityLimit) -> list[int]:
    """Return how many rows each group favours, for the least total cost within the limit.

    A floor under the rates implies a ceiling. For each floor that is tried, every group takes its
    cheapest cut between the two.
    """
    floors = np.unique(np.concatenate([rates for _, rates, _ in cuts]))
    floors = floors if limit.min_ratio is None else floors[1:]
    floors = np.append(floors[:: len(floors) // _FLOORS + 1], 1.0)
    ceilings = np.min([(floors + level) / slope for slope, level in limit.bands], axis=0)
    ceilings = np.maximum(ceilings - 2 * ROUNDING, floors)
    total = np.zeros(len(floors))
    choices = []
    for counts, rates, costs in cuts:
        first = np.searchsorted(rates, floors)
        last = np.searchsorted(rates, ceilings, "right") - 1
        choice = np.clip(costs.argmin(), first, last)
        total += np.where(first <= last, costs[choice], np.inf)
        choices.append(counts[choice])
    return [counts[np.argmin(total)] for counts in choices]
