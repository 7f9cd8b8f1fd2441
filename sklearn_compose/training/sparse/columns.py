"""What steps on single rows need to know of a sparse table, whatever the fit.

A column that most rows have is *dense*, and so is the intercept. A step updates all the dense
columns, and only its row's sparse ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.block import Block
from sklearn_compose.data.statistics import some_rows
from sklearn_compose.data.table import Table

#: The most curvature that a sparse column keeps, over ``n_rows * ridge``. With much less, one-hot
#: tables crawl along the directions that only the ridge determines.
_LARGEST_COLUMN = 0.05
#: The share of all columns' caps that ``L`` may reach. Beyond it, text took 47 to 79 epochs, and
#: three to five times as long as by Newton's method.
_MOST_OF_CAPS = 0.5


class Columns(NamedTuple):
    """The split into dense and sparse columns, and the sizes of the sparse ones."""

    #: All rows, as one block.
    rows: Block
    #: The positions of the dense columns in the design, and a copy of those columns.
    dense: Indices
    dense_rows: Array
    #: Marks the other columns of X with 1.
    is_sparse: Array
    #: Each sparse column's mean square.
    squares: Array

    def scales(self, curvature: float, ridge: float) -> Array:
        """Return factors that keep any column from dominating ``L``. A dense one's is zero.

        ``curvature`` is the rows' mean.
        """
        largest = _LARGEST_COLUMN * len(self.rows) * ridge / curvature
        return self.is_sparse * np.sqrt(largest / np.maximum(self.squares, largest))

    def condition(self, curvature: float, ridge: float) -> float:
        """Return about ``L / (n_rows * ridge)``, once the columns are scaled.

        Scaling caps each column's part of it, however small the ridge. So a sum near all
        the caps says nothing, and counts as infinite.
        """
        lipschitz = curvature * self.squares @ self.scales(curvature, ridge) ** 2
        condition = float(lipschitz / (len(self.rows) * ridge))
        caps = _LARGEST_COLUMN * self.is_sparse.sum()
        return condition if condition <= _MOST_OF_CAPS * caps else np.inf


class RowSizes(NamedTuple):
    """``|a - c|**2`` and ``a @ c``, for each row's scaled sparse part ``a``, and the centre."""

    norms: Array
    overlaps: Array


def summarise_columns(table: Table) -> Columns:
    """Return the summary of a table in memory. Ask for it through `Table.statistic`."""
    some = table.statistic(some_rows).stored()
    is_dense = np.bincount(some.indices, minlength=some.shape[1]) > some.shape[0] / 2
    dense = np.flatnonzero(np.append(is_dense, table.intercept))
    is_sparse = 1.0 - is_dense

    def summarise(block: Block) -> tuple[Block, Array, Array]:
        dense_rows = np.ones((len(block), len(dense)))
        if is_dense.any():
            ((_, dense_rows),) = block.keep_columns(dense).tiles(min_rows=len(block))
        return block.take(np.arange(len(block))), dense_rows, block.weights @ _squared(block)

    blocks, dense_rows, squares = zip(*table.map(summarise), strict=True)
    squares = sum(squares) * is_sparse
    return Columns(Block.join(blocks), dense, np.vstack(dense_rows), is_sparse, squares)


def row_sizes(table: Table, scales: Array) -> RowSizes:
    """Return the rows' sizes, once the columns are multiplied by ``scales``."""
    if np.array_equal(scales, table.statistic(summarise_columns).is_sparse):
        return table.statistic(_unscaled_sizes)
    return _measure(table, scales)


def _unscaled_sizes(table: Table) -> RowSizes:
    return _measure(table, table.statistic(summarise_columns).is_sparse)


def _measure(table: Table, scales: Array) -> RowSizes:
    squares = scales**2
    centre = squares * table.centre
    norms = np.concatenate(table.map(lambda block: _squared(block) @ squares))
    overlaps = np.concatenate(table.map(lambda block: block.stored() @ centre))
    return RowSizes(np.abs(norms - 2 * overlaps + centre @ table.centre), overlaps)


def _squared(block: Block) -> sparse.csr_array:
    stored = block.stored()
    stored.data = np.square(stored.data, dtype=float)
    return stored
