"""The models for a fixed-sequence test, ordered from the surest to pass to the best.

They are made from the training rows alone: fits under tighter limits, points on the lines between
those, and nearly constant models.
"""

from itertools import islice, pairwise

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.certificates.fairness_gap import ParityLimit
from sklearn_compose.certificates.population_gap import margins
from sklearn_compose.engine.result import Log
from sklearn_compose.training.fair.goals import Goal
from sklearn_compose.training.fair.rounds import rounds

_TIGHTER = 0.5, 0.02  # the shares of the limit's room at which further models are fitted
_BLENDS = 10  # between two fits, so that a failed test costs a twentieth of the room
_RARE = 0.01, 0.02, 0.04, 0.08, 0.15, 0.25, 0.35, 0.45  # shares of rows that differ from a constant
_ROUNDS, _EPOCHS = 3, 300  # for each of those, which need be only nearly as fair as asked


def cautious_sequence(
    goal: Goal, limit: ParityLimit, loosest: Array, sizes: Array
) -> list[tuple[Array, float]]:
    """Return ever better models with their objectives. The first is the best constant.

    A constant is fair on any population, so it needs no test. ``loosest`` is the fit at the limit
    itself, and ``sizes`` counts the rows that will test each rate. The order is that of the
    margin by which a model would pass at its training rates.
    """
    table, parity = goal.solver.rows.table, goal.parity

    def assess(x: Array) -> tuple[float, Array, float]:
        scores = table.scores(x)
        scale, rates = goal.best_scales(x[None], scores[None])[0], parity.rates(scores)
        margin = min(margins(rates, sizes, *band).min() for band in limit.bands)
        value = float(goal.values(scale * x[None], scale * scores[None])[0])
        return margin, scale * x, value if limit.admits(rates) or not x[:-1].any() else np.inf

    sequence = [assess(goal.constant())[1:]]
    assessed = [assess(x) for x in _pool(goal, limit, loosest)]
    for _, x, value in sorted(assessed, key=lambda model: (-model[0], model[2])):
        if value < sequence[-1][1]:
            sequence.append((x, value))
    return sequence


def _pool(goal: Goal, limit: ParityLimit, loosest: Array) -> list[Array]:
    """Return the models from which the sequence is chosen, in no particular order."""
    fits = [loosest]
    for share in _TIGHTER:
        run = rounds(goal, limit.tightened(share), fits[-1], 0.0, Log(_EPOCHS))
        *_, last = islice(run, _ROUNDS)
        fits.append(last.result.x)
    steps = np.arange(1, _BLENDS + 1) / _BLENDS
    pool = [loosest, *(a + step * (b - a) for a, b in pairwise(fits) for step in steps)]
    if goal.solver.rows.table.intercept:
        # Nearly constant models. Under a ratio they favour most rows, since high rates pass first.
        common = goal.constant()[-1] > 0 if limit.min_ratio is None else goal.parity.favourable
        levels = np.array(_RARE) if common else 1 - np.array(_RARE)
        scores = np.unique(last.scores)
        below = np.searchsorted(scores, np.quantile(last.scores, levels, method="lower"))
        cuts = (scores[below] + scores[np.minimum(below + 1, len(scores) - 1)]) / 2
        pool += [np.append(fits[-1][:-1], fits[-1][-1] - cut) for cut in cuts[cuts < scores[-1]]]
    return pool
