"""The location and scale of the columns, estimated from a few hundred evenly spaced rows.

Each mean is checked against a median of means: the rows are split into `_PARTS` parts, and the
median of the parts' means is not moved by one or two outliers, however large.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import Table

_SAMPLED_ROWS = 512  # at least; any centre gives the same fit, and a rough scale is enough
_PARTS = 5  # the median of so many withstands two outliers
_GROSS = 1e3  # a mean so many spreads from the median of means is due to an outlier
_ROUNDING = 1e-11  # a mean that is relatively this close to one row's value is of a constant
_LONG_TARGET = 2**20  # rows; a shorter target costs nothing to copy
_HARMLESS_OFFSET = 100  # standard deviations; a target's mean below this costs two digits at most


def column_centres(table: Table) -> Array:
    """Return a central value for each column of an uncentred table: as a rule, a sample's mean.

    Any centre leaves the fit unchanged, so a few rows will do. That of a constant column
    is the constant exactly: a scale-free solver would fit the rounding errors otherwise.
    A mean that an outlier has moved would cancel the other rows' digits, so a median replaces it.
    """
    used, some = _used_columns(table)
    top = int(some.weights.argmax())
    ((_, (heaviest,)),) = some.take(slice(top, top + 1)).tiles()
    means, of_parts = _means(some, some.transposed_dot)
    median = _median(of_parts)
    spread = _median(np.abs(of_parts - median))
    means = np.where((np.abs(means - median) > _GROSS * spread) & (spread > 0), median, means)
    is_constant = np.abs(means - heaviest) < _ROUNDING * np.abs(heaviest)
    centres = np.zeros(table.width)
    centres[used] = np.where(is_constant, heaviest, means)
    return centres[: len(table.centre)]


def target_centre(table: Table) -> float:
    """Return the targets' mean, to be subtracted for accuracy, or 0 if not worth a copy."""
    some = table.statistic(some_rows)
    targets = some.targets
    weights = some.weights
    anchor = targets[weights.argmax()]  # makes the mean of a constant target exact
    centre = anchor + ((targets - anchor) * weights).sum() / weights.sum()
    harmless = table.n_rows > _LONG_TARGET and abs(centre) < _HARMLESS_OFFSET * targets.std()
    return 0.0 if harmless else float(centre)


def score_size(table: Table, x: Array) -> np.float64:
    """Return ``abs(x) @ rms(columns)``, to which a score's rounding error is proportional."""
    return (np.abs(table.unflatten(x)) @ table.statistic(column_sizes)).max()


def column_sizes(table: Table) -> Array:
    """Return the root mean square of each column of the design, outliers aside."""
    used, some = _used_columns(table)
    means, of_parts = _means(some, some.gram_diagonal)
    median = _median(of_parts)
    squares = np.zeros(table.width)
    squares[used] = np.where((means > _GROSS**2 * median) & (median > 0), median, means)
    return np.sqrt(squares)


def target_size(table: Table) -> float:
    """Return the mean absolute target."""
    return float(np.abs(table.statistic(some_rows).targets).mean())


def dummy_columns(table: Table) -> Indices:
    """Return the columns that seem to hold only 0 and 1."""
    stored = table.statistic(some_rows).stored()
    return np.flatnonzero(np.ravel(abs(stored * stored - stored).sum(axis=0)) == 0)


def _used_columns(table: Table) -> tuple[Indices | slice, Block]:
    """Return `some_rows` without the columns that they lack, and the positions of the others."""
    some = table.statistic(some_rows)
    if not sparse.issparse(some.matrix):
        return slice(None), some
    used = np.union1d(some.stored().indices, [table.width - 1])
    return used, some.keep_columns(used)


def _means(some: Block, weighted_sums: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the mean of all rows, and that of each part that has any."""
    n_parts = min(_PARTS, len(some))
    weights = some.weights * (np.arange(len(some)) % n_parts == np.arange(n_parts)[:, None])
    sums = weighted_sums(weights)
    return sums.sum(axis=0) / weights.sum(), sums / weights.sum(axis=1, keepdims=True)


def _median(values: Array) -> Array:
    return np.sort(values, axis=0)[len(values) // 2]


def some_rows(table: Table) -> Block:
    """Return an even selection of the rows, and the heaviest of each block."""
    stride = max(table.n_rows // _SAMPLED_ROWS, 1)
    if stride == 1 and table.local and len(table.blocks) == 1:
        return table.blocks[0]

    def pick(block: Block) -> tuple[Block, Array]:
        positions = np.union1d(np.arange(0, len(block), stride), block.weights.argmax())
        return block.take(positions), np.empty(0)

    return table.select(pick)[0].compact()
