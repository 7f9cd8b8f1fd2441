"""A Hessian that is too large to form, as a matrix that is cheap to build and to invert.

The unknowns have the shape (class, column), and the Hessian is ``sum_i kron(C_i, x_i x_i')``, where
``C_i`` is row ``i``'s Hessian in its scores. The columns are first turned to the principal axes of
the sample, and split into a few *leading* axes and the rest. The approximation is a block LDL
factorisation in that basis:

- On the leading axes it is the Hessian itself, with every pair of classes.
- For each class, each other axis is regressed on the leading ones, with that class's curvatures as
  weights. That removes what matters most: a class is curved only near its own mean.
- The residuals get their own diagonal, and the intercepts' correlation between classes.

Adding one vector to every class's coefficients changes no probability, so along such moves the
curvature is the ridge alone. With one score there are no classes, the leading axes are simply some
of the columns, and the factorisation is a partial Cholesky one.
"""

from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import linalg

from sklearn_compose._cholesky import forced_cholesky
from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.engine.preconditioners.linalg import LinearMap, woodbury
from sklearn_compose.engine.preconditioners.norms import Preconditioner

#: Unknowns in the exact block, with many classes and with one score.
_LEADING_UNKNOWNS = 400
_LEADING_COLUMNS = 800
#: The metric's ridge over the objective's. A direction that is flat on the sample need not be on
#: all rows, or one step later. On Fashion-MNIST this saved a fifth of the passes.
_RIDGE_FACTOR = 2.5
_TILE_ROWS = 500  # are turned at a time, enough for matrix products at full speed
_SCALE_RANGE = 30.0  # columns further from the median size are scaled, or the axes would be lost
#: The share of the intercepts' correlation that the other axes get. From 0.5 to 0.8 did as well
#: on images and embeddings, and saved a quarter of the iterations.
_CORRELATION = 0.6
_SINGLE_CONDITION = 1e7  # up to this, the products keep enough digits in float32
_MAX_OUTER_ROWS = 200  # each costs a solve, and adds a product to every other
_COLLINEAR = 1e-13  # of a column's curvature is added to it, so that rounding cannot move a copy
_FREE_SHIFT = 1e-4  # of it, for an unpenalised move that all classes share
_JITTER = 200  # rounding errors of the diagonal are added to it, to keep the factors definite


class RowCurvature(NamedTuple):
    """``C_i = diag(diagonal[:, i]) + sum(sign * outer(v[:, i], v[:, i]) for sign, v in terms)``."""

    diagonal: Array
    terms: tuple[tuple[float, Array], ...] = ()

    @property
    def own(self) -> Array:
        """The diagonal of each ``C_i``, of shape (class, row)."""
        return np.maximum(self.diagonal + sum(sign * v**2 for sign, v in self.terms), 0.0)


class StructuredPreconditioner(Preconditioner):
    """``A + U.T @ U``: the approximation ``A`` to the rows' Hessian and the ridge, and the rest.

    ``U`` is the outer function's curvature. It has few rows, such as one for each active
    constraint, and enters by Woodbury's formula. Products and solves cost about as much as a few
    hundred rows, and never read the data. The ``axes`` of an earlier one may be used again.
    """

    iterative_on_faces = True

    def __init__(self, hessian: Any, ridge: Array | float, axes: "Axes | None") -> None:
        super().__init__()
        table = hessian.table
        self._shape = table.n_scores, table.width
        leading = _LEADING_UNKNOWNS if table.n_scores > 1 else _LEADING_COLUMNS
        self._n_leading = max(min(leading // table.n_scores, table.width, table.n_rows // 4), 1)
        #: The number of unknowns on which it is exact.
        self.order = table.n_scores * self._n_leading
        ridge = np.broadcast_to(_RIDGE_FACTOR * ridge, table.n_unknowns).reshape(self._shape)
        self._factor_rows(table, hessian.convex_curvatures(), ridge, axes)

        outer = hessian.outer[hessian.signs > 0]
        self._outer = outer[np.argsort(-np.einsum("ij,ij->i", outer, outer))[:_MAX_OUTER_ROWS]]
        self.diagonal += np.sum(self._outer**2, axis=0)
        self._correction = woodbury(self._solve_rows, self._outer, np.ones(len(self._outer)))
        self._last: tuple[Array, Array] | None = None

    def matvec(self, vector: Array) -> Array:
        # The gap, the estimate of mu and the secant update all ask about the same move.
        if self._last is None or not np.array_equal(vector, self._last[0]):
            image = self._multiply_rows(vector) + (self._outer @ vector) @ self._outer
            self._last = vector.copy(), image
        return self._last[1].copy()

    def _factor(self, free: Indices, rows: Array) -> LinearMap:
        if len(free) == len(self.diagonal) and not len(rows):
            return self._correction
        return self._face_solver(self._correction, free, rows)

    def _factor_rows(
        self, table: Table, curvatures: RowVector, ridge: Array, axes: "Axes | None"
    ) -> None:
        """Compute the factors of ``A``. The ``ridge`` is the same for every class."""
        n_classes, width = self._shape
        m = self._n_leading
        diagonal = table.total(lambda block, c: block.gram_diagonal(c.own), curvatures)
        typical = diagonal.mean(axis=0)
        # With no ridge, the slope of a move that all classes share is only rounding error.
        self._shared = ridge[0] + np.where(ridge[0] > 0, _COLLINEAR, _FREE_SHIFT) * typical
        ridge = np.where(ridge + typical > 0, ridge + _COLLINEAR * typical, 1.0)
        self._shared[self._shared == 0] = 1.0
        self.diagonal = (diagonal + ridge).ravel()

        if axes is None and n_classes == 1:
            axes = _Columns(width, m)
        self.axes: Axes = axes or _PrincipalAxes(table, curvatures, ridge[0])
        dtype = self.axes.dtype
        turned = self.axes.turn_diagonal(ridge[0])
        parts = table.map(self._sums, curvatures)
        leading, cross, squares, classes = (np.sum(own, axis=0) for own in zip(*parts, strict=True))

        jitter = _JITTER * np.finfo(dtype).eps * squares
        shift = np.eye(m) * (turned[:m] + jitter[:, None, :m])
        own = cross[..., :m] + shift
        slopes = np.linalg.solve(own, cross[..., m:])
        explained = np.einsum("cmr,cmr->cr", slopes, cross[..., m:])
        residuals = np.maximum(squares[:, m:] - explained, 0) + turned[m:] + jitter[:, m:]
        self._wide_slopes = slopes  # a product works in float64
        self._slopes = slopes.astype(dtype)
        self._roots = np.sqrt(residuals).astype(dtype)

        leading = leading.reshape(n_classes, m, n_classes, m)
        leading[np.arange(n_classes), :, np.arange(n_classes)] = own
        if n_classes > 1:  # moves that all classes share are solved apart, so any curvature will do
            leading += own.mean(axis=0)[:, None] / n_classes
        self._leading = leading.reshape(n_classes * m, -1)
        self._leading_inverse = _inverse(self._leading).astype(dtype)

        sizes = np.sqrt(classes.diagonal()) + (classes.diagonal() == 0)
        values, vectors = np.linalg.eigh(classes / np.outer(sizes, sizes))
        blend = _CORRELATION * (1 - turned[m:] / residuals.mean(axis=0))
        self._class_axes = vectors.astype(dtype)
        self._class_values = (1 + np.outer(values.clip(0) - 1, blend)).astype(dtype)

        #: The effective number of unknowns: those that the data, and not the ridge, determine.
        self.dimension = n_classes * m + float(np.sum(1 - turned[m:] / residuals))

    def _solve_rows(self, rhs: Array) -> Array:
        """Multiply by the inverse of ``A``."""
        m = self._n_leading
        rhs, shared = self._centred(rhs.reshape(self._shape))
        size = np.abs(rhs).max() or 1.0  # keeps the products within the range of float32
        turned = self.axes.turn(rhs / size)
        rest = turned[:, m:] - (turned[:, None, :m] @ self._slopes)[:, 0]
        rest = self._class_axes.T @ (rest / self._roots) / self._class_values
        rest = self._class_axes @ rest / self._roots
        leading = (self._leading_inverse @ turned[:, :m].ravel()).reshape(-1, m)
        turned[:, :m] = leading - (self._slopes @ rest[..., None])[..., 0]
        turned[:, m:] = rest
        solution, _ = self._centred(size * self.axes.expand(turned))
        return (solution + shared / self._shared).ravel()

    def _multiply_rows(self, vector: Array) -> Array:
        """Multiply by ``A``."""
        vector, shared = self._centred(vector.reshape(self._shape))
        turned = self.axes.coordinates(vector)
        image = self._product(turned)
        if len(vector) > 1:  # a solve projects, which here is to minimise over the shared moves
            image = self._product(turned - self._shared_inverse @ image.sum(axis=0))
        image, _ = self._centred(self.axes.turn_back(image))
        return (image + shared * self._shared).ravel()

    def _centred(self, stack: Array) -> tuple[Array, Array | float]:
        """Split a stack into its differences between classes, and what all classes share."""
        shared = stack.mean(axis=0) if len(stack) > 1 else 0.0
        return stack - shared, shared

    def _product(self, turned: Array) -> Array:
        """Multiply by ``L D L'``, in the turned basis."""
        m = self._n_leading
        rest = turned[:, self._n_leading :]
        leading = turned[:, :m] + (self._wide_slopes @ rest[..., None])[..., 0]
        leading = (self._leading @ leading.ravel()).reshape(-1, m)
        rest = self._class_axes @ (self._class_values * (self._class_axes.T @ (self._roots * rest)))
        return np.hstack(
            [leading, self._roots * rest + (leading[:, None] @ self._wide_slopes)[:, 0]]
        )

    @cached_property
    def _shared_inverse(self) -> Array:
        """The inverse of `_product` on the moves that all classes share."""
        n_classes, width = self._shape
        m = self._n_leading
        columns = np.concatenate([np.tile(np.eye(m), (n_classes, 1, 1)), self._slopes], axis=2)
        columns = columns.reshape(-1, width)
        matrix = columns.T @ self._leading @ columns
        rest = np.arange(m, width)
        matrix[rest, rest] += np.sum(
            self._class_values * (self._class_axes.T @ self._roots) ** 2, 0
        )
        return _inverse(matrix)

    def _sums(self, block: Block, curvature: RowCurvature) -> tuple[Array, Array, Array, Array]:
        """Return a block's share of the leading Hessian, of its products with all axes within each
        class, of the diagonal, and of the Hessian of the intercepts.
        """
        n_classes, width = self._shape
        m = self._n_leading
        dtype = self.axes.dtype
        own = curvature.own
        order = n_classes * m
        leading = np.zeros((order, order))
        cross = np.zeros((order, width))
        squares = np.zeros(self._shape)
        classes = np.zeros((n_classes, n_classes))
        for rows, tile in block.tiles(min_rows=_TILE_ROWS):
            turned = self.axes.turn(tile)
            weights = own[:, rows].astype(dtype)
            first = np.ascontiguousarray(turned[:, :m].T)
            cross += (weights[:, None] * first).reshape(order, -1) @ turned
            squares += weights @ np.square(turned, out=turned)
            for sign, v in curvature.terms:
                root = (v[:, None, rows].astype(dtype) * first).reshape(order, -1)
                leading += sign * (root @ root.T)
                classes += sign * (v[:, rows] @ v[:, rows].T)
        np.fill_diagonal(classes, own.sum(axis=1))
        return leading, cross.reshape(n_classes, m, width), squares, classes


class _PrincipalAxes:
    """The basis ``T``: the intercept, and then the eigenvectors of the Gram matrix, largest first.

    Rows and gradients become ``row @ T``, and coefficients are ``T @ coordinates``.
    """

    def __init__(self, table: Table, curvatures: RowVector, ridge: Array) -> None:
        gram = table.gram([curvature.own.mean(axis=0) for curvature in curvatures])[0]
        if not np.isfinite(gram).all():
            raise FloatingPointError("The curvature of the objective is not finite.")
        n_features = len(table.centre)
        sizes = np.sqrt(gram.diagonal() + ridge)
        typical = np.median(sizes)
        kept = np.clip(sizes, typical / _SCALE_RANGE, typical * _SCALE_RANGE)
        self._scales = sizes / kept * typical
        scaled = (gram + np.diag(ridge)) / np.outer(self._scales, self._scales)
        values, vectors = linalg.eigh(scaled[:n_features, :n_features], driver="evd")

        single = (
            values[-1] < _SINGLE_CONDITION * values[0] and np.abs(np.log10(self._scales)).max() < 12
        )
        self.dtype: type[np.floating] = np.float32 if single else np.float64
        self._rotation = linalg.block_diag(vectors, np.eye(int(table.intercept)))[:, ::-1].copy()
        self._basis = (self._rotation / self._scales[:, None]).astype(self.dtype)

    def turn_diagonal(self, diagonal: Array) -> Array:
        """Return the diagonal of ``T.T @ diag(diagonal) @ T``."""
        return (diagonal / self._scales**2) @ self._rotation**2

    def turn(self, rows: Array) -> Array:
        return rows.astype(self.dtype) @ self._basis

    def turn_back(self, rows: Array) -> Array:
        return rows @ self._rotation.T * self._scales

    def expand(self, coordinates: Array) -> Array:
        return (coordinates @ self._basis.T).astype(float)

    def coordinates(self, coefficients: Array) -> Array:
        return (coefficients * self._scales) @ self._rotation


class _Columns:
    """The same for a basis that only reorders: the intercept, evenly spaced columns, the rest."""

    dtype = np.float64

    def __init__(self, width: int, n_leading: int) -> None:
        leading = np.linspace(width - 1, 0, n_leading).astype(np.intp)
        self._order = np.append(leading, np.delete(np.arange(width), leading))
        self._places = np.argsort(self._order)

    def turn(self, rows: Array) -> Array:
        return rows.take(self._order, axis=-1)

    def turn_back(self, rows: Array) -> Array:
        return rows.take(self._places, axis=-1)

    coordinates = turn
    turn_diagonal = turn
    expand = turn_back


Axes: TypeAlias = _PrincipalAxes | _Columns


def _inverse(matrix: Array) -> Array:
    """Invert a symmetric matrix that only rounding can keep from being definite."""
    lower = linalg.lapack.dpotri(forced_cholesky(matrix), lower=True)[0]
    return lower + np.tril(lower, -1).T
