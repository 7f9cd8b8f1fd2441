"""The Hessian of a linear model's objective with one score, as a weighted sum over rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, sparse

from sklearn_compose import _costs as costs
from sklearn_compose._cholesky import cholesky
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.data.block import Block
from sklearn_compose.data.kernels import hessian_product
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.training.hessians.structured import RowCurvature

_JITTER = 1e-11  # of the diagonal: above the rounding of the elimination
_CATEGORY_SHARE = 0.25  # of the columns or the rows; rare words that never meet have far less


@dataclass(frozen=True, eq=False)
class RowHessian:
    """``design.T @ diag(curvatures) @ design + outer.T @ diag(signs) @ outer``.

    The first term is the rows' own curvature, and the second that of the outer function.
    """

    table: Table
    curvatures: RowVector
    outer: Array
    signs: Array
    formable: bool
    convex: bool

    @property
    def rank(self) -> int:
        return self.table.n_rows + len(self.outer)

    def parts(self) -> tuple[Array, Array]:
        positive, negative = self.table.gram(self.curvatures)
        for part, rows in ((positive, self.signs > 0), (negative, self.signs < 0)):
            if rows.any():
                part += self.outer[rows].T @ self.outer[rows]
        return positive, negative

    def root(self) -> tuple[Array, Mask] | None:
        table = self.table
        stored = table.n_rows * table.row_entries
        if not costs.root_pays(self.rank, table.width, stored) or table.n_rows > table.max_sample:
            return None

        def scaled_rows(block: Block, curvatures: Array) -> Array:
            ((_, design),) = block.tiles(min_rows=len(block))
            design *= np.sqrt(np.abs(curvatures))[:, None]
            return design

        negative = np.concatenate([*table.map(lambda _, c: c < 0, self.curvatures), self.signs < 0])
        return np.vstack([*table.map(scaled_rows, self.curvatures), self.outer]), negative

    def matvec(self, vector: Array) -> Array:
        def product(block: Block, curvatures: Array) -> Array:
            return block.transposed_dot(curvatures * block.dot(vector))

        if hessian_product.pays(self.table, 1):
            total = hessian_product.product(self.table, self.curvatures, vector)
        else:
            total = self.table.total(product, self.curvatures)
        if len(self.outer):
            return total + (self.signs * (self.outer @ vector)) @ self.outer
        return total

    def near_inverse(self, shift: Array) -> Callable[[Array], Array] | None:
        return gram_inverse(self.table, self.curvatures, shift)

    def convex_curvatures(self) -> list[RowCurvature]:
        """Return each row's curvature, made positive, for the structured metric."""
        return [RowCurvature(np.abs(piece)[None]) for piece in self.curvatures]

    def diagonal(self) -> Array:
        gram_diagonal = hessian_product.diagonal_task(self.table, 1)
        rows = self.table.total(lambda block, c: gram_diagonal(block, np.abs(c)), self.curvatures)
        return rows + (self.outer**2).sum(axis=0)

    def outer_diagonal(self) -> Array:
        return (self.signs > 0) @ self.outer**2

    def of_intercepts(self) -> tuple[Indices, Array]:
        positions = np.arange(len(self.table.centre), self.table.width)
        outer = self.outer[:, positions]
        rows = self.table.total(lambda _, curvatures: curvatures.sum(), self.curvatures)
        return positions, rows + (outer.T * self.signs) @ outer

    def convexified(self) -> Self:
        curvatures = self.table.vector(lambda _, c: np.abs(c), self.curvatures)
        return replace(self, curvatures=curvatures, signs=np.abs(self.signs), convex=True)

    def restrict(self, free: Indices) -> Self:
        table = self.table.keep_columns(free)
        cheap = costs.gram_pays(table.width, table.n_rows, table.row_entries)
        return replace(
            self, table=table, outer=self.outer[:, free], formable=table.has_gram and cheap
        )


def gram_inverse(table: Table, weights: RowVector, shift: Array) -> Callable[[Array], Array] | None:
    """Invert ``design.T @ diag(weights) @ design + diag(shift)``, if that is cheap and definite.

    It is cheap where most columns of a sparse table are one category's levels. No row has two of
    those, so their block is diagonal. Eliminating it leaves a small dense system (the Schur
    complement), whatever the weights. Conjugate gradients then need a few steps, not hundreds.
    """
    if not table.statistic(can_eliminate):
        return None
    levels = table.exclusive_columns
    rest = np.delete(np.arange(table.width), levels)
    gram = sparse.csr_array(table.total(_uncentred_gram, weights))
    diagonal = gram.diagonal()
    shift = shift + _JITTER * np.abs(diagonal)
    pivots = (diagonal + shift)[levels]
    if not np.all(pivots > 0):
        return None
    cross = gram[levels][:, rest]
    scaled = sparse.csr_array(sparse.diags_array(1 / pivots) @ cross)
    core = gram[rest][:, rest].toarray() - (cross.T @ scaled).toarray()
    core[np.diag_indices_from(core)] += shift[rest]
    factor = cholesky(core)
    if factor is None:
        return None
    centre = table.centre

    def solve(rhs: Array) -> Array:
        """The centred design is the uncentred one with another intercept."""
        rhs, x = rhs.copy(), np.empty_like(rhs)
        rhs[: len(centre)] += table.intercept * rhs[-1] * centre
        x[rest] = linalg.lapack.dpotrs(factor, rhs[rest] - rhs[levels] @ scaled, lower=True)[0]
        x[levels] = rhs[levels] / pivots - scaled @ x[rest]
        x[-1] += table.intercept * (centre @ x[: len(centre)])
        return x

    return solve if table.intercept or not centre.any() else None


def can_eliminate(table: Table) -> bool:
    """Whether `gram_inverse` is cheap, since a category's levels leave few other columns.

    Exclusive columns are a category if they are too many, or in too many rows, to be so by chance.
    """
    if table.row_entries > costs.ELIMINATED_ROW:
        return False
    levels = table.exclusive_columns
    n_levels = levels.stop - levels.start
    if not n_levels or table.width - n_levels > costs.ELIMINATED_ORDER:
        return False

    def count(block: Block) -> int:
        columns = block.stored().indices
        return int(np.count_nonzero((levels.start <= columns) & (columns < levels.stop)))

    many = n_levels >= _CATEGORY_SHARE * table.width
    return many or table.total(count) >= _CATEGORY_SHARE * table.n_rows


def _uncentred_gram(block: Block, weights: Array) -> sparse.sparray:
    design = block.stored()
    if block.intercept:
        design = sparse.hstack([design, sparse.csr_array(np.ones((len(block), 1)))], format="csr")
    entries = design.data * np.repeat(weights, np.diff(design.indptr))
    weighted = sparse.csr_array((entries, design.indices, design.indptr), design.shape)
    return design.T.tocsr() @ weighted
