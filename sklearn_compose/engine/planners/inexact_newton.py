"""The gap of a Newton step whose linear systems are solved no more exactly than is useful."""

from sklearn_compose.engine.planner import Gap, gap_estimate
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.linalg import Forcing
from sklearn_compose.engine.preconditioners.norms import Metric


def inexact_gap(point: Point, metric: Metric, mu: float, tol: float) -> Gap:
    """Return `gap_estimate` for a unit step, with a `Forcing` term on the metric's solves.

    A gap above ``tol`` may be underestimated. One within ``tol`` includes a bound on what the
    solves have left, so it is as sure as an exact solve's.
    """
    penalty = point.penalty
    # A budget or a limit is held by combining solves, each of which must be exact.
    if not penalty.has_sums and tol * point.scale > 0:
        metric.forcing = Forcing(point.scale, tol * mu * point.scale)
    gap = gap_estimate(point, metric, 1.0, mu)
    if metric.forcing and gap.relative <= tol:
        gap = gap._replace(relative=gap.relative + metric.neglected / (mu * point.scale))
    # With kinks a step is made of many solves, and a bound on each is none on the whole.
    if metric.forcing and metric.iterative and penalty.has_kinks and gap.relative <= tol:
        metric.forcing = None
        gap = gap_estimate(point, metric, 1.0, mu, gap.target)
    return gap
