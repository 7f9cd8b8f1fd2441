"""What the driver asks of whatever chooses each epoch's constants."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from sklearn_compose._typing import Array
from sklearn_compose.engine.metrics.norms import Metric
from sklearn_compose.engine.metrics.proximal import proximal_step
from sklearn_compose.engine.nock import Pull
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.schedule import Schedule


@dataclass(frozen=True)
class Plan:
    """How to run the epoch that starts at a point, and how good that point is."""

    metric: Metric
    schedule: Schedule
    lipschitz: float
    strong_convexity: float
    #: An estimate of the gap to the optimum, relative to the size of the objective.
    optimality: float
    #: NoCK's extra term. SoCK has none.
    pull: Pull | None = None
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


class Planner(Protocol):
    """Chooses the metric and the schedule, and learns from the outcome."""

    def plan(self, point: Point, tol: float) -> Plan: ...

    def observe(self, share: float) -> None:
        """Take note of the share of the last epoch's move that lowered the objective."""


class Gap(NamedTuple):
    """An exact proximal step, the decrease that it promises, and the gap that this implies."""

    target: Array
    decrease: float
    relative: float


def gap_estimate(point: Point, metric: Metric, lipschitz: float, mu: float) -> Gap:
    """Bound the gap by ``L / mu`` times the decrease that a step of ``1 / L`` promises."""
    target = proximal_step(metric, point.penalty, point.x, point.gradient, 1 / lipschitz, point.x)
    curvature = lipschitz * metric.squared_norm(target - point.x)
    decrease = -point.slope_towards(target) - curvature / 2
    if not math.isfinite(decrease):
        return Gap(target, math.inf, math.inf)
    if decrease <= 0:
        return Gap(target, 0.0, 0.0)
    return Gap(target, decrease, lipschitz * decrease / (mu * point.scale or math.ulp(0.0)))
