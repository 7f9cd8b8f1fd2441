"""The best fair model so far, the shift that makes any model fair, and a search around the best.

With few rows the rates move in large jumps, so good fair models are isolated points that a
smoothed problem misses. Each generation tries many candidates ::

    x + step * |R x| * R^-1 z / sqrt(width),    z ~ N(0, I),    R' R = Gram matrix + ridge

around a few parents ``x``, so that ``step`` is the relative change in the scores. Each candidate
is made fair by `Incumbent.offer`, and the best few join the parents.
"""

from typing import Generic, TypeVar

import numpy as np
from scipy import linalg

from sklearn_compose._costs import THRESHOLD_TOTALS
from sklearn_compose._typing import Array, Indices
from sklearn_compose.certificates.fairness_gap import Parity, ParityLimit
from sklearn_compose.training.fair.goals import Goal

TIE = 1e-9  # of the largest score: nearer scores may change places by rounding
_CLEARANCE = 1e-3  # between a threshold and the scores, when all are on one side
#: Objectives that agree this far are tied, and the earlier model wins. Models that predict alike
#: have the same error rate, and rounding must not choose among them.
OBJECTIVE_DECIMALS = 10


GoalT = TypeVar("GoalT", bound=Goal)
_STEPS = 0.01, 1.5  # the least and the greatest
_JITTER = 1e-4  # of the Gram matrix's diagonal, which keeps steps off its null space
_PARENTS = 6
_COSINE_DECIMALS = 8  # columns whose cosines agree this far are copies, up to rounding


class Incumbent(Generic[GoalT]):
    """The best fair model ``x`` so far, and its ``objective``. The first is the best constant."""

    def __init__(self, goal: GoalT, limit: ParityLimit) -> None:
        self.goal = goal
        self.limit = limit
        self.x = goal.constant()
        scores = np.full((1, len(goal.parity.cells)), self.x[-1])
        self.objective = float(goal.values(self.x[None], scores)[0])

    def offer(self, points: Array, scores: Array) -> tuple[Array, Array]:
        """Make a stack of points fair, keep the best, and return them with their objectives.

        Each gets the nearest intercept at which the limit holds, and then its best scale. Without
        an intercept, a point that breaks the limit has an infinite objective.
        """
        goal = self.goal
        points = np.array(points, ndmin=2)
        scores = np.atleast_2d(scores)
        if goal.problem.table.intercept:
            thresholds = nearest_fair_thresholds(goal.parity, self.limit, scores)
            points[:, -1] -= thresholds
            scores = scores - thresholds[:, None]
            fair = np.ones(len(points), bool)
        else:
            fair = self.limit.admits(np.stack(list(map(goal.parity.rates, scores)), axis=-1))
        scales = goal.best_scales(points, scores)[:, None]
        points *= scales
        values = goal.values(points, scales * scores)
        values = np.where(fair & np.isfinite(values), values, np.inf)
        first = values.round(OBJECTIVE_DECIMALS).argmin()
        if values[first] < self.objective - 10.0**-OBJECTIVE_DECIMALS:
            self.x = points[first]
            self.objective = float(values[first])
        return points, values


def nearest_fair_thresholds(parity: Parity, limit: ParityLimit, scores: Array) -> Array:
    """Return, for each of a stack of scores, a threshold near 0 at which the limit holds.

    There always is one, since favouring everyone leaves no gap. The rates at every cut of the
    sorted scores come from cumulative sums of the weights in each cell.
    """
    rows = np.flatnonzero(parity.weights)
    n_cells = 2 * parity.n_groups
    order = rows[np.argsort(scores[:, rows], axis=1)]
    ranked = np.take_along_axis(scores, order, axis=1)
    tie = TIE * np.abs(ranked).max(axis=1, keepdims=True)
    # Cut k has k rows below it. These are the lowest and the highest threshold that make it.
    outside = np.full_like(tie, np.inf)
    low = np.hstack([-outside, ranked[:, :-1] + tie, ranked[:, -1:] + tie + _CLEARANCE])
    high = np.hstack([ranked[:, :1] - tie - _CLEARANCE, ranked[:, 1:] - tie, outside])

    cuts = np.flatnonzero((low < high).any(axis=0))
    most = THRESHOLD_TOTALS // n_cells
    natural = np.sum(ranked <= 0, axis=1)
    if len(cuts) > 2 * most:  # all that are near zero, and some of the rest
        near = np.searchsorted(cuts, natural.min()) - most // 2
        cuts = np.r_[cuts[:: len(cuts) // most], cuts[max(near, 0) : near + most]]
    cuts = np.unique(np.r_[cuts, len(rows), natural])
    low = low[:, cuts]
    high = high[:, cuts]
    runs = np.repeat(np.arange(1, len(cuts)), np.diff(cuts))  # the first cut above each row
    slots = parity.cells[order] * low.size + len(cuts) * np.arange(len(low))[:, None] + runs
    below = np.bincount(slots.ravel(), parity.weights[order].ravel(), n_cells * low.size)
    below = np.cumsum(below.reshape(n_cells, *low.shape), axis=-1)

    fair = limit.admits(parity.means(below[..., -1:] - below if parity.favourable else below))
    fair[:, 0 if parity.favourable else -1] = True  # whatever the rounding of the sums
    thresholds = np.where(fair & (low < high), np.clip(0, low, high), np.inf)
    return thresholds[np.arange(len(scores)), np.abs(thresholds).argmin(axis=1)]


def random_search(
    best: Incumbent[GoalT], starts: list[Array], size: int, generations: int
) -> list[Array]:
    """Offer ``size`` candidates in each generation, and return the best few fair ones.

    ``starts`` are always among the parents, and the first is the unconstrained fit. The draws are
    the same in every fit, so that the result does not depend on ``random_state``.
    """
    problem = best.goal.problem
    rng = np.random.default_rng(0)
    table = problem.table
    gram = table.gram(table.vector(lambda block: block.weights))[0]
    columns, signs = _canonical_columns(gram, starts[0])
    gram += np.diag(_JITTER * gram.diagonal() + problem.penalty.l2 + (gram.diagonal() == 0))
    root = linalg.cholesky(gram[np.ix_(columns, columns)], check_finite=False) * signs[:, None]
    kept = best.x[None]
    values = np.array([best.objective])

    for _ in range(generations):
        points = np.vstack([starts, kept])[rng.integers(len(starts) + len(kept), size=size)]
        draws = rng.standard_normal((table.width, size)) / np.sqrt(table.width)
        lengths = np.linalg.norm(points[:, columns] @ root.T, axis=1) * np.geomspace(*_STEPS, size)
        points[:, columns] += linalg.solve_triangular(root, draws * lengths, check_finite=False).T
        points, found = best.offer(points, table.scores(points))
        kept = np.vstack([kept, points])
        values = np.append(values, found)
        order = np.argsort(values.round(OBJECTIVE_DECIMALS), kind="stable")[:_PARENTS]
        kept = kept[order]
        values = values[order]
    return list(kept[np.isfinite(values)])


def _canonical_columns(gram: Array, x: Array) -> tuple[Indices, Array]:
    """Return the columns by falling ``|cosine|`` with the scores of ``x``, and the cosines' signs.

    A Cholesky factor in this order and with these signs gives the same candidates however the
    columns are ordered, scaled or negated, and whichever class is numbered 1.
    """
    products = gram @ x
    lengths = np.sqrt(gram.diagonal() * abs(x @ products))
    cosines = np.divide(products, lengths, out=np.zeros_like(x), where=lengths > 0)
    columns = np.argsort(-np.abs(cosines).round(_COSINE_DECIMALS), kind="stable")
    return columns, np.where(cosines[columns] < 0, -1.0, 1.0)
