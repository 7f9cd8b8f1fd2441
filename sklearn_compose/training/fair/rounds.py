"""An augmented Lagrangian method for a limit on rates, which are step functions of the scores.

Each round replaces the decision ``score > 0`` by a sigmoid, and corrects each group's rate for the
error of that smoothing at the last round's point ``x0``::

    rate(x) ~ smoothed_rate(x) + rate(x0) - smoothed_rate(x0)

It minimises the augmented Lagrangian with those rates within the limit less a safety margin,
updates the multipliers, and narrows the sigmoid.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice, pairwise
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.certificates.fairness_gap import ParityLimit
from sklearn_compose.certificates.population_gap import margins
from sklearn_compose.engine.lagrangian import AugmentedLagrangian
from sklearn_compose.engine.result import Log, Result
from sklearn_compose.objectives.constraints import BandedRates
from sklearn_compose.training.fair.goals import Goal
from sklearn_compose.training.solving import solve

_MIN_TOL = 1e-5  # hard rates move in jumps that cost more than this
_FAR_TOL = 3e-4  # for a round whose levels will move far
#: The sigmoid's bandwidth in each round, and from then on. The wide ones find the right region,
#: and the narrow ones see enough of the rates' jumps to steer among them.
_WIDTHS = 0.2, 0.1, 0.05, 0.03, 0.02, 0.01
#: A round that leaves this share of a violation is at a local minimum of it. Further rounds from
#: there would magnify rounding errors, until the model depended on the order of the columns.
_STUCK = 0.8
_TIGHTER = 0.5, 0.02  # the shares of the limit's room at which further models are fitted
_BLENDS = 10  # between two fits, so that a failed test costs a twentieth of the room
_RARE = 0.01, 0.02, 0.04, 0.08, 0.15, 0.25, 0.35, 0.45  # shares of rows that differ from a constant
#: The limits of a fit under a tighter limit, which need be only nearly as fair as asked.
_ROUNDS = 3
_EPOCHS = 300


class Round(NamedTuple):
    """A model that is nearly fair."""

    result: Result
    scores: Array
    #: What its objective would be with the hard rates just at the limit, to first order.
    ideal: float
    #: Whether the smoothing is sharp enough for ``ideal`` to be believed.
    sharp: bool
    #: Whether the violation has stopped falling.
    stuck: bool


def rounds(goal: Goal, limit: ParityLimit, x: Array, tol: float, log: Log) -> Iterator[Round]:
    """Yield one round after another from ``x``, without end."""
    problem = goal.problem
    parity = goal.parity
    slopes, levels = np.transpose(limit.bands)
    shares = (2 * parity.favourable - 1) * parity.among[:, None] / parity.sizes[..., None]
    lagrangian = AugmentedLagrangian(np.zeros((len(slopes), len(shares), 2, parity.n_groups)))
    scores = problem.table.scores(x)
    rates = parity.rates(scores)
    margin = 0.0
    last_excess = 0.0

    for number in count():
        formula = goal.smoothed(_WIDTHS[min(number, len(_WIDTHS) - 1)], scores)
        sharp = number > 0
        decisions = parity.totals(formula(scores, np.ones_like(scores))[1][0]).reshape(-1, 2)
        offsets = rates - np.sum(shares * decisions, axis=-1)
        room = levels[:, None] + np.outer(1 - slopes, rates.max(axis=-1))
        kept = np.minimum(margin, room / 2)  # for the jumps of the hard rates
        objective = BandedRates(
            formula,
            problem.objective.costs,
            levels=levels[:, None] - kept,
            augmentation=lagrangian,
            shares=shares,
            offsets=offsets,
            slopes=slopes,
        )
        near = sharp and last_excess < room.max() / 2
        solution = solve(
            problem.with_objective(objective), x, max(tol, _MIN_TOL if near else _FAR_TOL), log
        )
        constraints = objective.constraints(solution.snapshot.sums.moments)
        lagrangian.update(constraints)

        x = solution.x
        scores = solution.scores()
        rates = parity.rates(scores)
        excess = limit.excess(rates).max()
        forecast = constraints.max(axis=-1).sum(axis=-1).max()
        hard = replace(objective, levels=levels[:, None]).without_floors(rates)
        ideal = goal.values(x[None], scores[None])[0] + np.vdot(lagrangian.multipliers, hard)
        is_large = min(excess / _STUCK, 2 * forecast) > max(last_excess, room.max() / 2)
        stuck = last_excess > 0 and is_large
        yield Round(solution.result, scores, ideal, sharp, stuck)

        if sharp:  # the margin follows the error in the smoothed rates' forecast of the violation
            surprise = excess + kept.max() - forecast
            smoothed_margin = margin / 2 + surprise
            least_margin = margin + excess if excess > 0 else 0.0  # it would have met the limit
            margin = float(min(max(smoothed_margin, least_margin), room.max() / 2))
        last_excess = excess


def cautious_sequence(
    goal: Goal, limit: ParityLimit, loosest: Array, sizes: Array
) -> list[tuple[Array, float]]:
    """Return the models for a fixed-sequence test with their objectives, the surest first.

    They are made from the training rows alone: fits under tighter limits, points on the lines
    between those, and nearly constant models. The first is the best constant.

    A constant is fair on any population, so it needs no test. ``loosest`` is the fit at the limit
    itself, and ``sizes`` counts the rows that will test each rate. The order is that of the
    margin by which a model would pass at its training rates.
    """
    table = goal.problem.table
    parity = goal.parity

    def assess(x: Array) -> tuple[float, Array, float]:
        scores = table.scores(x)
        scale = goal.best_scales(x[None], scores[None])[0]
        rates = parity.rates(scores)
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
    if goal.problem.table.intercept:
        # Nearly constant models. Under a ratio they favour most rows, since high rates pass first.
        common = goal.constant()[-1] > 0 if limit.min_ratio is None else goal.parity.favourable
        levels = np.array(_RARE) if common else 1 - np.array(_RARE)
        scores = np.unique(last.scores)
        below = np.searchsorted(scores, np.quantile(last.scores, levels, method="lower"))
        cuts = (scores[below] + scores[np.minimum(below + 1, len(scores) - 1)]) / 2
        pool += [np.append(fits[-1][:-1], fits[-1][-1] - cut) for cut in cuts[cuts < scores[-1]]]
    return pool
