"""The Hessian of a risk of the multinomial loss, whose rows have a score for each class."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import softmax_loss
from sklearn_compose.data.kernels import hessian_product
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.engine.preconditioners.linalg import on_subset
from sklearn_compose.objectives.snapshot import LossDerivatives, RowFunction
from sklearn_compose.training.hessians.structured import RowCurvature

_SMOOTHING = 0.001  # of the mean doubt: a class that is flat on a sample need not be on all rows
#: The least chance that is assumed of a row's likeliest class. At even odds it is about to rise:
#: without this, 20 classes of text with a small ridge took 70 epochs in place of 40.
_LIKELIEST = 0.15


class _RowBlocks(NamedTuple):
    """Each row's Hessian in its scores: ``a (diag(p) - p p') + b g g' + damping I``."""

    a: Array
    b: Array
    damping: Array
    p: Array
    g: Array
    likeliest: Indices

    def absolute(self) -> "_RowBlocks":
        return self._replace(a=np.abs(self.a), b=np.abs(self.b))

    def smoothed(self) -> RowCurvature:
        """Return a convex stand-in, with the chances moved a little towards even odds."""
        a = np.abs(self.a)
        doubt = 1 - np.sum(self.p**2, axis=0)
        p = self.p + _SMOOTHING * doubt.mean() * (1 / len(self.p) - self.p)
        terms = [(-1.0, np.sqrt(a) * p)] + [(1.0, np.sqrt(np.abs(self.b)) * self.g)] * bool(
            self.b.any()
        )
        return RowCurvature(a * p + self.damping, tuple(terms))

    def by_row(self) -> tuple[np.ndarray, ...]:
        """Return the fields as `hessian_product.product` reads them."""
        damping = np.broadcast_to(self.damping, self.p.shape)
        fields = self.a, self.b, damping.T, self.p.T, self.g.T, self.likeliest[0]
        return tuple(map(np.ascontiguousarray, fields))

    def total(self) -> Array:
        """Return the sum of the rows' Hessians."""
        # A row of the first two terms sums to zero, which gives its diagonal without cancellation.
        total = (self.b * self.g) @ self.g.T - (self.a * self.p) @ self.p.T
        np.fill_diagonal(total, 0.0)
        damping = np.broadcast_to(self.damping, self.p.shape).sum(axis=1)
        return total + np.diag(damping - total.sum(axis=1))

    def times(self, vectors: Array) -> Array:
        """Multiply each row's Hessian by its column of ``vectors``."""
        # Measured from the likeliest class's entry, whose chance may have rounded to 1.
        top = np.take_along_axis(np.broadcast_to(vectors, self.p.shape), self.likeliest, 0)
        of_loss = self.p * (vectors - top)
        of_loss -= self.p * of_loss.sum(axis=0)
        of_risk = self.b * self.g * (self.g * vectors).sum(axis=0)
        return self.a * of_loss + of_risk + self.damping * vectors


@dataclass(frozen=True, eq=False)
class MultinomialHessian:
    """The ``free`` part of a sum of Kronecker products over rows, and the outer curvature."""

    table: Table
    pieces: RowVector
    outer: Array
    signs: Array
    formable: bool
    convex: bool
    free: Indices

    @property
    def rank(self) -> int:
        return self.table.n_rows * self.table.n_scores

    def parts(self) -> tuple[Array, Array]:
        signed = self.table.total(_kronecker_gram, self.pieces)
        negative = self.outer[self.signs < 0].T @ self.outer[self.signs < 0]
        positive = signed + self.outer[self.signs > 0].T @ self.outer[self.signs > 0]
        if min(self.table.map(lambda _, rows: min(rows.a.min(), rows.b.min()), self.pieces)) < 0:
            half = (self.table.total(_kronecker_gram, self.convexified().pieces) - signed) / 2
            positive = positive + half
            negative = negative + half
        return positive, negative

    def root(self) -> None:
        return None

    def convex_curvatures(self) -> list[RowCurvature]:
        """Return a convex stand-in for each row's Hessian, for the structured metric."""
        return self.table.map(lambda _, rows: rows.smoothed(), self.pieces)

    def near_inverse(self, shift: Array) -> Callable[[Array], Array]:
        """Divide by the diagonal, but solve apart for the moves that all classes share.

        Such a move changes no loss, so its curvature is only the shift's and the damping's, which
        may be far below the diagonal. A column has such a move if it is free in every class.
        """
        inverse = self._by_class(1 / (self.diagonal() + shift))
        is_shared = inverse.all(axis=0)
        shares = np.divide(inverse, inverse.sum(axis=0), np.zeros_like(inverse), where=is_shared)
        shared_curvature = self._by_class(shift).sum(axis=0) + self._shared_damping()
        shared_curvature[~is_shared] = np.inf

        def solve(rhs: Array) -> Array:
            stack = rhs.reshape(inverse.shape)
            scaled = stack - np.einsum("kj,kj->j", shares, stack)
            scaled *= inverse
            scaled += stack.sum(axis=0) / shared_curvature
            return scaled.ravel()

        return on_subset(solve, self.free, inverse.size)

    def _by_class(self, of_free: Array) -> Array:
        """Return a row for each class, with zeros for the unknowns that are not free."""
        stack = np.zeros((self.table.n_scores, self.table.width))
        stack.flat[self.free] = of_free
        return stack

    def _shared_damping(self) -> Array:
        """Return the damping's curvature along each column's move that all classes share."""
        gram_diagonal = hessian_product.diagonal_task(self.table, self.table.n_scores)

        def of_block(block: Block, rows: _RowBlocks) -> Array:
            if not rows.damping.any():
                return np.zeros(block.width)
            return gram_diagonal(block, rows.damping + np.zeros_like(rows.p)).sum(axis=0)

        return self.table.total(of_block, self.pieces)

    def matvec(self, vector: Array) -> Array:
        return on_subset(self._times, self.free, self.outer.shape[1])(vector)

    def _times(self, vector: Array) -> Array:
        stack = vector.reshape(self.table.n_scores, -1)
        if not stack[:, : len(self.table.centre)].any():  # a move of the intercepts alone
            product = self.table.total(
                lambda block, rows: block.transposed_dot(rows.times(stack[:, -1:])), self.pieces
            ).ravel()
        elif hessian_product.pays(self.table, self.table.n_scores):
            product = hessian_product.product(self.table, self._by_row, stack).ravel()
        else:
            product = self.table.total(
                lambda block, rows: block.transposed_dot(rows.times(block.dot(stack))), self.pieces
            ).ravel()
        if len(self.outer):
            return product + (self.signs * (self.outer @ vector)) @ self.outer
        return product

    @cached_property
    def _by_row(self) -> RowVector:
        return self.table.vector(lambda _, rows: rows.by_row(), self.pieces)

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Array:
        gram_diagonal = hessian_product.diagonal_task(self.table, self.table.n_scores)

        def of_block(block: Block, rows: _RowBlocks) -> Array:
            entries = np.abs(rows.a) * rows.p * (1 - rows.p) + np.abs(rows.b) * rows.g**2
            return gram_diagonal(block, entries + rows.damping).ravel()

        return (self.table.total(of_block, self.pieces) + (self.outer**2).sum(axis=0))[self.free]

    def outer_diagonal(self) -> Array:
        return ((self.signs > 0) @ self.outer**2)[self.free]

    def of_intercepts(self) -> tuple[Indices, Array]:
        is_intercept = self.free % self.table.width == len(self.table.centre)
        classes = self.free[is_intercept] // self.table.width
        outer = self.outer[:, self.free[is_intercept]]
        rows = self.table.total(lambda _, rows: rows.total(), self.pieces)[np.ix_(classes, classes)]
        return np.flatnonzero(is_intercept), rows + (outer.T * self.signs) @ outer

    def convexified(self) -> Self:
        pieces = self.table.vector(lambda _, rows: rows.absolute(), self.pieces)
        return replace(self, pieces=pieces, signs=np.abs(self.signs), convex=True)

    def restrict(self, free: Indices) -> Self:
        if len(free) == len(self.free) and not self.formable:
            return self  # with what it has cached
        return replace(self, free=self.free[free], formable=False)


def row_blocks(
    derivatives: LossDerivatives, block: Block, scores: Array, damping: Array | float = 0.0
) -> _RowBlocks:
    losses, slopes = softmax_loss(scores, block.targets)
    a, b = derivatives(block, losses)
    chances = special.softmax(scores, 0)
    likeliest = scores.argmax(axis=0)[None]
    return _RowBlocks(a, b, block.weights * damping, chances, slopes, likeliest)


def _kronecker_gram(block: Block, rows: _RowBlocks) -> Array:
    n_classes = len(rows.p)
    width = block.width
    gram = np.zeros((n_classes, width, n_classes, width))
    for first, unit in enumerate(np.eye(n_classes)):
        weights = rows.times(unit[:, None])
        for positions, tile in block.tiles(min_rows=512):
            for second in range(first, n_classes):
                gram[first, :, second] += (tile.T * weights[second, positions]) @ tile
        gram[first + 1 :, :, first] = gram[first, :, first + 1 :].transpose(1, 2, 0)
    return gram.reshape(n_classes * width, -1)


def curvature_bounds(row: RowFunction, block: Block, scores: Array) -> Array:
    """Bound the largest eigenvalue of each row's Hessian in its scores, to a few digits.

    That of ``diag(p) - p p'`` is at most its trace, and at most ``max(p)``.
    """
    bounds = np.empty(len(block))
    height = max(costs.TILE_ENTRIES // len(scores), 1)
    for start in range(0, len(block), height):
        rows = slice(start, min(start + height, len(block)))
        part = block.take(rows)
        odds = np.exp(scores[:, rows] - scores[:, rows].max(axis=0), dtype=np.float32)
        odds /= odds.sum(axis=0)
        right = odds[part.targets.astype(np.intp), np.arange(len(part))]
        squares = np.einsum("kr,kr->r", odds, odds)
        a, b = row.in_loss(part, -np.log(np.maximum(right, 1e-30, dtype=float)))
        of_loss = np.minimum(1 - squares, np.maximum(odds.max(axis=0), _LIKELIEST))
        weighted = np.abs(a * of_loss) + np.abs(b * (1 - 2 * right + squares))
        bounds[rows] = weighted / part.weights
    return bounds
