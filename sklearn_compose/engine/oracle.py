"""All that the engine knows of what it minimises.

The objective is ``f(x) + h(x)``. An `Oracle` evaluates the smooth composition ``f``, and ``h`` is a
`Penalty`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self, TypeAlias

from sklearn_compose._typing import Array
from sklearn_compose.engine.penalty import Penalty

#: Maps a point to an estimate of the gradient of ``f`` there.
GradientEstimate: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The exact value and gradient of ``f`` at ``x``. Each oracle adds what its estimates need."""

    x: Array
    value: float
    gradient: Array
    #: What a gap is relative to: the size of ``value`` before its terms cancel.
    scale: float
    #: The rounding error of ``value``. Smaller changes carry no information.
    rounding: float


class Oracle(Protocol):
    """A smooth composition of finite sums."""

    #: Values and Jacobians of single components that have been evaluated so far.
    oracle_calls: int

    def snapshot(self, x: Array) -> Snapshot:
        """Evaluate every sum in full."""


#: Given a snapshot, batch sizes and a count, draws so many variance-reduced estimates. Each is
#: exact at the snapshot and keeps its batch. A batch as large as its sum is that sum.
Estimates: TypeAlias = Callable[[Any, tuple[int, ...], int], Iterable[GradientEstimate]]


@dataclass(frozen=True)
class Point:
    """The whole objective ``f + h`` at one point. Gaps are measured relative to its ``scale``."""

    snapshot: Any
    penalty: Penalty
    objective: float
    scale: float

    @classmethod
    def at(cls, snapshot: Snapshot, penalty: Penalty) -> Self:
        """Add the penalty. An objective or gradient that is not finite counts as infinite."""
        of_penalty = penalty.value(snapshot.x)
        objective = snapshot.value + of_penalty
        if not math.isfinite(objective + snapshot.gradient.sum()):
            objective = math.inf
        return cls(snapshot, penalty, objective, snapshot.scale + abs(of_penalty))

    @property
    def x(self) -> Array:
        return self.snapshot.x

    @cached_property
    def gradient(self) -> Array:
        """The gradient of all that is smooth: ``f`` and the L2 penalty."""
        return self.snapshot.gradient + self.penalty.slope(self.x)

    @property
    def rounding(self) -> float:
        """The rounding error of the objective. Smaller changes carry no information."""
        return self.snapshot.rounding + 1e-15 * self.scale

    def relative(self, change: float) -> float:
        """Return ``change / scale``, which is zero or huge if the scale is zero."""
        return change / (self.scale or math.ulp(0.0))

    def slope_towards(self, target: Array) -> float:
        """Return ``gradient @ (target - x)``, plus the change of the penalty's kinked terms."""
        kinks = self.penalty.kinks_rise(self.x, target)
        return float(self.gradient @ (target - self.x) + kinks)
