"""Proof, from held-out rows, that a classifier is within a limit on the population.

Given their sizes, the groups' counts of favourable predictions are independent binomials. A
model passes if, for every ordered pair of groups, an exact test rejects that the pair breaks
the limit. An unfair model has a pair that does, so the pairs need no correction for their
number. `before_first_failure` says why the models need none either.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from sklearn_compose._typing import Array, Indices
from sklearn_compose.certificates.fairness_gap import Parity, ParityLimit
from sklearn_compose.certificates.held_out import UNTESTED, Candidates, before_first_failure

_NUISANCE = 0.04  # the share of the risk that is spent on locating the two rates
_CELLS = 128  # of a rate's interval; each is a twentieth of a standard error wide
_OMITTED = 1e-8  # the most probability in a tail of counts that is not summed
_BISECTIONS = 10  # find a certified gap to a thousandth of the bound
_AMPLE = 36  # times the rows needed, at which the certificate costs a sixth of the limit
_SHARES = 0.1, 0.5  # the least and the most of the rows that are held out by default


class Count(NamedTuple):
    """A binomial count, with an interval for its rate."""

    successes: int
    size: int
    low: float
    high: float


def rate_intervals(successes: Array, sizes: Array, tail: float) -> tuple[Array, Array]:
    """Return the bounds of Clopper and Pearson, each wrong with probability at most ``tail``."""

    def lower(k: Array) -> Array:
        return np.where(k > 0, special.betaincinv(np.maximum(k, 1), sizes - k + 1, tail), 0.0)

    return lower(successes), 1 - lower(sizes - successes)


def tail_probability(first: Count, second: Count, slope: float, level: float) -> float:
    """Bound the chance of a difference as small as that seen, if ``slope * p - q >= level``.

    ``p`` and ``q`` are the two rates, which are taken to be within their intervals (Berger and
    Boos, 1994). The chance falls with ``p`` and rises with ``q``, so on each cell of a grid over
    ``q`` its greatest value is at a corner.
    """
    top = min(second.high, slope * first.high - level)
    if top < second.low:
        return 0.0
    edges = np.linspace(second.low, top, _CELLS + 1)
    firsts, of_first = _likely_counts(
        first.size, np.clip((level + edges[:-1]) / slope, first.low, 1)
    )
    seconds, of_second = _likely_counts(second.size, edges[1:])
    most = first.successes + (seconds - second.successes) * first.size / (slope * second.size)
    below = np.cumsum(np.pad(of_first, ((0, 0), (1, 0))), axis=1)
    as_small = below[:, np.searchsorted(firsts, most + 1e-6)]
    return float(np.sum(of_second * as_small, axis=1).max()) + 4 * _OMITTED


def _likely_counts(size: int, rates: Array) -> tuple[Array, Array]:
    """Return the counts that Hoeffding's bound leaves, and their chances at each rising rate."""
    reach = math.sqrt(-size * math.log(_OMITTED) / 2)
    k = np.arange(
        max(int(size * rates[0] - reach), 0), min(int(size * rates[-1] + reach), size) + 1
    )
    ways = -special.betaln(k + 1, size - k + 1) - math.log(size + 1)
    rates = np.clip(rates, 1e-300, 1 - 1e-16)[:, None]
    return k, np.exp(ways + k * np.log(rates) + (size - k) * np.log1p(-rates))


def margins(rates: Array, sizes: Array, slope: float, level: float) -> Array:
    """Return by how many standard errors each ordered pair of groups is within a band."""
    smoothed = (rates * sizes + 1) / (sizes + 2)  # a rate of zero is not certain
    variances = smoothed * (1 - smoothed) / sizes
    room = level - slope * rates[:, :, None] + rates[:, None, :]
    found = room / np.sqrt(slope**2 * variances[:, :, None] + variances[:, None, :])
    return np.where(np.eye(rates.shape[1], dtype=bool), np.inf, found)


def rows_needed(limit: ParityLimit, confidence: float) -> int:
    """Return the held-out rows, behind each rate, with which equal rates near 1/2 can pass."""
    z = max(special.ndtri(1 - (1 - _NUISANCE) * (1 - confidence)), 0.0)
    sizes = [(1 + a**2) * (z / (2 * level + 1 - a)) ** 2 for a, level in limit.bands]
    return max(math.ceil(max(sizes)), 1)


def default_share(smallest: float, needed: int) -> float:
    """Return the share to hold out, from the ``smallest`` number of rows behind any rate."""
    return float(np.clip(_AMPLE * needed / max(smallest, 1), *_SHARES))


def candidates(parity: Parity, clusters: Indices | None, rng: np.random.Generator) -> Candidates:
    """Return the rows that may be tested, with the rows behind each rate as a stratum."""
    strata = parity.cells // 2 if parity.among.all() else parity.cells
    counted = parity.weights > 0
    if clusters is not None and np.bincount(clusters[counted]).max() > 1:
        counted &= parity.among.max(axis=0)[parity.labels] > 0  # or it wastes its cluster's draw
    return Candidates.among(np.where(counted, strata, UNTESTED), clusters, rng)


@dataclass(frozen=True, eq=False)
class GapTest:
    """Tests models by their scores on held-out rows, of weight 1 if they count and else 0."""

    parity: Parity
    limit: ParityLimit
    confidence: float

    @cached_property
    def has_enough_rows(self) -> bool:
        """Whether the two smallest groups are worth two of the size that is needed."""
        sizes = np.sort(self.parity.sizes, axis=1)[:, :2]
        needed = rows_needed(self.limit, self.confidence)
        return bool(sizes.all() and np.mean(1 / sizes, axis=1).max() <= 1 / needed)

    def run(self, models: Sequence[Array], score: Callable[[Array], Array]) -> tuple[int, float]:
        """Return how many models pass before one fails, and the gap that the last one is within.

        ``score`` gives a model's scores on the held-out rows. If all pass, the sequence goes on
        with the last model under ever lower bounds.
        """
        passed = before_first_failure((self.parity.rates(score(x)) for x in models), self._passes)
        if not passed:
            return 0, 0.0
        gap = min(level + (1 - slope) for slope, level in self.limit.bands)
        if len(passed) < len(models):
            return len(passed), gap
        failing = 0.0
        gap = min(gap, 1.0)
        for _ in range(_BISECTIONS):
            middle = (failing + gap) / 2
            holds = replace(self, limit=ParityLimit(middle))._passes(passed[-1])
            failing, gap = (failing, middle) if holds else (middle, gap)
        return len(passed), gap

    def _passes(self, rates: Array) -> bool:
        """Whether every pair of groups is shown to be within the limit. The closest go first."""
        sizes = self.parity.sizes
        risk = 1 - self.confidence
        successes = np.rint(rates * sizes)
        lows, highs = rate_intervals(successes, sizes, _NUISANCE * risk / 4)

        def count(*at: int) -> Count:
            return Count(int(successes[at]), int(sizes[at]), lows[at], highs[at])

        for slope, level in self.limit.bands:
            found = margins(rates, sizes, slope, level)
            in_doubt = (slope * highs[:, :, None] - lows[:, None, :] >= level) & (found < np.inf)
            for c, first, second in np.argwhere(in_doubt)[np.argsort(found[in_doubt])]:
                chance = tail_probability(count(c, first), count(c, second), slope, level)
                if chance > (1 - _NUISANCE) * risk:
                    return False
        return True
