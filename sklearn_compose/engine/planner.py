"""What the driver asks of whatever chooses each epoch's constants."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.nock import ProximalTerm
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import Metric
from sklearn_compose.engine.problem import GradientSource
from sklearn_compose.engine.proximal.step import proximal_step
from sklearn_compose.engine.schedule import Schedule

# Relative errors that can make a step look uphill. A step holds a budget to rounding, and limits to
# `limits.TOLERABLE`, with multipliers that are some tens of times the slopes where limits overlap.
_STEP_ROUNDING, _BUDGET_ERROR, _LIMITS_ERROR = 1e-15, 1e-13, 1e-9


@dataclass(frozen=True)
class Plan:
    """How to run the epoch that starts at a point, and how good that point is."""

    metric: Metric
    schedule: Schedule
    #: The largest and the smallest curvature relative to the metric (``L`` and ``mu``).
    lipschitz: float
    strong_convexity: float
    #: An estimate of the gap to the optimum, relative to the size of the objective.
    optimality: float
    #: NoCK's extra term. SoCK has none.
    proximal_term: ProximalTerm | None = None
    #: The proximal step of length 1 from the point, if it is known.
    unit_step: Array | None = None
    #: A direction of negative curvature, if one was seen.
    downhill: Array | None = None
    #: Whether one more epoch is worth its cost even when the point is good enough.
    polish: bool = False
    #: Whether a worse snapshot is refused. The paper accepts any.
    safeguarded: bool = True
    #: Whether the iterates go on from the last epoch, or restart at the snapshot.
    continues: bool = False
    #: A step so many times as long as the first ends the epoch.
    runaway: float = 3.0
    #: The rounding error of the objective, if it is so large as to hide the step's gain.
    noise: float = 0.0
    #: Where the epoch's batches are drawn from, if not from the problem itself.
    terms: GradientSource | None = None
    #: The change that is predicted for the epoch's move, where a kink makes the gradient mislead.
    slope: float | None = None
    #: How many times the line search may cut the epoch's move.
    max_cuts: int = 40
    #: Whether the epoch is progress even if the objective does not show it.
    saturates: bool = False
    #: Whether the planner can do no more, so that the run ends here.
    gives_up: bool = False


class Planner(Protocol):
    """Chooses the metric and the schedule, and learns from the outcome."""

    def plan(self, point: Point, tol: float) -> Plan: ...

    def observe(self, share: float, end: Point | None) -> None:
        """Learn from the last epoch: the share of its move that was accepted, and where it ended.

        ``end`` is None if the epoch overflowed.
        """


class Gap(NamedTuple):
    """An exact proximal step, the decrease that it promises, and the gap that this implies."""

    target: Array
    decrease: float
    relative: float

    def above(self, tol: float) -> "Gap":
        """Return the gap of a step that cannot show convergence, however little it promises."""
        return self._replace(relative=max(self.relative, math.nextafter(tol, math.inf)))


def gap_estimate(
    point: Point, metric: Metric, lipschitz: float, mu: float, guess: Array | None = None
) -> Gap:
    """Estimate the relative gap by ``(L / mu) * decrease / scale``.

    ``decrease`` is what the quadratic model ``g @ d + L / 2 * d @ M @ d``, with the penalty, gains
    at its best step ``d``. If the curvature is at least ``mu * M`` everywhere, this is a bound.

    Staying put gains nothing, so an exact step cannot promise less. One that does by more than
    rounding, or whose promise is not finite, has failed, and leaves the gap unknown: infinite.
    The search for the step starts at ``guess``, or else at the point.
    """
    start = point.x if guess is None else guess
    target = proximal_step(metric, point.penalty, point.x, point.gradient, 1 / lipschitz, start)
    curvature = lipschitz * metric.squared_norm(target - point.x)
    decrease = -point.slope_towards(target) - curvature / 2
    if not math.isfinite(decrease) or (decrease < 0 and -decrease > _decrease_rounding(point)):
        return Gap(target, math.inf, math.inf)
    if decrease <= 0:
        return Gap(target, 0.0, 0.0)
    return Gap(target, decrease, lipschitz * decrease / (mu * point.scale or math.ulp(0.0)))


def _decrease_rounding(point: Point) -> float:
    """Return how far below zero rounding can take the decrease of a step from an optimal point."""
    penalty, sizes = point.penalty, np.abs(point.x)
    slopes = np.abs(point.gradient) + sum(kink.weight for kink in penalty.kinks)
    rounding = point.rounding + _STEP_ROUNDING * float(slopes @ sizes)
    if penalty.limits is not None:
        return rounding + _LIMITS_ERROR * slopes.max() * penalty.limits.size(point.x)
    if penalty.budget is not None:
        return rounding + _BUDGET_ERROR * slopes.max() * sizes.sum()
    return rounding
