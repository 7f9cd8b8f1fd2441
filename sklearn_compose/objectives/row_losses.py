"""A loss for each row, read only through sums, so that the rows may stay on a cluster."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.table import RowVector, Table

_FEW_ROWS = 2**15  # one round trip for so many numbers is cheaper than one for each sum
_CUTS = 1024  # from each piece, in a round of the search for a quantile
_MAX_CUTS = 8192  # in all, since every piece answers with a number for each


@dataclass(frozen=True, eq=False)
class RowLosses:
    """The weighted distribution of the rows' losses, with the statistics that risks need.

    The rows are split into pieces, such as a table's blocks. The weights sum to 1 over all pieces.
    """

    #: Returns ``task(losses, weights)`` for each piece.
    map: Callable[[Callable[[Array, Array], Any]], list[Any]]
    #: Whether the pieces are in this process.
    local: bool = True
    _quantiles: dict[float, float] = field(default_factory=dict)

    @classmethod
    def of(cls, losses: Array, weights: Array) -> Self:
        """Wrap two arrays of shape (n_rows,), as a single piece."""
        return cls(lambda task: [task(losses, weights)])

    @classmethod
    def of_groups(cls, totals: Array) -> Self:
        """Treat each group's mean loss as one row, with equal weights.

        ``totals`` has each group's weighted sum of losses, where its weights sum to ``1 /
        n_groups``.
        """
        return cls.of(len(totals) * totals, np.full(len(totals), 1 / len(totals)))

    @classmethod
    def on(cls, table: Table, losses: RowVector) -> Self:
        """Pair a table's losses with its weights. A small remote table's are fetched at once."""

        def apply(task: Callable[[Array, Array], Any]) -> list[Any]:
            return table.map(lambda block, piece: task(piece, block.weights), losses)

        pieces = cls(apply, table.local)
        if table.local or table.n_rows > _FEW_ROWS:
            return pieces
        return cls.of(*pieces._joined())

    def average(self, function: Callable[[Array], Any]) -> Any:
        """Return the weighted mean of a function of the loss, or of each of a tuple of them."""
        return np.sum(self.map(lambda losses, weights: np.dot(function(losses), weights)), axis=0)

    @cached_property
    def mean(self) -> float:
        return float(self.average(lambda losses: losses))

    @cached_property
    def variance(self) -> float:
        mean = self.mean
        return float(self.average(lambda losses: np.square(losses - mean)))

    @cached_property
    def semivariance(self) -> float:
        """``mean(max(l - mean(l), 0)**2)``."""
        mean = self.mean
        return float(self.average(lambda losses: np.square(np.maximum(losses - mean, 0))))

    @cached_property
    def largest(self) -> float:
        """The largest loss that has any weight."""
        return max(self.map(lambda losses, w: losses.max(where=w > 0, initial=-np.inf)))

    @property
    def least(self) -> float:
        return min(self.map(lambda losses, w: losses.min(where=w > 0, initial=np.inf)))

    def tail_mean(self, fraction: float) -> float:
        """Return CVaR, the mean of the worst ``fraction`` of the weight.

        It is ``q + mean(max(l - q, 0)) / fraction``, for the quantile ``q = tail_edge(fraction)``.
        """
        edge = self.tail_edge(fraction)
        return float(edge + self.average(lambda losses: np.maximum(losses - edge, 0)) / fraction)

    def tail_edge(self, fraction: float) -> float:
        """Return a weighted ``1 - fraction`` quantile of the losses: the value at risk."""
        if fraction not in self._quantiles:
            self._quantiles[fraction] = self._find_quantile(fraction)
        return self._quantiles[fraction]

    def _find_quantile(self, fraction: float) -> float:
        if not self.local:
            return self._quantile_by_histograms(fraction)
        losses, weights = self._joined()
        if weights.min() == weights.max():
            rank = max(len(losses) - 1 - int(fraction * len(losses)), 0)
            return np.partition(losses, rank)[rank]
        if len(losses) > _FEW_ROWS:  # a sort would cost more
            return self._quantile_by_histograms(fraction)
        order = np.argsort(-losses)
        rank = int(np.searchsorted(np.cumsum(weights[order]), fraction))
        return losses[order[min(rank, len(losses) - 1)]]

    def _joined(self) -> tuple[Array, Array]:
        losses, weights = zip(*self.map(lambda *piece: piece), strict=True)
        return np.concatenate(losses), np.concatenate(weights)

    def _quantile_by_histograms(self, fraction: float) -> float:
        """Narrow a bracket around the quantile, until no loss lies strictly inside it."""
        low = -np.inf
        high = self.largest
        while (cuts := self._sample_between(low, high)).size:
            heavy = np.count_nonzero(self._weight_above(cuts) > fraction)
            low, high = np.r_[low, cuts, high][heavy : heavy + 2]
        return high

    def _sample_between(self, low: float, high: float) -> Array:
        """Return a sorted sample of the distinct losses strictly between the two ends."""

        def some(losses: Array, weights: Array) -> Array:
            inside = losses[(low < losses) & (losses < high)]
            return inside[:: len(inside) // _CUTS + 1].copy()

        found = np.unique(np.concatenate(self.map(some)))
        return found[:: len(found) // _MAX_CUTS + 1]

    def _weight_above(self, cuts: Array) -> Array:
        """Return the total weight of the losses above each of the sorted ``cuts``."""

        def histogram(losses: Array, weights: Array) -> Array:
            return np.bincount(np.searchsorted(cuts, losses), weights, len(cuts) + 1)

        return np.cumsum(np.sum(self.map(histogram), axis=0)[:0:-1])[::-1]
