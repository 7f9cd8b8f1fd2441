"""The simple term ``h``: an elastic net, bounds, a budget, a cost of moving, and limits."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array, Mask
from sklearn_compose.engine.limits import Limits

_SUM_ROUNDING = 1e-14  # of the size of a point


class Kink(NamedTuple):
    """A term ``weight * |x - at|``."""

    at: Array | float
    weight: Array | float
    #: The coordinates that can come to rest there, by their weight or by the limit.
    holds: Mask | bool
    #: The position among `Limits` of that on the distance from it.
    limit: int


@dataclass(frozen=True, eq=False)
class Penalty:
    """``sum(l1 * |x| + l2 * x**2 / 2)`` on ``lower <= x <= upper``, ``sum(x) == budget``.

    Each of ``l1``, ``l2``, ``lower`` and ``upper`` is a number, or has one entry for
    each coordinate. ``budget=None`` leaves the sum free. A linear term,
    ``tilt @ (x - origin)``, may be added.

    So may ``sum(cost * |x - anchor|)`` and ``limits``, which have the same anchor. Only a proximal
    step in a metric knows of those two: `shrink` and `project` do not.
    """

    l1: Array | float = 0.0
    l2: Array | float = 0.0
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    budget: float | None = None
    tilt: Array | float = 0.0
    origin: Array | float = 0.0
    cost: Array | float = 0.0
    anchor: Array | float = 0.0
    limits: Limits | None = None

    @cached_property
    def kinks(self) -> list[Kink]:
        found = []
        for at, weight, limit in (0.0, self.l1, -2), (self.anchor, self.cost, -1):
            limited = self.limits is not None and self.limits.upper[limit] < np.inf
            found.append(Kink(at, weight, (weight > 0) | limited, limit))
        return [kink for kink in found if np.any(kink.holds)]

    @cached_property
    def has_kinks(self) -> bool:
        """Whether a coordinate can come to rest at a kink or a bound, or be limited."""
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return bool(bounded or self.kinks or self.limits)

    def value(self, x: Array) -> float:
        """Return the penalty at a feasible point."""
        kinks = sum(kink.weight * np.abs(x - kink.at) for kink in self.kinks)
        return float(np.sum(kinks + 0.5 * self.l2 * x * x + self.tilt * (x - self.origin)))

    def kinks_rise(self, start: Array, end: Array) -> float:
        """Return the change in the terms that have kinks."""
        return sum(
            (k.weight * (np.abs(end - k.at) - np.abs(start - k.at))).sum() for k in self.kinks
        )

    def slope(self, x: Array) -> Array:
        """Return the gradient of the terms that are smooth."""
        return self.l2 * x + self.tilt

    def at_kink(self, x: Array) -> Mask:
        """Mark the coordinates that rest at a bound, or at a kink."""
        held = (x <= self.lower) | (x >= self.upper)
        for kink in self.kinks:
            held |= (x == kink.at) & kink.holds
        return held

    def project(self, x: Array) -> Array:
        """Return the nearest point within the bounds and the budget."""
        error = np.inf if self.budget is None else abs(x.sum() - self.budget)
        if error <= _SUM_ROUNDING * np.abs(x).sum() and np.all(
            (self.lower <= x) & (x <= self.upper)
        ):
            return x + 0.0  # the slightest shift would take every coordinate off its kink
        return self.shrink(x, 0.0)

    def shrink(self, x: Array, step: Array | float) -> Array:
        """Apply the Euclidean proximal map of all but the L2 term.

        The Katyusha loop applies the L2 term itself, as part of the strong convexity
        that it moves into each proximal step. Without a budget, each coordinate may have
        its own ``step``.
        """

        def shifted(multiplier: float) -> Array:
            moved = x - multiplier
            shrunk = np.sign(moved) * np.maximum(np.abs(moved) - step * self.l1, 0.0)
            return np.clip(shrunk, self.lower, self.upper) + 0.0  # no negative zeros

        if self.budget is None:
            return shifted(0.0)

        # The sum falls piecewise linearly in the multiplier. Find the piece by
        # bisection over the corners, and the budget on it by interpolation.
        edges = np.broadcast_arrays(x - self.lower, x - self.upper, x)
        corners = np.ravel([edge + sign * step * self.l1 for edge in edges for sign in (-1, 1)])
        corners = np.unique(corners[np.isfinite(corners)])
        reach = 1.0 + abs(self.budget) + sum(abs(shifted(c).sum()) for c in corners[[0, -1]])
        corners = np.r_[corners[0] - reach, corners, corners[-1] + reach]
        low, high = 0, len(corners) - 1
        while high - low > 1:
            middle = (low + high) // 2
            if shifted(corners[middle]).sum() >= self.budget:
                low = middle
            else:
                high = middle
        above, below = shifted(corners[low]), shifted(corners[high])
        drop = above.sum() - below.sum()
        share = np.clip((above.sum() - self.budget) / drop, 0.0, 1.0) if drop > 0 else 0.0
        return np.clip(above + share * (below - above), self.lower, self.upper)
