"""How rounding errors distort the gap near the optimum of an ill-conditioned composition.

The *extent* of a point is ``sum(diagonal * x**2)``: the size of the terms that may cancel there.
"""

import math

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.planner import Gap, gap_estimate
from sklearn_compose.engine.planners.newton_check import leaving_slopes
from sklearn_compose.engine.planners.probing import SLOPE_ROUNDING
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import Metric
from sklearn_compose.engine.preconditioners.triangular import TriangularMetric

_ULPS = 1e-15  # a move of x by this share of itself is rounding
_SAME_POINT = 1e-8  # and one of this share is how far that can take it along flat directions
_NEGLIGIBLE = 1e-16  # a minimum of zero has no size, so rounding is then compared with this
_VALUE_ROUNDING, _MAX_NOISE = 2e-16, 1e-4  # of the terms that cancel, and of the objective


def only_corrects_rounding(point: Point, metric: Metric, gap: Gap) -> bool:
    """Whether a step only corrects the rounding of ``x``, as at a large root of a residual."""
    diagonal = metric.diagonal
    extent = float(diagonal @ point.x**2)
    short = diagonal @ (gap.target - point.x) ** 2 <= _SAME_POINT**2 * extent
    return bool(short and gap.decrease <= _ULPS**2 * extent < math.inf)


def is_needlessly_large(point: Point, metric: Metric, start: Array, tol: float) -> bool:
    """Whether the rounding of ``x`` can hide a gap, and only a far start may have caused that.

    Steps neither add to nor remove the part of ``x`` that lies in a null space.
    """
    extent = float(metric.diagonal @ point.x**2)
    return bool(
        _ULPS**2 * extent > max(tol * point.scale, _ULPS * point.scale, _NEGLIGIBLE)
        and metric.diagonal @ start**2 > _SAME_POINT * extent
        and (metric.singular or not isinstance(metric, TriangularMetric))
    )


def value_rounding(point: Point, metric: Metric) -> float:
    """Return the error of the objective where large variables cancel each other."""
    extent = float(metric.diagonal @ point.x**2)
    return min(_VALUE_ROUNDING * math.sqrt(extent * point.scale), _MAX_NOISE * point.scale)


def with_small_slopes(point: Point, metric: Metric, gap: Gap) -> Gap:
    """Return a better step, if a variable is left at its kink against a barely visible slope.

    A proximal step takes such a slope for rounding. Along a flat direction it can gain much.
    """
    target = gap.target
    gradient = point.gradient + metric.matvec(target - point.x)
    if (free := np.flatnonzero(~point.penalty.at_kink(target))).size:
        # Rounding the target leaves slopes on its free variables, which spill into the others.
        correction, kinks = np.zeros_like(target), point.penalty.l1 * np.sign(target)
        correction[free] = metric.solver(free)((gradient + kinks)[free])
        gradient -= metric.matvec(correction)
    slopes = leaving_slopes(point.penalty, target, gradient)
    real = slopes**2 > SLOPE_ROUNDING**2 * point.scale * metric.diagonal
    if not real.any():
        return gap
    freed = np.where(real, np.nextafter(target, np.copysign(np.inf, -slopes)), target)
    other = gap_estimate(point, metric, 1.0, 1.0, freed)
    return other if gap.decrease < other.decrease < math.inf else gap
