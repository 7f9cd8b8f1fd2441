"""The location and scale of the columns."""

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import Table


def column_means(table: Table) -> Array:
    """Return the weighted means of an uncentred table. NaN and infinity show in them.

    The mean of a constant column is that constant exactly, so that centring leaves zeros
    and not rounding errors, which a scale-free solver would fit.
    """

    def summarise(block: Block) -> tuple[Array, float, Array]:
        heaviest = block.weights.argmax(keepdims=True)
        ((_, row),) = block.take(heaviest).tiles()
        return block.transposed_dot(block.weights), block.weights[heaviest[0]], row[0]

    with np.errstate(invalid="ignore", over="ignore"):
        sums, weights, rows = zip(*table.map(summarise), strict=True)
        means, row = np.sum(sums, axis=0), rows[np.argmax(weights)]
        return np.where(np.abs(means - row) < 1e-11 * np.abs(row), row, means)[: len(table.centre)]


def column_sizes(table: Table) -> Array:
    """Return the rough size of each column of the design, from a few rows."""
    stride = max(table.n_rows // 256, 1)

    def squares(block: Block) -> Array:
        some = block.take(np.arange(0, len(block), stride))
        return np.append(some.gram_diagonal(some.weights), some.weights.sum())

    total = table.total(squares)
    return np.sqrt(total[:-1] / total[-1]) if total[-1] > 0 else total[:-1]
