"""Metrics that are measured by differences of gradients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sklearn_compose._typing import Array
from sklearn_compose.engine.metrics.linalg import cholesky_solver
from sklearn_compose.engine.metrics.norms import DenseMetric, DiagonalMetric, Metric
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.problem import GradientEstimate

# A probe is sized by its energy, step @ Hessian @ step, which no change of variables alters.
_ENERGY = 1e-12  # of the objective: a step of 1e-6, between truncation and rounding errors
_MAX_ENERGY = 1e-6  # longer probes would not fit one quadratic
_LEEWAY, _NARROW_LEEWAY = 1e4, 5.0  # a probe whose energy is off by more is taken again
_MAX_RESIZE, _MAX_TRIES = 1e4, 40  # a length is changed by so much at most, so many times
_LEAST_STEP = 1e-10  # relative to x: much less would be lost in its rounding
_FIRST_STEP = 1e-3  # of x or of 1, at most: a slope may be near zero by chance
_RESOLUTION = 1e-6  # the least eigenvalue that probes of equal energy tell from zero
_CLEAR = 1e-2  # an eigenvalue this large is known to a few digits

# What counts as curvature where there is none, so that the probes of a null space stay finite.
NULL_SHARE = 4e-13  # of the diagonal: a few times the jitter of a metric
_NULL_SLOPE = 1e-16  # of what would let a slope lower the objective by its own size
_NULL_SIZE = 1e-40  # of what would let a variable raise it by that, where it has no slope

_ROUND_PROBES, _MAX_ROUNDS = 8, 12  # a round at least halves the error of a scale's logarithm
_SETTLED = math.log(8)  # the noise of a round changes no scale by more
_SCALE_NOISE = 0.5  # two standard errors of a logarithm, after so many probes


class Measurement(NamedTuple):
    """A Hessian as a metric, and what it says of the metric that chose its probes."""

    metric: DenseMetric
    #: Whether every direction had a curvature well above the error of the differences.
    clear: bool
    #: Whether some direction had none that they could tell from zero.
    flat: bool
    #: The differences, in a basis in which the earlier metric is the identity.
    relative: Callable[[], Array]


class Probe:
    """Differences of gradients around a point, within its bounds.

    Given ``tol``, each spans a relative gap of that size. The curvature at the point itself may
    be gone a moment later, as that of ``x log x`` is near zero, and so says nothing of the gap.
    """

    def __init__(self, point: Point, metric: Metric | None, tol: float = 0.0) -> None:
        x, penalty = point.x, point.penalty
        self._point, self._metric = point, metric
        size = point.scale or 1.0
        self._energy = min(max(_ENERGY, tol), _MAX_ENERGY) * size
        self._leeway = _NARROW_LEEWAY if tol else _LEEWAY
        #: The curvature with which each variable's slope would gain about the objective's size.
        self._guess = point.gradient**2 / size
        self._plain = size / np.maximum(np.abs(x), 1.0) ** 2
        self._null = _NULL_SLOPE * self._guess + _NULL_SIZE * self._plain
        if metric is not None:
            self._energy += _LEAST_STEP**2 * float(metric.diagonal @ x**2)
        self._above, self._below = penalty.upper - x, x - penalty.lower
        self._bounded = bool(np.isfinite(self._above).any() or np.isfinite(self._below).any())

    @property
    def radius(self) -> float:
        """The length of a probe, in a metric that matches the Hessian."""
        return math.sqrt(self._energy)

    def hessian(self, estimate: GradientEstimate) -> Measurement:
        """Take one difference for each variable.

        The steps are conjugate in the earlier metric, so each measurement resolves curvatures
        a million times smaller than the last did, along whatever direction they lie.
        """
        earlier = self._metric
        ridge = self._point.penalty.l2 + self._null
        if earlier is not None:
            ridge = ridge + NULL_SHARE * earlier.diagonal
        pairs = [self._difference(estimate, step, ridge) for step in self._conjugate_steps()]
        steps, changes = (np.array(rows) for rows in zip(*pairs, strict=True))
        energies = steps @ (changes + ridge * steps).T
        lengths = np.sqrt(np.maximum(np.abs(energies.diagonal()), self._energy / _LEEWAY))
        steps, energies = steps / lengths[:, None], energies / np.outer(lengths, lengths)

        # The objective is convex, so a negative eigenvalue is noise, of about its size.
        values, vectors = np.linalg.eigh((energies + energies.T) / 2)
        inverse = lapack.dtrtri(steps, lower=True)[0]
        root = inverse @ (vectors * np.sqrt(np.maximum(np.abs(values), _RESOLUTION)))
        metric = DenseMetric(root @ root.T, 0.0)

        def relative() -> Array:
            assert isinstance(earlier, DenseMetric)
            whitening = _whitening(steps @ earlier.matrix @ steps.T)
            return whitening @ energies @ whitening.T

        least = np.abs(values).min()
        return Measurement(metric, bool(least > _CLEAR), bool(least < _RESOLUTION), relative)

    def scales(self, draw: Callable[[], GradientEstimate]) -> tuple[DiagonalMetric, bool]:
        """Find the scales that give each row of the Hessian a unit norm, from random steps.

        Also say whether the batches showed a curvature for every variable that has a slope.
        """
        point, rng = self._point, np.random.default_rng(0)
        ridge = point.penalty.l2 + self._null
        diagonal = self._plain if self._metric is None else self._metric.diagonal
        for _ in range(_MAX_ROUNDS):
            axes = self._inward(self.radius / np.sqrt(len(diagonal) * diagonal))
            edge, squares, seen = self._at_edge(axes), 0.0, np.zeros(len(axes), dtype=bool)
            for signs in rng.choice([-1.0, 1.0], (_ROUND_PROBES, len(axes))):
                step = axes * np.where(edge, np.maximum(signs, 0.0), signs)
                if step.any():
                    step, change = self._difference(draw(), step, ridge)
                    seen |= change != 0
                    squares += (change + ridge * step) ** 2 / (diagonal @ step**2 or math.inf)
            balanced = np.sqrt(diagonal * squares * len(axes) / _ROUND_PROBES)
            unseen = np.where(self._guess > 0, self._guess + ridge, diagonal)
            previous, diagonal = diagonal, np.where(seen & (balanced > 0), balanced, unseen)
            if np.abs(np.log(diagonal / previous)).max() < _SETTLED:
                break
        # Variables that are on one scale already would only be made worse by the noise.
        excess = np.log(diagonal / np.median(diagonal))
        diagonal = diagonal / np.exp(np.clip(excess, -_SCALE_NOISE, _SCALE_NOISE))
        return DiagonalMetric(diagonal), bool(np.all(seen | (point.snapshot.gradient == 0)))

    def bias(self, draw: Callable[[], GradientEstimate], count: int) -> float:
        """Return the curvature that batches add to the metric, summed over conjugate directions."""
        assert self._metric is not None
        ridge, ratios = self._point.penalty.l2 + self._null, []
        for step in self.random_steps(count):
            change = draw()(self._point.x + step) - self._point.snapshot.gradient
            ratios.append(step @ (change + ridge * step) / self._metric.squared_norm(step))
        return len(ridge) * float(np.nan_to_num(np.mean(ratios)) - 1)

    def random_steps(self, count: int) -> list[Array]:
        """Return feasible probes that favour no direction in the metric."""
        assert self._metric is not None
        axes = self._inward(self.radius / np.sqrt(self._metric.diagonal))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, len(axes)))
        signs[:, self._at_edge(axes)] = 1.0
        dense = isinstance(self._metric, DenseMetric)
        steps = signs @ self._conjugate_steps() if dense else signs * axes
        return [step * min(self._room(step), len(axes) ** -0.5) for step in steps]

    def _conjugate_steps(self) -> Array:
        """Return a step in each row. A variable at the edge of its range moves alone, inwards."""
        metric = self._metric
        guess = np.maximum(self._guess, self._plain * _ENERGY / _FIRST_STEP**2)
        axes = self._inward(self.radius / np.sqrt(guess if metric is None else metric.diagonal))
        steps = np.diag(axes)
        free = np.flatnonzero(~self._at_edge(axes))
        if isinstance(metric, DenseMetric) and free.size:
            steps[np.ix_(free, free)] = self.radius * _whitening(metric.matrix[free][:, free])
        return steps

    def _inward(self, lengths: Array) -> Array:
        return np.where(self._above >= self._below, lengths, -lengths)

    def _at_edge(self, axes: Array) -> Array:
        return np.minimum(self._above, self._below) < np.abs(axes)

    def _difference(
        self, estimate: GradientEstimate, step: Array, ridge: Array
    ) -> tuple[Array, Array]:
        """Return a multiple of a step that has about the right energy, and its change."""
        x, gradient = self._point.x, self._point.snapshot.gradient
        room = self._room(step) if self._bounded else math.inf
        short, length, long = 0.0, min(room, 1.0), math.inf
        found = length * step, np.zeros_like(step)
        for _ in range(_MAX_TRIES):
            taken = (x + length * step) - x
            change = estimate(x + taken) - gradient
            excess = abs(float(taken @ (change + ridge * taken))) / self._energy
            if excess < self._leeway:
                short, found = length, (taken, change) if taken.any() else found
                if excess > 1 / self._leeway or length == room:
                    break
            else:
                long = length
            if short and long < math.inf:  # far from a quadratic, so bisect
                length = math.sqrt(short * long)
            else:
                factor = max(math.sqrt(excess), 1 / _MAX_RESIZE) if excess < math.inf else math.inf
                length = min(length / min(factor, _MAX_RESIZE), room)
        return found

    def _room(self, step: Array) -> float:
        """Return how many such steps the bounds allow, ignoring those that fix a variable."""
        space = np.where(step > 0, self._above, self._below)
        limited = (step != 0) & (space > 0)
        return float(np.min(space[limited] / np.abs(step[limited]), initial=math.inf))


def is_singular(metric: DenseMetric) -> bool:
    """Whether some direction owes most of its curvature to what stands in for none."""
    return cholesky_solver(metric.matrix - np.diag(2 * NULL_SHARE * metric.diagonal)) is None


def _whitening(matrix: Array) -> Array:
    """Return a lower triangular ``W`` for which ``W @ matrix @ W.T`` is the identity."""
    shift = 0.0
    while True:
        factor, failed = lapack.dpotrf(matrix + np.diag(shift * matrix.diagonal()), lower=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True)[0]
        if shift > 1:
            raise FloatingPointError("The curvature of the objective is not finite.")
        shift = 100 * shift or NULL_SHARE  # rounding has taken a null space below zero
