"""The compiled form of `sklearn_compose.data.sweep.sweep_stack`.

The kernel works on one tile of rows at a time, all from one cell, and few enough to stay in the
cache between their two products. Scores and slopes have the shape (class, row), so that the
softmax runs in SIMD along the rows.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block, is_column_major, read_only
from sklearn_compose.data.formula import Formula, compilable, exp
from sklearn_compose.data.kernels import stack_layouts as layouts
from sklearn_compose.data.kernels.compiler import compile_cached
from sklearn_compose.data.kernels.fused_sweep import stored_arrays
from sklearn_compose.data.kernels.register_blocks import CLASSES, PAIR, VECTOR_BYTES
from sklearn_compose.data.sweep import Sums
from sklearn_compose.data.threads import Threads

_NO_CELLS = np.empty(0, np.int32)
_NO_SCORES = np.empty((0, 0))

#: Bytes in a tile: a part of the second-level cache, which the next tile and the sums share.
_TILE_BYTES = 2**17
#: The fewest rows that repay loading a block of the Jacobian, and the most that gain anything.
_LEAST_HEIGHT = 32
_MOST_HEIGHT = 96
#: A smaller slope is dropped, since products with subnormal numbers are slow.
_NEGLIGIBLE = 1e-298
#: Full rows whose products cost much more than clearing a Jacobian and adding it to the others.
_JACOBIAN_ROWS = 100


def sweep(
    block: Block,
    n_cells: int,
    formula: Formula,
    x: Array,
    base_scores: Array | None = None,
) -> tuple[Array, Sums]:
    """Do as `sweep_blocks` does, for one block."""
    (scores,), sums = sweep_blocks([block], n_cells, formula, x, [base_scores], Threads())
    return scores, sums


def sweep_blocks(
    blocks: Sequence[Block],
    n_cells: int,
    formula: Formula,
    x: Array,
    base_scores: Sequence[Array | None],
    threads: Threads,
) -> tuple[list[Array], Sums]:
    """Return each block's scores, and the total of their sums.

    Neighbouring blocks share a Jacobian where they have too few entries to repay one each.
    """
    first = blocks[0]
    full_rows = sum(map(len, blocks)) * first.matrix.size / max(math.prod(first.matrix.shape), 1)
    count = min(2 * max(int(full_rows / (2 * _JACOBIAN_ROWS * n_cells)), 1), len(blocks))
    groups = [slice(*ends) for ends in pairwise(k * len(blocks) // count for k in range(count + 1))]
    shared = _StackSweep(first, n_cells, formula, x)
    found = threads.map(shared.over, [blocks[k] for k in groups], [base_scores[k] for k in groups])
    scores = [piece for pieces, _ in found for piece in pieces]
    return scores, shared.total([sums for _, sums in found])


class _StackSweep:
    """The coefficients as the kernel reads them, for every block that is stored like ``block``."""

    def __init__(self, block: Block, n_cells: int, formula: Formula, x: Array) -> None:
        centre = block.centre
        self._is_sparse = sparse.issparse(block.matrix)
        self._formula = formula
        self._shape = x.shape
        self._centre = centre
        self._n_cells = n_cells
        n_classes, width = x.shape
        n_columns = len(centre)
        if self._is_sparse:
            self._coef = np.zeros((n_columns + 1, n_classes))
            self._coef[:width] = x.T
            self._coef[-1] -= centre @ self._coef[:-1]
            return
        # An odd number of cache lines in a row spreads a column over all of the cache's sets.
        line = PAIR * VECTOR_BYTES // x.itemsize
        shape = -(-n_classes // CLASSES) * CLASSES, (n_columns // line + 1 | 1) * line
        self._coef = _aligned_zeros(shape)
        self._coef[:n_classes, :width] = x

    def over(
        self, blocks: Sequence[Block], base_scores: Sequence[Array | None]
    ) -> tuple[list[Array], Sums]:
        """Return the scores of some blocks, and their joint sums in the form that `total` takes."""
        shape = self._n_cells, self._formula.n_moments
        sums = Sums(np.zeros(shape), np.zeros(shape + self._coef.shape))
        return [self._add(*pair, sums) for pair in zip(blocks, base_scores, strict=True)], sums

    def total(self, parts: Sequence[Sums]) -> Sums:
        """Add up the sums from `over`, and return them in the form of `sweep.sweep_stack`."""
        moments, jacobian = parts[0]
        n_classes, width = self._shape
        for part in parts[1:]:
            moments += part.moments
            jacobian += part.jacobian
        if not self._is_sparse:
            jacobian = np.ascontiguousarray(jacobian[..., :n_classes, :width])
            return Sums(moments, jacobian.reshape(*moments.shape, -1))
        # Each gradient is centred and transposed into its own memory, since all may be many.
        flat = jacobian.reshape(*moments.shape, -1)[..., : n_classes * width]
        for index in np.ndindex(moments.shape):
            gradient = jacobian[index].T.copy()
            for row in gradient:
                row[:-1] -= row[-1] * self._centre
            flat[index] = gradient[:, :width].ravel()
        return Sums(moments, flat)

    def _add(self, block: Block, base: Array | None, sums: Sums) -> Array:
        """Add a block to the sums, and return its scores."""
        if block.cells is None:
            return self._add_runs(block, base, sums)
        # Narrow integers are sorted by radix, in linear time.
        order = np.argsort(block.cells.astype(np.min_scalar_type(self._n_cells)), kind="stable")
        base = None if base is None else base.take(order, axis=1)
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order))
        return self._add_runs(block.take(order), base, sums).take(positions, axis=1)

    def _add_runs(self, block: Block, base: Array | None, sums: Sums) -> Array:
        """Do as `_add` does, for a block in which the rows of a cell are next to each other."""
        coef = self._coef
        formula = self._formula
        rows = block.rows
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        score = layouts.score_columns if is_column_major(block.matrix) else layouts.score_rows
        loops = score, layouts.accumulate_dense
        height = min(max(_TILE_BYTES // coef[0].nbytes // 8 * 8, _LEAST_HEIGHT), _MOST_HEIGHT)
        if self._is_sparse:
            loops = layouts.score_sparse, layouts.accumulate_sparse
        scores = np.empty((self._shape[0], len(block)))
        vectors = (
            rows.astype(np.uint64),
            block.targets,
            block.weights,
            _NO_CELLS if block.cells is None else block.cells.astype(np.int32, copy=False),
            block.centre,
            formula.params,
            _NO_SCORES if base is None else base,
        )
        # An odd number of cache lines again, for the tile's arrays with a row for each class.
        products = np.zeros((-(-len(scores) // CLASSES) * CLASSES, height + 8))
        _stack_kernel(*loops, formula.moments)(
            stored_arrays(block.matrix),
            *(read_only(np.ascontiguousarray(vector)) for vector in vectors),
            read_only(coef),
            _aligned_zeros((height, coef.shape[1])),
            products,
            scores,
            *sums,
        )
        return scores


def _aligned_zeros(shape: tuple[int, int]) -> Array:
    """Return a matrix that starts on a cache line, so that no vector straddles two."""
    line = PAIR * VECTOR_BYTES
    size = math.prod(shape) * np.dtype(float).itemsize
    memory = np.zeros(size + line, np.uint8)
    return np.ndarray(shape, float, memory, -memory.ctypes.data % line)


@compilable
def _softmax(
    scores: Array, start: np.uint64, count: int, targets: Array, slopes: Array, work: Array
) -> None:
    """Do as `softmax.softmax_loss` does, for ``count`` rows. The losses go to ``work[0]``."""
    top = 0
    others = 1
    inverse = 2
    for r in range(np.uint64(count)):
        work[top, r] = -np.inf
        work[others, r] = 0.0
    for k in range(len(scores)):
        for r in range(np.uint64(count)):
            score = scores[k, start + r]
            highest = work[top, r]
            work[top, r] = score if score > highest else highest
    for k in range(len(scores)):
        for r in range(np.uint64(count)):
            slopes[k, r] = odds = exp(scores[k, start + r] - work[top, r])
            work[others, r] += 0.0 if targets[start + r] == k else odds
    for r in range(np.uint64(count)):
        target = np.uint64(targets[start + r])
        rest = work[others, r]
        margin = work[top, r] - scores[target, start + r]
        total = rest + slopes[target, r]
        slopes[target, r] = -rest
        work[inverse, r] = 1.0 / total
        work[0, r] = margin + np.log1p(total - 1.0 if margin > 0 else rest)
    for k in range(len(scores)):
        for r in range(np.uint64(count)):
            slopes[k, r] *= work[inverse, r]


@cache
def _stack_kernel(score: Any, accumulate: Any, terms: Any) -> Callable[..., None]:
    def fused_stack(
        stored: Any,
        rows: Any,
        targets: Array,
        weights: Array,
        cells: Any,
        centre: Array,
        params: Array,
        base_scores: Array,
        coef: Array,
        tile: Array,
        products: Array,
        scores: Array,
        moments: Array,
        jacobian: Array,
    ) -> None:
        n_classes, n_rows = scores.shape
        n_moments = moments.shape[1]
        height = len(tile)
        # Side 0 is the point and side 1 the base. Without a base, side 1 stays zero.
        slopes = np.zeros((2, n_classes, products.shape[1]))
        values = np.zeros((2, n_moments, height))
        factors = np.zeros((2, n_moments, height))
        work = np.empty((3, height))
        tangents = np.zeros(height)
        live = np.empty(height, np.intp)

        start = 0
        while start < n_rows:
            count = min(height, n_rows - start)
            cell = 0
            if len(cells):
                cell = cells[start]
                while cells[start + count - 1] != cell:
                    count -= 1
            at = np.uint64(start)
            size = np.uint64(count)
            own_rows = rows[start:][: 2 * height]
            start += count

            score(stored, own_rows, count, centre, coef, tile, products)
            for k in range(n_classes):
                for r in range(size):
                    scores[k, at + r] = products[k, r]

            for side in range(2 if len(base_scores) else 1):
                _softmax(base_scores if side else scores, at, count, targets, slopes[side], work)
                for r in range(size):
                    jets = terms((work[0, r], 1.0, 0.0), work[0, r], params)
                    for m in range(len(jets)):
                        values[side, m, r] = weights[at + r] * jets[m][0]
                        factors[side, m, r] = weights[at + r] * jets[m][1]
            for k in range(len(base_scores)):
                for r in range(size):
                    change = slopes[1, k, r] * (scores[k, at + r] - base_scores[k, at + r])
                    tangents[r] = tangents[r] + change if k else change

            for m in range(n_moments):
                total = 0.0
                n_live = 0
                for r in range(count):
                    total += values[0, m, r] - values[1, m, r] - factors[1, m, r] * tangents[r]
                    live[n_live] = r
                    n_live += (factors[0, m, r] != 0) | (factors[1, m, r] != 0)
                moments[cell, m] += total
                if n_live == 0:
                    continue
                for k in range(n_classes):
                    for r in range(size):
                        # A fused multiply-add of two equal products would not give zero.
                        now = factors[0, m, r]
                        before = factors[1, m, r]
                        slope = now * (slopes[0, k, r] - slopes[1, k, r])
                        slope += (now - before) * slopes[1, k, r]
                        products[k, r] = 0.0 if abs(slope) < _NEGLIGIBLE else slope
                accumulate(stored, own_rows, live, n_live, products, tile, jacobian[cell, m])

    return compile_cached(fused_stack, callees=(score, terms))
