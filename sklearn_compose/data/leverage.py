"""Estimates of each row's share in determining a linear fit."""

import numpy as np
from scipy import linalg

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.sampling import Sampler
from sklearn_compose.data.table import RowVector, Table

_SKETCH_COLUMNS = 8


def leverages(table: Table, sample_size: int, rng: np.random.Generator) -> RowVector:
    """Estimate the leverages, which sum to the design's rank, in one pass.

    A row that alone fixes a direction, such as the one row of a rare dummy, has 1.
    """
    squared_norms, width = table.passes.squared_norms, table.width
    weights, _ = table.derive(lambda block: (block.weights, None))
    sketch = _inverse_sketch(table, weights, sample_size, rng)
    # A pilot misjudges the directions that it holds by few rows or by none. Rows in
    # them have a squared norm near the pilot's size or above; others, near the width.
    doubtful = sample_size / 4 + 3 * width

    def measure(block: Block) -> tuple[Array, tuple[int, float]]:
        norms = squared_norms(block, sketch)
        return norms, (np.count_nonzero(norms > doubtful), norms.max())

    norms, summaries = table.derive(measure)
    n_doubtful, largest = np.sum(summaries, axis=0)[0], np.max(summaries, axis=0)[1]
    if np.isnan(largest):
        raise FloatingPointError("The table is not finite.")

    if largest > 4 * sample_size:
        importance, _ = table.derive(
            lambda block, piece: (block.weights + (piece > doubtful) / n_doubtful, None), norms
        )
        better = _inverse_sketch(table, importance, 2 * sample_size, rng)

        def remeasure(block: Block, piece: Array) -> tuple[Array, None]:
            positions, piece = np.flatnonzero(piece > doubtful), piece.copy()
            piece[positions] = squared_norms(block.take(positions), better)
            return piece, None

        norms, _ = table.derive(remeasure, norms)

    def leverage(block: Block, piece: Array) -> tuple[np.ndarray, None]:
        # A sketch can miss a row by chance; the floor bounds its weight in a batch.
        return np.fmin(block.weights * (piece + 0.05 * width), 1).astype(np.float32), None

    return table.derive(leverage, norms)[0]


def _inverse_sketch(
    table: Table, importance: RowVector, sample_size: int, rng: np.random.Generator
) -> Array:
    """Return a random ``S`` whose ``S.T @ S`` estimates the inverse of the Gram matrix."""
    sampler = Sampler(table, lambda _, piece: piece, importance)
    ((pilot, _),) = sampler.draw(sample_size, 1, importance, rng)
    gram = pilot.gram(pilot.map(lambda block: block.weights))[0]
    if not np.isfinite(gram).all():
        raise FloatingPointError("The table is not finite.")
    # The centre's share keeps a constant column of a sparse table, which is centred only
    # after multiplying, from drowning the others in its rounding errors.
    centre = np.append(table.centre, 1.0)[: table.width]
    gram[np.diag_indices_from(gram)] += 1e-10 * gram.diagonal() + 1e-18 * centre**2 + 1e-100
    factor = linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
    signs = rng.choice([-1.0, 1.0], size=(table.width, _SKETCH_COLUMNS))
    sketch = linalg.solve_triangular(factor, signs, lower=True, trans="T", check_finite=False)
    return sketch.T / np.sqrt(_SKETCH_COLUMNS)
