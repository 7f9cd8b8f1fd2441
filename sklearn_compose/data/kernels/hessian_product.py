"""Compiled products with the Hessian of a sparse table, and its diagonal.

The product is ``sum_i row_i.T @ H_i @ (row_i @ x)``, where ``H_i`` is a row's curvature in its
scores. A kernel reads each row once, for its scores and for its share of the sum. It works on the
stored entries, so the centre is folded into the intercept before and taken out after, once for
all blocks. The classes of a column lie next to each other, so an entry touches one run of memory.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.kernels.compiler import compile_cached
from sklearn_compose.data.table import RowVector, Table

_TURNED_COLUMNS = 128  # are transposed at a time, so that they stay in the first cache


def pays(table: Table, n_scores: int) -> bool:
    """Whether a table's next product or diagonal is to be compiled."""
    large = table.large or (
        n_scores > 1 and costs.is_large(n_scores * table.n_rows, table.row_entries)
    )
    if not (large and table.local and sparse.issparse(table.blocks[0].matrix)):
        return False
    work = table.n_rows * (table.row_entries + costs.ROW_OVERHEAD) * n_scores
    return table.policy.should_compile((__name__, n_scores > 1), work)


def product(table: Table, curvatures: RowVector, x: Array) -> Array:
    """Multiply by one ``x``, or by a stack with a row for each class.

    For one ``x``, a piece of ``curvatures`` has a number for each row. For a stack it is
    ``(a, b, damping, p, g, likeliest)``, each with the rows along its first axis, and a row's
    curvature is ``a (diag(p) - p p') + b g g' + diag(damping)``.
    """
    centre = table.centre
    kernel = _compiled(_one_score if x.ndim == 1 else _many_scores)
    coef = x[..., : len(centre)]
    offset = (x[..., -1] if table.intercept else 0.0) - coef @ centre
    coef = np.ascontiguousarray(coef.T)

    def of_block(block: Block, curvature: Any) -> Array:
        sums = np.zeros((len(centre) + 1, *x.shape[:-1]))
        kernel(*_entries(block), curvature, coef, offset, sums)
        return sums

    sums, *others = table.map(of_block, curvatures)
    for other in others:
        sums += other
    result = np.empty_like(x)
    _compiled(_centred)(sums.reshape(len(sums), -1), centre, result.reshape(-1, table.width))
    return result


def diagonal_task(table: Table, n_scores: int) -> Callable[[Block, Array], Array]:
    """Return `Block.gram_diagonal`, or its compiled form where that `pays`."""
    return _gram_diagonal if pays(table, n_scores) else Block.gram_diagonal


def _gram_diagonal(block: Block, weights: Array) -> Array:
    centre = block.centre
    by_row = np.ascontiguousarray(np.atleast_2d(weights).T)
    sums = np.zeros((len(centre), 2, by_row.shape[1]))
    diagonal = np.empty((by_row.shape[1], block.width))
    _compiled(_diagonal)(*_entries(block), by_row, by_row.sum(axis=0), centre, sums, diagonal)
    return diagonal.reshape(*weights.shape[:-1], -1)


@cache
def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    return compile_cached(function, callees=())


def _entries(block: Block) -> tuple[Array, Any, Any]:
    """Return the rows in CSR form. Unsigned indices spare numba its check for negative ones."""
    block = block if isinstance(block.rows, slice) else block.compact()
    matrix = block.matrix
    rows = block.rows
    assert isinstance(rows, slice)
    columns = matrix.indices
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    return matrix.data, columns.view(f"u{columns.itemsize}"), pointers.view(f"u{pointers.itemsize}")


def _one_score(
    data: Array,
    columns: Any,
    pointers: Any,
    curvatures: Array,
    coef: Array,
    offset: float,
    sums: Array,
) -> None:
    total = 0.0
    for row in range(len(curvatures)):
        if curvatures[row] == 0:
            continue
        score = offset
        for entry in range(pointers[row], pointers[row + 1]):
            score += data[entry] * coef[columns[entry]]
        slope = curvatures[row] * score
        total += slope
        for entry in range(pointers[row], pointers[row + 1]):
            sums[columns[entry]] += slope * data[entry]
    sums[-1] = total


def _many_scores(
    data: Array,
    columns: Any,
    pointers: Any,
    curvatures: Any,
    coef: Array,
    offset: Array,
    sums: Array,
) -> None:
    a, b, damping, p, g, likeliest = curvatures
    n_classes = np.uint64(len(offset))
    last = np.uint64(len(sums) - 1)
    scores = np.empty(len(offset))
    slopes = np.empty(len(offset))
    for row in range(np.uint64(len(a))):
        for k in range(n_classes):
            scores[k] = offset[k]
        for entry in range(pointers[row], pointers[row + np.uint64(1)]):
            value = data[entry]
            column = columns[entry]
            for k in range(n_classes):
                scores[k] += value * coef[column, k]
        # Measured from the likeliest class's score, whose chance may have rounded to 1.
        top = scores[likeliest[row]]
        mean = 0.0
        along = 0.0
        for k in range(n_classes):
            slopes[k] = scores[k] - top
            mean += p[row, k] * slopes[k]
        for k in range(n_classes):
            slopes[k] = a[row] * p[row, k] * (slopes[k] - mean) + damping[row, k] * scores[k]
        if b[row] != 0:
            for k in range(n_classes):
                along += g[row, k] * scores[k]
            for k in range(n_classes):
                slopes[k] += b[row] * along * g[row, k]
        for k in range(n_classes):
            sums[last, k] += slopes[k]
        for entry in range(pointers[row], pointers[row + np.uint64(1)]):
            value = data[entry]
            column = columns[entry]
            for k in range(n_classes):
                sums[column, k] += value * slopes[k]


def _centred(sums: Array, centre: Array, result: Array) -> None:
    """Turn sums over the stored rows, of shape (column, class), into those over the design."""
    for start in range(0, len(centre), _TURNED_COLUMNS):
        for k in range(len(result)):
            total = sums[-1, k]
            for j in range(np.uint64(start), np.uint64(min(start + _TURNED_COLUMNS, len(centre)))):
                result[k, j] = sums[j, k] - total * centre[j]
    for k in range(len(result) if result.shape[1] > len(centre) else 0):
        result[k, -1] = sums[-1, k]


def _diagonal(
    data: Array,
    columns: Any,
    pointers: Any,
    weights: Array,
    totals: Array,
    centre: Array,
    sums: Array,
    diagonal: Array,
) -> None:
    n_scores = np.uint64(len(totals))
    for row in range(np.uint64(len(weights))):
        for entry in range(pointers[row], pointers[row + np.uint64(1)]):
            column = columns[entry]
            square = (data[entry] - centre[column]) ** 2
            if n_scores == 1:  # a loop of one turn would take most of the time
                sums[column, 0, 0] += weights[row, 0] * square
                sums[column, 1, 0] += weights[row, 0]
                continue
            for k in range(n_scores):
                sums[column, 0, k] += weights[row, k] * square
                sums[column, 1, k] += weights[row, k]
    for j in range(len(centre)):
        for k in range(n_scores):
            present = sums[j, 1, k]
            absent = totals[k] - present if present < (1 - 1e-12) * totals[k] else 0.0
            diagonal[k, j] = sums[j, 0, k] + absent * centre[j] ** 2
    for k in range(len(totals) if diagonal.shape[1] > len(centre) else 0):
        diagonal[k, -1] = totals[k]
