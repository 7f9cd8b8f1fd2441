"""What the driver asks of whatever chooses each epoch's constants."""

from dataclasses import dataclass
from typing import Protocol

from sklearn_compose._typing import Array
from sklearn_compose.engine.metric import Metric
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
    #: A feasible point near the epoch's first iterate.
    guess: Array | None = None
    #: A direction of negative curvature, if one was seen.
    downhill: Array | None = None
    #: Whether one more epoch is worth its cost even when the point is good enough.
    polish: bool = False


class Planner(Protocol):
    """Chooses the metric and the schedule, and learns from the outcome."""

    def plan(self, point: Point, tol: float) -> Plan: ...

    def observe(self, share: float) -> None:
        """Take note of the share of the last epoch's move that lowered the objective."""
