"""The location and scale of the columns."""

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import Table

_LONG_TARGET = 2**20  # rows; a shorter target costs nothing to copy


def column_centres(table: Table) -> Array:
    """Return a central value for each column of an uncentred table.

    Any centre leaves the fit unchanged, so a few rows will do. That of a constant column
    is the constant exactly: a scale-free solver would fit the rounding errors otherwise.
    """

    def summarise(block: Block) -> tuple[Array, float, Array]:
        some = _some_rows(block, stride)
        ((_, heaviest),) = some.take(np.array([some.weights.argmax()])).tiles()
        return some.transposed_dot(some.weights), some.weights.sum(), heaviest[0]

    stride = _stride(table)
    sums, weights, rows = zip(*table.map(summarise), strict=True)
    means, row = np.sum(sums, axis=0) / sum(weights), rows[np.argmax(weights)]
    return np.where(np.abs(means - row) < 1e-11 * np.abs(row), row, means)[: len(table.centre)]


def target_centre(table: Table) -> float:
    """Return what to take from the targets to save their digits, or 0 if not worth a copy."""

    def summarise(block: Block) -> tuple[Array, Array]:
        some = _some_rows(block, stride)
        return some.targets, some.weights

    stride = _stride(table)
    targets, weights = map(np.concatenate, zip(*table.map(summarise), strict=True))
    anchor = targets[weights.argmax()]  # makes the mean of a constant target exact
    centre = anchor + np.average(targets - anchor, weights=weights)
    harmless = table.n_rows > _LONG_TARGET and abs(centre) < 100 * targets.std()
    return 0.0 if harmless else float(centre)


def column_sizes(table: Table) -> Array:
    """Return the rough size of each column of the design."""

    def squares(block: Block) -> Array:
        some = _some_rows(block, stride)
        return np.append(some.gram_diagonal(some.weights), some.weights.sum())

    stride = _stride(table)
    total = table.total(squares)
    return np.sqrt(total[:-1] / total[-1])


def dummy_columns(table: Table) -> Indices:
    """Return the columns that seem to hold only 0 and 1."""

    def strays(block: Block) -> Array:
        stored = _some_rows(block, stride).stored()
        return np.ravel(abs(stored * stored - stored).sum(axis=0))

    stride = _stride(table)
    return np.flatnonzero(table.total(strays) == 0)


def _stride(table: Table) -> int:
    return max(table.n_rows // 512, 1)


def _some_rows(block: Block, stride: int) -> Block:
    """Return the heaviest row, so that some weight is never zero, and an even selection."""
    if stride == 1:
        return block
    return block.take(np.r_[block.weights.argmax(), np.arange(0, len(block), stride)])
