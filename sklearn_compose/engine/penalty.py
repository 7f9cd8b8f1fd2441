"""The term ``h`` of the objective ``f + h``: penalties and constraints for the proximal step."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array, Mask
from sklearn_compose.engine.limits import Limits

_SUM_ROUNDING = 1e-14  # the error that is allowed in sum(x), relative to sum(|x|)


class Kink(NamedTuple):
    """A term ``weight * |x - at|``."""

    at: Array | float
    weight: Array | float
    #: The coordinates for which ``at`` is a kink: their weight is positive, or the limit is finite.
    holds: Mask | bool
    #: The index in `Limits` of the limit on ``sum(|x - at|)``.
    limit: int


@dataclass(frozen=True, eq=False)
class Penalty:
    """``h(x)``, and the set of feasible ``x``::

        h(x) = sum(l1 * |x| + l2 * x**2 / 2 + cost * |x - anchor| + tilt * (x - origin))
        lower <= x <= upper,  sum(x) == budget,  and any `Limits`

    Each field but ``budget``, ``limits`` and ``constant`` is a number, or has an entry for each
    coordinate. ``budget=None`` leaves the sum free. ``cost`` is a portfolio's cost of trading away
    from its holdings, ``anchor``, and ``limits`` must have the same anchor. Only the active-set
    method applies ``cost`` and ``limits``: `shrink` and `project` ignore them.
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
    #: A constant term, such as the cost of selling the assets that ``x`` leaves out.
    constant: float = 0.0

    @cached_property
    def kinks(self) -> list[Kink]:
        """The terms ``l1 * |x|`` and ``cost * |x - anchor|``, where they are in use."""
        found = []
        for at, weight, limit in (0.0, self.l1, -2), (self.anchor, self.cost, -1):
            limited = self.limits is not None and self.limits.upper[limit] < np.inf
            found.append(Kink(at, weight, (weight > 0) | limited, limit))
        return [kink for kink in found if np.any(kink.holds)]

    @cached_property
    def has_kinks(self) -> bool:
        """Whether there is any bound, absolute value or limit."""
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return bool(bounded or self.kinks or self.limits)

    @property
    def has_sums(self) -> bool:
        """Whether a budget or limits tie the coordinates together."""
        return self.budget is not None or self.limits is not None

    @property
    def has_trades(self) -> bool:
        """Whether limits or costs make a proximal step nearly a linear program."""
        return self.limits is not None or bool(np.any(self.cost))

    def value(self, x: Array) -> float:
        """Return the penalty at a feasible point."""
        total = (self.l2 * x) @ x / 2 + self.constant
        total += sum((kink.weight * np.abs(x - kink.at)).sum() for kink in self.kinks)
        if self._is_tilted:
            total += (self.tilt * (x - self.origin)).sum()
        return float(total)

    @cached_property
    def _is_tilted(self) -> bool:
        return bool(np.any(self.tilt))

    def kinks_rise(self, start: Array, end: Array) -> float:
        """Return the change of ``sum(l1 * |x| + cost * |x - anchor|)`` between two points."""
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
        """Minimise ``|u - x|**2 / 2 + step * sum(l1 * |u|)``, within the bounds and the budget.

        The answer is ``clip(soft_threshold(x - t, step * l1), lower, upper)``, where ``t`` is the
        budget's multiplier, or 0. Without a budget, each coordinate may have its own ``step``. The
        L2 term is left to the Katyusha loop, as part of the strong convexity that it moves into
        each proximal step.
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
        low = 0
        high = len(corners) - 1
        while high - low > 1:
            middle = (low + high) // 2
            if shifted(corners[middle]).sum() >= self.budget:
                low = middle
            else:
                high = middle
        above = shifted(corners[low])
        below = shifted(corners[high])
        drop = above.sum() - below.sum()
        share = np.clip((above.sum() - self.budget) / drop, 0.0, 1.0) if drop > 0 else 0.0
        return np.clip(above + share * (below - above), self.lower, self.upper)
