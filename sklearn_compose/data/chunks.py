"""One interface to the rows of an array, whether it is in memory or in Dask's delayed chunks.

Code that may be given either calls `in_chunks`, and writes its work as a task on one chunk.
Only this module imports Dask, and only once a collection arrives.
"""

import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Mask

_CHECKED_ROWS = 32  # of a chunk, to see that it has come back in the same order


def in_chunks(values: Any) -> "Chunks | OneChunk":
    """Return delayed chunks as they are, and an array in memory with the same methods."""
    return values if isinstance(values, Chunks) else OneChunk(values)


@dataclass(frozen=True, eq=False)
class OneChunk:
    """An array in memory, with the methods of `Chunks`. They run at once and return arrays."""

    array: Any
    starts: ClassVar[Sequence[int]] = (0,)
    local: ClassVar[bool] = True

    def apply(self, task: Callable[..., Any], *others: Any) -> Any:
        return task(self.array, *map(self.align, others))

    def map(self, task: Callable[..., Any], *others: Any) -> list[Any]:
        return [self.apply(task, *others)]

    def collect(self) -> Any:
        return self.array

    def take(self, rows: Mask) -> Any:
        return self.array[rows]

    def align(self, values: Any) -> Any:
        return in_chunks(values).collect()


@dataclass(frozen=True, eq=False)
class Chunks:
    """An array as a sequence of delayed runs of rows, none of them empty."""

    pieces: Sequence[Any]
    #: The first row of each piece, followed by the total number of rows.
    edges: Sequence[int]
    row_shape: tuple[int, ...] = ()
    #: Whether the rows are in this process.
    local: ClassVar[bool] = False

    @classmethod
    def of(cls, pieces: Sequence[Any], shapes: Sequence[tuple[int, ...]]) -> Self:
        """Keep the pieces that have rows."""
        kept = [k for k, shape in enumerate(shapes) if shape[0]]
        edges = np.cumsum([0, *(shapes[k][0] for k in kept)]).tolist()
        return cls([pieces[k] for k in kept], edges, shapes[kept[0]][1:] if kept else ())

    def __len__(self) -> int:
        return self.edges[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.row_shape)

    @property
    def starts(self) -> Sequence[int]:
        """The first row of each piece."""
        return self.edges[:-1]

    def ravel(self) -> Self:
        """Return a single column as a vector."""
        return replace(self.apply(np.ravel), row_shape=())

    def apply(self, task: Callable[..., Any], *others: Any) -> Self:
        """Return ``task(piece, *pieces of the others)`` for each piece, still delayed."""
        return replace(self, pieces=submit(task, self.pieces, *map(self._pieces_of, others)))

    def map(self, task: Callable[..., Any], *others: Any) -> list[Any]:
        """Compute ``task(piece, *pieces of the others)`` for each piece, and list the results."""
        return compute(self.apply(task, *others).pieces)

    def collect(self) -> np.ndarray:
        """Compute the pieces, and join them in this process."""
        return np.concatenate(compute(self.pieces)) if self.pieces else np.empty(0)

    def take(self, rows: Mask) -> Self:
        """Return the rows that a mask selects, still delayed."""
        taken = self.apply(lambda piece, mask: piece[np.flatnonzero(mask)], rows)
        counts = np.add.reduceat(rows, self.starts, dtype=np.intp)
        return self.of(taken.pieces, [(count, *self.row_shape) for count in counts])

    def align(self, values: Any) -> Any:
        """Return other chunks cut at these edges, so that no later task has to cut them again."""
        if not isinstance(values, Chunks):
            return values
        return replace(values, pieces=self._pieces_of(values), edges=self.edges)

    def _pieces_of(self, values: "Chunks | np.ndarray | None") -> Sequence[Any]:
        """Cut an array or chunks with as many rows as these into matching pieces."""
        runs = list(pairwise(self.edges))
        if values is None:
            return [None] * len(runs)
        if isinstance(values, Chunks):
            if values.edges == self.edges:
                return values.pieces
            return [values._run(*r) for r in runs]
        if values.strides == (0,):  # a constant travels as one number
            return submit(np.full, np.diff(self.edges).tolist(), [values[0]] * len(runs))
        return [values[start:stop] for start, stop in runs]

    def _run(self, start: int, stop: int) -> Any:
        first, last = np.searchsorted(self.edges, [start, stop - 1], side="right") - 1
        rows = slice(start - self.edges[first], stop - self.edges[first])
        return submit(lambda parts: np.concatenate(parts)[rows], [self.pieces[first : last + 1]])[0]


def submit(task: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """Return a delayed call for each row of arguments."""
    import dask

    call = dask.delayed(partial(_quietly, task), pure=False)
    return [call(*row) for row in zip(*arguments, strict=True)]


def _quietly(task: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):  # as on the driver, which checks the results
        return task(*arguments)


def compute(values: Sequence[Any]) -> list[Any]:
    import dask

    return list(dask.compute(*values))


def persist(values: Sequence[Any], *, here: bool = True) -> list[Any]:
    """Keep values on the cluster; without one, in this process if ``here``."""
    import dask

    if not (here or _has_cluster()):
        return list(values)
    with warnings.catch_warnings():
        # Targets that were in memory travel in the graph, so that a lost block can be rebuilt.
        warnings.filterwarnings("ignore", "Sending large graph")
        return list(dask.persist(*values))


def _has_cluster() -> bool:
    from dask.base import get_scheduler

    return hasattr(getattr(get_scheduler(), "__self__", None), "scheduler_info")


def configured_bytes(key: str, default: str) -> int:
    """Return a size in bytes from Dask's configuration, where it is text such as "2MB"."""
    import dask.utils

    return dask.utils.parse_bytes(dask.config.get(key, default))


def row_chunks(collection: Any) -> list[Any]:
    """Return a delayed chunk for each run of rows of a Dask array, frame or series.

    The graph is not optimised. That would give X and y a copy each of the steps that they
    share, and two runs of a shuffle need not agree on the order of the rows.
    """
    if hasattr(collection, "numblocks"):
        whole_rows = dict.fromkeys(range(1, collection.ndim), -1)
        split = collection.npartitions > collection.numblocks[0]
        collection = collection.rechunk(whole_rows) if split else collection
        return list(collection.to_delayed(optimize_graph=False).ravel())
    return list(collection.to_delayed(optimize_graph=False))


def fingerprint(piece: Any) -> int:
    """Return a checksum of a piece's length and of some evenly spaced rows."""
    some = piece[:: piece.shape[0] // _CHECKED_ROWS + 1]
    parts = (some.data, some.indices) if sparse.issparse(some) else (some,)
    text = b"".join(
        (part.astype(str) if part.dtype == object else part).tobytes() for part in parts
    )
    return zlib.crc32(text, piece.shape[0])


def unchanged(piece: Any, expected: int) -> Any:
    """Pass on a piece that has been computed again, if it has the rows that it first had."""
    if fingerprint(piece) != expected:
        raise ValueError(
            "The rows of X changed between two computations, so they cannot be paired with what "
            "was learnt from them. Persist the table first, and take X and y from the result."
        )
    return piece


def map_rows(function: Callable[[Any], np.ndarray], X: Any, example: np.ndarray) -> Any:
    """Apply a function to each chunk lazily. Its results are shaped like ``example``."""
    import dask.array as da

    empty = example[:0]
    results = submit(lambda chunk: function(chunk) if chunk.shape[0] else empty, row_chunks(X))
    lengths = [np.nan] * len(results) if hasattr(X, "columns") else X.chunks[0]
    shapes = [(length, *empty.shape[1:]) for length in lengths]
    return da.concatenate(list(map(partial(da.from_delayed, meta=empty), results, shapes)))
