"""Approximate leverage scores, by which rows are sampled.

The leverage of row ``a_i`` with weight ``w_i`` is ``w_i * a_i @ inv(G) @ a_i``, where
``G = sum(w_i * outer(a_i, a_i))``. Here ``G`` comes from a pilot sample, and ``inv(G)`` is
replaced by ``S.T @ S`` for a random sketch ``S`` of shape (`_SKETCH_SIZE`, width). All
leverages then cost one pass: ``w_i * norm(S @ a_i)**2``.
"""

import numpy as np
from scipy import linalg

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.sampling import Sampler
from sklearn_compose.data.sweep import squared_norms
from sklearn_compose.data.table import RowVector, Table

_SKETCH_SIZE = 8  # random directions; sampling needs leverages only to a small factor
_EVEN = 7.0  # the sketch's own noise makes some Gaussian rows look 5 times the mean
_FLOOR = 0.05  # of the mean: a sketch can miss a row, and this bounds its weight in a batch
_OUTLIER = 10.0  # deviations along a direction; a billion Gaussian rows stay within 7


class LeverageEstimator:
    """Estimates leverages from a random sketch of a pilot sample's inverse Gram matrix.

    They sum to the design's rank. A row that alone fixes a direction, such as the one
    row of a rare dummy, has 1.
    """

    def __init__(self, table: Table, sample_size: int, rng: np.random.Generator) -> None:
        self._table, self._size, self._rng = table, sample_size, rng
        self.weights = table.vector(lambda block: block.weights)
        by_weight = Sampler(table, lambda block: block.weights)
        self._sketch, full_rank = self._inverse_sketch(by_weight, sample_size)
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

    def measure(self) -> RowVector:
        """Estimate every row's leverage, in one pass."""
        table, width = self._table, self._table.width
        sketch = self._sketch
        # A pilot misjudges the directions that it holds by few rows or by none. Rows in
        # them have a squared norm near the pilot's size or above; others, near the width.
        doubtful = self._size / 4 + 3 * width

        def measure(block: Block) -> tuple[Array, tuple[int, float]]:
            norms = squared_norms(block, sketch) * (block.weights > 0)
            return norms, (int(np.sum(norms > doubtful)), norms.max())

        norms, summaries = table.derive(measure)
        n_doubtful, largest = np.sum(summaries, axis=0)[0], np.max(summaries, axis=0)[1]
        if np.isnan(largest):
            raise FloatingPointError("The table is not finite.")

        if largest > 4 * self._size:  # draw a second pilot, half of it from the doubtful rows
            sampler = Sampler(table, lambda b, n: b.weights + (n > doubtful) / n_doubtful, norms)
            better, _ = self._inverse_sketch(sampler, 2 * self._size)

            def remeasure(block: Block, piece: Array) -> Array:
                positions, piece = np.flatnonzero(piece > doubtful), piece.copy()
                piece[positions] = squared_norms(block.take(positions), better)
                return piece

            norms = table.vector(remeasure, norms)

        def leverage(block: Block, piece: Array) -> Array:
            return np.fmin(block.weights * (piece + _FLOOR * width), 1).astype(np.float32)

        return table.vector(leverage, norms)

    def _draw(self, sampler: Sampler, size: int) -> Table:
        return sampler.draw(size, 1, self.weights, self._rng)[0].table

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
        factor = linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
        signs = self._rng.choice([-1.0, 1.0], size=(pilot.width, _SKETCH_SIZE))
        sketch = linalg.solve_triangular(factor, signs, lower=True, trans="T", check_finite=False)
        full_rank = bool(np.all(factor.diagonal() ** 2 > 1e3 * jitter))
        return sketch.T / np.sqrt(_SKETCH_SIZE), full_rank
