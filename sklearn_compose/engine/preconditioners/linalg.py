"""Ways to solve a positive definite system."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack, lu_factor, lu_solve, qr, solve_triangular

from sklearn_compose._typing import Array, Indices, Mask

LinearMap: TypeAlias = Callable[[Array], Array]

#: Conjugate gradients stop when so many steps have added less than this share of the decrease.
_CG_WINDOW, _CG_TOLERANCE = 5, 1e-5
_CG_MAX_STEPS = 5000  # only rounding keeps a system of ours from being solved in so many
_CG_EXACT = 1e-22  # of the squared residual: only a near inverse gets there, within a window


def cholesky_solver(matrix: Array) -> LinearMap | None:
    """Factor a symmetric matrix, or return None if it is not positive definite."""
    # The transpose is the same matrix in the order that LAPACK wants.
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    if failed:
        return None
    return lambda rhs: lapack.dpotrs(factor, rhs, lower=True)[0]


def low_rank_solver(diagonal: Array, root: Array, negative: Mask) -> LinearMap | None:
    """Factor ``diag(diagonal) + root.T @ diag(signs) @ root``, where ``root`` has few rows.

    The sign is -1 for the ``negative`` rows. Return None if the sum is not positive definite.
    Orthogonal factors stay accurate when the diagonal is tiny beside the rest, where
    Woodbury's formula loses every digit.
    """
    scale = diagonal**-0.5
    basis, triangle = qr((root * scale).T, mode="economic", overwrite_a=True)
    core = np.linalg.qr(np.vstack([triangle.T[~negative], np.eye(len(triangle))]), mode="r")
    if negative.any():
        share = solve_triangular(core, triangle[:, negative], trans="T")
        rest, failed = lapack.dpotrf(np.eye(len(core)) - share @ share.T)
        if failed:
            return None
        core = rest @ core

    def solve(rhs: Array) -> Array:
        rhs = scale * rhs
        inside = basis.T @ rhs
        outside = rhs - basis @ inside
        outside -= basis @ (basis.T @ outside)
        return scale * (outside + basis @ lapack.dpotrs(core, inside)[0])

    return solve


def woodbury(solve: LinearMap, rows: Array, signs: Array) -> LinearMap:
    """Turn a solver for ``A`` into one for ``A + rows.T @ diag(signs) @ rows``. Signs are ±1."""
    if not len(rows):
        return solve
    solved = np.array([solve(row) for row in rows])
    core = lu_factor(np.diag(signs) + rows @ solved.T, check_finite=False)
    return lambda rhs: solve(rhs) - lu_solve(core, solved @ rhs, check_finite=False) @ solved


def on_subset(operator: LinearMap, free: Indices, size: int) -> LinearMap:
    """Return the product with ``A[free][:, free]``, given that with ``A``."""

    def product(vector: Array) -> Array:
        full = np.zeros(size)
        full[free] = vector
        return operator(full)[free]

    return operator if len(free) == size else product


def conjugate_gradients(
    matvec: LinearMap, precondition: LinearMap, rhs: Array
) -> tuple[Array, bool]:
    """Solve ``matvec(x) = rhs``, and say whether every direction on the way had positive curvature.

    It stops once its last few steps have added next to nothing to the decrease of the
    quadratic, because that decrease is what the caller measures optimality by.
    """
    solution, residual = np.zeros_like(rhs), rhs.copy()
    direction = precondition(residual)
    first = norm = residual @ direction
    gains: list[float] = []
    for _ in range(_CG_MAX_STEPS):
        if norm <= _CG_EXACT * first:
            break
        image = matvec(direction)
        curvature = direction @ image
        if not curvature > 0:
            return solution, False
        step = norm / curvature
        solution += step * direction
        residual -= step * image
        gains.append(float(step * norm))
        if sum(gains[-_CG_WINDOW:]) <= _CG_TOLERANCE * (solution @ rhs):
            break
        scaled = precondition(residual)
        norm, previous = residual @ scaled, norm
        direction = scaled + (norm / previous) * direction
    return solution, True
