"""Importance sampling of rows, and the approximate leverage scores by which they are drawn.

The leverage of row ``a_i`` with weight ``w_i`` is ``w_i * a_i @ inv(G) @ a_i``, where
``G = sum(w_i * outer(a_i, a_i))``. Here ``G`` comes from a pilot sample, and ``inv(G)`` is
replaced by ``S.T @ S`` for a random sketch ``S`` of shape (`_SKETCH_SIZE`, width). All
leverages then cost one pass: ``w_i * norm(S @ a_i)**2``.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sklearn_compose import _costs as costs
from sklearn_compose._cholesky import forced_cholesky
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.sweep import squared_norms
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.data.threads import Threads

_SKETCH_SIZE = 8  # random directions; sampling needs leverages only to a small factor
_EVEN = 7.0  # the sketch's own noise makes some Gaussian rows look 5 times the mean
_FLOOR = 0.05  # of the mean: a sketch can miss a row, and this bounds its weight in a batch
_OUTLIER = 10.0  # deviations along a direction; a billion Gaussian rows stay within 7


class Batch(NamedTuple):
    """Sampled rows, weighted so that their sums estimate the table's without bias."""

    table: Table
    #: The values of the row vector that was carried along.
    carried: RowVector
    #: The rows' weights in the table, with zero for a row's second and later draws.
    own_weights: RowVector

    def copied(self) -> "Batch":
        """Return the batch with a copy of its rows, to be read many times."""
        if isinstance(self.table.blocks[0].rows, slice):  # `Table.gather` has copied them
            return self
        return self._replace(table=self.table.of(Block.join(self.table.blocks).compact()))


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

    def draw(self, size: int, count: int, carry: RowVector) -> list[Batch]:
        """Return ``count`` batches of ``size`` rows, all from one visit to the table.

        A row drawn with probability ``p`` has its weight divided by ``size * p``. Each batch
        also gets its rows' entries of the row vector ``carry``.
        """
        rng = self._table.rng
        edges = self._edges
        n_draws = size * count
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

        # These tasks are so short that threads would only wait for each other.
        serial = replace(self._table, threads=Threads())
        drawn, carried = serial.select(pick, self._cumulative, local_points, carry)
        # Each batch gets one of every `count` neighbouring draws, so each is stratified too.
        runs = np.arange(size) * count
        turns = rng.integers(count, size=size)
        order = (runs + (turns + np.arange(count)[:, None]) % count).ravel()
        drawn = self._table.gather(drawn.take(order))
        carried = carried[..., order]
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


class LeverageEstimator:
    """Estimates leverages from a random sketch of a pilot sample's inverse Gram matrix.

    They sum to the design's rank. A row that alone fixes a direction, such as the one
    row of a rare dummy, has 1.
    """

    def __init__(self, table: Table) -> None:
        self._table = replace(table)  # the table keeps this object, and a cycle would keep both
        self._size = costs.hessian_sample_size(table.n_rows, table.width) // 2
        self.weights = table.weights
        by_weight = Sampler(table, lambda block: block.weights)
        self._sketch, full_rank = self._inverse_sketch(by_weight, self._size)
        #: Whether the pilot saw every direction, and no row stands out.
        self.look_even = full_rank and self._is_even(by_weight) and not self._has_outlier()

    def _is_even(self, sampler: Sampler) -> bool:
        sketch = self._sketch
        norms = self._draw(sampler, self._size).map(lambda b: squared_norms(b, sketch))
        return bool(max(map(np.max, norms)) < _EVEN * np.mean(np.concatenate(norms)))

    def _has_outlier(self) -> bool:
        """Look at every row along one random direction, since a sample misses a lone outlier."""
        direction = self._sketch[0] / np.sqrt(self._table.width / _SKETCH_SIZE)
        largest = self._table.map(lambda block: np.abs(block.dot(direction)).max())
        return not np.max(largest) < _OUTLIER

    @cached_property
    def measured(self) -> RowVector:
        """An estimate of every row's leverage, in one pass."""
        table = self._table
        width = self._table.width
        sketch = self._sketch
        # A pilot misjudges the directions that it holds by few rows or by none. Rows in
        # them have a squared norm near the pilot's size or above; others, near the width.
        doubtful = self._size / 4 + 3 * width

        def measure(block: Block) -> tuple[Array, tuple[int, float]]:
            norms = squared_norms(block, sketch) * (block.weights > 0)
            return norms, (int(np.sum(norms > doubtful)), norms.max())

        norms, summaries = table.derive(measure)
        n_doubtful = np.sum(summaries, axis=0)[0]
        largest = np.max(summaries, axis=0)[1]
        if np.isnan(largest):
            raise FloatingPointError("The table is not finite.")

        if largest > 4 * self._size:  # draw a second pilot, half of it from the doubtful rows
            sampler = Sampler(table, lambda b, n: b.weights + (n > doubtful) / n_doubtful, norms)
            better, _ = self._inverse_sketch(sampler, 2 * self._size)

            def remeasure(block: Block, piece: Array) -> Array:
                positions = np.flatnonzero(piece > doubtful)
                piece = piece.copy()
                piece[positions] = squared_norms(block.take(positions), better)
                return piece

            norms = table.vector(remeasure, norms)

        def leverage(block: Block, piece: Array) -> Array:
            return np.fmin(block.weights * (piece + _FLOOR * width), 1).astype(np.float32)

        return table.vector(leverage, norms)

    def _draw(self, sampler: Sampler, size: int) -> Table:
        return sampler.draw(size, 1, self.weights)[0].table

    def _inverse_sketch(self, sampler: Sampler, size: int) -> tuple[Array, bool]:
        """Return ``S`` with ``S.T @ S`` near the inverse Gram, and whether there is one."""
        pilot = self._draw(sampler, size)
        gram = pilot.gram(pilot.map(lambda block: block.weights))[0]
        if not np.isfinite(gram).all():
            raise FloatingPointError("The table is not finite.")
        # The centre's share keeps a constant column of a sparse table, which is centred
        # only after multiplying, from drowning the others in its rounding errors.
        centre = np.append(pilot.centre, 1.0)[: pilot.width]
        jitter = 1e-10 * gram.diagonal() + 1e-18 * centre**2 + 1e-100
        gram[np.diag_indices_from(gram)] += jitter
        factor = forced_cholesky(gram)
        signs = self._table.rng.choice([-1.0, 1.0], size=(pilot.width, _SKETCH_SIZE))
        sketch = linalg.solve_triangular(factor, signs, lower=True, trans="T", check_finite=False)
        full_rank = bool(np.all(factor.diagonal() ** 2 > 1e3 * jitter))
        return sketch.T / np.sqrt(_SKETCH_SIZE), full_rank


def leverages(table: Table, thorough: bool = False) -> RowVector:
    """Return each row's leverage, up to a common factor.

    Unless ``thorough``, the weights stand in for them if a sample shows them to be even, which
    saves a pass. They always do where a Gram matrix would cost too much.
    """
    if table.width > costs.STRUCTURED_WIDTH and (table.is_half_full or not table.has_gram):
        return table.weights
    estimator = table.statistic(LeverageEstimator)
    if estimator.look_even and not thorough:
        return estimator.weights
    return estimator.measured


def pilot_sample(table: Table) -> Table:
    """Return a copy of enough rows to stand in for the table in a rough fit."""
    size = costs.hessian_sample_size(table.n_rows, table.n_unknowns)
    sampler = Sampler(table, lambda _, leverage: leverage, leverages(table))
    (batch,) = sampler.draw(size, 1, leverages(table))
    # Too small to be worth compiling a kernel for the pilot's own formula.
    return batch.copied().table.with_plain_sweeps()
