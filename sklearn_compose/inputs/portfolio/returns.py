"""Tables of returns."""

from typing import Any

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array, Mask, Matrix
from sklearn_compose.data.chunks import in_chunks
from sklearn_compose.inputs.dask_collections import is_lazy
from sklearn_compose.inputs.features import as_matrix, as_table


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


def has_returns(table: Any) -> Mask:
    """Mark the dates of a table in memory that have any return."""
    return np.asarray(~np.isnan(dense_returns(table)).all(axis=1))
