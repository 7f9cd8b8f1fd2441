"""The simple term ``h``: an elastic net, bounds and a budget."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklearn_compose._typing import Array, Mask


@dataclass(frozen=True, eq=False)
class Penalty:
    """``sum(l1 * |x| + l2 * x**2 / 2)`` on ``lower <= x <= upper``, ``sum(x) == budget``.

    Each of ``l1``, ``l2``, ``lower`` and ``upper`` is a number, or has one entry for
    each coordinate. ``budget=None`` leaves the sum free. A linear term,
    ``tilt @ (x - origin)``, may be added.
    """

    l1: Array | float = 0.0
    l2: Array | float = 0.0
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    budget: float | None = None
    tilt: Array | float = 0.0
    origin: Array | float = 0.0

    @cached_property
    def has_kinks(self) -> bool:
        """Whether a coordinate can come to rest at zero or at a bound."""
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return bool(bounded or np.any(self.l1))

    def value(self, x: Array) -> float:
        """Return the penalty at a feasible point."""
        return float(
            np.sum(self.l1 * np.abs(x) + 0.5 * self.l2 * x * x + self.tilt * (x - self.origin))
        )

    def slope(self, x: Array) -> Array:
        """Return the gradient of the terms that are smooth."""
        return self.l2 * x + self.tilt

    def at_kink(self, x: Array) -> Mask:
        """Mark the coordinates that rest at a bound, or at zero under an L1 term."""
        return (x <= self.lower) | (x >= self.upper) | ((x == 0) & (self.l1 > 0))

    def project(self, x: Array) -> Array:
        """Return the nearest feasible point."""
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
