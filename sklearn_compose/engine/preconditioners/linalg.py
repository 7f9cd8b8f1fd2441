"""Ways to solve a positive definite system."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import blas, lapack, lu_factor, lu_solve, qr, solve_triangular

from sklearn_compose._typing import Array, Indices, Mask

LinearMap: TypeAlias = Callable[[Array], Array]

#: Conjugate gradients stop when so many steps have added less than this share of the decrease.
_CG_WINDOW = 5
_CG_TOLERANCE = 1e-5
_CG_MAX_STEPS = 5000  # only rounding keeps a system of ours from being solved in so many
_CG_EXACT = 1e-22  # of the squared residual: only a near inverse gets there, within a window
_LOOSEST = 0.3  # the forcing term far from the optimum, where the quadratic model is itself rough
_LEFT_OVER = 0.5  # of a negligible decrease: a step that leaves so little should be the last
_NEAR = 10  # times that: after a step that gains more, the bound is not worth computing


def triangular_solver(factor: Array) -> LinearMap:
    """Return the inverse of ``factor @ factor.T``, for a lower triangular factor."""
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
    solved = np.fromiter(map(solve, rows), (float, rows.shape[1:]), len(rows))
    core = lu_factor(np.diag(signs) + rows @ solved.T, check_finite=False)
    return lambda rhs: solve(rhs) - lu_solve(core, solved @ rhs, check_finite=False) @ solved


class RidgeBound(NamedTuple):
    """A bound on ``r @ inverse(A) @ r / 2``, the decrease that is left at a residual ``r``.

    ``A`` is a semidefinite matrix plus a ridge on all but the ``intercepts``. Once those are
    eliminated it is still at least the ridge, so ``sum(r**2 / ridge) / 2`` bounds the rest.
    """

    matvec: LinearMap
    #: It has an entry for each intercept too, which is not read.
    ridge: Array
    intercepts: Indices
    #: The pseudo-inverse of the intercepts' block of ``A``.
    intercept_inverse: Array

    def rough(self, residual: Array) -> float:
        """Return the bound as if the intercepts' residual were zero. It costs no product."""
        terms = residual**2 / self.ridge
        terms[self.intercepts] = 0.0
        return float(terms.sum()) / 2

    def sure(self, residual: Array) -> float:
        """Return the gain of the best step in the intercepts alone, plus the bound after it."""
        if not len(self.intercepts):
            return self.rough(residual)
        step = np.zeros_like(residual)
        step[self.intercepts] = self.intercept_inverse @ residual[self.intercepts]
        return float(step @ residual) / 2 + self.rough(residual - self.matvec(step))


class Forcing(NamedTuple):
    """How exactly a Newton system need be solved, in the units of the objective."""

    #: The size of the objective.
    scale: float
    #: A step that promises no more than this decrease will be taken as proof of convergence.
    negligible: float

    def is_met(self, gains: list[float], residual: Array, bound: RidgeBound) -> bool:
        """Whether conjugate gradients may stop, after steps that gained more than `negligible`.

        They may by Nash and Sofer's test, ``steps * last gain <= sqrt(decrease / scale) *
        decrease``, under which Newton's method still converges superlinearly. They also may once
        what is left is negligible.
        """
        decrease = sum(gains)
        if len(gains) * gains[-1] <= min(math.sqrt(decrease / self.scale), _LOOSEST) * decrease:
            return True
        left = _LEFT_OVER * self.negligible
        return gains[-1] <= _NEAR * left and bound.rough(residual) <= left


class Solve(NamedTuple):
    """The outcome of conjugate gradients."""

    solution: Array
    #: ``rhs - matvec(solution)``.
    residual: Array
    #: The decrease of the quadratic.
    decrease: float
    #: Whether every direction on the way had positive curvature.
    definite: bool


def has_levelled(gains: list[float], residual: Array) -> bool:
    """Whether the last few steps of conjugate gradients have added next to nothing."""
    return bool(gains) and sum(gains[-_CG_WINDOW:]) <= _CG_TOLERANCE * sum(gains)


def conjugate_gradients(
    matvec: LinearMap,
    precondition: LinearMap,
    rhs: Array,
    is_done: Callable[[list[float], Array], bool] = has_levelled,
) -> Solve:
    """Minimise ``x @ matvec(x) / 2 - rhs @ x``, starting from zero.

    Before each step, ``is_done`` is asked with the earlier steps' decreases and the residual.
    """
    solution = np.zeros_like(rhs)
    direction = np.zeros_like(rhs)
    residual = rhs.copy()
    norms = [math.inf]
    gains: list[float] = []
    while not is_done(gains, residual) and len(gains) < _CG_MAX_STEPS:
        scaled = precondition(residual)
        norms.append(float(residual @ scaled))
        if not norms[-1] > _CG_EXACT * norms[1]:
            break
        direction *= norms[-1] / norms[-2]
        direction += scaled
        image = matvec(direction)
        curvature = direction @ image
        if not 0 < curvature < math.inf:
            return Solve(solution, residual, sum(gains), definite=False)
        step = norms[-1] / curvature
        solution = blas.daxpy(direction, solution, a=step)
        residual = blas.daxpy(image, residual, a=-step)
        gains.append(float(step * norms[-1] / 2))
    return Solve(solution, residual, sum(gains), definite=True)


class IterativeSolver:
    """`conjugate_gradients` on one matrix. A solve that is repeated at once costs nothing.

    As a rule a solve stops once it `has_levelled`, and a forcing term may stop it sooner. Small
    steps prove nothing, however: a direction of tiny curvature is found only after all others have
    been solved for. So while the decrease is negligible, and would pass for convergence, only the
    bound on what is left can stop it.
    """

    def __init__(
        self, matvec: LinearMap, precondition: LinearMap, bound_for: Callable[[Forcing], RidgeBound]
    ) -> None:
        self._matvec = matvec
        self._precondition = precondition
        self._bound_for = bound_for
        self._forcing: Forcing | None = None
        self.rhs = np.empty(0)
        self.last: Solve | None = None
        #: If the last solve's decrease is negligible, a bound on what an exact one would add.
        self.neglected = 0.0

    def relax(self, forcing: Forcing | None) -> None:
        """Set the forcing term of the solves to come."""
        if forcing != self._forcing:
            self._forcing = forcing
            self.last = None
            if forcing:
                self._bound = self._bound_for(forcing)

    def solve(self, rhs: Array) -> Solve:
        if self.last is None or not np.array_equal(rhs, self.rhs):
            self.last = conjugate_gradients(self._matvec, self._precondition, rhs, self._is_done)
            self.rhs = rhs.copy()
        return self.last

    def __call__(self, rhs: Array) -> Array:
        return self.solve(rhs).solution.copy()

    def _is_done(self, gains: list[float], residual: Array) -> bool:
        self.neglected = 0.0
        if self._forcing is None:
            return has_levelled(gains, residual)
        room = self._forcing.negligible - sum(gains)
        if room < 0:
            return has_levelled(gains, residual) or self._forcing.is_met(
                gains, residual, self._bound
            )
        self.neglected = self._bound.rough(residual)
        if self.neglected <= room:
            self.neglected = self._bound.sure(residual)
        return self.neglected <= room


def on_subset(
    operator: Callable[[Array], Array], free: Indices, size: int
) -> Callable[[Array], Array]:
    """Return the product with ``A[free][:, free]``, given that with ``A``."""

    def product(vector: Array) -> Array:
        full = np.zeros(size)
        full[free] = vector
        return operator(full)[free]

    return operator if len(free) == size else product
