"""Estimates of ``L`` and ``mu``, the extreme eigenvalues of ``inv(M) @ H``, from gradients."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from sklearn_compose._typing import Array
from sklearn_compose.engine.oracle import GradientEstimate, Point
from sklearn_compose.engine.preconditioners.norms import Preconditioner
from sklearn_compose.engine.proximal.active_set import solve_on_face

_SECANT_SHARE = (
    0.4  # of a move's curvature is taken for mu: no move is purely the slowest direction
)
_RECOVERY = 4  # the most that one move multiplies that estimate by


@dataclass(frozen=True)
class Curvature:
    """The extreme curvatures of the objective, relative to a metric."""

    largest: float = 1.0
    smallest: float = 1.0
    #: A direction of unit norm along which the curvature is negative, if there is one.
    downhill: Array | None = None


def estimate_curvature(
    estimate: GradientEstimate, point: Point, metric: Preconditioner, max_steps: int, radius: float
) -> Curvature:
    """Return the extreme eigenvalues of ``inv(M) @ H``, by at most ``max_steps`` Lanczos steps.

    ``H`` is the Hessian with the L2 penalty, over the coordinates that are not at a kink or a
    bound, and within any budget. ``H @ v`` is computed as ``(g(x + radius * v) - g(x)) / radius``,
    for a ``v`` of unit length in the metric ``M``.
    """
    x = point.x
    penalty = point.penalty
    free = np.flatnonzero(~penalty.at_kink(x))
    total = None if penalty.budget is None else 0.0
    dimension = len(free) - (total is not None)
    if dimension < 1 or radius == 0:
        return Curvature()

    def precondition(covector: Array) -> Array:
        vector = np.zeros_like(x)
        vector[free] = solve_on_face(metric, free, covector[free], total)
        return vector

    # A fixed start keeps fits on full sums the same for every seed. Step 0 only multiplies
    # it by the Hessian, to clear it of the null space, which slows nothing down.
    noise = np.random.default_rng(0).standard_normal(len(x)) / np.sqrt(metric.diagonal)
    vector = precondition(metric.matvec(noise))
    vector /= np.sqrt(metric.squared_norm(vector))
    basis: list[Array] = []
    images: list[Array] = []
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    for step in range(min(max_steps, dimension) + 1):
        change = (estimate(x + radius * vector) - point.snapshot.gradient) / radius
        change += penalty.l2 * vector
        if step:
            diagonal.append(basis[-1] @ change)
        vector = precondition(change)
        for known, image in zip(basis, images, strict=True):
            vector -= (image @ vector) * known
        image = metric.matvec(vector)
        norm = np.sqrt(max(float(image @ vector), 0.0))
        if not norm > 1e-3 * max(map(abs, diagonal), default=0.0):
            break
        vector = vector / norm
        basis.append(vector)
        images.append(image / norm)
        off_diagonal.append(norm)

    size = len(diagonal)
    if size == 0 or not np.isfinite(diagonal).all():
        return Curvature()
    values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal[1:size]))
    downhill = vectors[:, 0] @ np.array(basis[:size]) if values[0] < 0 else None
    return Curvature(float(values[-1]), float(values[0]), downhill)


def secant_convexity(known: float, start: Point, end: Point, metric: Preconditioner) -> float:
    """Return ``0.4 * (d @ dg) / (d @ M @ d)`` as the estimate of ``mu`` after a ``known`` one.

    ``d`` is the move between two snapshots, and ``dg`` the change of the gradient. Late in a run,
    moves lie mostly along the directions of least curvature.
    """
    move = end.x - start.x
    seen = float(move @ (end.gradient - start.gradient))
    modelled = metric.squared_norm(move)
    if abs(start.objective - end.objective) <= 100 * end.rounding or not min(seen, modelled) > 0:
        return known
    return min(_SECANT_SHARE * seen / modelled, _RECOVERY * known or math.inf)
