"""Hessians and diagonal preconditioners, measured by finite differences of gradients.

A *probe* is a small step ``d``, for which ``g(x + d) - g(x)`` is about ``H @ d``. Its length is set
by its *energy*, ``d @ H @ d``, as a share of the objective's size ``f``. Unlike a length in ``x``,
that does not depend on the units of the variables.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from sklearn_compose._cholesky import cholesky
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.engine.oracle import GradientEstimate, Point
from sklearn_compose.engine.planner import SLOPE_ROUNDING
from sklearn_compose.engine.preconditioners.norms import DiagonalPreconditioner, Preconditioner
from sklearn_compose.engine.preconditioners.triangular import TriangularPreconditioner, triangle

_ENERGY = 1e-12  # a relative step of 1e-6, which balances truncation and rounding errors
_MAX_ENERGY = 1e-6  # over longer probes, the objective is not close to one quadratic
_LEEWAY, _NARROW_LEEWAY = 1e4, 5.0  # a probe whose energy is off by a larger factor is taken again
_MAX_TRIES = 40  # each changes its length by at most `_LEEWAY`, which spans 160 powers of ten
#: The preferred and the least length of a probe, relative to x, so that x + d does not round to x.
_FAIR_STEP = 1e-10
_LEAST_STEP = 1e-13
# Eigenvalues of the Hessian in the basis of the probes, in which its diagonal is 1.
_RESOLUTION = 1e-6  # the least that can be told from zero
_CLEAR = 1e-2  # one this large is known to a few digits

# Ridges that are added to the Hessian, so that the probes of a null space stay finite.
#: The ridge ``floor * diag(M)``. A lower floor lets rounding move x further along a null space, so
#: it is taken only when a slope calls for it. Below the last, differences are all rounding error.
FLOORS = 4e-13, 4e-17, 4e-21, 4e-25
_NULL_SLOPE = 1e-16  # times g**2 / f
_NULL_SIZE = 1e-40  # times f / max(|x|, 1)**2, for a variable with no slope

_CLEARANCE = 10.0  # a probe changes the slope by so many times its rounding, even at the floor

# For `Probe.scales`.
_ROUND_PROBES, _MAX_ROUNDS = 8, 12  # a round at least halves the error of a scale's logarithm
_SETTLED = math.log(8)  # rounds end once no logarithm changes by more, which noise alone can do
_SCALE_NOISE = 0.5  # two standard errors of a logarithm, after one round's probes


class Measurement(NamedTuple):
    """A measured Hessian as a metric, and how it compares with the earlier metric."""

    metric: TriangularPreconditioner
    #: Whether some direction had no curvature that the differences could tell from zero.
    flat: bool
    #: Tells whether every direction had a curvature well above their error.
    is_clear: Callable[[], bool]
    #: Returns the least eigenvalue of ``inv(M) @ H``, for an earlier metric that is a Hessian.
    #: It is told whether the flattest directions may show only rounding error, of either sign.
    least_ratio: Callable[[bool], float]


def slope_curvature(point: Point) -> Array:
    """Return ``g**2 / f``: the curvature at which a variable's Newton step would gain ``f / 2``."""
    return (point.gradient / math.sqrt(point.scale or 1.0)) ** 2


def guessed_metric(point: Point) -> DiagonalPreconditioner:
    """Return a metric from no measurement, which only sets the lengths of the first probes."""
    return DiagonalPreconditioner(np.maximum(slope_curvature(point), _size_curvature(point)))


def _size_curvature(point: Point) -> Array:
    """Return the curvature at which a move of a variable's own size would change ``f`` by half."""
    return (point.scale or 1.0) / np.maximum(np.abs(point.x), 1.0) ** 2


class Probe:
    """Finite differences of the gradient around a point, within its bounds.

    ``metric`` is an earlier estimate of the Hessian, which sets the probes' directions and first
    lengths. Given ``tol``, their energy is that share of the objective. This measures the mean
    curvature over the distance that matters for such a gap. The curvature at the point itself may
    be far higher, as that of ``x log x`` is near zero.
    """

    def __init__(
        self, point: Point, metric: Preconditioner, tol: float = 0.0, floor: float = FLOORS[0]
    ) -> None:
        x = point.x
        penalty = point.penalty
        self._point = point
        self._metric = metric
        size = point.scale or 1.0
        self._energy = min(max(_ENERGY, tol), _MAX_ENERGY) * size
        self._leeway = _NARROW_LEEWAY if tol else _LEEWAY
        extent = float(metric.diagonal @ x**2)
        fair = min(_FAIR_STEP**2 * extent, _MAX_ENERGY * size)
        self._energy += max(fair, _LEAST_STEP**2 * extent)
        if isinstance(metric, TriangularPreconditioner):
            self._energy = max(self._energy, size * (_CLEARANCE * SLOPE_ROUNDING) ** 2 / floor)
        slopes = slope_curvature(point)
        null = np.where(slopes > 0, _NULL_SLOPE * slopes, _NULL_SIZE * _size_curvature(point))
        #: The diagonal that is added to the Hessian, without and with the floor.
        self._least_ridge = penalty.l2 + null
        self._ridge = self._least_ridge + floor * metric.diagonal
        self._above = penalty.upper - x
        self._below = x - penalty.lower
        self._bounded = bool(np.isfinite(self._above).any() or np.isfinite(self._below).any())

    @property
    def radius(self) -> float:
        """The length of a probe, in a metric that matches the Hessian."""
        return math.sqrt(self._energy)

    def hessian(self, estimate: GradientEstimate) -> Measurement:
        """Measure the Hessian, with one difference for each variable.

        With the probes as the rows of ``S``, the differences give ``E = S @ H @ S.T``, and so ``H =
        inv(S) @ E @ inv(S).T``. The probes are conjugate in the earlier metric, which makes ``E``
        nearly the identity. So each measurement resolves curvatures a million times smaller than
        the last did, along whatever direction they lie.
        """
        planned, order, held = self._conjugate_steps()
        pairs = [self._difference(estimate, step, self._ridge) for step in planned]
        steps, changes = (np.array(rows) for rows in zip(*pairs, strict=True))
        energies = steps @ (changes + self._ridge * steps).T
        lengths = np.sqrt(np.maximum(np.abs(energies.diagonal()), self._energy / _LEEWAY))
        steps = steps / lengths[:, None]
        energies = energies / np.outer(lengths, lengths)
        ordered = steps[order][:, order]
        if not (np.isfinite(energies).all() and ordered.diagonal().all()):
            return self._unmeasured()

        # The objective is convex, so a negative eigenvalue is noise, of about its size.
        values, vectors = np.linalg.eigh((energies + energies.T) / 2)
        root = vectors * np.sqrt(np.maximum(np.abs(values), _RESOLUTION))
        root[order] = lapack.dtrtrs(ordered.T, root[order], trans=1)[0]
        unused = ~changes.any(axis=0) & (self._point.snapshot.gradient == 0)
        metric = TriangularPreconditioner(triangle(root.T), unused)
        if not (np.isfinite(metric.diagonal).all() and metric.factor.diagonal().all()):
            return self._unmeasured()

        # A variable that is held at a bound can neither move nor be probed jointly with others.
        coupled = np.outer(~held, ~held) | np.eye(len(held), dtype=bool)

        def least_ratio(is_rounding: bool) -> float:
            images = steps @ cast(TriangularPreconditioner, self._metric).factor.T
            factor = cholesky(coupled * (images @ images.T))
            if factor is None:
                return 0.0
            whitening = lapack.dtrtri(factor, lower=True)[0]
            relative = whitening @ (coupled * energies) @ whitening.T
            if is_rounding:
                return float(np.abs(np.linalg.eigvalsh(relative + relative.T)).min() / 2)
            return _least_eigenvalue(relative)

        flat = bool(np.abs(values).min() < _RESOLUTION)
        return Measurement(
            metric, flat, lambda: _least_eigenvalue(coupled * energies) > _CLEAR, least_ratio
        )

    def product(self, estimate: GradientEstimate, direction: Array) -> Array:
        """Return ``(H + diag(ridge)) @ direction``, from one difference."""
        weighted = self._metric.matvec(direction)
        step = direction * self.radius / np.sqrt(direction @ weighted)
        step, change = self._difference(estimate, step, self._ridge)
        return change * (direction @ weighted) / (step @ weighted) + self._ridge * direction

    def rounding_errors(self, estimate: GradientEstimate, count: int) -> list[Array]:
        """Sample the gradient's rounding error, as its change over steps of a few ulps."""
        point = self._point
        sizes = SLOPE_ROUNDING * (np.abs(point.x) + np.sqrt(point.scale / self._metric.diagonal))
        steps = sizes * np.random.default_rng(0).standard_normal((count, len(sizes)))
        nearby = np.clip(point.x + steps, point.penalty.lower, point.penalty.upper)
        return [estimate(x) - point.snapshot.gradient for x in nearby]

    def scales(self, draw: Callable[[], GradientEstimate]) -> tuple[DiagonalPreconditioner, bool]:
        """Return a diagonal ``D`` for which each row of ``D**-0.5 @ H @ D**-0.5`` has unit norm.

        This is Ruiz's equilibration, with the rows' norms estimated from probes of random signs.
        Also return whether the batches showed a curvature for every variable that has a slope.
        """
        point = self._point
        rng = np.random.default_rng(0)
        ridge = self._least_ridge
        slopes = slope_curvature(point)
        diagonal = self._metric.diagonal
        for _ in range(_MAX_ROUNDS):
            axes = self._inward(self.radius / np.sqrt(len(diagonal) * diagonal))
            edge = self._at_edge(axes)
            squares = np.zeros(len(axes))
            seen = np.zeros(len(axes), dtype=bool)
            for signs in rng.choice([-1.0, 1.0], (_ROUND_PROBES, len(axes))):
                step = axes * np.where(edge, np.maximum(signs, 0.0), signs)
                if step.any():
                    step, change = self._difference(draw(), step, ridge)
                    seen |= change != 0
                    squares += (change + ridge * step) ** 2 / (diagonal @ step**2 or math.inf)
            balanced = np.sqrt(diagonal * squares * len(axes) / _ROUND_PROBES)
            unseen = np.where(slopes > 0, slopes + ridge, diagonal)
            previous = diagonal
            diagonal = np.where(seen & (balanced > 0), balanced, unseen)
            if np.abs(np.log(diagonal / previous)).max() < _SETTLED:
                break
        # Shrink towards the median, or noise would spoil variables that are already on one scale.
        excess = np.log(diagonal / np.median(diagonal))
        diagonal = diagonal / np.exp(np.clip(excess, -_SCALE_NOISE, _SCALE_NOISE))
        return DiagonalPreconditioner(diagonal), bool(np.all(seen | (point.snapshot.gradient == 0)))

    def bias(self, draw: Callable[[], GradientEstimate], count: int) -> float:
        """Estimate ``trace(inv(M) @ H_batch) - n``: the curvature that batches add to the metric.

        ``draw()`` returns the gradient on new batches, and ``count`` is the number of probes.
        """
        ratios = []
        for step in self.random_steps(count):
            change = draw()(self._point.x + step) - self._point.snapshot.gradient
            ratios.append(
                step @ (change + self._least_ridge * step) / self._metric.squared_norm(step)
            )
        return len(self._ridge) * float(np.nan_to_num(np.mean(ratios)) - 1)

    def random_steps(self, count: int) -> list[Array]:
        """Return feasible probes that favour no direction in the metric."""
        axes = self._inward(self.radius / np.sqrt(self._metric.diagonal))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, len(axes)))
        signs[:, self._at_edge(axes)] = 1.0
        dense = isinstance(self._metric, TriangularPreconditioner)
        steps = signs @ self._conjugate_steps()[0] if dense else signs * axes
        return [step * min(self._room(step), len(axes) ** -0.5) for step in steps]

    def _unmeasured(self) -> Measurement:
        """Return a stand-in that confirms nothing, for differences that overflow or vanish."""
        metric = self._metric
        if not isinstance(metric, TriangularPreconditioner):
            metric = TriangularPreconditioner(np.diag(np.sqrt(metric.diagonal)))
        return Measurement(metric, flat=True, is_clear=lambda: False, least_ratio=lambda _: 0.0)

    def _conjugate_steps(self) -> tuple[Array, Indices, Mask]:
        """Return the probes as rows, an order that makes them triangular, and the held variables.

        For ``M = R.T @ R`` they are the columns of ``inv(R)``, so that ``S @ M @ S.T`` is diagonal.
        For a diagonal metric they are along the axes.

        A variable at the edge of its range moves inwards, and no other probe may move it. So its
        probe is conjugate only to those of the variables with room. Such a variable is *held* if
        the gradient presses it against its bound.
        """
        metric = self._metric
        point = self._point
        axes = self._inward(self.radius / np.sqrt(metric.diagonal))
        if not isinstance(metric, TriangularPreconditioner):
            return np.diag(axes), np.arange(len(axes)), np.zeros(len(axes), dtype=bool)
        edge = self._at_edge(axes)
        order = np.argsort(edge, kind="stable")
        factor = metric.factor_of(order).copy()
        last = slice(np.count_nonzero(~edge), None)
        factor[last, last] = np.diag(np.linalg.norm(factor[last, last], axis=0))
        inverse = lapack.dtrtri(factor)[0]
        steps = np.empty_like(factor)
        steps[np.ix_(order, order)] = (inverse * np.sign(axes[order] * inverse.diagonal())).T
        pressure = (point.gradient + point.penalty.l1 * np.sign(point.x + axes)) * axes
        is_fixed = self._above + self._below == 0
        return self.radius * steps, order, (edge & (pressure > 0)) | is_fixed

    def _inward(self, lengths: Array) -> Array:
        """Give each length the sign that leads away from the variable's nearer bound."""
        return np.where(self._above >= self._below, lengths, -lengths)

    def _at_edge(self, axes: Array) -> Array:
        """Mark the variables that are closer to a bound than the length of their step."""
        return np.minimum(self._above, self._below) < np.abs(axes)

    def _difference(
        self, estimate: GradientEstimate, step: Array, ridge: Array
    ) -> tuple[Array, Array]:
        """Scale a step to about the target energy. Return it, and the change of the gradient."""
        x = self._point.x
        gradient = self._point.snapshot.gradient
        room = self._room(step) if self._bounded else math.inf
        short = 0.0
        length = min(room, 1.0)
        long = math.inf
        found = length * step, np.zeros(len(step))
        for _ in range(_MAX_TRIES):
            taken = (x + length * step) - x
            change = estimate(x + taken) - gradient
            excess = abs(float(taken @ (change + ridge * taken))) / self._energy
            if excess < self._leeway:
                short = length
                found = (taken, change) if excess or taken.any() else found
                if excess > 1 / self._leeway or length == room:
                    break
            else:
                long = length
            if short and long < math.inf:  # far from a quadratic, so bisect
                length = math.sqrt(short * long)
            else:
                factor = max(math.sqrt(excess), 1 / _LEEWAY) if excess < _LEEWAY**2 else _LEEWAY
                length = min(length / factor, room)
        return found

    def _room(self, step: Array) -> float:
        """Return how many such steps the bounds allow, ignoring those that fix a variable."""
        space = np.where(step > 0, self._above, self._below)
        limited = (step != 0) & (space > 0)
        return float(np.min(space[limited] / np.abs(step[limited]), initial=math.inf))


def _least_eigenvalue(measured: Array) -> float:
    """Return the least curvature that some differences show, less the square of their asymmetry.

    A Hessian is symmetric. So asymmetry is the noise of batches, or comes from probes across a jump
    in curvature, as the Huber loss has. Either can feign curvature along a flat direction.
    """
    symmetric = (measured + measured.T) / 2
    skew = measured - symmetric
    return float(np.linalg.eigvalsh(symmetric - skew.T @ skew)[0])
