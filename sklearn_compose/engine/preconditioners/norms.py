"""Preconditioners: positive definite matrices ``M``. Each gives a *metric*, ``sqrt(d @ M @ d)``.

A step along ``-inverse(M) @ gradient`` is Newton's if ``M`` is the Hessian. The nearer it is to
that, the fewer steps are needed, whatever the scales of the variables.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from sklearn_compose._cholesky import JITTER, cholesky, forced_cholesky, jitter_for
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.engine.preconditioners import linalg
from sklearn_compose.engine.preconditioners.linalg import (
    Forcing,
    IterativeSolver,
    LinearMap,
    on_subset,
)

#: The least curvature, relative to the diagonal, at which the rounding of a gradient still leaves
#: a Newton step its meaning. Columns that differ by 1e-11 of their spread have so much.
LEAST_CURVATURE = 1e-22
#: A squared slope below this, over the diagonal and the objective, may be all rounding error. Sums
#: over a column lose up to three digits to its centre.
SLOPE_NOISE = 1e-26
_LEAST_SLOPE_NOISE = 1e-30  # the same for centred columns
# A singular direction would have to be all but orthogonal to a vector to leave it so small a share
# of jitter. A well conditioned matrix leaves about `JITTER`.
_NO_SHARE = 1e-10
_SAME_STEP = 1e-6  # a relative difference that is due to rounding; its square is neglected
_ROUNDING = 1e-17  # for stiff rows' share of the jitter, which is raised until it suffices

# What to try on a Hessian, mildest first: the share of its negative part to take back, and a
# factor on the jitter. A share of 2 leaves the absolute values of the rows' curvatures.
_REPAIRS = (
    [(0.0, 1.0), (0.0, 1e2)]
    + [(2.0**-k, 1.0) for k in range(5, 0, -1)]
    + [(2.0, 1e2**k) for k in range(8)]
)


class Hessian(Protocol):
    """A Hessian ``P - N`` of the smooth part ``f``, with both parts positive semidefinite."""

    @property
    def formable(self) -> bool:
        """Whether a square array of this order is affordable."""

    @property
    def convex(self) -> bool:
        """Whether ``P - N`` is known to be positive semidefinite."""

    @property
    def rank(self) -> int:
        """The number of rows of `root`."""

    def parts(self) -> tuple[Array, Array]:
        """Return ``P`` and ``N`` as arrays."""

    def root(self) -> tuple[Array, Mask] | None:
        """Return rows whose outer products sum to ``P + N``, and which are those of ``N``.

        Return None if they are too many.
        """

    def matvec(self, vector: Array) -> Array:
        """Multiply by ``P - N``."""

    def near_inverse(self, shift: Array) -> LinearMap | None:
        """Return a near inverse of ``P - N + diag(shift)``, if there is a cheap one."""

    def diagonal(self) -> Array:
        """Return the diagonal of ``P + N``."""

    def outer_diagonal(self) -> Array:
        """Return the part of ``P``'s diagonal that is the outer function's, and no term's."""

    def of_intercepts(self) -> tuple[Indices, Array]:
        """Return the positions of the intercepts, and their block of ``P - N``."""

    def convexified(self) -> Self:
        """Return ``P + N``, which stands in where ``P - N`` is indefinite."""

    def restrict(self, free: Indices) -> Self:
        """Keep only these rows and columns."""


class Preconditioner(ABC):
    """A positive definite matrix ``M``."""

    #: The size of each diagonal entry, before any cancellation.
    diagonal: Array
    #: Whether ``M`` is the Hessian model itself and not a convex stand-in.
    is_hessian: bool = False
    #: Whether a solve has had to be iterative, and so dear and inexact.
    iterative: bool = False
    #: Whether a solve on a subset of the variables is, though it reads no data.
    iterative_on_faces: bool = False
    #: For a metric with jitter, its `_summed_diagonal`.
    summed_diagonal: Array | float = 1.0
    #: What lets solves that read the data stop early. Without it they are as exact as they can be.
    forcing: Forcing | None = None

    def __init__(self) -> None:
        self._solvers: dict[bytes, LinearMap] = {}

    @abstractmethod
    def matvec(self, vector: Array) -> Array:
        """Multiply by ``M``."""

    @abstractmethod
    def _factor(self, free: Indices, rows: Array) -> LinearMap: ...

    @property
    def singular(self) -> bool:
        """Whether jitter is all the curvature that some direction has."""
        return False

    def squared_norm(self, vector: Array) -> float:
        return float(vector @ self.matvec(vector))

    def jitter_slope(self, step: Array) -> Array:
        """Return the part of `matvec` that is jitter, and no curvature of the objective."""
        return np.zeros_like(step)

    def holds_back(self, step: Array, scale: float) -> bool:
        """Whether jitter has shortened a step against a slope that is more than rounding error.

        ``scale`` is the size of the objective.
        """
        return self._squared_jitter_slope(step) > SLOPE_NOISE * scale

    def _squared_jitter_slope(self, step: Array) -> float:
        return float(np.sum(self.jitter_slope(step) ** 2 / self.summed_diagonal))

    @property
    def neglected(self) -> float:
        """A bound on the decrease that a solve has left by stopping early, if it found little."""
        return 0.0

    def updated(self, move: Array, change: Array) -> Self | None:
        """Return the BFGS update in this metric's own form, where wrapping it would lose digits."""
        return None

    def solver(self, free: Indices, rows: Array | None = None) -> LinearMap:
        """Return the inverse of ``M[free][:, free] + rows.T @ rows``."""
        rows = np.empty((0, len(free))) if rows is None else rows
        key = free.tobytes() + rows.tobytes()
        solve = self._solvers.pop(key, None) or self._factor(free, rows)
        # Two are kept, for the loop's two sequences of proximal steps.
        self._solvers = dict([*self._solvers.items(), (key, solve)][-2:])
        return solve

    def _face_solver(self, inverse: LinearMap, free: Indices, rows: Array) -> LinearMap:
        """Return `solver` by conjugate gradients, preconditioned by the whole inverse."""
        matvec, guess = (on_subset(f, free, len(self.diagonal)) for f in (self.matvec, inverse))
        return lambda rhs: (
            linalg.conjugate_gradients(lambda v: matvec(v) + rows @ v @ rows, guess, rhs).solution
        )


class DiagonalPreconditioner(Preconditioner):
    """A scale for each variable."""

    def __init__(self, diagonal: Array) -> None:
        super().__init__()
        self.diagonal = diagonal

    def matvec(self, vector: Array) -> Array:
        return self.diagonal * vector

    def _factor(self, free: Indices, rows: Array) -> LinearMap:
        diagonal = self.diagonal[free]
        if len(rows):
            solve = linalg.low_rank_solver(diagonal, rows, np.zeros(len(rows), bool))
        else:
            solve = None
        return solve or (lambda rhs: rhs / diagonal)


class DensePreconditioner(Preconditioner):
    """``P - N + diag(ridge)`` as an array, for a Hessian's semidefinite parts ``P`` and ``N``.

    If that is not definite, ``N`` is shrunk until it is, and the metric is not `is_hessian`.
    """

    def __init__(self, hessian: Hessian | Array, ridge: Array | float) -> None:
        super().__init__()
        if isinstance(hessian, np.ndarray):
            positive = hessian
            negative = np.zeros_like(hessian)
        else:
            positive, negative = hessian.parts()
        uncancelled = positive.diagonal() + negative.diagonal()
        jitter = jitter_for(uncancelled, ridge)
        everything = np.arange(len(jitter))
        for taken_back, boost in _REPAIRS:
            self._matrix = positive + (taken_back - 1) * negative
            self._jitter = boost * jitter
            self._matrix.flat[:: len(jitter) + 1] += ridge + self._jitter
            factor = cholesky(self._matrix)
            if factor is not None and 0 < taken_back < 1:  # perhaps barely definite, so double it
                self._matrix += taken_back * negative
                factor = cholesky(self._matrix)
            if factor is not None:
                self._solvers[everything.tobytes()] = linalg.triangular_solver(factor)
                self.is_hessian = not taken_back
                self.diagonal = self._matrix.diagonal()
                self.summed_diagonal = _summed_diagonal(hessian, uncancelled + ridge + self._jitter)
                return
        raise FloatingPointError("The curvature of the objective is not finite.")

    def matvec(self, vector: Array) -> Array:
        return self._matrix @ vector

    def jitter_slope(self, step: Array) -> Array:
        return self._jitter * step

    def holds_back(self, step: Array, scale: float) -> bool:
        """Answer by the least rounding error, since a false alarm only costs a closer look."""
        limit = _LEAST_SLOPE_NOISE * scale
        if self._squared_jitter_slope(step) <= limit:
            return False
        # An inverse iteration leaves only the directions in which jitter is most of the curvature.
        solve = self.solver(np.arange(len(step)))
        return self._squared_jitter_slope(solve(self._jitter * step)) > limit

    def without_jitter(self) -> Array:
        """Return the matrix as the Hessian and the ridge gave it."""
        return self._matrix - np.diag(self._jitter)

    def _factor(self, free: Indices, rows: Array) -> LinearMap:
        return _factor_definite(self._matrix.take(free, 0).take(free, 1), self.diagonal[free], rows)

    @cached_property
    def singular(self) -> bool:
        # Power iteration for the largest share of a direction's curvature that is jitter.
        solve = self.solver(np.arange(len(self.diagonal)))
        root = np.sqrt(self._jitter)
        vector = np.cos(np.arange(len(root)) ** 2.0)
        share = math.sqrt(vector @ vector)
        for _ in range(3):
            vector = root * solve(root * vector / share)
            share = math.sqrt(vector @ vector)
            if share < _NO_SHARE:
                return False
        return share > 0.5


class MatrixFreePreconditioner(Preconditioner):
    """``P - N + diag(ridge)`` for wide data, known only through its rows and its products.

    Systems are solved through the rows if they are few, and otherwise by conjugate gradients. If
    it is not definite, ``P + N`` stands in for ``P - N``, and the metric is not `is_hessian`.
    A ``guide`` is a metric near this one, which preconditions the conjugate gradients.
    """

    def __init__(
        self,
        hessian: Hessian,
        ridge: Array | float,
        guide: Preconditioner | None = None,
        relative_jitter: float = JITTER,
    ) -> None:
        super().__init__()
        self._hessian = hessian
        self._guide = guide
        curvature = hessian.diagonal()
        self._jitter = jitter = jitter_for(curvature, ridge, relative_jitter)
        self._ridge = np.broadcast_to(ridge, jitter.shape)
        self._shift = ridge + jitter
        self._n_unpenalised = np.count_nonzero(ridge < jitter)
        self._newton_solver: IterativeSolver | None = None
        self.diagonal = curvature + self._shift
        self.summed_diagonal = _summed_diagonal(hessian, self.diagonal)
        self.is_hessian = hessian.convex
        if not self.is_hessian:
            root = hessian.root()
            solve = linalg.low_rank_solver(self._shift, *root) if root else self._probed_solver()
            if solve:
                self._solvers[np.arange(len(jitter)).tobytes()] = solve
                self.is_hessian = True
            else:
                self._hessian = hessian.convexified()

    def matvec(self, vector: Array) -> Array:
        return self._hessian.matvec(vector) + self._shift * vector

    def squared_norm(self, vector: Array) -> float:
        """Return ``vector @ M @ vector``, without a product if it is the last solve's step."""
        solver = self._newton_solver
        if solver and solver.last:
            solution = solver.last.solution
            image = solver.rhs - solver.last.residual
            error = vector + solution
            if error**2 @ self.diagonal <= _SAME_STEP**2 * (solution @ image):
                return float((solution - 2 * error) @ image)
        return super().squared_norm(vector)

    def jitter_slope(self, step: Array) -> Array:
        return self._jitter * step

    @property
    def neglected(self) -> float:
        solvers = [solve for solve in self._solvers.values() if isinstance(solve, IterativeSolver)]
        return max((solve.neglected for solve in solvers if solve.last), default=0.0)

    def solver(self, free: Indices, rows: Array | None = None) -> LinearMap:
        solve = super().solver(free, rows)
        if isinstance(solve, IterativeSolver):
            solve.relax(self.forcing)
            if len(free) == len(self.diagonal) and (rows is None or not len(rows)):
                self._newton_solver = solve
        return solve

    def _factor(self, free: Indices, rows: Array) -> LinearMap:
        face = self._hessian.restrict(free)
        shift = self._shift[free]
        is_guided = self._guide is not None and len(free) == len(self.diagonal)
        if face.formable and not is_guided:
            positive, negative = face.parts()
            return _factor_definite(positive - negative + np.diag(shift), self.diagonal[free], rows)
        root = face.root()
        if root and len(rows):
            root = np.vstack([root[0], rows]), np.append(root[1], np.zeros(len(rows), bool))
        solve = root and linalg.low_rank_solver(shift, *root)
        if solve:
            return solve
        return self._iterative_solver(face, free, rows)

    def _iterative_solver(self, face: Hessian, free: Indices, rows: Array) -> IterativeSolver:
        shift = self._shift[free]
        size = len(self.diagonal)
        precondition = None
        if self._guide is not None and not len(rows):
            precondition = on_subset(self._guide.solver(np.arange(size)), free, size)
        elif not len(rows):
            precondition = face.near_inverse(shift)
        jacobi = DiagonalPreconditioner(self.diagonal[free])
        self.iterative = True

        def matvec(vector: Array) -> Array:
            product = shift * vector
            product += face.matvec(vector)
            return product + rows @ vector @ rows if len(rows) else product

        precondition = precondition or jacobi.solver(np.arange(len(free)), rows)

        # The solver must not refer back to this metric, or their arrays would outlive both.
        summed = np.broadcast_to(self.summed_diagonal, size)[free]
        own_ridge = self._ridge[free]

        def bound_for(forcing: Forcing) -> linalg.RidgeBound:
            # Where the ridge is smaller than this, it would ask for slopes below their rounding.
            least_ridge = SLOPE_NOISE * forcing.scale / forcing.negligible * summed
            intercepts, block = face.of_intercepts()
            ridge = np.maximum(own_ridge, least_ridge)
            inverse = np.linalg.pinv(block, JITTER, hermitian=True)
            return linalg.RidgeBound(matvec, ridge, intercepts, inverse)

        return IterativeSolver(matvec, precondition, bound_for)

    def _probed_solver(self) -> LinearMap | None:
        """Return a solver for the Hessian itself, unless a random system finds it indefinite."""
        size = len(self.diagonal)
        solver = self._iterative_solver(self._hessian, np.arange(size), np.empty((0, size)))
        noise = np.random.default_rng(0).standard_normal(size)
        if solver.solve(noise * np.sqrt(self.diagonal)).definite:
            return solver
        return None

    @property
    def singular(self) -> bool:
        return bool(self._n_unpenalised > self._hessian.rank)


def make_preconditioner(
    hessian: Hessian, ridge: Array | float, guide: Preconditioner | None = None
) -> Preconditioner:
    """Return the metric of a Hessian plus ``diag(ridge)``. A ``guide`` preconditions its solves."""
    if hessian.formable:
        return DensePreconditioner(hessian, ridge)
    return MatrixFreePreconditioner(hessian, ridge, guide)


def _summed_diagonal(hessian: Hessian | Array, diagonal: Array) -> Array:
    """Return the part of a diagonal that sums over terms, and so sets a gradient's rounding error.

    A constraint or a kink between groups can be far stiffer, and adds nothing to that error.
    """
    if isinstance(hessian, np.ndarray):
        return diagonal
    return np.maximum(diagonal - hessian.outer_diagonal(), JITTER * diagonal)


def _factor_definite(matrix: Array, diagonal: Array, rows: Array) -> LinearMap:
    """Factor ``matrix + rows.T @ rows``, which only rounding can keep from being definite."""
    if len(rows):
        stiff = rows.T @ rows
        matrix = matrix + stiff
        diagonal = diagonal + _ROUNDING / JITTER * stiff.diagonal()
    return linalg.triangular_solver(forced_cholesky(matrix, diagonal))
