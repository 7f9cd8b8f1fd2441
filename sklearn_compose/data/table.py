"""A table of rows in fixed blocks, and the map-reduce over them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array, Indices
from sklearn_compose.data import sweep
from sklearn_compose.data.block import Block, is_column_major, next_columns
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.kernels import fused_stack, fused_sweep
from sklearn_compose.data.kernels.policy import CompilePolicy
from sklearn_compose.data.sweep import ReleasableScores, Sums
from sklearn_compose.data.threads import Threads

#: A number for each row, in one piece for each block. Only its table can read it.
RowVector: TypeAlias = Sequence[Any]
_Value = TypeVar("_Value")

#: Scores for each stored entry, and in all, above which only the latest sweep's are kept. Three
#: snapshots' scores in float64 would then take more memory than half of a float32 table.
_SCORES_SHARE = 1 / 12
_MANY_SCORES = 2**21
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
    #: The mean number of stored entries in a row.
    row_entries: float
    centre: Array
    intercept: bool
    #: Whether it has enough work to gain from threads, compiled kernels and sampling.
    large: bool
    _: KW_ONLY
    column_major: bool = False
    n_cells: int = 1
    #: Scores in a row, each with its own coefficients.
    n_scores: int = 1
    #: What has been taken from every target.
    offset: float = 0.0
    #: The matrix as it was given, in which an error can point out a value.
    source: Any = None
    #: The source of all that is sampled from the rows.
    rng: np.random.Generator = field(default_factory=partial(np.random.default_rng, 0))
    threads: Threads = field(default_factory=Threads)
    policy: CompilePolicy = field(default_factory=CompilePolicy)
    #: Whether the blocks are in this process.
    local: ClassVar[bool] = True

    @property
    def width(self) -> int:
        """The number of columns of the design."""
        return len(self.centre) + self.intercept

    @property
    def has_gram(self) -> bool:
        """Whether a (width, width) matrix is small, or takes no more memory than the table."""
        return costs.gram_fits(self.width, self.n_rows * self.row_entries)

    @property
    def has_hessian(self) -> bool:
        """The same for a square matrix in all the unknowns."""
        if self.n_scores == 1:
            return self.has_gram
        stored = self.n_rows * self.row_entries
        return costs.gram_fits(self.n_unknowns, stored, costs.SMALL_MULTINOMIAL_ORDER)

    @property
    def is_half_full(self) -> bool:
        """Whether at least half of the entries are stored."""
        return self.row_entries >= self.width / 2

    @property
    def is_sparse(self) -> bool:
        """Whether it is a sparse matrix in this process, and less than half full."""
        return self.local and sparse.issparse(self.blocks[0].matrix) and not self.is_half_full

    @property
    def n_unknowns(self) -> int:
        return self.n_scores * self.width

    def unflatten(self, x: Array) -> Array:
        """Return the unknowns as a stack if a row has several scores."""
        return x if self.n_scores == 1 else x.reshape(self.n_scores, -1)

    def coefficients(self, x: Array) -> tuple[Array, float]:
        """Return one score's coefficients and intercept for the uncentred table."""
        coef = x[: len(self.centre)].copy()
        if not self.intercept:
            return coef, 0.0
        return coef, float(x[-1] - self.centre @ coef + self.offset)

    def point(self, coef: Array, intercept: float) -> Array:
        """Invert `coefficients`."""
        return np.append(coef, intercept - self.offset + self.centre @ coef)[: self.width]

    def statistic(self, compute: Callable[["Table"], _Value]) -> _Value:
        """Return ``compute(table)``, which is computed once for all the fits on this table."""
        if compute not in self._memory:
            self._memory[compute] = compute(self)
        return self._memory[compute]

    @cached_property
    def _memory(self) -> dict[Any, Any]:
        return {}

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
        least_work = max(costs.BLOCK_WORK, costs.COLUMN_OVERHEAD * self.width)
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
        self, formula: Formula, x: Array, base_scores: RowVector | None = None
    ) -> tuple[RowVector, Sums]:
        """Return the scores and sums of `sklearn_compose.data.sweep.sweep` over all rows."""
        bases = [None] * len(self.blocks) if base_scores is None else base_scores
        if x.ndim == 1:
            sweep_block = fused_sweep.sweep if self._uses_kernel(formula) else sweep.sweep
            return self._sweep_blocks(sweep_block, formula, x, bases)
        is_bulky = len(x) > _SCORES_SHARE * self.row_entries and self.n_rows * len(x) > _MANY_SCORES
        if base_scores is not None or not (is_bulky and self.local):
            return self._sweep_stack(formula, x, bases)
        # Only the latest sweep keeps its scores. Earlier ones compute them again if asked.
        if ReleasableScores in self._memory:
            self._memory.pop(ReleasableScores).release()
        scores, sums = self._sweep_stack(formula, x, bases)
        self._memory[ReleasableScores] = ReleasableScores(self.blocks, x, scores)
        return self._memory[ReleasableScores], sums

    def _sweep_stack(self, formula: Formula, x: Array, bases: RowVector) -> tuple[RowVector, Sums]:
        if self._is_worth_halving(len(x)):
            halved = self._halved()
            bases = [None, None] if bases[0] is None else halved.split(bases[0])
            halves, total = halved._sweep_stack(formula, x, bases)
            return [np.hstack(halves)], total
        if not self._uses_kernel(formula, len(x)):
            return self._sweep_blocks(sweep.sweep_stack, formula, x, bases)
        if not self.local:
            return self._sweep_blocks(fused_stack.sweep, formula, x, bases)
        return fused_stack.sweep_blocks(self.blocks, self.n_cells, formula, x, bases, self.threads)

    def _sweep_blocks(
        self, sweep_block: Callable[..., Any], formula: Formula, x: Array, bases: RowVector
    ) -> tuple[RowVector, Sums]:
        n_cells = self.n_cells  # a task that is sent to a worker must not hold the table
        scores, sums = self.derive(lambda b, base: sweep_block(b, n_cells, formula, x, base), bases)
        return scores, Sums.total(sums)

    def _halved(self) -> Self:
        """Return a table of one block as two, for two threads."""
        halves = slice(0, self.n_rows // 2), slice(self.n_rows // 2, self.n_rows)
        return replace(self, blocks=list(map(self.blocks[0].take, halves)))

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
        is_costly = self.n_rows * self.width**2 > costs.GRAM_WORK and self.n_rows > self.width
        # A table may be too little for two threads to sweep, but not to square.
        if is_costly and len(self.blocks) == 1:
            halved = self._halved()
            return halved.gram(halved.split(weights[0]))
        total = np.zeros((2, self.width, self.width))
        stride = costs.MAX_BLOCKS if self.width <= costs.STACKED_GRAM_ORDER else self.threads.count
        for start in range(0, len(self.blocks), stride):
            some = slice(start, start + stride)
            for parts in self.threads.map(Block.gram, self.blocks[some], weights[some]):
                total += parts
        return total

    def centred(self, centre: Array) -> Self:
        """Return the table with ``centre`` subtracted from every row."""
        blocks = self.vector(lambda block: replace(block, centre=centre))
        return replace(self, blocks=blocks, centre=centre)

    def keep_columns(self, columns: Indices) -> Self:
        """Return a copy with only these columns of the design, given in order."""
        if len(columns) == self.width:
            return self

        def keep(block: Block) -> tuple[Block, int]:
            kept = block.keep_columns(columns)
            return kept, kept.matrix.size

        blocks, sizes = self.derive(keep)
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

    def score_vector(self, x: Array) -> RowVector:
        """Return the scores at the flat unknowns ``x``, as a row vector."""
        point = self.unflatten(x)
        return self.vector(lambda block: block.dot(point))

    @property
    def weights(self) -> RowVector:
        return self.vector(lambda block: block.weights)

    def collect(self, vector: RowVector) -> Array:
        """Turn a row vector into an array."""
        return np.concatenate(self.map(lambda _, piece: piece, vector))

    def split(self, values: np.ndarray) -> RowVector:
        """Turn an array with an entry for each row into a row vector."""
        return [values[..., start:stop] for start, stop in pairwise(self._edges)]

    @property
    def _edges(self) -> Sequence[int]:
        return np.cumsum([0, *map(len, self.blocks)]).tolist()
