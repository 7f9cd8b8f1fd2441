"""A snapshot together with the penalty at it."""

import math
from dataclasses import dataclass
from typing import Self

from sklearn_compose._typing import Array
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.problem import Problem, Snapshot


@dataclass(frozen=True)
class Point:
    """The whole objective ``f + h`` at one point. Gaps are measured relative to its ``scale``."""

    snapshot: Snapshot
    penalty: Penalty
    objective: float
    scale: float

    @classmethod
    def evaluate(cls, problem: Problem, penalty: Penalty, x: Array) -> Self:
        return cls.at(problem.snapshot(x), penalty)

    @classmethod
    def at(cls, snapshot: Snapshot, penalty: Penalty) -> Self:
        """Add the penalty. An objective or gradient that is not finite counts as infinite."""
        simple = penalty.value(snapshot.x)
        finite = math.isfinite(snapshot.value + simple + snapshot.gradient.sum())
        objective = snapshot.value + simple if finite else math.inf
        return cls(snapshot, penalty, objective, snapshot.scale + abs(simple))

    @property
    def x(self) -> Array:
        return self.snapshot.x

    @property
    def gradient(self) -> Array:
        """The gradient of all that is smooth: ``f`` and the L2 penalty."""
        return self.snapshot.gradient + self.penalty.slope(self.x)

    @property
    def rounding(self) -> float:
        """The rounding error of the objective. Smaller changes carry no information."""
        return self.snapshot.rounding + 1e-15 * self.scale

    def slope_towards(self, target: Array) -> float:
        """Return ``gradient @ (target - x)``, plus the change of the penalty's kinked terms."""
        kinks = self.penalty.kinks_rise(self.x, target)
        return float(self.gradient @ (target - self.x) + kinks)
