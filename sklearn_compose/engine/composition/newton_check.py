"""A check of optimality that forms no Hessian, and the ways in which rounding distorts a gap.

The *extent* of a point is ``sum(diagonal * x**2)``: the size of the terms that may cancel there.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.composition.probing import FLOORS, Probe
from sklearn_compose.engine.oracle import GradientEstimate, Point
from sklearn_compose.engine.planner import SLOPE_ROUNDING, Gap, leaving_slopes
from sklearn_compose.engine.preconditioners.linalg import conjugate_gradients, has_levelled
from sklearn_compose.engine.preconditioners.norms import DiagonalPreconditioner, Preconditioner
from sklearn_compose.engine.preconditioners.triangular import TriangularPreconditioner

MAX_STEPS = 3000  # enough for a condition number of about 1e5, however the eigenvalues are spread
_ULPS = 1e-15  # a move of x by this share of itself is rounding
_SAME_POINT = 1e-8  # and one of this share is how far that can take it along flat directions
_NEGLIGIBLE = 1e-16  # a minimum of zero has no size, so rounding is then compared with this
_VALUE_ROUNDING, _MAX_NOISE = 2e-16, 1e-4  # of the terms that cancel, and of the objective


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


def check_by_newton(
    point: Point, estimate: GradientEstimate, diagonal: Array, tol: float, max_steps: int
) -> NewtonCheck:
    """Solve ``H @ step = -gradient`` for the free variables, with ``diagonal`` as preconditioner.

    Each product with ``H`` is a difference of ``estimate``, which must be on full sums. A gap
    ``G`` along a direction of curvature ``c`` shows as a slope of ``sqrt(2 * c * G)``, which stays
    in the residual until that direction is found. So a small decrease counts only once the
    residual is down to the rounding of a gradient, or the L2 penalty bounds what it can gain.
    """
    x = point.x
    penalty = point.penalty
    free = ~penalty.at_kink(x)
    allowed = tol * point.scale
    rounding = max(len(x), 100) * SLOPE_ROUNDING**2 * point.scale
    probe = Probe(point, DiagonalPreconditioner(diagonal), floor=FLOORS[-1])

    def is_negligible(slope: Array) -> bool:
        squares = slope**2
        if np.all(penalty.l2 > 0) and np.sum(squares / penalty.l2) <= allowed / 2:
            return True
        return bool(np.sum(squares / diagonal) <= rounding)

    def is_done(gains: list[float], residual: Array) -> bool:
        has_found_gap = sum(gains) > allowed and has_levelled(gains, residual)
        return has_found_gap or len(gains) >= max_steps or is_negligible(residual * free)

    # 1. Solve for the step, and find the variables that it would take off their kinks.
    product = partial(probe.product, estimate)
    kinks = penalty.l1 * np.sign(x)
    step, residual, decrease, _ = conjugate_gradients(
        product, lambda slope: slope * free / diagonal, -point.gradient - kinks, is_done
    )
    leaving = leaving_slopes(penalty, x, -residual - kinks)
    settled = is_negligible(leaving)

    # 2. Keep the step within the bounds, and on its side of each kink.
    kinked = np.greater(penalty.l1, 0)
    low = np.where(kinked & (x > 0), np.maximum(penalty.lower, 0.0), penalty.lower)
    high = np.where(kinked & (x < 0), np.minimum(penalty.upper, 0.0), penalty.upper)
    ends = np.where(step > 0, high, low)
    reach = np.divide(ends - x, step, out=np.full_like(x, np.inf), where=step != 0)
    share = min(float(reach.min()), 1.0)
    target = np.where(reach <= share, ends, x + share * step)
    clipped = np.clip(x + step, low, high) - x
    if share == 1:
        target = target - leaving / diagonal
    elif clipped.any():
        # Stopping at the first bound is sure to gain, but clipping the whole step may gain more.
        gain = -point.slope_towards(x + clipped) - clipped @ product(clipped) / 2
        if gain > share * (2 - share) * decrease:
            target = x + step
    complete = settled and is_negligible(residual * free)
    return NewtonCheck(np.clip(target, low, high), decrease, complete, share < 1 or not settled)


def beyond_rounding(point: Point, metric: Preconditioner, gap: Gap) -> Gap:
    """Return the gap, as zero if its step only corrects the rounding of ``x``.

    That happens at a large root of a residual.
    """
    diagonal = metric.diagonal
    extent = float(diagonal @ point.x**2)
    short = diagonal @ (gap.target - point.x) ** 2 <= _SAME_POINT**2 * extent
    is_rounding = short and gap.decrease <= _ULPS**2 * extent < math.inf
    return gap._replace(relative=0.0) if is_rounding else gap


def is_needlessly_large(point: Point, metric: Preconditioner, start: Array, tol: float) -> bool:
    """Whether the rounding of ``x`` can hide a gap, and only a far start may have caused that.

    Steps neither add to nor remove the part of ``x`` that lies in a null space.
    """
    extent = float(metric.diagonal @ point.x**2)
    return bool(
        _ULPS**2 * extent > max(tol * point.scale, _ULPS * point.scale, _NEGLIGIBLE)
        and metric.diagonal @ start**2 > _SAME_POINT * extent
        and (metric.singular or not isinstance(metric, TriangularPreconditioner))
    )


def value_rounding(point: Point, metric: Preconditioner) -> float:
    """Return the error of the objective where large variables cancel each other."""
    extent = float(metric.diagonal @ point.x**2)
    return min(_VALUE_ROUNDING * math.sqrt(extent * point.scale), _MAX_NOISE * point.scale)
