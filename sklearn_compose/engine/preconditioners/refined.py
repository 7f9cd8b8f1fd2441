"""The metric of a Hessian whose smallest curvatures are lost when it is formed.

Forming ``X.T @ C @ X`` squares the condition number. Two columns that differ by 1e-7 of their
spread leave a curvature of 1e-14, which is below the jitter that lets the matrix be factored. Steps
along their difference are then too short, and promise too little.

A product ``X.T @ (C @ (X @ v))`` loses no such digits. So the few directions of tiny curvature are
measured again by products, as in the second pass of the Cholesky QR algorithm.
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from sklearn_compose._cholesky import JITTER
from sklearn_compose._typing import Array
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.preconditioners.linalg import LinearMap
from sklearn_compose.engine.preconditioners.norms import (
    LEAST_CURVATURE,
    DensePreconditioner,
    Hessian,
    MatrixFreePreconditioner,
    Preconditioner,
)
from sklearn_compose.engine.preconditioners.triangular import TriangularPreconditioner, triangle

#: A pivot above this share of its diagonal entry has kept five digits, and is not measured again.
_LEAST_PIVOT = 1e-10
#: With less, the rounding of a gradient would seem to promise a decrease near the default ``tol``.
_KINKED_JITTER = 1e-19


def refined_preconditioner(
    hessian: Hessian, penalty: Penalty, guide: Preconditioner | None = None
) -> Preconditioner:
    """Return the metric of a Hessian plus a penalty's ridge, right down to `LEAST_CURVATURE`."""
    if not hessian.formable:
        return MatrixFreePreconditioner(hessian, penalty.l2, guide, LEAST_CURVATURE)
    formed = DensePreconditioner(hessian, penalty.l2)
    if not formed.is_hessian and not hessian.convex:
        stand_in = refined_preconditioner(hessian.convexified(), penalty)
        stand_in.is_hessian = False
        return stand_in
    # Along a flat direction an L1 penalty has a real slope, and a kink ends the step.
    jitter = _KINKED_JITTER if np.any(penalty.l1) else JITTER
    return RefinedPreconditioner(formed, lambda v: hessian.matvec(v) + penalty.l2 * v, jitter)


def least_ratio(hessian: Hessian, model: Hessian, ridge: Array | float) -> float:
    """Return the least eigenvalue of ``inv(M) @ H``, for two convex Hessians plus a ridge."""

    def factor(own: Hessian) -> Array:
        formed = DensePreconditioner(own, ridge)
        return RefinedPreconditioner(formed, lambda v: own.matvec(v) + ridge * v, JITTER).factor

    quotient = solve_triangular(factor(model), factor(hessian).T, trans="T")
    return float(np.linalg.svd(quotient, compute_uv=False)[-1] ** 2)


class RefinedPreconditioner(TriangularPreconditioner):
    """A formed matrix, with its Schur complement on the nearly dependent columns from products.

    Where the products find no curvature either, as between two copies of a column, the direction
    keeps its jitter.
    """

    def __init__(self, formed: DensePreconditioner, product: LinearMap, jitter: float) -> None:
        self.summed_diagonal = formed.summed_diagonal

        # 1. Scale to a unit diagonal, and factor the columns that are clearly independent.
        sizes = np.sqrt(formed.diagonal)
        scaled = formed.without_jitter() / np.outer(sizes, sizes)
        factor, order, rank, _ = lapack.dpstrf(scaled, tol=_LEAST_PIVOT)
        kept = order[:rank] - 1
        dependent = order[rank:] - 1
        leading = np.triu(factor[:rank, :rank])

        # 2. Each direction is a dependent column, less its regression on the kept ones.
        directions = np.zeros((len(dependent), len(sizes)))
        directions[:, dependent] = np.eye(len(dependent))
        directions[:, kept] = -np.linalg.solve(leading, factor[:rank, rank:]).T

        # 3. Measure their curvatures. A second round, on the principal axes of the first, keeps
        # the rounding errors of the larger ones out of the smaller.
        for _ in range(2):
            images = np.array([product(row / sizes) / sizes for row in directions])
            images = images.reshape(directions.shape)
            residuals = np.linalg.solve(leading.T, images[:, kept].T)
            directions[:, kept] -= np.linalg.solve(leading, residuals).T
            schur = directions @ images.T
            curvatures, axes = np.linalg.eigh((schur + schur.T) / 2)
            directions = axes.T @ directions

        # 4. Join the two parts, and the jitter, in one triangular factor.
        is_flat = np.abs(curvatures) < LEAST_CURVATURE
        root = np.zeros((len(sizes), len(sizes)))
        root[:rank, kept] = leading
        root[:rank, dependent] = -leading @ directions[:, kept].T @ directions[:, dependent]
        root[rank:, dependent] = np.sqrt(np.abs(curvatures))[:, None] * directions[:, dependent]
        self._jitter_root = np.sqrt(jitter) * np.linalg.qr(directions[is_flat].T)[0].T * sizes
        is_constant = scaled.diagonal() == 0
        super().__init__(triangle(np.vstack([root * sizes, self._jitter_root])), is_constant)
        self.is_hessian = bool(np.all(is_flat | (curvatures > 0)))

    @property
    def singular(self) -> bool:
        return len(self._jitter_root) > 0

    def jitter_slope(self, step: Array) -> Array:
        return (self._jitter_root @ step) @ self._jitter_root
