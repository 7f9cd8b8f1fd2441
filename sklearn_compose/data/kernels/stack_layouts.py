"""The loops over a tile of rows that each storage layout gives the kernel for a stack of scores.

``score`` writes ``coef @ design[row]`` to ``out[:, r]``, for the first ``count`` of ``rows``. Any
further ones are those of the next tile. ``accumulate`` adds ``outer(slopes[:, r], design[row])``
to a Jacobian, for each ``r`` in ``live[:count]``.

Dense layouts copy the centred rows to ``tile``, and have coefficients and Jacobians of shape
(class, column), padded with zeros. The sparse layout has them as (column, class), so that an entry
touches few cache lines, and leaves the centre to the caller. The column of ones is always there.
"""

from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.formula import compilable
from sklearn_compose.data.kernels.register_blocks import (
    CLASSES,
    PAIR,
    VECTOR_BYTES,
    add_combinations,
    inner_products,
    prefetch,
)

#: Entries of a sparse matrix that take about as long to multiply as a read from memory does.
_AHEAD = 12


@compilable
def score_rows(
    X: Any, rows: Any, count: int, centre: Array, coef: Array, tile: Array, out: Array
) -> None:
    for r in range(count):
        row = rows[r]
        for j in range(len(centre)):
            tile[r, j] = X[row, j] - centre[j]
        tile[r, len(centre)] = 1.0
    # Each block of products prefetches a row of the next tile.
    following = count
    for k in range(0, len(coef), CLASSES):
        for r in range(0, count, PAIR):
            row = rows[min(following, len(rows) - 1)]
            ahead = np.intp(X.ctypes.data) + np.intp(row) * X.strides[0]
            inner_products(coef, tile, out, k, r, ahead, X.strides[1])
            following += 1


@compilable
def score_columns(
    XT: Any, rows: Any, count: int, centre: Array, coef: Array, tile: Array, out: Array
) -> None:
    whole = len(centre) - len(centre) % 4
    for j in range(0, whole, 4):
        for r in range(count):
            for step in range(4):
                column = np.uint64(j + step)
                tile[r, column] = XT[column, rows[r]] - centre[column]
    for r in range(count):
        for j in range(whole, len(centre)):
            tile[r, j] = XT[j, rows[r]] - centre[j]
        tile[r, len(centre)] = 1.0
    for k in range(0, len(coef), CLASSES):
        for r in range(0, count, PAIR):
            inner_products(coef, tile, out, k, r, np.intp(tile.ctypes.data), np.intp(0))  # type: ignore[arg-type]


@compilable
def accumulate_dense(
    X: Any, rows: Any, live: Indices, count: int, slopes: Array, tile: Array, jacobian: Array
) -> None:
    for j in range(0, tile.shape[1], PAIR * VECTOR_BYTES // tile.itemsize):
        for k in range(0, len(slopes), CLASSES):
            add_combinations(slopes, tile, jacobian, live, count, k, j)


@compilable
def _prefetch_ahead(by_column: Array, columns: Any, entry: int) -> None:
    """Prefetch the row of ``by_column`` that a later entry will need."""
    column: Any = np.intp(columns[min(np.intp(entry) + _AHEAD, len(columns) - 1)])
    for k in range(0, by_column.shape[1], PAIR * VECTOR_BYTES // by_column.itemsize):
        prefetch(by_column, column * by_column.shape[1] + k)


@compilable
def score_sparse(
    X: Any, rows: Any, count: int, centre: Array, coef: Array, tile: Array, out: Array
) -> None:
    data, columns, pointers = X
    n_classes = coef.shape[1]
    for r in range(count):
        start = np.intp(pointers[rows[r]])
        stop = np.intp(pointers[rows[r] + np.uint64(1)])
        for k in range(n_classes):
            tile[0, k] = coef[len(centre), k]
        whole = stop - (stop - start) % 4
        for e in range(start, whole, 4):
            for entry in range(e, e + 4):
                _prefetch_ahead(coef, columns, entry)
            a = columns[e]
            b = columns[e + 1]
            c = columns[e + 2]
            d = columns[e + 3]
            xa = data[e]
            xb = data[e + 1]
            xc = data[e + 2]
            xd = data[e + 3]
            for k in range(n_classes):
                tile[0, k] += xa * coef[a, k] + xb * coef[b, k] + xc * coef[c, k] + xd * coef[d, k]
        for e in range(whole, stop):
            a = columns[e]
            xa = data[e]
            for k in range(n_classes):
                tile[0, k] += xa * coef[a, k]
        for k in range(n_classes):
            out[k, r] = tile[0, k]


@compilable
def accumulate_sparse(
    X: Any, rows: Any, live: Indices, count: int, slopes: Array, tile: Array, jacobian: Array
) -> None:
    data, columns, pointers = X
    ones = len(jacobian) - 1
    n_classes = jacobian.shape[1]
    for r in live[:count]:
        for k in range(n_classes):
            tile[0, k] = slopes[k, r]
            jacobian[ones, k] += slopes[k, r]
        for entry in range(pointers[rows[r]], pointers[rows[r] + np.uint64(1)]):
            _prefetch_ahead(jacobian, columns, entry)
            column = columns[entry]
            value = data[entry]
            for k in range(n_classes):
                jacobian[column, k] += value * tile[0, k]
