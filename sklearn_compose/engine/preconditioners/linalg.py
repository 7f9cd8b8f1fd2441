"""Ways to solve a positive definite system."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import blas, lapack, lu_factor, lu_solve, qr, solve_triangular

from sklearn_compose._typing import Array, Indices, Mask

LinearMap: TypeAlias = Callable[[Array], Array]

#: Conjugate gradients stop when so many steps have added less than this share of the decrease.
_CG_WINDOW, _CG_TOLERANCE = 5, 1e-5
_CG_MAX_STEPS = 5000  # only rounding keeps a system of ours from being solved in so many
_CG_EXACT = 1e-22  # of the squared residual: only a near inverse gets there, within a window
_LOOSEST = 0.3  # the forcing term far from the optimum, where the quadratic model is itself rough
_LEFT_OVER = 0.5  # of a negligible decrease: a step that leaves so little should be the last
_NEAR = 10  # times that: after a step that gains more, the bound is not worth computing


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


class RidgeBound(NamedTuple):
    """A bound on ``r @ inverse(A) @ r / 2``, the decrease that is left at a residual ``r``.

    ``A`` is a semidefinite matrix plus a ridge on all but the ``intercepts``. Once those are
    eliminated it is still at least the ridge, so ``sum(r**2 / ridge) / 2`` bounds the rest. They
    are eliminated by their diagonal entries, which is exact if there is only one.
    """

    matvec: LinearMap
    #: The reciprocal of the ridge, and for an intercept that of its diagonal entry.
    weights: Array
    intercepts: Indices

    def rough(self, residual: Array) -> float:
        """Return the bound as if the intercepts were independent of the other unknowns."""
        return float(residual @ (self.weights * residual)) / 2

    def sure(self, residual: Array) -> float:
        """Return the bound after a step in the intercepts alone, plus that step's gain."""
        if not len(self.intercepts):
            return self.rough(residual)
        step = np.zeros_like(residual)
        step[self.intercepts] = self.weights[self.intercepts] * residual[self.intercepts]
        image = self.matvec(step)
        return float(step @ (residual - image / 2)) + self.rough(residual - image)


class Forcing(NamedTuple):
    """How exactly a Newton system need be solved, in the units of the objective."""

    #: The size of the objective.
    scale: float
    #: A step that promises no more than this decrease will be taken as proof of convergence.
    negligible: float

    def is_met(self, gains: list[float], residual: Array, bound: RidgeBound | None) -> bool:
        """Whether conjugate gradients may stop, after steps that each gained some decrease.

        A solve whose decrease is negligible stops only if a ``bound`` shows that it would stay
        so, and therefore stopping early does not pass for convergence. Any other stops by Nash and
        Sofer's test, ``steps * last gain <= sqrt(decrease / scale) * decrease``, under which
        Newton's method still converges superlinearly, or once what is left is negligible.
        """
        decrease = sum(gains)
        if decrease <= self.negligible:
            left = self.negligible - decrease
            return bool(bound and bound.rough(residual) <= left and bound.sure(residual) <= left)
        if len(gains) * gains[-1] <= min(math.sqrt(decrease / self.scale), _LOOSEST) * decrease:
            return True
        left = _LEFT_OVER * self.negligible
        return bool(bound and gains[-1] <= _NEAR * left and bound.rough(residual) <= left)


class Solve(NamedTuple):
    """The outcome of conjugate gradients."""

    solution: Array
    #: ``matvec(solution)``.
    image: Array
    #: Whether every direction on the way had positive curvature.
    definite: bool


def conjugate_gradients(
    matvec: LinearMap,
    precondition: LinearMap,
    rhs: Array,
    forcing: Forcing | None = None,
    bound: RidgeBound | None = None,
) -> Solve:
    """Minimise ``x @ matvec(x) / 2 - rhs @ x``, starting from zero.

    It stops once its last few steps have added next to nothing to the decrease of the
    quadratic, because that decrease is what the caller measures optimality by. A ``forcing``
    term may stop it sooner: see `Forcing.is_met`, also for ``bound``.
    """
    solution, residual = np.zeros_like(rhs), rhs.copy()
    direction = precondition(residual).copy()
    first = norm = residual @ direction
    gains: list[float] = []
    for _ in range(_CG_MAX_STEPS):
        if norm <= _CG_EXACT * first:
            break
        image = matvec(direction)
        curvature = direction @ image
        if not curvature > 0:
            return Solve(solution, rhs - residual, False)
        step = norm / curvature
        solution = blas.daxpy(direction, solution, a=step)
        residual = blas.daxpy(image, residual, a=-step)
        gains.append(float(step * norm / 2))
        if sum(gains[-_CG_WINDOW:]) <= _CG_TOLERANCE * sum(gains):
            break
        if forcing and forcing.is_met(gains, residual, bound):
            break
        scaled = precondition(residual)
        norm, previous = residual @ scaled, norm
        direction *= norm / previous
        direction += scaled
    return Solve(solution, rhs - residual, True)


class IterativeSolver:
    """`conjugate_gradients` on one matrix. A solve that is repeated at once costs nothing."""

    def __init__(
        self, matvec: LinearMap, precondition: LinearMap, bound: RidgeBound | None
    ) -> None:
        self._matvec, self._precondition, self._bound = matvec, precondition, bound
        self._forcing: Forcing | None = None
        self._rhs = np.empty(0)
        self.last: Solve | None = None

    def relax(self, forcing: Forcing | None) -> None:
        """Set the forcing term of the solves to come."""
        if forcing != self._forcing:
            self._forcing, self.last = forcing, None

    def solve(self, rhs: Array) -> Solve:
        if self.last is None or not np.array_equal(rhs, self._rhs):
            self.last = conjugate_gradients(
                self._matvec, self._precondition, rhs, self._forcing, self._bound
            )
            self._rhs = rhs.copy()
        return self.last

    def __call__(self, rhs: Array) -> Array:
        return self.solve(rhs).solution.copy()
