"""The proximal step in a metric."""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.limits import TOLERABLE
from sklearn_compose.engine.metrics.active_set import ActiveSet, Unsolved
from sklearn_compose.engine.metrics.norms import DiagonalMetric, EuclideanMetric, Metric
from sklearn_compose.engine.penalty import Penalty


def proximal_step(
    metric: Metric, penalty: Penalty, centre: Array, gradient: Array, step: float, start: Array
) -> Array:
    """Minimise ``gradient @ u + |u - centre|^2 / (2 step) + h(u)`` in the metric's norm.

    Here ``h`` is the penalty less its L2 term, which ``gradient`` must account for.
    ``start`` is a feasible guess; the more kinks it shares with the answer, the fewer
    factorisations are needed.
    """
    if isinstance(metric, EuclideanMetric):
        return penalty.shrink(centre - step * gradient, step)
    if isinstance(metric, DiagonalMetric) and penalty.budget is None:
        steps = step / metric.diagonal
        return penalty.shrink(centre - steps * gradient, steps)
    if not penalty.has_kinks and penalty.budget is None:
        return centre - step * metric.solver(np.arange(len(centre)))(gradient)
    try:
        return ActiveSet(metric, penalty, centre, step * gradient, step).solve(start)
    except Unsolved:
        return np.full_like(centre, np.nan)  # as without kinks; the safeguard then damps


def nearest_feasible(penalty: Penalty, x: Array, reluctance: Array | float = 0.0) -> Array:
    """Return the nearest point within the bounds, the budget and the limits, or NaN if none is.

    A ``reluctance`` to leave the anchor, if it differs among coordinates, makes few of them move.
    """
    x, limits = penalty.project(x), penalty.limits
    if limits is None or limits.violation(x) <= TOLERABLE:
        return x
    region, plain = replace(penalty, l1=0.0, cost=reluctance), DiagonalMetric(np.ones(len(x)))
    try:
        return ActiveSet(plain, region, x, np.zeros(len(x)), 1.0).solve(x, limits.size(x) / len(x))
    except Unsolved:
        return np.full_like(x, np.nan)
