"""Importance sampling of rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import RowVector, Table


class Batch(NamedTuple):
    """Sampled rows, weighted so that their sums estimate the table's without bias."""

    table: Table
    #: The values of the row vector that was carried along.
    carried: RowVector
    #: The rows' weights in the table, with zero for a row's second and later draws.
    own_weights: RowVector


class Sampler:
    """Draws rows in proportion to ``importance(block, *pieces)``.

    Draws are stratified along the rows, which lowers their variance, makes sure of every
    important row, and reads memory in order.
    """

    def __init__(self, table: Table, importance: Callable[..., Array], *vectors: RowVector) -> None:
        def accumulate(block: Block, *pieces: Array) -> tuple[Array, float]:
            cumulative = np.cumsum(importance(block, *pieces), dtype=float)
            return cumulative, cumulative[-1]

        self._table = table
        self._cumulative, masses = table.derive(accumulate, *vectors)
        self._edges = np.cumsum([0.0, *masses])

    def draw(
        self, size: int, count: int, carry: RowVector, rng: np.random.Generator
    ) -> list[Batch]:
        """Return ``count`` batches of ``size`` rows, all from one visit to the table.

        A row drawn with probability ``p`` has its weight divided by ``size * p``. Each batch
        also gets its rows' entries of the row vector ``carry``.
        """
        edges, n_draws = self._edges, size * count
        mass = edges[-1] / size
        points = (np.arange(n_draws) + rng.random(n_draws)) * (edges[-1] / n_draws)
        points = np.minimum(points, np.nextafter(edges[-1], 0))
        pieces = np.split(points, np.searchsorted(points, edges[1:-1]))
        local_points = [piece - edge for piece, edge in zip(pieces, edges, strict=False)]

        def pick(block: Block, cumulative: Array, at: Array, values: Array) -> tuple[Block, Array]:
            at = np.minimum(at, np.nextafter(cumulative[-1], 0))
            positions = np.searchsorted(cumulative, at, side="right")
            share = cumulative[positions] - np.where(positions > 0, cumulative[positions - 1], 0)
            rows = block.take(positions)
            is_first_draw = np.diff(positions, prepend=-1) > 0
            carried = np.vstack([values[..., positions], rows.weights * is_first_draw])
            return replace(rows, weights=rows.weights * (mass / share)), carried

        drawn, carried = self._table.select(pick, self._cumulative, local_points, carry)
        # Each batch gets one of every `count` neighbouring draws, so each is stratified too.
        runs, turns = np.arange(size) * count, rng.integers(count, size=size)
        order = (runs + (turns + np.arange(count)[:, None]) % count).ravel()
        drawn, carried = self._table.gather(drawn.take(order)), carried[..., order]
        carried, own_weights = carried[:-1], carried[-1]
        if len(carried) == 1:  # one score, which has no axis of its own
            carried = carried[0]
        batches = []
        for start in range(0, n_draws, size):
            own = slice(start, start + size)
            table = self._table.of(drawn.take(own))
            batches.append(
                Batch(table, table.split(carried[..., own]), table.split(own_weights[own]))
            )
        return batches
