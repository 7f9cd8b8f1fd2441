"""Moves between snapshots that never raise the objective."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.oracle import Oracle, Point
from sklearn_compose.engine.proximal.step import nearest_feasible

_SUFFICIENT_DECREASE = 1e-2  # Armijo's constant
_SHORTEST, _LONGEST = 0.1, 0.5  # the range of the factor by which a refused move is cut
_SADDLE_CUT = 4  # the factor between the lengths that are tried out of a saddle


@dataclass(frozen=True)
class LineSearch:
    """Armijo's backtracking, from a snapshot towards the point at which an epoch ended.

    The point ``start + share * (target - start)`` is accepted if it changes the objective by at
    most ``0.01 * share * slope``. The search evaluates nothing itself: it names its `trial`, and
    is shown the result, so that the trials of many searches can share a pass over the data.
    """

    start: Point
    target: Array
    #: The change of the objective that is predicted for the whole move.
    slope: float
    #: The whole move is also accepted if it raises the objective by no more than this.
    allowed_rise: float
    #: How many more times the move may be cut.
    cuts_left: int
    share: float = 1.0

    @property
    def trial(self) -> Array:
        """The point to evaluate next."""
        if self.share == 1:
            return self.target
        x = self.start.x
        penalty = self.start.penalty
        return np.clip(x + self.share * (self.target - x), penalty.lower, penalty.upper)

    def accepts(self, candidate: Point) -> bool:
        rise = candidate.objective - self.start.objective
        if self.share == 1 and self.allowed_rise and rise <= self.allowed_rise:
            return True
        required = _SUFFICIENT_DECREASE * self.share * min(self.slope, 0.0)
        return rise <= required + self.start.rounding

    def shortened(self, refused: Point) -> Self | None:
        """Move to the minimum of the parabola through a refused trial, or give up."""
        predicted = self.share * self.slope
        if not self.cuts_left or -predicted <= self.start.rounding:
            return None
        rise = refused.objective - self.start.objective
        factor = min(max(-predicted / (2 * (rise - predicted)), _SHORTEST), _LONGEST)
        return replace(self, share=factor * self.share, cuts_left=self.cuts_left - 1)


def leave_saddle(oracle: Oracle, current: Point, downhill: Array, tol: float) -> Point | None:
    """Find a clearly better point along a unit direction of negative curvature."""
    sign = -1.0 if current.slope_towards(current.x + downhill) > 0 else 1.0
    gain = max(tol * current.scale, 4 * current.rounding)
    best = None
    length = math.sqrt(current.scale)
    while length**2 > gain:
        x = nearest_feasible(current.penalty, current.x + sign * length * downhill)
        candidate = Point.at(oracle.snapshot(x), current.penalty)
        if candidate.objective < (best or current).objective - gain:
            best = candidate
        elif best is not None:
            break
        length /= _SADDLE_CUT
    return best
