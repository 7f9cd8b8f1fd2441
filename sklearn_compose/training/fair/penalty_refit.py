"""A repair that moves every coefficient: choose fair predictions, and fit the model to them.

Once each row is held on one side of zero the problem is convex. The hold starts weak, so that
rows can change sides, and the predictions are chosen again each time that it stiffens.
"""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.certificates.fairness_gap import ROUNDING, Limit, Parity
from sklearn_compose.data.formula import Formula
from sklearn_compose.objectives.base import loss_alone
from sklearn_compose.objectives.constraints import ConstrainedMoments
from sklearn_compose.objectives.losses import pinned_logistic
from sklearn_compose.training.fair.goals import LogLoss
from sklearn_compose.training.fair.incumbent import Incumbent
from sklearn_compose.training.table_solver import Solver

_GROWTH = 5.0
_FIRM, _RIGID = 1e4, 1e7  # a stiffness whose margin costs nothing, and one that holds any row
_TOL, _EPOCHS = 1e-4, 12  # for each stiffness
_FLOORS = 512  # of the band, that are tried


def pin(
    best: Incumbent, goal: LogLoss, x: Array, stiffness: float, sides: Array | None = None
) -> None:
    """Offer the model that ever stiffer holds lead to. ``sides`` fixes the predictions."""
    parity, table = goal.parity, goal.solver.rows.table
    scores = table.scores(x)
    while stiffness < _RIGID:
        chosen = nearest_fair_sides(parity, best.limit, scores) if sides is None else sides
        formula = Formula(pinned_logistic, loss_alone, 1, np.array([stiffness]))
        solution = _holding(goal, chosen).approach(
            ConstrainedMoments(formula, np.ones(1)), x, _TOL, _EPOCHS
        )
        x, scores = solution.x, goal.solver.scores(solution)
        hopeless = goal.values(x[None], scores[None])[0] >= best.objective
        if hopeless or (stiffness >= _FIRM and best.limit.admits(parity.rates(scores))):
            break
        stiffness *= _GROWTH
    best.offer(x, scores)


def _holding(goal: LogLoss, sides: Array) -> Solver:
    """Return a solver on full sums, whose targets say where to hold each row."""
    rows, targets = goal.solver.rows, goal.signs * (2 + sides * goal.signs)
    blocks = rows.table.vector(
        lambda block, own, weights: replace(block, targets=own, weights=weights, cells=None),
        rows.table.split(targets),
        rows.table.split(goal.weights),
    )
    table = replace(rows.table.with_plain_sweeps(), blocks=blocks, n_cells=1)
    return replace(goal.solver, rows=replace(rows, table=table))


def nearest_fair_sides(parity: Parity, limit: Limit, scores: Array) -> Array:
    """Return the signs of the nearest fair scores in least squares, or 0 where any will do."""
    sign, sides = 2 * parity.favourable - 1, np.zeros(len(scores))
    for among in parity.among:
        rows = np.flatnonzero(among[parity.labels] * parity.weights)
        rows = rows[np.lexsort((-sign * scores[rows], parity.cells[rows] // 2))]
        members = np.split(rows, np.flatnonzero(np.diff(parity.cells[rows] // 2)) + 1)
        options = [_options(sign * scores[own], parity.weights[own]) for own in members]
        for own, count in zip(members, _cheapest_counts(options, limit), strict=True):
            sides[own[:count]], sides[own[count:]] = sign, -sign
    return sides


def _options(scores: Array, weights: Array) -> tuple[np.ndarray, Array, Array]:
    """Return the counts of falling scores that can be favoured, with their rates and costs."""
    counts = np.flatnonzero(np.r_[True, np.diff(scores) < -1e-9 * np.abs(scores).max(), True])
    masses = np.append(0.0, np.cumsum(weights))
    gains = np.append(0.0, np.cumsum(weights * scores * np.abs(scores)))
    return counts, masses[counts] / masses[-1], -gains[counts]


def _cheapest_counts(options: list[tuple[np.ndarray, Array, Array]], limit: Limit) -> list[int]:
    """Try floors for the band. Each group then takes the rate in it that is nearest its own."""
    floors = np.unique(np.concatenate([rates for _, rates, _ in options]))
    floors = floors if limit.min_ratio is None else floors[1:]
    floors = np.append(floors[:: len(floors) // _FLOORS + 1], 1.0)
    ceilings = np.min([(floors + level) / slope for slope, level in limit.bands], axis=0)
    ceilings = np.maximum(ceilings - 2 * ROUNDING, floors)
    total, choices = np.zeros(len(floors)), []
    for counts, rates, costs in options:
        first, last = np.searchsorted(rates, floors), np.searchsorted(rates, ceilings, "right") - 1
        choice = np.clip(costs.argmin(), first, last)
        total += np.where(first <= last, costs[choice], np.inf)
        choices.append(counts[choice])
    return [counts[np.argmin(total)] for counts in choices]
