"""The compiled form of `sklearn_compose.data.sweep.sweep`.

The kernel works on one tile of rows at a time, small enough to stay in the cache: it computes
their scores, evaluates the formula, and adds to the sums. A tile takes ``height`` rows from each
of ``lanes`` equal parts of the block. Indices are unsigned, which spares numba its check for
negative ones.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array, Matrix
from sklearn_compose.data.block import Block, is_column_major, read_only
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.kernels import layouts
from sklearn_compose.data.kernels.compiler import compile_cached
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
) -> tuple[Array, Sums]:
    """Read each row from memory once, for its score and its share of the sums."""
    block = _in_runs(block)
    centre = block.centre
    layout = _layout(block)
    coef = np.ascontiguousarray(x[: len(centre)])
    offset = x[-1] if block.intercept else 0.0
    if sparse.issparse(block.matrix):  # its loops leave out the centre
        offset = offset - coef @ centre
    scores = np.empty(len(block))
    moments, slope_sums = np.zeros((2, n_cells, formula.n_moments))
    jacobian = np.zeros((n_cells, formula.n_moments, len(centre) + 1))
    rows = block.targets, block.weights, _NO_CELLS if block.cells is None else block.cells
    base = _NO_SCORES if base_scores is None else base_scores
    inputs = map(read_only, (*rows, centre, coef, formula.params, base))
    _sweep_kernel(layout.score, layout.accumulate, formula.loss, formula.moments)(
        *_walk(block, layout), *inputs, float(offset), scores, moments, slope_sums, jacobian
    )
    jacobian[..., -1] = slope_sums
    if sparse.issparse(block.matrix):
        for cell, moment in zip(*slope_sums.nonzero(), strict=True):
            jacobian[cell, moment, :-1] -= slope_sums[cell, moment] * centre
    return scores, Sums(moments, jacobian[..., : len(x)])


class _Layout(NamedTuple):
    """The loops for a matrix, and the shape of their tiles: runs of rows side by side."""

    stored: Any
    score: Callable[..., None]
    accumulate: Callable[..., None]
    lanes: int
    height: int


def _in_runs(block: Block) -> Block:
    """Copy scattered rows of a column-major matrix: each of their entries is a cache miss."""
    scattered = is_column_major(block.matrix) and not isinstance(block.rows, slice)
    return block.compact() if scattered else block


def _layout(block: Block) -> _Layout:
    matrix = block.matrix
    n_columns = len(block.centre)
    stored = stored_arrays(block.matrix)
    if sparse.issparse(matrix):
        return _Layout(stored, layouts.score_sparse, layouts.accumulate_sparse, 1, 64)
    if is_column_major(matrix):
        height = min(max(2**16 // n_columns, 512), 2048)
        loops = layouts.score_columns, layouts.accumulate_columns
        return _Layout(stored, *loops, 1, height)
    # Four distant runs of rows keep the processor's prefetchers busy.
    height = min(max(4096 // n_columns, 1), 32)
    return _Layout(stored, layouts.score_rows, layouts.accumulate_rows, 4, height)


def _walk(block: Block, layout: _Layout) -> tuple[Any, ...]:
    """Return the leading arguments of a kernel, which say where the rows are."""
    first, rows = (block.rows.start, _NO_ROWS) if isinstance(block.rows, slice) else (0, block.rows)
    return layout.stored, np.uint64(first), layout.lanes, layout.height, read_only(rows)


def stored_arrays(matrix: Matrix) -> Any:
    """Return a matrix as kernels read it: itself, its transpose if column-major, or CSR arrays."""
    if sparse.issparse(matrix):
        indices = (a.view(f"u{a.itemsize}") for a in (matrix.indices, matrix.indptr))
        return tuple(map(read_only, (matrix.data, *indices)))
    return read_only(matrix.T if is_column_major(matrix) else matrix)


@cache
def _sweep_kernel(score: Any, accumulate: Any, loss: Any, terms: Any) -> Callable[..., None]:
    def fused_sweep(
        stored: Any,
        first: np.uint64,
        lanes: int,
        height: int,
        rows: Any,
        targets: Array,
        weights: Array,
        cells: Any,
        centre: Array,
        coef: Array,
        params: Array,
        base_scores: Array,
        offset: float,
        scores: Array,
        moments: Array,
        slope_sums: Array,
        jacobian: Array,
    ) -> None:
        n_rows = len(scores)
        n_moments = moments.shape[1]
        tile_rows = np.empty(lanes * height, np.uint64)
        tile_cells = np.zeros(lanes * height, np.uint32)
        tile_scores = np.empty(lanes * height)
        values = np.empty((n_moments, lanes * height))
        slopes = np.empty((n_moments, lanes * height))
        lane_length = n_rows // lanes

        for start in range(0, lane_length + height, height):
            start, n_lanes, count = layouts.fill_tile(
                tile_rows, first, rows, n_rows, lanes, height, start
            )
            size = n_lanes * count
            if size == 0:
                break
            for lane in range(n_lanes):
                at = np.uint64(start + lane * lane_length)
                slot = np.uint64(lane * count)
                for r in range(np.uint64(count if len(cells) else 0)):
                    tile_cells[slot + r] = cells[at + r]
            score(stored, tile_rows[:size], centre, coef, tile_scores)

            for lane in range(n_lanes):
                at = np.uint64(start + lane * lane_length)
                slot = np.uint64(lane * count)
                for r in range(np.uint64(count)):
                    scores[at + r] = tile_scores[slot + r] + offset
                for r in range(np.uint64(count)):
                    s = scores[at + r]
                    weight = weights[at + r]
                    jets = terms(loss(s, targets[at + r], params[0]), s, params)
                    for k in range(len(jets)):
                        values[k, slot + r] = weight * jets[k][0]
                        slopes[k, slot + r] = weight * jets[k][1]
                for r in range(np.uint64(count if len(base_scores) else 0)):
                    s = base_scores[at + r]
                    weight = weights[at + r]
                    jets = terms(loss(s, targets[at + r], params[0]), s, params)
                    for k in range(len(jets)):
                        tangent = jets[k][0] + jets[k][1] * (scores[at + r] - s)
                        values[k, slot + r] -= weight * tangent
                        slopes[k, slot + r] -= weight * jets[k][1]

            for k in range(n_moments):
                if len(moments) > layouts.FEW_CELLS:
                    for r in range(size):
                        moments[tile_cells[r], k] += values[k, r]
                        slope_sums[tile_cells[r], k] += slopes[k, r]
                    continue
                for cell in range(len(moments)):
                    value = slope = 0.0
                    for r in range(size):
                        inside = tile_cells[r] == np.uint32(cell)
                        row_value = values[k, r]
                        row_slope = slopes[k, r]
                        value += row_value if inside else 0.0
                        slope += row_slope if inside else 0.0
                    moments[cell, k] += value
                    slope_sums[cell, k] += slope
            accumulate(stored, tile_rows[:size], centre, slopes, tile_cells, jacobian)

    return compile_cached(fused_sweep, callees=(score, loss, terms))
