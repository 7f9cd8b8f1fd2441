"""An augmented Lagrangian method for a limit on rates, which are step functions of the scores.

Each round replaces the decision ``score > 0`` by a sigmoid, and corrects each group's rate for the
error of that smoothing at the last round's point ``x0``::

    rate(x) ~ smoothed_rate(x) + rate(x0) - smoothed_rate(x0)

It minimises the augmented Lagrangian with those rates within the limit less a safety margin,
updates the multipliers, and narrows the sigmoid.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.certificates.fairness_gap import ParityLimit
from sklearn_compose.engine.lagrangian import AugmentedLagrangian
from sklearn_compose.engine.result import Log, Result
from sklearn_compose.objectives.bands import BandedRates
from sklearn_compose.training.fair.goals import Goal

_MIN_TOL = 1e-5  # hard rates move in jumps that cost more than this
_FAR_TOL = 3e-4  # for a round whose levels will move far
#: The sigmoid's bandwidth in each round, and from then on. The wide ones find the right region,
#: and the narrow ones see enough of the rates' jumps to steer among them.
_WIDTHS = 0.2, 0.1, 0.05, 0.03, 0.02, 0.01
_STUCK = 0.8  # a round that leaves this share of a violation is at a local minimum of it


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
    solver, parity = goal.solver, goal.parity
    slopes, levels = np.transpose(limit.bands)
    shares = (2 * parity.favourable - 1) * parity.among[:, None] / parity.sizes[..., None]
    lagrangian = AugmentedLagrangian(np.zeros((len(slopes), len(shares), 2, parity.n_groups)))
    scores = solver.rows.table.scores(x)
    rates = parity.rates(scores)
    margin, last_excess = 0.0, 0.0

    for number in count():
        formula, sharp = goal.smoothed(_WIDTHS[min(number, len(_WIDTHS) - 1)], scores), number > 0
        decisions = parity.totals(formula(scores, np.ones_like(scores))[1][0]).reshape(-1, 2)
        offsets = rates - np.sum(shares * decisions, axis=-1)
        room = levels[:, None] + np.outer(1 - slopes, rates.max(axis=-1))
        kept = np.minimum(margin, room / 2)  # for the jumps of the hard rates
        objective = BandedRates(
            formula,
            goal.costs,
            levels=levels[:, None] - kept,
            augmentation=lagrangian,
            shares=shares,
            offsets=offsets,
            slopes=slopes,
        )
        near = sharp and last_excess < room.max() / 2
        solution = solver.solve(objective, x, max(tol, _MIN_TOL if near else _FAR_TOL), log)
        constraints = objective.constraints(solution.snapshot.sums.moments)
        lagrangian.update(constraints)

        x, scores = solution.x, solver.scores(solution)
        rates = parity.rates(scores)
        excess, forecast = limit.excess(rates).max(), constraints.max(axis=-1).sum(axis=-1).max()
        hard = replace(objective, levels=levels[:, None]).without_floors(rates)
        ideal = goal.values(x[None], scores[None])[0] + np.vdot(lagrangian.multipliers, hard)
        stuck = last_excess > 0 and min(excess / _STUCK, 2 * forecast) > max(
            last_excess, room.max() / 2
        )
        yield Round(solution.result, scores, ideal, sharp, stuck)

        if sharp:  # the margin follows the error in the smoothed rates' forecast of the violation
            surprise = excess + kept.max() - forecast
            moved = margin / 2 + surprise
            margin = float(np.clip(max(moved, (margin + excess) * (excess > 0)), 0, room.max() / 2))
        last_excess = excess
