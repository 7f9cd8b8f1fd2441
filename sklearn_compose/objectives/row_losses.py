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
    """Losses in pieces, with weights that sum to 1 over all of them."""

    #: Returns ``task(losses, weights)`` for each piece.
    map: Callable[[Callable[[Array, Array], Any]], list[Any]]
    #: Whether the pieces are in this process.
    local: bool = True
    _edges: dict[float, float] = field(default_factory=dict)

    @classmethod
    def of(cls, losses: Array, weights: Array) -> Self:
        return cls(lambda task: [task(losses, weights)])

    @classmethod
    def of_groups(cls, totals: Array) -> Self:
        """Take groups for rows, given their totals under weights that count each equally."""
        return cls.of(len(totals) * totals, np.full(len(totals), 1 / len(totals)))

    @classmethod
    def on(cls, table: Table, losses: RowVector) -> Self:
        """Weigh a row vector by its table's weights."""

        def apply(task: Callable[[Array, Array], Any]) -> list[Any]:
            return table.map(lambda block, piece: task(piece, block.weights), losses)

        pieces = cls(apply, table.local)
        return pieces if table.local or table.n_rows > _FEW_ROWS else cls.of(*pieces._joined())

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
        """Return the mean of the worst ``fraction`` of the weight."""
        edge = self.tail_edge(fraction)
        return float(edge + self.average(lambda losses: np.maximum(losses - edge, 0)) / fraction)

    def tail_edge(self, fraction: float) -> float:
        """Return a loss at which the worst ``fraction`` of the weight begins."""
        if fraction not in self._edges:
            self._edges[fraction] = self._find_edge(fraction)
        return self._edges[fraction]

    def _find_edge(self, fraction: float) -> float:
        if not self.local:
            return self._narrowed_edge(fraction)
        losses, weights = self._joined()
        if weights.min() == weights.max():
            rank = max(len(losses) - 1 - int(fraction * len(losses)), 0)
            return np.partition(losses, rank)[rank]
        if len(losses) > _FEW_ROWS:  # a sort would cost more
            return self._narrowed_edge(fraction)
        order = np.argsort(-losses)
        rank = int(np.searchsorted(np.cumsum(weights[order]), fraction))
        return losses[order[min(rank, len(losses) - 1)]]

    def _joined(self) -> tuple[Array, Array]:
        losses, weights = zip(*self.map(lambda *piece: piece), strict=True)
        return np.concatenate(losses), np.concatenate(weights)

    def _narrowed_edge(self, fraction: float) -> float:
        """Narrow a bracket by histograms, until no loss lies inside it."""
        low, high = -np.inf, self.largest
        while (cuts := self._some_between(low, high)).size:
            heavy = np.count_nonzero(self._weight_above(cuts) > fraction)
            low, high = np.r_[low, cuts, high][heavy : heavy + 2]
        return high

    def _some_between(self, low: float, high: float) -> Array:
        def some(losses: Array, weights: Array) -> Array:
            inside = losses[(low < losses) & (losses < high)]
            return inside[:: len(inside) // _CUTS + 1].copy()

        found = np.unique(np.concatenate(self.map(some)))
        return found[:: len(found) // _MAX_CUTS + 1]

    def _weight_above(self, cuts: Array) -> Array:
        def histogram(losses: Array, weights: Array) -> Array:
            return np.bincount(np.searchsorted(cuts, losses), weights, len(cuts) + 1)

        return np.cumsum(np.sum(self.map(histogram), axis=0)[:0:-1])[::-1]
