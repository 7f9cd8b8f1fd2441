"""The compiled twin of `sklearn_compose.data.sweep.sweep`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array
from sklearn_compose.data import layouts
from sklearn_compose.data.block import Block, is_column_major
from sklearn_compose.data.compiler import compile_cached
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.sweep import Sums

_NO_ROWS = np.empty(0, np.intp)
_NO_CELLS = np.empty(0, np.int32)
_NO_SCORES = np.empty(0)


def sweep(
    block: Block,
    n_cells: int,
    formula: Formula,
    x: Array,
    base_scores: Array | None = None,
    base_params: Array | None = None,
) -> tuple[Array, Sums]:
    """Read each row from memory once, for its score and its share of the sums."""
    matrix, centre = block.matrix, block.centre
    coef, offset = x[: len(centre)], x[-1] if block.intercept else 0.0
    stored: Any
    if implicit_centre := sparse.issparse(matrix):
        # Unsigned indices spare numba its check for negative ones.
        indices = (a.view(f"u{a.itemsize}") for a in (matrix.indices, matrix.indptr))
        stored = tuple(map(_read_only, (matrix.data, *indices)))
        loops, height = (layouts.score_sparse, layouts.accumulate_sparse), 64
        offset -= centre @ coef
    elif is_column_major(matrix):
        stored, loops = _read_only(matrix.T), (layouts.score_columns, layouts.accumulate_columns)
        height = min(max(2**16 // len(centre), 256), 2048)
    else:
        stored, loops = _read_only(matrix), (layouts.score_rows, layouts.accumulate_rows)
        height = 4 * min(max(2**9 // len(centre), 1), 16)

    scores = np.empty(len(block))
    moments, slope_sums = np.zeros((2, n_cells, formula.n_moments))
    jacobian = np.zeros((n_cells, formula.n_moments, len(centre) + 1))
    rows = block.rows
    _kernel(*loops, formula.loss, formula.moments)(
        stored,
        rows.start if isinstance(rows, slice) else 0,
        height,
        *map(
            _read_only,
            (
                _NO_ROWS if isinstance(rows, slice) else rows,
                block.targets,
                block.weights,
                _NO_CELLS if block.cells is None else block.cells,
                centre,
                np.ascontiguousarray(coef),
                formula.params,
                _NO_SCORES if base_scores is None else base_scores,
                formula.params if base_params is None else base_params,
            ),
        ),
        float(offset),
        scores,
        moments,
        slope_sums,
        jacobian,
    )
    jacobian[..., -1] = slope_sums
    if implicit_centre:
        jacobian[..., :-1] -= slope_sums[..., None] * centre
    return scores, Sums(moments, jacobian[..., : len(x)])


def _read_only(array: np.ndarray) -> np.ndarray:
    """Return a view that one compiled signature fits, writable or not."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view


@cache
def _kernel(score: Any, accumulate: Any, loss: Any, terms: Any) -> Callable[..., None]:
    def fused_sweep(
        stored: Any,
        first: int,
        height: int,
        rows: Any,
        targets: Array,
        weights: Array,
        cells: Any,
        centre: Array,
        coef: Array,
        params: Array,
        base_scores: Array,
        base_params: Array,
        offset: float,
        scores: Array,
        moments: Array,
        slope_sums: Array,
        jacobian: Array,
    ) -> None:
        n_moments, run = moments.shape[1], len(rows) == 0
        tile_rows = np.empty(height, np.uint64)
        tile_cells = np.zeros(height, np.uint32)
        tile_scores = np.empty(height)
        values, slopes = np.empty((n_moments, height)), np.empty((n_moments, height))

        for start in range(0, len(scores), height):
            count = min(height, len(scores) - start)
            at = np.uint64(start)
            for r in range(np.uint64(count)):
                tile_rows[r] = np.uint64(first) + at + r if run else np.uint64(rows[at + r])
            score(stored, tile_rows[:count], run, centre, coef, tile_scores)

            for r in range(np.uint64(count)):
                s, weight = tile_scores[r] + offset, weights[at + r]
                scores[at + r] = s
                jets = terms(loss(s, targets[at + r], params[0]), s, params)
                for k in range(len(jets)):
                    values[k, r], slopes[k, r] = weight * jets[k][0], weight * jets[k][1]
            for r in range(np.uint64(count if len(base_scores) else 0)):
                s, weight = base_scores[at + r], weights[at + r]
                jets = terms(loss(s, targets[at + r], base_params[0]), s, base_params)
                for k in range(len(jets)):
                    values[k, r] -= weight * (jets[k][0] + jets[k][1] * (scores[at + r] - s))
                    slopes[k, r] -= weight * jets[k][1]

            for k in range(n_moments):
                if len(cells):
                    for r in range(np.uint64(count)):
                        tile_cells[r] = cell = cells[at + r]
                        moments[cell, k] += values[k, r]
                        slope_sums[cell, k] += slopes[k, r]
                else:
                    value = slope = 0.0
                    for r in range(np.uint64(count)):
                        value += values[k, r]
                        slope += slopes[k, r]
                    moments[0, k] += value
                    slope_sums[0, k] += slope
            accumulate(stored, tile_rows[:count], run, centre, slopes, tile_cells, jacobian)

    return compile_cached(fused_sweep, callees=(score, loss, terms))
