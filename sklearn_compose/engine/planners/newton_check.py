"""A check of optimality that forms no Hessian: Newton's step, by conjugate gradients."""

import math
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planners.probing import FLOORS, SLOPE_ROUNDING, Probe
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import DiagonalMetric
from sklearn_compose.engine.problem import GradientEstimate

MAX_STEPS = 3000  # enough for a condition number of about 1e5, however the eigenvalues are spread
#: Once a gap is found, iterations end when the last five add only this share to the decrease.
_WINDOW, _LEVELLED = 5, 1e-4


class NewtonCheck(NamedTuple):
    """Newton's step, and what it says of the gap."""

    #: The step's end, which is within the bounds.
    target: Array
    #: The decrease that it promises, were there no bounds or kinks in its way.
    decrease: float
    #: Whether no slope is left after it, so that ``decrease`` is the whole gap.
    complete: bool
    #: Whether a bound or a kink is in its way, or a variable would gain by leaving one.
    changes_face: bool


def leaving_slopes(penalty: Penalty, x: Array, gradient: Array) -> Array:
    """Return the slope of each variable that would gain by leaving its bound or kink, else zero."""
    slopes = gradient + penalty.l1 * np.sign(x)
    slopes = np.sign(slopes) * np.maximum(np.abs(slopes) - penalty.l1 * (x == 0), 0.0)
    return slopes * (
        penalty.at_kink(x) & np.where(slopes > 0, x > penalty.lower, x < penalty.upper)
    )


def check_by_newton(
    point: Point, estimate: GradientEstimate, diagonal: Array, tol: float, max_steps: int
) -> NewtonCheck:
    """Solve ``H @ step = -gradient`` for the free variables, with ``diagonal`` as preconditioner.

    Each product with ``H`` is a difference of ``estimate``, which must be on full sums. A gap
    ``G`` along a direction of curvature ``c`` shows as a slope of ``sqrt(2 * c * G)``, which stays
    in the residual until that direction is found. So a small decrease counts only once the
    residual is down to the rounding of a gradient, or the L2 penalty bounds what it can gain.
    """
    x, penalty = point.x, point.penalty
    free, allowed = ~penalty.at_kink(x), tol * point.scale
    probe = Probe(point, DiagonalMetric(diagonal), floor=FLOORS[-1])
    rounding = max(len(x), 100) * SLOPE_ROUNDING**2 * point.scale

    def is_negligible(slope: Array) -> bool:
        squares = slope**2
        if np.all(penalty.l2 > 0) and np.sum(squares / penalty.l2) <= allowed / 2:
            return True
        return bool(np.sum(squares / diagonal) <= rounding)

    gradient, kinks = point.gradient, penalty.l1 * np.sign(x)
    step, direction, norm = np.zeros_like(x), np.zeros_like(x), math.inf
    gains: list[float] = []
    while not is_negligible(residual := -(gradient + kinks) * free) and len(gains) < max_steps:
        norm, previous = float(residual @ (residual / diagonal)), norm
        direction = residual / diagonal + norm / previous * direction
        image = probe.product(estimate, direction)
        curvature = float(direction @ image)
        if not 0 < curvature < math.inf:
            break
        step += norm / curvature * direction
        gradient = gradient + norm / curvature * image
        gains.append(norm**2 / curvature / 2)
        if sum(gains) > allowed and sum(gains[-_WINDOW:]) < _LEVELLED * sum(gains):
            break

    leaving = leaving_slopes(penalty, x, gradient)
    settled = is_negligible(leaving)

    kinked = np.greater(penalty.l1, 0)
    low = np.where(kinked & (x > 0), np.maximum(penalty.lower, 0.0), penalty.lower)
    high = np.where(kinked & (x < 0), np.minimum(penalty.upper, 0.0), penalty.upper)
    ends = np.where(step > 0, high, low)
    reach = np.divide(ends - x, step, out=np.full_like(x, np.inf), where=step != 0)
    share = min(float(reach.min()), 1.0)
    target = np.where(reach <= share, ends, x + share * step)
    if share == 1:
        target = target - leaving / diagonal
    elif (clipped := np.clip(x + step, low, high) - x).any():
        # Stopping at the first bound is sure to gain, but clipping the whole step may gain more.
        gain = -point.slope_towards(x + clipped) - clipped @ probe.product(estimate, clipped) / 2
        if gain > share * (2 - share) * sum(gains):
            target = x + step
    return NewtonCheck(
        np.clip(target, low, high),
        sum(gains),
        complete=settled and is_negligible(residual),
        changes_face=share < 1 or not settled,
    )
