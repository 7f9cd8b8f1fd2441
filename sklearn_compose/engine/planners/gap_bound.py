"""An upper bound on the gap, for a fit whose metric is approximate and so cannot judge it.

Where the objective is convex, each term adds to its Hessian ``H``. So the ridge, plus any of the
terms at their own weights, is a matrix ``B <= H``, and::

    gap  <=  g @ inverse(B) @ g / 2  <=  |g|**2 / (2 ridge)      (with the intercepts eliminated)

The right side is tried first. Conjugate gradients then tighten it, on the terms of the metric's own
sample, which lets the bound hold some epochs sooner. A direction that the metric overstates can
make this bound large, but never small.
"""

import math

import numpy as np

from sklearn_compose.engine.planners.inexact_newton import inexact_gap
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import FactoredMetric, Metric, make_metric
from sklearn_compose.engine.problem import Terms

#: A sample at its own weights has its share of the curvature, less that of the risk itself.
_MARGIN = 1.5
#: A step that saturates a term is too long to trust. This asks for one that is a few times shorter.
_SATURATED = 10.0


def expected_bound(point: Point, terms: Terms, decrease: float) -> float:
    """Return about what `gap_bound` would, given the ``decrease`` that a metric's step promises.

    It reads no data. The bound is infinite under a budget or limits, which it does not allow for.
    """
    penalty = point.penalty
    if penalty.has_sums:
        return math.inf
    bound = _MARGIN * decrease * terms.n_terms / terms.size
    ridge = np.broadcast_to(penalty.l2, point.x.shape)
    if ridge.any() and not penalty.has_kinks:
        slopes = point.gradient[ridge > 0]
        bound = min(bound, slopes @ (slopes / ridge[ridge > 0]) / 2)
    return bound / (point.scale or math.ulp(0.0))


def gap_bound(point: Point, terms: Terms, guide: Metric, tol: float) -> float:
    """Return a bound on a convex objective's relative gap if that is within ``tol``.

    A larger result only estimates the bound. ``guide`` is the metric that was made of the terms.
    """
    penalty, lower = point.penalty, terms.lower_hessian(point.snapshot)
    metric: Metric
    if np.any(penalty.l2) or penalty.has_kinks:
        metric = FactoredMetric(lower, penalty.l2, guide)
    else:  # with no ridge, iterations would have to go on to the last digit
        metric = make_metric(lower, penalty.l2, guide)
    gap = inexact_gap(point, metric, 1.0, tol)
    step = gap.target - point.x
    if gap.relative > tol:
        return gap.relative
    if metric.holds_back(step, point.scale):
        return math.inf
    return _SATURATED * tol if terms.saturate(point.snapshot, step) else gap.relative
