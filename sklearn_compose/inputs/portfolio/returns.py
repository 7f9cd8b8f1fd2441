"""Tables of returns."""

from typing import Any

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array, Mask, Matrix
from sklearn_compose._warnings import warn
from sklearn_compose.data.block import Block
from sklearn_compose.data.chunks import in_chunks
from sklearn_compose.data.table import Table
from sklearn_compose.inputs.dask_collections import is_lazy
from sklearn_compose.inputs.features import abridged, as_matrix, as_table

_INSPECTED_ROWS = 256  # are enough to tell prices from returns


def table_in_memory(returns: Any) -> Any:
    """Return whatever ``fit`` takes as a table with its labels, whose rows can be selected."""
    return as_table(returns.compute() if is_lazy(returns) else returns)


def dense_returns(table: Any) -> Array:
    """Return a table in memory as a dense array of floats."""
    return _dense(as_matrix(table))


def _dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def mean_returns(matrix: Matrix, weights: Any) -> Array:
    """Return ``weights @ matrix``, each asset's mean return for weights that sum to 1."""
    parts = in_chunks(matrix).map(lambda piece, own: np.ascontiguousarray(own) @ piece, weights)
    return np.sum(parts, axis=0)


def zero_for_missing(matrix: Matrix) -> Matrix:
    """Return the matrix with 0 in place of NaN. It is copied only if it has any."""

    def fill(piece: Matrix) -> Matrix:
        missing = np.isnan(dense := _dense(piece))
        return np.where(missing, 0, dense) if missing.any() else piece

    return in_chunks(matrix).apply(fill)


def without_gaps(matrix: Matrix, weights: Any) -> tuple[Matrix, Array, Mask]:
    """Give no weight to dates with no return, and mark the assets that miss any other date."""

    def find(piece: Matrix, weights: Array) -> tuple[Array, Mask]:
        missing = np.isnan(_dense(piece))
        weights = weights * ~missing.all(axis=1)
        return weights, np.asarray(missing[weights > 0].any(axis=0))

    weight_parts, gaps = zip(*in_chunks(matrix).map(find, weights), strict=True)
    kept, excluded = np.concatenate(weight_parts), np.any(gaps, axis=0)
    if excluded.all() or not kept.any():
        raise ValueError(
            'Every asset of X has a missing return, so missing="exclude" leaves none. '
            "Fill short gaps, or use fewer dates."
        )
    return zero_for_missing(matrix), kept / kept.sum(), excluded


def warn_unless_returns(table: Table, names: list[str]) -> None:
    """Warn of columns that never lose, and gain more than returns in any unit would."""

    def some_rows(block: Block) -> Array:
        stored = block.take(np.arange(0, len(block), stride)).stored()
        return np.empty((0, len(names))) if sparse.issparse(stored) else stored

    stride = table.n_rows // _INSPECTED_ROWS + 1
    if len(rows := np.concatenate(table.map(some_rows))) < 3:
        return
    least, most, losing = rows.min(axis=0), rows.max(axis=0), (rows < 0).any(axis=0)
    # Half a unit a date is no return, unless the columns that do lose are in per cent.
    large = rows.mean(axis=0) > max(0.5, np.abs(rows[:, losing]).mean() if losing.any() else 0)
    # A few returns can all be gains by chance, but they would not also be nearly equal.
    steady = (least > most / 2) | (len(rows) >= 12 + np.log2(len(names)))
    if (least > 0).all() and len(rows) >= 8:
        finding = "Every value in X is positive, so these look like prices"
    elif (odd := np.flatnonzero(~losing & large & steady)).size:
        listed = abridged([names[k] for k in odd], 5)
        finding = f"These columns of X look like prices or dates, not returns: {listed}"
    else:
        return
    warn(
        f"{finding}. MeanVariancePortfolio takes returns, such as prices.pct_change().dropna(), "
        "with any dates in the index."
    )
