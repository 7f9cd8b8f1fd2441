"""A metric that is held as its triangular factor, for Hessians too ill-conditioned to form."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack, qr_update

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.engine.metrics.linalg import LinearMap
from sklearn_compose.engine.metrics.norms import Metric, damped_secant


class TriangularMetric(Metric):
    """``M = R.T @ R``, for an upper triangular ``R``.

    Rounding the entries of ``M`` would erase any curvature below 1e-16 of the largest. Rounding
    those of ``R`` erases only what is below 1e-32, so ``M`` is never formed.
    """

    def __init__(self, factor: Array, floor: float, unused: Mask | bool = False) -> None:
        super().__init__()
        self.factor = factor
        #: The share of the diagonal that was added to the Hessian, to make it definite.
        self.floor = floor
        #: The variables that the gradient has ignored so far. Their curvature is so small that
        #: the rounding of the factor would move them, so they are solved for apart.
        self.unused = np.broadcast_to(unused, len(factor))
        self.diagonal = np.einsum("ij,ij->j", factor, factor)

    @classmethod
    def from_root(cls, root: Array, floor: float, unused: Mask) -> Self:
        """Return ``root.T @ root``."""
        return cls(np.linalg.qr(root, mode="r"), floor, unused)

    def with_ridge(self, ridge: Array) -> Self:
        """Return ``M + diag(ridge)``."""
        root = np.vstack([self.factor, np.diag(np.sqrt(ridge))])
        return self.from_root(root, self.floor, self.unused)

    def corrected(self, move: Array, change: Array) -> Self:
        """Return the nearest metric that maps a move to its change of gradient (BFGS)."""
        reduced, image = self.factor @ move, self.matvec(move)
        modelled = float(reduced @ reduced)
        if not (0 < modelled < np.inf and np.isfinite(move @ change)):
            return self
        unused = self.unused & (move == 0) & (change == 0)
        change, length = damped_secant(move, change, image, modelled), np.sqrt(modelled)
        row = change / np.sqrt(move @ change) - image / length
        if not np.isfinite(row).all():
            return self
        _, factor = qr_update(np.eye(len(move)), self.factor, reduced / length, row)
        new = type(self)(factor, self.floor, unused)
        new.diagonal = np.maximum(self.diagonal, new.diagonal)
        return new

    def matvec(self, vector: Array) -> Array:
        return np.where(self.unused, self.diagonal * vector, (self.factor @ vector) @ self.factor)

    def squared_norm(self, vector: Array) -> float:
        return float(np.sum((self.factor @ vector) ** 2))

    def factor_of(self, variables: Indices) -> Array:
        """Return the triangular factor of ``M[variables][:, variables]``."""
        if np.array_equal(variables, np.arange(len(self.factor))):
            return self.factor
        return np.linalg.qr(self.factor[:, variables], mode="r")

    def _factor(self, free: Indices, rows: Array) -> LinearMap:
        factor = self.factor_of(free)
        if len(rows):
            factor = np.linalg.qr(np.vstack([factor, rows]), mode="r")
        lower = np.asfortranarray(factor.T)
        apart, diagonal = self.unused[free] & ~rows.any(axis=0), self.diagonal[free]
        return lambda rhs: np.where(apart, rhs / diagonal, lapack.dpotrs(lower, rhs, lower=True)[0])

    @cached_property
    def singular(self) -> bool:
        inverse, failed = lapack.dtrtri(self.factor / np.sqrt(self.diagonal))
        return bool(failed or not self.floor * np.sum(inverse**2) < 0.5)
