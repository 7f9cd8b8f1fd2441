"""Tables whose blocks are the chunks of a Dask collection. Only this module imports Dask."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_bytes
from scipy import sparse

from sklearn_compose._typing import Array, Matrix
from sklearn_compose.data.block import Block, find_non_finite
from sklearn_compose.data.table import RowVector, Table, is_large
from sklearn_compose.data.threads import Threads

_FAN_IN = 8


def row_chunks(X: Any) -> list[Any]:
    """Return a delayed chunk for each run of rows of a Dask array or frame."""
    if hasattr(X, "columns"):
        return list(X.to_delayed())
    return list((X.rechunk({1: -1}) if X.numblocks[1] > 1 else X).to_delayed().ravel())


def map_rows(function: Callable[[Any], np.ndarray], X: Any, example: np.ndarray) -> da.Array:
    """Apply a function to each chunk lazily. Its results are shaped like ``example``."""
    chunks, empty = row_chunks(X), example[:0]
    lengths = [np.nan] * len(chunks) if hasattr(X, "columns") else X.chunks[0]
    apply = dask.delayed(lambda chunk: function(chunk) if chunk.shape[0] else empty)
    return da.concatenate(
        [
            da.from_delayed(apply(chunk), (length, *empty.shape[1:]), meta=empty)
            for chunk, length in zip(chunks, lengths, strict=True)
        ]
    )


class RemoteMatrix:
    """The chunks of X that have rows, each converted to a matrix where it lives.

    On a cluster they are kept in memory. Other schedulers run in this process, so there
    they are computed again for each pass.
    """

    def __init__(self, X: Any, convert: Callable[[Any], Matrix]) -> None:
        chunks = _submit(lambda chunk: convert(chunk) if chunk.shape[0] else chunk, row_chunks(X))
        chunks = _keep_on_cluster(chunks)
        sizes = dask.compute(*_submit(lambda chunk: (chunk.shape[0], chunk.size), chunks))
        self.chunks = [chunk for chunk, (rows, _) in zip(chunks, sizes, strict=True) if rows]
        self.edges = np.cumsum([0] + [rows for rows, _ in sizes if rows]).tolist()
        self.size = sum(entries for _, entries in sizes)
        self.shape = (self.edges[-1], X.shape[1])
        if not self.chunks:
            raise ValueError(f"X has no rows; its shape is {self.shape}.")

    def find_non_finite(self) -> tuple[int, int, float] | None:
        found = dask.compute(*_submit(find_non_finite, self.chunks))
        shifted = (f and (f[0] + edge, *f[1:]) for f, edge in zip(found, self.edges, strict=False))
        return next(filter(None, shifted), None)


@dataclass(frozen=True, eq=False)
class RemoteTable(Table):
    """A table of delayed blocks, whose row vectors stay beside them.

    Everything on the workers can be computed again from its graph, so a fit survives
    the loss of a worker. Only sampled rows come to the driver, as ordinary tables.
    """

    edges: Sequence[int] = ()

    @classmethod
    def from_arrays(
        cls,
        matrix: RemoteMatrix,
        targets: Array,
        weights: Array,
        cells: np.ndarray | None = None,
        n_cells: int = 1,
        *,
        intercept: bool,
        threads: Threads,
    ) -> Self:
        (n_rows, n_columns), edges = matrix.shape, matrix.edges
        centre, row_entries = np.zeros(n_columns), matrix.size / n_rows

        def make_block(chunk: Matrix, *vectors: Any) -> Block:
            rows = chunk.shape[0]
            target, weight, cell = (np.full(rows, v) if np.isscalar(v) else v for v in vectors)
            return Block(chunk, slice(0, rows), target, weight, cell, centre, intercept)

        def pieces(values: np.ndarray | None) -> list[Any]:
            if values is None or values.strides == (0,):  # a constant travels as one number
                return [None if values is None else values[0]] * len(matrix.chunks)
            return [values[start:stop] for start, stop in pairwise(edges)]

        blocks = _submit(make_block, matrix.chunks, *map(pieces, (targets, weights, cells)))
        return cls(
            blocks=_keep_on_cluster(blocks),
            n_rows=n_rows,
            n_cells=n_cells,
            row_entries=row_entries,
            centre=centre,
            intercept=intercept,
            column_major=False,
            compiled=is_large(n_rows, row_entries),
            threads=threads,
            edges=edges,
        )

    @property
    def max_sample(self) -> int:
        cap = parse_bytes(dask.config.get("sklearn_compose.sample-memory", "256MiB"))
        # Each row is held twice while the chunks' samples are joined.
        return int(cap / (2 * (12 * self.row_entries + 64)))

    def of(self, block: Block) -> Table:
        return Table(**{field.name: getattr(self, field.name) for field in fields(Table)}).of(block)

    def map(self, task: Callable[..., Any], *vectors: RowVector) -> list[Any]:
        return list(dask.compute(*_submit(task, self.blocks, *vectors)))

    def vector(self, task: Callable[..., Any], *vectors: RowVector) -> RowVector:
        return _keep_on_cluster(_submit(task, self.blocks, *vectors))

    def derive(
        self, task: Callable[..., tuple[Any, Any]], *vectors: RowVector
    ) -> tuple[RowVector, list[Any]]:
        pairs = dask.persist(*_submit(task, self.blocks, *vectors))
        return [pair[0] for pair in pairs], list(dask.compute(*(pair[1] for pair in pairs)))

    def total(self, task: Callable[..., Any], *vectors: RowVector) -> Any:
        parts = _submit(task, self.blocks, *vectors)
        while len(parts) > 1:
            groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
            parts = _submit(lambda group: sum(group[1:], group[0]), groups)
        return parts[0].compute()

    def gram(self, weights: RowVector) -> Array:
        return self.total(Block.gram, weights)

    def select(
        self, task: Callable[..., tuple[Block, Array]], *vectors: RowVector
    ) -> tuple[Block, Array]:
        def copy_out(*arguments: Any) -> tuple[Block, Array]:
            block, values = task(*arguments)
            stored = block.stored()
            stored = stored if sparse.issparse(stored) else np.ascontiguousarray(stored)
            return replace(block, matrix=stored, rows=np.arange(len(block))), values

        return Table.select(self, copy_out, *vectors)

    @property
    def _edges(self) -> Sequence[int]:
        return self.edges


def _quietly(task: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):  # as on the driver, which checks the results
        return task(*arguments)


def _submit(task: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    call = dask.delayed(partial(_quietly, task), pure=False)
    return [call(*row) for row in zip(*arguments, strict=True)]


def _keep_on_cluster(values: list[Any]) -> list[Any]:
    try:
        from distributed import get_client

        get_client()
    except (ImportError, ValueError):
        return values
    with warnings.catch_warnings():
        # The targets travel in the graph, so that a lost block can be rebuilt.
        warnings.filterwarnings("ignore", "Sending large graph")
        return list(dask.persist(*values))
