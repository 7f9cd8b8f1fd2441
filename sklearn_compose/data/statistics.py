"""The location and scale of the columns, estimated from a few hundred evenly spaced rows.

Each mean is checked against a median of means: the rows are split into `_PARTS` parts, and the
median of the parts' means is not moved by one or two outliers, however large.
"""

import numpy as np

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

    def summarise(block: Block) -> tuple[Array, Array, Array]:
        some = _some_rows(block, stride)
        top = int(some.weights.argmax())
        ((_, heaviest),) = some.take(slice(top, top + 1)).tiles()
        weights = _part_weights(some.weights)
        return some.transposed_dot(weights), weights.sum(axis=1), heaviest[0]

    stride = _stride(table)
    sums, weights, rows = map(np.array, zip(*table.map(summarise), strict=True))
    row = rows[weights.sum(axis=1).argmax()]
    means, of_parts = _means(sums.sum(axis=0), weights.sum(axis=0))
    median = _median(of_parts)
    spread = _median(np.abs(of_parts - median))
    means = np.where((np.abs(means - median) > _GROSS * spread) & (spread > 0), median, means)
    return np.where(np.abs(means - row) < _ROUNDING * np.abs(row), row, means)[: len(table.centre)]


def target_centre(table: Table) -> float:
    """Return the targets' mean, to be subtracted for accuracy, or 0 if not worth a copy."""

    def summarise(block: Block) -> tuple[Array, Array]:
        some = _some_rows(block, stride)
        return some.targets, some.weights

    stride = _stride(table)
    targets, weights = map(np.concatenate, zip(*table.map(summarise), strict=True))
    anchor = targets[weights.argmax()]  # makes the mean of a constant target exact
    centre = anchor + ((targets - anchor) * weights).sum() / weights.sum()
    harmless = table.n_rows > _LONG_TARGET and abs(centre) < _HARMLESS_OFFSET * targets.std()
    return 0.0 if harmless else float(centre)


def score_size(table: Table, x: Array) -> np.float64:
    """Return ``abs(x) @ rms(columns)``, to which a score's rounding error is proportional."""
    return (np.abs(table.unflatten(x)) @ table.statistic(column_sizes)).max()


def column_sizes(table: Table) -> Array:
    """Return the root mean square of each column of the design, outliers aside."""

    def squares(block: Block) -> Array:
        some = _some_rows(block, stride)
        weights = _part_weights(some.weights)
        return np.column_stack([some.gram_diagonal(weights), weights.sum(axis=1)])

    stride = _stride(table)
    total = table.total(squares)
    means, of_parts = _means(total[:, :-1], total[:, -1])
    median = _median(of_parts)
    return np.sqrt(np.where((means > _GROSS**2 * median) & (median > 0), median, means))


def target_size(table: Table) -> float:
    """Return the mean absolute target."""
    stride = _stride(table)
    some = table.map(lambda block: block.targets[::stride])
    return float(np.abs(np.concatenate(some)).mean())


def dummy_columns(table: Table) -> Indices:
    """Return the columns that seem to hold only 0 and 1."""

    def non_binary(block: Block) -> Array:
        stored = _some_rows(block, stride).stored()
        return np.ravel(abs(stored * stored - stored).sum(axis=0))

    stride = _stride(table)
    return np.flatnonzero(table.total(non_binary) == 0)


def _part_weights(weights: Array) -> Array:
    """Return the rows' weights in each part, of shape (part, row)."""
    return weights * (np.arange(len(weights)) % _PARTS == np.arange(_PARTS)[:, None])


def _means(sums: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean of all rows, and that of each part that has any."""
    present = weights > 0
    return sums.sum(axis=0) / weights.sum(), sums[present] / weights[present, None]


def _median(values: Array) -> Array:
    return np.sort(values, axis=0)[len(values) // 2]


def _stride(table: Table) -> int:
    return max(table.n_rows // _SAMPLED_ROWS, 1)


def _some_rows(block: Block, stride: int) -> Block:
    """Return an even selection of the rows, and the heaviest."""
    if stride == 1:
        return block
    return block.take(np.union1d(np.arange(0, len(block), stride), block.weights.argmax()))
