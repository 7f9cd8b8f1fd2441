"""From checked arrays or Dask chunks to a table that is ready for fits."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array, Indices, Mask, Matrix
from sklearn_compose.data.block import Block, copy_rows, is_column_major
from sklearn_compose.data.chunks import Chunks, compute, in_chunks, persist, submit
from sklearn_compose.data.remote_table import RemoteTable
from sklearn_compose.data.statistics import column_centres, target_centre
from sklearn_compose.data.table import Table
from sklearn_compose.data.threads import Threads, borrow_blas_threads

#: OpenBLAS uses one thread for a matrix product of up to so many multiplications, and for a dot
#: product of up to so many terms. Changing its limits would be a tenth of such a fit's time.
_SERIAL_WORK = 2**18
_SERIAL_ROWS = 10_000


def make_table(
    matrix: Matrix | Chunks,
    targets: Any,
    weights: Any,
    intercept: bool,
    cells: np.ndarray | None = None,
    rows: Mask | None = None,
    **fields: Any,
) -> Table:
    """Wrap a dense, CSR or chunked matrix, or only some ``rows`` of it, uncentred.

    The vectors have an entry for each selected row, and the weights sum to 1. Rows of zero weight
    are left out, so that nothing in them can reach a fit. ``fields`` are others of `Table`.
    """
    if not all(in_chunks(weights).map(np.all)):
        weights = in_chunks(weights).collect()
        kept = weights > 0
        rows = np.ones(len(kept), bool) if rows is None else rows.copy()
        rows[rows.copy()] = kept
        targets = in_chunks(targets).take(kept)
        weights = weights[kept]
        cells = None if cells is None else cells[kept]
    wrap = _in_chunks if isinstance(matrix, Chunks) else _in_memory
    return wrap(matrix, rows, (targets, weights, cells), intercept, source=matrix, **fields)


@contextmanager
def opened(table: Table, rng: np.random.Generator, centre_targets: bool) -> Iterator[Table]:
    """Yield the table with its threads, and centred if it has an intercept.

    The first pass over it raises FloatingPointError for any NaN in X.
    """
    with _threads_for(table) as threads, np.errstate(all="ignore"):
        table = replace(table, threads=threads, rng=rng)
        if table.intercept:
            table = table.centred(column_centres(table))
        offset = target_centre(table) if table.intercept and centre_targets else 0.0
        if offset:
            blocks = table.vector(lambda block: replace(block, targets=block.targets - offset))
            table = replace(table, blocks=blocks, offset=offset)
        yield table


def subset(table: Table, rows: Mask, weights: Array) -> Table:
    """Return a copy of some rows of an open table, with a weight for each of them."""
    some, _ = table.select(lambda b, own: (b.take(np.flatnonzero(own)), own[:0]), table.split(rows))
    shared = {name: getattr(table, name) for name in ("n_cells", "rng", "threads", "policy")}
    copy = make_table(some.stored(), some.targets, weights, table.intercept, some.cells, **shared)
    return copy.centred(table.centre)


def _in_memory(
    matrix: Matrix, rows: Mask | None, vectors: tuple[Any, Any, Any], intercept: bool, **fields: Any
) -> Table:
    """Cut a matrix into blocks. The selected rows are copied unless they can be read in place."""
    if sparse.issparse(matrix) and matrix.shape[0] * matrix.shape[1] <= costs.SMALL_ENTRIES:
        matrix = matrix.toarray()
    n_rows = len(vectors[1])
    positions: Any = slice(0, n_rows)
    runs = [positions]
    if rows is not None and _is_readable_in_place(matrix, np.flatnonzero(rows)):
        positions = np.flatnonzero(rows)
        runs = _runs(positions)
    elif rows is not None:
        matrix = copy_rows(matrix, np.flatnonzero(rows))

    entries = _row_entries(matrix)
    centre = np.zeros(matrix.shape[1])
    fields["column_major"] = is_column_major(matrix)
    table = Table((), n_rows, entries, centre, intercept, costs.is_large(n_rows, entries), **fields)
    whole = Block(matrix, positions, *vectors, centre, intercept)
    parts = [whole.take(run).as_run() for run in runs] or [whole]
    blocks = [block for part in parts for block in table.of(part).blocks]
    return replace(table, blocks=Block.with_contiguous_vectors(blocks))


def _in_chunks(
    matrix: Chunks, rows: Mask | None, vectors: tuple[Any, Any, Any], intercept: bool, **fields: Any
) -> Table:
    matrix = matrix if rows is None else matrix.take(rows)
    centre = np.zeros(matrix.shape[1])

    def make_block(chunk: Matrix, target: Array, weight: Array, cell: Any) -> Block:
        return Block(chunk, slice(0, len(weight)), target, weight, cell, centre, intercept)

    blocks = persist(matrix.apply(make_block, *vectors).pieces, here=False)
    entries = sum(compute(submit(lambda block: block.matrix.size, blocks))) / len(matrix)
    large = costs.is_large(len(matrix), entries)
    return RemoteTable(
        blocks, len(matrix), entries, centre, intercept, large, matrix.edges, **fields
    )


def _threads_for(table: Table) -> AbstractContextManager[Threads]:
    """Borrow BLAS's threads, unless the table is too small for BLAS or for us to use them."""
    work = max(table.n_rows, table.n_unknowns) * table.n_unknowns**2
    if work <= _SERIAL_WORK and table.n_rows <= _SERIAL_ROWS:
        return nullcontext(Threads())
    return borrow_blas_threads()


def _runs(positions: Indices) -> list[slice]:
    """Cut rising row numbers where they stop being consecutive. Return no runs if they are many."""
    cuts = np.flatnonzero(np.diff(positions) > 1) + 1
    if len(cuts) >= costs.MAX_RUNS:
        return []
    return [slice(*ends) for ends in pairwise([0, *cuts.tolist(), len(positions)])]


def _is_readable_in_place(matrix: Matrix, positions: Indices) -> bool:
    """Whether some rows of a matrix are too many to copy, and can be read as fast where they are.

    Scattered rows can be so only if the matrix is dense and row-major.
    """
    is_row_major = not (sparse.issparse(matrix) or is_column_major(matrix))
    is_large = costs.is_large(len(positions), _row_entries(matrix))
    return is_large and (is_row_major or bool(_runs(positions)))


def _row_entries(matrix: Matrix) -> float:
    return matrix.size / matrix.shape[0]  # the size of a sparse matrix is its stored entries
