"""The metric of a sparse table: a scale for each sparse column, and a block for the dense ones."""

from functools import partial

import numpy as np

from sklearn_compose._cholesky import jitter_for
from sklearn_compose._typing import Array, Indices
from sklearn_compose.engine.preconditioners.linalg import LinearMap, woodbury
from sklearn_compose.engine.preconditioners.norms import Preconditioner
from sklearn_compose.training.sparse.columns import Columns


class ColumnScales(Preconditioner):
    """``diag(H) + stiff.T @ stiff``, with the dense columns' block of the Hessian ``H`` in full.

    ``curvatures`` are the rows' weighted ones, each the largest over its scores. All scores share
    one metric. ``ridge`` has an entry for each column of the design.
    """

    def __init__(self, columns: Columns, curvatures: Array, ridge: Array, n_scores: int) -> None:
        super().__init__()
        self._dense = columns.dense
        self._shape = n_scores, len(ridge)
        gram = (columns.dense_rows.T * curvatures) @ columns.dense_rows
        dense_ridge = ridge[columns.dense]
        self._block = gram + np.diag(dense_ridge + jitter_for(gram.diagonal()))
        self._scales = ridge.copy()
        self._scales[: len(columns.squares)] += curvatures.sum() * columns.squares
        self._scales[columns.dense] = self._block.diagonal()

        whitening = np.linalg.inv(np.linalg.cholesky(self._block))
        shares, rotation = np.linalg.eigh((whitening * dense_ridge) @ whitening.T)
        #: In this basis the block is the identity, and its ridge is ``diag(ridge_shares)``.
        self.axes = whitening.T @ rotation
        self.ridge_shares = shares
        self.stiffen(np.empty((0, n_scores * len(ridge))))

    def stiffen(self, stiff: Array) -> None:
        """Set the rows of the outer function's curvature."""
        self.stiff = stiff
        # The solver must not refer back to this metric, or their arrays would outlive both.
        of_rows = partial(_solve_rows, self._scales, self._dense, self.axes)
        self.solve = woodbury(of_rows, stiff, np.ones(len(stiff)))

    @property
    def diagonal(self) -> Array:  # type: ignore[override]
        return np.tile(self._scales, self._shape[0]) + np.sum(self.stiff**2, axis=0)

    def matvec(self, vector: Array) -> Array:
        stack = vector.reshape(self._shape)
        product = stack * self._scales
        product[:, self._dense] = stack[:, self._dense] @ self._block
        return product.ravel() + (self.stiff @ vector) @ self.stiff

    def _factor(self, free: Indices, rows: Array) -> LinearMap:
        return self.solve  # no unknown is ever held at a kink


def _solve_rows(scales: Array, dense: Indices, axes: Array, rhs: Array) -> Array:
    stack = rhs.reshape(-1, len(scales))
    solution = stack / scales
    solution[:, dense] = stack[:, dense] @ axes @ axes.T
    return solution.ravel()
