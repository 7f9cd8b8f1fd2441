"""A table of rows in fixed blocks, and the map-reduce over them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from scipy import sparse

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array, Indices, Mask, Matrix
from sklearn_compose.data import sweep
from sklearn_compose.data.block import Block, copy_rows, is_column_major, next_columns
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.kernels import fused_stack, fused_sweep
from sklearn_compose.data.kernels.policy import CompilePolicy
from sklearn_compose.data.releasable_scores import ReleasableScores
from sklearn_compose.data.sweep import Sums
from sklearn_compose.data.threads import Threads

#: A number for each row, in one piece for each block. Only its table can read it.
RowVector: TypeAlias = Sequence[Any]

#: Scores for each stored entry, and in all, above which only the latest sweep's are kept. Three
#: snapshots' scores in float64 would then take more memory than half of a float32 table.
_SCORES_SHARE, _MANY_SCORES = 1 / 12, 2**21
#: Multiplications in a product with a stack that repay waking a second thread.
_SHARED_PRODUCT = 2**22
#: Passes over a dense row that take as long as NumPy loses on its products with a stack.
_STACK_READS = 4


@dataclass(frozen=True, eq=False)
class Table:
    """The design ``[X - centre, 1]`` with its targets, weights and cells, cut into `Block`s.

    Work on the rows is written as a task on one block, which `map` and its relatives run on
    every block, here in threads and in `RemoteTable` on Dask's workers. The blocks depend on the
    data alone and are summed in order, so results are the same for any number of threads.
    """

    blocks: Sequence[Any]
    n_rows: int
    n_cells: int
    #: The mean number of stored entries in a row.
    row_entries: float
    centre: Array
    intercept: bool
    column_major: bool
    #: Whether it has enough work to gain from threads, compiled kernels and sampling.
    large: bool
    threads: Threads
    policy: CompilePolicy = field(default_factory=CompilePolicy, kw_only=True)
    #: Whether the blocks are in this process.
    local: ClassVar[bool] = True

    @classmethod
    def from_arrays(
        cls,
        matrix: Matrix,
        targets: Array,
        weights: Array,
        cells: np.ndarray | None = None,
        n_cells: int = 1,
        *,
        rows: Mask | None = None,
        intercept: bool,
        threads: Threads,
    ) -> Self:
        """Wrap a dense or CSR matrix, or only some ``rows`` of it, uncentred.

        The vectors have an entry for each selected row, and the weights sum to 1. The selected
        rows are copied unless they are `_readable_in_place`.
        """
        n_rows, n_columns = len(weights), matrix.shape[1]
        positions: Any = slice(0, n_rows) if rows is None else np.flatnonzero(rows)
        runs = [slice(0, n_rows)] if rows is None else _runs(positions)
        if rows is not None and not _readable_in_place(matrix, n_rows, runs):
            matrix, positions = copy_rows(matrix, positions), slice(0, n_rows)
            runs = [positions]
        row_entries, centre = _row_entries(matrix), np.zeros(n_columns)
        layout = is_column_major(matrix), costs.is_large(n_rows, row_entries)
        table = cls((), n_rows, n_cells, row_entries, centre, intercept, *layout, threads)
        whole = Block(matrix, positions, targets, weights, cells, centre, intercept)
        parts = [whole.take(run).as_run() for run in runs] if runs else [whole]
        blocks = [block for part in parts for block in table.of(part).blocks]
        return replace(table, blocks=Block.with_contiguous_vectors(blocks))

    @property
    def width(self) -> int:
        """The number of columns of the design."""
        return len(self.centre) + self.intercept

    @property
    def has_gram(self) -> bool:
        """Whether a (width, width) matrix is small, or takes no more memory than the table."""
        return costs.gram_fits(self.width, self.n_rows * self.row_entries)

    @property
    def sampling_cost(self) -> float:
        """The time to draw a row and read it, as a multiple of that in a sequential pass."""
        if not (self.large and self.has_gram):
            return math.inf
        return costs.sampling_cost(self.n_rows, self.width, self.row_entries, self.column_major)

    @property
    def max_sample(self) -> int:
        """The most rows that may be drawn at one time."""
        return self.n_rows

    @cached_property
    def exclusive_columns(self) -> slice:
        """The longest run of columns with at most one entry in each row, as one-hot ones have."""
        if self.row_entries >= len(self.centre):
            return slice(0, 0)
        stops = np.minimum.accumulate(np.min(self.map(next_columns), axis=0)[::-1])[::-1]
        start = int(np.argmax(stops - np.arange(len(stops))))
        return slice(start, int(stops[start]))

    def _uses_kernel(self, formula: Formula, n_scores: int = 1) -> bool:
        """Whether the next sweep with a formula is to be compiled."""
        layout = self.column_major, self.row_entries < len(self.centre)
        work = self.n_rows * (self.row_entries + costs.ROW_OVERHEAD) * n_scores
        if n_scores > 1 and self.row_entries >= len(self.centre):  # BLAS loses little on each class
            work = self.n_rows * (_STACK_READS * self.row_entries + costs.ROW_OVERHEAD * n_scores)
        return self.large and self.policy.should_compile((formula[:2], layout), work)

    def with_plain_sweeps(self) -> Self:
        """Return the table for a short auxiliary fit, which reads all of its rows in NumPy.

        It is treated as small whatever its size: no kernel is compiled for it, its rows are
        neither sampled nor screened, and `of` does not cut a block up for the threads.
        """
        return replace(self, large=False)

    def of(self, block: Block) -> "Table":
        """Return a table like this one with the rows of ``block``, cut up for the threads."""
        work = len(block) * (self.row_entries + costs.ROW_OVERHEAD)
        least_work = max(costs.BLOCK_WORK, costs.ROW_OVERHEAD * self.width)
        count = int(min(work / least_work, costs.MAX_BLOCKS, len(block)))
        if self.width <= costs.MAX_GRAM_ORDER:  # each block has a Gram matrix to add up
            count = min(count, max(len(block) // (2 * self.width), 2))
        if self.has_gram:
            count = max(count, len(block) // costs.MAX_BLOCK_ROWS)
        if count < 2 or not self.large:
            return replace(self, blocks=[block], n_rows=len(block))
        edges = np.linspace(0, len(block), count - count % 2 + 1).astype(int).tolist()
        blocks = [block.take(slice(*pair)) for pair in pairwise(edges)]
        return replace(self, blocks=blocks, n_rows=len(block))

    def map(self, task: Callable[..., Any], *vectors: RowVector) -> list[Any]:
        """Return ``task(block, *pieces)`` for each block."""
        return self.threads.map(task, self.blocks, *vectors)

    def vector(self, task: Callable[..., Any], *vectors: RowVector) -> RowVector:
        """Map a task that returns a piece of a new row vector."""
        return self.map(task, *vectors)

    def derive(
        self, task: Callable[..., tuple[Any, Any]], *vectors: RowVector
    ) -> tuple[RowVector, list[Any]]:
        """Map a task that returns a piece of a new row vector, and a summary of it."""
        pieces, summaries = zip(*self.map(task, *vectors), strict=True)
        return pieces, list(summaries)

    def total(self, task: Callable[..., Any], *vectors: RowVector) -> Any:
        """Return the sum of the task's results."""
        first, *rest = self.map(task, *vectors)
        return sum(rest, first)

    def sweep(
        self,
        formula: Formula,
        x: Array,
        base_scores: RowVector | None = None,
        move: Array | None = None,
    ) -> tuple[RowVector, Sums]:
        """Return the scores and sums of `sklearn_compose.data.sweep.sweep` over all rows.

        ``move`` is ``x`` less the point of ``base_scores``. Given it, a stack's products may be
        taken in float32: their error is then relative to the move, and vanishes with it.
        """
        if x.ndim > 1:
            return self._sweep_stack(formula, x, base_scores, move)
        passes = fused_sweep if self._uses_kernel(formula) else sweep
        sweep_block, n_cells = passes.sweep, self.n_cells

        def task(block: Block, base: Array | None = None) -> tuple[Array, Sums]:
            return sweep_block(block, n_cells, formula, x, base)

        scores, sums = self.derive(task, *(() if base_scores is None else (base_scores,)))
        return scores, Sums.total(sums)

    def _sweep_stack(
        self, formula: Formula, x: Array, base_scores: RowVector | None, move: Array | None
    ) -> tuple[RowVector, Sums]:
        bulky = len(x) > _SCORES_SHARE * self.row_entries and self.n_rows * len(x) > _MANY_SCORES
        if base_scores is not None or not (bulky and self.local):
            return self._stack_sums(formula, x, base_scores, move)
        while self._kept_scores:
            self._kept_scores.pop().release()
        scores, sums = self._stack_sums(formula, x, None, None)
        self._kept_scores.append(kept := ReleasableScores(self.blocks, x, scores))
        return kept, sums

    @cached_property
    def _kept_scores(self) -> list[ReleasableScores]:
        """The scores of the latest sweep, if they are so large that the next one releases them."""
        return []

    def _stack_sums(
        self, formula: Formula, x: Array, base_scores: RowVector | None, move: Array | None
    ) -> tuple[RowVector, Sums]:
        if self._is_worth_halving(len(x)):
            cuts = slice(0, self.n_rows // 2), slice(self.n_rows // 2, self.n_rows)
            halved = replace(self, blocks=list(map(self.blocks[0].take, cuts)))
            base_scores = None if base_scores is None else halved.split(base_scores[0])
            halves, total = halved._stack_sums(formula, x, base_scores, move)
            return [np.hstack(halves)], total
        arguments = self.n_cells, formula, x if move is None else move
        compiled, is_move = self._uses_kernel(formula, len(x)), move is not None
        if compiled and self.local:
            bases = [None] * len(self.blocks) if base_scores is None else base_scores
            return fused_stack.sweep_blocks(self.blocks, *arguments, bases, is_move, self.threads)
        sweep_block = fused_stack.sweep if compiled else sweep.sweep_stack

        def task(block: Block, base: Array | None = None) -> tuple[Array, Sums]:
            return sweep_block(block, *arguments, base, is_move)

        scores, sums = self.derive(task, *(() if base_scores is None else (base_scores,)))
        return scores, Sums.total(sums)

    def _is_worth_halving(self, n_scores: int) -> bool:
        """Whether it is one dense block, too small for two threads with one score but not many."""
        single = self.local and self.large and len(self.blocks) == 1 and self.n_rows > 1
        dense = self.row_entries >= len(self.centre)
        return single and dense and self.n_rows * self.width * n_scores > _SHARED_PRODUCT

    def sweep_each(self, formula: Formula, points: Array) -> list[Sums]:
        """Return the sums at each of a stack of points, from one pass. There must be one cell."""
        if len(points) <= costs.FEW_POINTS:
            return [self.sweep(formula, x)[1] for x in points]
        moments, jacobians = Sums.total(self.map(lambda b: sweep.sweep_each(b, formula, points)))
        return list(map(Sums, moments[:, None], jacobians[:, None]))

    def gram(self, weights: RowVector) -> Array:
        """Return `Block.gram` over all rows, holding few partial results at once."""
        total, blocks = np.zeros((2, self.width, self.width)), self.blocks
        costly = self.n_rows * self.width**2 > costs.GRAM_WORK and self.n_rows > self.width
        if costly and len(blocks) == 1:  # too little for two threads to sweep, but not to square
            halves = slice(0, self.n_rows // 2), slice(self.n_rows // 2, self.n_rows)
            blocks, weights = list(map(blocks[0].take, halves)), [weights[0][k] for k in halves]
        stride = costs.MAX_BLOCKS if self.width <= costs.STACKED_GRAM_ORDER else self.threads.count
        for start in range(0, len(blocks), stride):
            some = slice(start, start + stride)
            for parts in self.threads.map(Block.gram, blocks[some], weights[some]):
                total += parts
        return total

    def centred(self, centre: Array) -> Self:
        """Return the table with ``centre`` subtracted from every row."""
        blocks = self.vector(lambda block: replace(block, centre=centre))
        return replace(self, blocks=blocks, centre=centre)

    def shifted(self, offset: float) -> Self:
        """Return the table with ``offset`` subtracted from every target."""
        if not offset:
            return self
        return replace(self, blocks=self.vector(lambda b: replace(b, targets=b.targets - offset)))

    def keep_columns(self, columns: Indices) -> Self:
        """Return a copy with only these columns of the design, given in order."""
        if len(columns) == self.width:
            return self
        blocks, sizes = self.derive(lambda b: (kept := b.keep_columns(columns), kept.matrix.size))
        features = columns[columns < len(self.centre)]
        return replace(
            self,
            blocks=blocks,
            row_entries=sum(sizes) / self.n_rows,
            centre=self.centre[features],
            intercept=len(features) < len(columns),
        )

    def heads(self, fraction: float, vector: RowVector) -> tuple[Self, RowVector]:
        """Return the first rows of each block, and their part of a row vector, as views."""

        def head(block: Block) -> Block:
            return block.take(slice(0, math.ceil(fraction * len(block))))

        table = replace(self, blocks=self.vector(head), n_rows=math.ceil(fraction * self.n_rows))
        return table, table.vector(lambda block, piece: piece[..., : len(block)], vector)

    def select(
        self, task: Callable[..., tuple[Block, Array]], *vectors: RowVector
    ) -> tuple[Block, Array]:
        """Join the rows that a task picks from each block, and its values for them."""
        parts, values = zip(*self.map(task, *vectors), strict=True)
        return Block.join(parts), np.concatenate(values, axis=-1)

    def subset(self, rows: Mask, weights: Array) -> "Table":
        """Return a copy of some rows, with a weight for each of them."""
        chosen, _ = self.select(
            lambda b, own: (b.take(np.flatnonzero(own)), own[:0]), self.split(rows)
        )
        arrays = chosen.stored(), chosen.targets, weights, chosen.cells, self.n_cells
        table = Table.from_arrays(*arrays, intercept=self.intercept, threads=self.threads)
        return replace(table, policy=self.policy).centred(self.centre)

    def gather(self, block: Block) -> Block:
        """Copy a small selection from a column-major matrix, reading each column once."""
        matrix = block.matrix
        by_column = is_column_major(matrix) and matrix.flags.f_contiguous
        if not by_column or costs.GATHER_SHARE * len(block) > self.n_rows:
            return block
        copy = np.empty((matrix.shape[1], len(block)), matrix.dtype)
        shares = min(self.threads.count, copy.size // costs.GATHER_WORK + 1)
        self.threads.map(
            lambda columns, out: columns.take(block.rows, axis=1, out=out, mode="clip"),
            np.array_split(matrix.T, shares),
            np.array_split(copy, shares),
        )
        return replace(block, matrix=copy.T, rows=slice(0, len(block)))

    def scores(self, x: Array) -> Array:
        """Return every row's score, at one point or at a stack of them."""
        return np.concatenate(self.map(lambda block: block.dot(x)), axis=-1)

    def collect(self, vector: RowVector) -> Array:
        """Turn a row vector into an array."""
        return np.concatenate(self.map(lambda _, piece: piece, vector))

    def split(self, values: np.ndarray) -> RowVector:
        """Turn an array with an entry for each row into a row vector."""
        return [values[..., start:stop] for start, stop in pairwise(self._edges)]

    @property
    def _edges(self) -> Sequence[int]:
        return np.cumsum([0, *map(len, self.blocks)]).tolist()


def _runs(positions: Indices) -> list[slice]:
    """Cut rising row numbers where they stop being consecutive. Return no runs if they are many."""
    cuts = np.flatnonzero(np.diff(positions) > 1) + 1
    if len(cuts) >= costs.MAX_RUNS:
        return []
    return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(positions)])]


def _readable_in_place(matrix: Matrix, n_rows: int, runs: list[slice]) -> bool:
    """Whether some rows of a matrix are too many to copy, and can be read as fast where they are.

    Scattered rows can be so only if the matrix is dense and row-major.
    """
    row_major = not (sparse.issparse(matrix) or is_column_major(matrix))
    return costs.is_large(n_rows, _row_entries(matrix)) and (row_major or bool(runs))


def _row_entries(matrix: Matrix) -> float:
    return matrix.size / matrix.shape[0]  # the size of a sparse matrix is its stored entries
