"""The Hessian of a linear model's objective, as a weighted sum over rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.data.block import Block
from sklearn_compose.data.kernels import hessian_product
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.objectives.problems.elimination import gram_inverse
from sklearn_compose.objectives.problems.structured import RowCurvature, StructuredHessian, stiffest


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
        if not costs.root_fits(self.rank, table.width, stored) or table.n_rows > table.max_sample:
            return None
        # Factoring the rows costs what the Gram matrix of the transposed table would.
        if not costs.gram_pays(table.n_rows, table.width, stored / table.width):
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
        return (
            total + (self.signs * (self.outer @ vector)) @ self.outer if len(self.outer) else total
        )

    def preconditioner(self, shift: Array) -> Callable[[Array], Array] | None:
        return gram_inverse(self.table, self.curvatures, shift)

    def structured(
        self, ridge: Array | float, earlier: StructuredHessian | None = None
    ) -> tuple[StructuredHessian, Array]:
        curvatures = [RowCurvature(np.abs(piece)[None]) for piece in self.curvatures]
        ridge = np.broadcast_to(ridge, (1, self.table.width))
        return StructuredHessian(self.table, curvatures, ridge, earlier), stiffest(
            self.outer, self.signs
        )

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
