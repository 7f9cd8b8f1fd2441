"""A run of rows, and the linear algebra on it in NumPy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from sklearn_compose._costs import PRODUCT_ENTRIES, SMALL_ENTRIES, TILE_ENTRIES
from sklearn_compose._typing import Array, Indices, Matrix

#: If a column varies by less than this share of its centre, ``X @ coef - centre @ coef`` loses
#: three digits or more, so the centre is subtracted before the product.
_CANCELS = 1e-3
_SCANNED_ROWS = 4096  # at a time in the search for a NaN, to keep the copy small


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of the design ``[matrix - centre, 1]``, which is never formed.

    Without ``intercept`` the column of ones is absent. ``targets``, ``weights`` and
    ``cells`` have an entry for each of ``rows``. Cells split the rows into the sets
    that are summed apart, such as classes or groups.
    """

    matrix: Matrix
    rows: slice | Indices
    targets: Array
    weights: Array
    cells: np.ndarray | None
    centre: Array
    intercept: bool

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def width(self) -> int:
        """The number of columns of the design."""
        return self.matrix.shape[1] + self.intercept

    def take(self, positions: slice | Indices) -> Self:
        """Return some of the rows, without copying the matrix."""
        return replace(
            self,
            rows=self._matrix_rows(positions),
            targets=self.targets[positions],
            weights=self.weights[positions],
            cells=None if self.cells is None else self.cells[positions],
        )

    def as_run(self) -> Self:
        """Replace a list of rows, which must be consecutive, by a slice."""
        if isinstance(self.rows, slice):
            return self
        return replace(self, rows=slice(int(self.rows[0]), int(self.rows[-1]) + 1))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Concatenate blocks that were taken by position from one matrix, or are copies."""
        vectors = ["rows", "targets", "weights", "cells"]
        fields = [name for name in vectors if getattr(parts[0], name) is not None]
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in fields
        }
        if any(part.matrix is not parts[0].matrix for part in parts):
            stack = sparse.vstack if sparse.issparse(parts[0].matrix) else np.concatenate
            joined["matrix"] = stack([part.matrix for part in parts])
            joined["rows"] = np.arange(len(joined["rows"]))
        return replace(parts[0], **joined)

    @classmethod
    def with_contiguous_vectors(cls, blocks: Sequence[Self]) -> list[Self]:
        """Write out broadcast constants for the kernels, once for all the blocks."""
        longest = max(map(len, blocks))
        expanded = list(blocks)
        for name in ("targets", "weights"):
            values = getattr(blocks[0], name)
            if values.strides == (0,):
                shared = np.full(longest, values[0])
                expanded = [replace(block, **{name: shared[: len(block)]}) for block in expanded]  # type: ignore[arg-type]
        return expanded

    def compact(self) -> Self:
        """Return the block with a copy of its rows, to be read many times."""
        return replace(self, matrix=self.stored(), rows=slice(0, len(self)))

    def for_products(self) -> Self:
        """Return the block, or a copy if it is scattered or its centre would cancel digits."""
        block = self if isinstance(self.rows, slice) else self.compact()
        if sparse.issparse(self.matrix) or block._design is not None:
            return block
        stored = block.stored()
        if not np.any(np.abs(stored[0] - self.centre) < _CANCELS * np.abs(self.centre)):
            return block
        return replace(
            block, matrix=stored - self.centre, rows=slice(0, len(self)), centre=0 * self.centre
        )

    def keep_columns(self, columns: Indices) -> Self:
        """Return a copy with only these columns of the design, given in order."""
        intercept = self.intercept and columns[-1] == self.width - 1
        columns = columns[: len(columns) - intercept]
        return replace(
            self,
            matrix=self.stored()[:, columns],
            rows=slice(0, len(self)),
            centre=self.centre[columns],
            intercept=bool(intercept),
        )

    def stored(self, positions: slice | None = None) -> Matrix:
        """Return the rows as they are stored: a view if they are consecutive."""
        rows = self.rows if positions is None else self._matrix_rows(positions)
        if not isinstance(rows, slice):
            return copy_rows(self.matrix, rows)
        if not sparse.issparse(self.matrix):
            return self.matrix[rows]
        # SciPy's slices, and its constructor, would copy the entries.
        pointers = self.matrix.indptr[rows.start : rows.stop + 1]
        entries = slice(pointers[0], pointers[-1])
        view = sparse.csr_array((len(pointers) - 1, self.matrix.shape[1]))
        view.data = self.matrix.data[entries]
        view.indices = self.matrix.indices[entries]
        view.indptr = pointers - pointers[0]
        return view

    def tiles(self, min_rows: int = 1) -> Iterator[tuple[slice, Array]]:
        """Yield the design in dense pieces. A piece is overwritten by the next."""
        height = min(max(TILE_ENTRIES // self.width, min_rows), max(len(self), 1))
        if height == len(self) and (design := vars(self).get("_design")) is not None:
            yield slice(0, height), design.copy(order="K")
            return
        by_column = is_column_major(self.matrix)
        buffer = np.empty((height, self.width), order="F" if by_column else "C")
        for start in range(0, len(self), height):
            positions = slice(start, min(start + height, len(self)))
            stored = self.stored(positions)
            tile = buffer[: positions.stop - start]
            stored = stored.toarray() if sparse.issparse(stored) else stored
            np.subtract(stored, self.centre, out=tile[:, : len(self.centre)])
            if self.intercept:
                tile[:, -1] = 1.0
            yield positions, tile

    def dot(self, x: Array) -> Array:
        """Return ``x @ design.T``, for one ``x`` or a stack of them."""
        if self._design is not None:
            return x @ self._design.T
        coef = x[..., : len(self.centre)]
        offset = (x[..., -1] if self.intercept else 0.0) - coef @ self.centre
        product = np.empty((*x.shape[:-1], len(self)))
        for positions, stored in self._pieces():
            np.add(coef @ stored.T, offset[..., None], out=product[..., positions])
        return product

    def transposed_dot(self, values: Any) -> Array:
        """Return ``values @ design``, for one vector of values, or a dense or CSC stack."""
        if self._design is not None:
            return values @ self._design
        total = np.asarray(values.sum(axis=values.ndim - 1))[..., None]
        product = -total * self.centre
        for positions, stored in self._pieces():
            whole = positions.stop - positions.start == len(self)
            product += (values if whole else values[..., positions]) @ stored
        if self.intercept:
            return np.concatenate([product, total], axis=-1)
        return product

    def gram(self, weights: Array) -> Array:
        """Return ``P`` and ``N`` with ``design.T @ diag(weights) @ design = P - N``.

        ``P`` sums the rows of positive weight and ``N`` the others, so both are positive
        semidefinite. The shape is (2, width, width).
        """
        parts = np.zeros((2, self.width, self.width))
        for positions, tile in self.tiles(min_rows=max(2 * self.width, 1024)):
            signed = weights[positions]
            tile *= np.sqrt(np.abs(signed))[:, None]
            if (signed < 0).any():
                for part, rows in zip(parts, (signed >= 0, signed < 0), strict=True):
                    some = copy_rows(tile, np.flatnonzero(rows))
                    part += some.T @ some
            else:
                parts[0] += tile.T @ tile
        return parts

    def gram_diagonal(self, weights: Array) -> Array:
        """Return the diagonal of ``design.T @ diag(weights) @ design``, for weights >= 0.

        A stack of weights gives a stack of diagonals.
        """
        if not sparse.issparse(self.matrix):
            squares = (weights[..., positions] @ tile**2 for positions, tile in self.tiles())
            return sum(squares, np.zeros((*weights.shape[:-1], self.width)))
        stored = self.stored()
        total = weights.sum(axis=-1, keepdims=True)

        def weighted_sums(entries: Array) -> Array:
            return weights @ sparse.csr_array(
                (entries, stored.indices, stored.indptr), stored.shape
            )

        present = weighted_sums(np.ones(stored.nnz))
        absent = np.where(present < (1 - 1e-12) * total, total - present, 0.0)
        diagonal = weighted_sums((stored.data - self.centre[stored.indices]) ** 2)
        diagonal += absent * self.centre**2
        if self.intercept:
            return np.concatenate([diagonal, total], axis=-1)
        return diagonal

    @cached_property
    def _design(self) -> Array | None:
        """The design itself, where the block is all of a small matrix."""
        n_rows, n_columns = self.matrix.shape
        whole = isinstance(self.rows, slice) and len(self) == n_rows
        if not whole or n_rows * n_columns > SMALL_ENTRIES:
            return None
        return next(self.tiles(min_rows=n_rows))[1]

    def _pieces(self) -> Iterator[tuple[slice, Matrix]]:
        """Yield the stored rows in pieces, so that no copy or cast of them is large."""
        whole = sparse.issparse(self.matrix)
        height = max(len(self) if whole else PRODUCT_ENTRIES // self.width, 64)
        for start in range(0, len(self), height):
            positions = slice(start, min(start + height, len(self)))
            yield positions, self.stored(positions)

    def _matrix_rows(self, positions: Any) -> slice | Indices:
        if not isinstance(self.rows, slice):
            return self.rows[positions]
        if isinstance(positions, slice):
            return slice(self.rows.start + positions.start, self.rows.start + positions.stop)
        return self.rows.start + positions


def is_column_major(matrix: Matrix) -> bool:
    """Whether a matrix is dense, with the entries of a column next to each other."""
    return not sparse.issparse(matrix) and abs(matrix.strides[0]) < abs(matrix.strides[1])


def copy_rows(matrix: Matrix, rows: Indices) -> Matrix:
    """Copy some rows, reading memory in order and keeping the layout."""
    if is_column_major(matrix) and matrix.flags.f_contiguous:
        return matrix.T.take(rows, axis=1).T
    return matrix[rows]


def read_only(array: Any) -> np.ndarray:
    """Return a view that cannot be written to, so that one compiled signature fits any array."""
    view = array.view(np.ndarray)
    view.flags.writeable = False
    return view


def has_duplicates(matrix: sparse.csr_array) -> bool:
    """Whether a CSR matrix stores an entry twice. This takes a tenth of the time of sorting it."""
    n_rows, n_columns = matrix.shape
    dtype = matrix.indices.dtype
    height = min(TILE_ENTRIES * n_rows // max(matrix.nnz, 1) + 1, np.iinfo(dtype).max // n_columns)
    for start in range(0, n_rows, height):
        pointers = matrix.indptr[start : start + height + 1]
        positions = np.repeat(np.arange(len(pointers) - 1, dtype=dtype), np.diff(pointers))
        positions = np.sort(positions * n_columns + matrix.indices[pointers[0] : pointers[-1]])
        if np.any(positions[1:] == positions[:-1]):
            return True
    return False


def next_columns(block: Block) -> Indices:
    """Return for each column of a sparse block the first later one that shares a row with it."""
    stored = block.stored()
    if not stored.has_sorted_indices:
        stored = stored.sorted_indices()
    n_columns = len(block.centre)
    following = np.append(stored.indices[1:], 0).astype(np.intp)[: stored.nnz]
    following[stored.indptr[1:][np.diff(stored.indptr) > 0] - 1] = n_columns
    firsts = np.full(n_columns, n_columns)
    np.minimum.at(firsts, stored.indices, following)
    return firsts


def find_non_finite(matrix: Matrix) -> tuple[int, int, float] | None:
    """Return the row, column and value of the first NaN or infinity, if there is one."""
    for start in range(0, matrix.shape[0], _SCANNED_ROWS):
        entries = sparse.coo_array(matrix[start : start + _SCANNED_ROWS])
        for bad in np.flatnonzero(~np.isfinite(entries.data)):
            return start + int(entries.row[bad]), int(entries.col[bad]), float(entries.data[bad])
    return None
