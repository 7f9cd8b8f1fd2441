"""A metric that is held as its triangular factor, for Hessians too ill-conditioned to form."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack, qr_update

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.engine.preconditioners.linalg import LinearMap, triangular_solver
from sklearn_compose.engine.preconditioners.norms import Preconditioner

_FLAT = 1e-11  # relative to the diagonal: well above the floor that a measured Hessian has


class TriangularPreconditioner(Preconditioner):
    """``M = R.T @ R``, for an upper triangular ``R``.

    Rounding the entries of ``M`` would erase any curvature below 1e-16 of the largest. Rounding
    those of ``R`` erases only what is below 1e-32, so ``M`` is never formed.
    """

    def __init__(self, factor: Array, unused: Mask | None = None) -> None:
        super().__init__()
        self.factor = factor
        #: The variables that the gradient has ignored so far. Their curvature is so small that
        #: the rounding of the factor would move them, so they are solved for apart.
        self.unused = np.zeros(len(factor), dtype=bool) if unused is None else unused
        self.diagonal = np.einsum("ij,ij->j", factor, factor)

    def with_ridge(self, ridge: Array) -> Self:
        """Return ``M + diag(ridge)``."""
        root = np.vstack([self.factor, np.diag(np.sqrt(ridge))])
        return type(self)(triangle(root), self.unused)

    def updated(self, move: Array, change: Array) -> Self:
        """Return the BFGS update, for which ``M @ move == change``, as a rank-one change of ``R``.

        With ``v = R @ move / |R @ move|``, the new factor is that of ``R + outer(v, change /
        sqrt(move @ change) - R.T @ v)``.
        """
        reduced = self.factor @ move
        image = self.matvec(move)
        unused = self.unused & (move == 0) & (change == 0)
        length = np.linalg.norm(reduced)
        row = change / np.sqrt(move @ change) - image / length
        if not np.isfinite(row).all():
            return self
        identity = np.eye(len(move))
        _, factor = qr_update(identity, self.factor, reduced / length, row, check_finite=False)
        new = type(self)(factor, unused)
        new.diagonal = np.maximum(self.diagonal, new.diagonal)
        return new

    def matvec(self, vector: Array) -> Array:
        return np.where(self.unused, self.diagonal * vector, (self.factor @ vector) @ self.factor)

    def squared_norm(self, vector: Array) -> float:
        return float(np.square(self.factor @ vector).sum())

    def factor_of(self, variables: Indices) -> Array:
        """Return the triangular factor of ``M[variables][:, variables]``."""
        if np.array_equal(variables, np.arange(len(self.factor))):
            return self.factor
        return triangle(self.factor[:, variables])

    def _factor(self, free: Indices, rows: Array) -> LinearMap:
        factor = self.factor_of(free)
        if len(rows):
            factor = triangle(np.vstack([factor, rows]))
        solve = triangular_solver(np.asfortranarray(factor.T))
        if not self.unused.any():
            return solve
        apart = self.unused[free] & ~rows.any(axis=0)
        diagonal = self.diagonal[free]
        return lambda rhs: np.where(apart, rhs / diagonal, solve(rhs))

    @cached_property
    def least_curvature(self) -> float:
        """A lower bound on the eigenvalues of ``C``, which is ``M`` scaled to a unit diagonal.

        It is ``1 / trace(inv(C))``.
        """
        inverse, failed = lapack.dtrtri(self.factor / np.sqrt(self.diagonal))
        return 0.0 if failed else float(1 / np.sum(inverse**2))

    @property
    def singular(self) -> bool:
        return not self.least_curvature > _FLAT


def triangle(root: Array) -> Array:
    """Return the ``R`` of a QR factorisation, for which ``R.T @ R`` is ``root.T @ root``."""
    return np.asarray(np.linalg.qr(root, mode="r"))
