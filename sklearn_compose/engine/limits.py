"""Constraints on several coordinates at once, and their augmented Lagrangian."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sklearn_compose._typing import Array, Mask

#: The `Limits.violation` that a solve aims at, and the largest that it accepts.
EXACT = 1e-13
TOLERABLE = 2e-11
#: Penalty parameters, in units of the objective's slope over the size of the point. A small one
#: lets many coordinates change at once, and a large one converges fast: without the leap to
#: `_LARGE_RHO`, a fit solves half as many faces again. At the largest, rounding moves a
#: multiplier by 1e-7 of the slope.
_FIRST_RHO = 30.0
_LARGE_RHO = 1e6
_MAX_RHO = 1e9
_GROWTH = 30.0  # of the penalty parameter, after an update that cut the residual by less than this
_DEPENDENT = 1e-6  # the relative singular value below which limits count as linearly dependent
_PARALLEL = 1e-9  # a limit whose value changes at a lower rate along a ray is taken not to stop it

_Linear = tuple[Array, float, float]


@dataclass(frozen=True, eq=False)
class Limits:
    """``lower <= values(x) <= upper``, where ``values(x)`` is the vector::

        [*(rows @ x), sum(|x|), sum(|x - anchor|)]

    For a portfolio these are its groups' weights, its gross exposure and its turnover. The last two
    entries are always present, and have no lower limit.
    """

    rows: Array
    lower: Array
    upper: Array
    anchor: Array | float = 0.0
    #: What a message about a conflict calls each limit, and then the bounds and the budget.
    names: Sequence[str] = ()

    @classmethod
    def of(
        cls, linear: list[_Linear], distances: Array, anchor: Array, names: Sequence[str]
    ) -> Self | None:
        """Build the limits from triples ``(row, lower, upper)``, or return None if there are none.

        ``distances`` has the upper limits of the two L1 distances. Each row is scaled, with its
        ends, so that its largest entry is 1.
        """
        if not linear and np.isinf(distances).all():
            return None
        rows = np.reshape([row for row, *_ in linear], (-1, len(anchor)))
        sizes = np.abs(rows).max(axis=1, keepdims=True)
        sizes += sizes == 0
        lower, upper = (np.reshape([ends for _, *ends in linear], (-1, 2)) / sizes).T
        lower = np.append(lower, [-np.inf] * 2)
        return cls(rows / sizes, lower, np.append(upper, distances), anchor, names)

    def values(self, x: Array) -> Array:
        return np.concatenate([self.rows @ x, [np.abs(x).sum(), np.abs(x - self.anchor).sum()]])

    @cached_property
    def equations(self) -> Mask:
        """Marks the limits whose two ends are equal."""
        return self.lower == self.upper

    def violation(self, x: Array) -> float:
        """Return the most by which a limit is broken, divided by `size`."""
        values = self.values(x)
        return float(np.abs(values - values.clip(self.lower, self.upper)).max() / self.size(x))

    def size(self, x: Array) -> float:
        """Return ``sum(|x|)``, with a floor so that it can be divided by."""
        return max(float(np.abs(x).sum()), self._least_size)

    @cached_property
    def _least_size(self) -> float:
        """How far the limits themselves keep a point from zero, or 1 if they do not."""
        forced = np.abs(np.clip(0.0, self.lower, self.upper)).max()
        return float(max(forced, np.abs(self.anchor).sum())) or 1.0

    def only(self, kept: Mask) -> Self:
        """Return a copy in which the limits that are not ``kept`` are infinite."""
        lower = np.where(kept, self.lower, -np.inf)
        upper = np.where(kept, self.upper, np.inf)
        return replace(self, lower=lower, upper=upper)

    def allow_ray(self, direction: Array) -> bool:
        """Whether ``x + t * direction`` stays feasible for all ``t > 0``, for a unit direction."""
        rates = self.values(direction)
        rates[-1] = rates[-2]
        ahead = np.where(rates > 0, self.upper, self.lower)
        return bool(np.all(np.isinf(ahead) | (np.abs(rates) <= _PARALLEL)))


class LimitLagrangian:
    """The augmented Lagrangian term ``rho / 2 * |s - clip(s, lower, upper)|^2`` of some `Limits`.

    Here ``s = values(x) + multipliers / rho`` are the shifted values, one for each limit, and
    ``rho`` is the penalty parameter. Unlike exact equations, the term leaves every face solvable,
    whatever limits repeat or depend on each other. An array ``active`` holds 1 for each limit that
    is active at its upper end or is an equation, -1 for one at its lower end, and 0 for the rest.
    """

    def __init__(self, limits: Limits, slope: float, start: Array) -> None:
        self.limits = limits
        self._unit = (slope or 1.0) / limits.size(start)
        self.rho = _FIRST_RHO * self._unit
        self.multipliers = np.zeros(len(limits.lower))
        self._residual = np.inf

    def estimate_multipliers(
        self, x: Array, gradient: Array, normals: Array, free_sum: bool
    ) -> None:
        """Start from the ``y`` that minimises ``|gradient + y @ normals|``, over the active limits.

        Both arrays are for the free coordinates only. Entries of the wrong sign are set to zero.
        """
        active = self.active(self.limits.values(x), TOLERABLE * self.limits.size(x))
        touching = np.flatnonzero(active)
        if gradient.size and touching.size:
            rows = np.vstack([normals[touching], np.full(len(gradient), 1.0 - free_sum)])
            found = np.linalg.lstsq(rows.T, -gradient, rcond=_DEPENDENT)[0][:-1]
            equation = self.limits.equations[touching]
            self.multipliers[touching] = found * (equation | (found * active[touching] > 0))

    def shifted_values(self, x: Array) -> Array:
        """Return ``s = values(x) + multipliers / rho``."""
        return self.limits.values(x) + self.multipliers / self.rho

    def active(self, shifted: Array, margin: float = 0.0) -> Array:
        """Return the end that each shifted value is beyond, or within ``margin`` of."""
        above = (shifted >= self.limits.upper - margin) | self.limits.equations
        return np.where(above, 1.0, np.where(shifted <= self.limits.lower + margin, -1.0, 0.0))

    def next_multipliers(self, shifted: Array, active: Array | None = None) -> Array:
        """Return ``rho * (s - clip(s, lower, upper))``, which is also the term's gradient in ``s``.

        Given ``active``, treat those limits as equations and leave out the others.
        """
        lower = self.limits.lower
        upper = self.limits.upper
        if active is None:
            return self.rho * (shifted - np.minimum(np.maximum(shifted, lower), upper))
        ends = np.where(active > 0, upper, np.where(active < 0, lower, shifted))
        return self.rho * (shifted - ends)

    def value(self, x: Array) -> float:
        multipliers = self.next_multipliers(self.shifted_values(x))
        return float(multipliers @ multipliers / (2 * self.rho))

    def best_length(
        self, shifted: Array, rates: Array, slope: float, curvature: float, most: float
    ) -> float:
        """Minimise a quadratic plus the term at ``shifted + t * rates``, for ``0 <= t <= most``.

        The ``slope`` at ``t = 0`` includes the term's, and the ``curvature`` does not.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            knots = (np.array([self.limits.lower, self.limits.upper]) - shifted) / rates
        knots = np.r_[0.0, np.sort(knots[(knots > 0) & (knots < most)]), most]
        multipliers = self.next_multipliers(shifted + knots[:, None] * rates)
        slopes = slope + curvature * knots + (multipliers - multipliers[0]) @ rates
        if slopes[-1] <= 0:
            return most
        return float(np.interp(0.0, np.maximum.accumulate(slopes), knots))

    def update(self, x: Array) -> bool:
        """Update the multipliers and ``rho`` at a minimum. Return whether to minimise again.

        The residual is ``max|change of the multipliers| / rho``, over the size of the point.
        """
        multipliers = self.next_multipliers(self.shifted_values(x))
        last = self._residual
        change = np.abs(multipliers - self.multipliers).max()
        self._residual = change / (self.rho * self.limits.size(x))
        self.multipliers = multipliers
        most = _MAX_RHO * self._unit
        if self._residual > last / _GROWTH:
            if self.converged or (self.rho == most and self._residual > 0.9 * last):
                return False
            self.rho = min(_GROWTH * self.rho, most)
        elif self.rho < _LARGE_RHO * self._unit:
            self.rho *= _GROWTH**2
        return bool(self._residual > EXACT)

    @property
    def converged(self) -> bool:
        """Whether the last minimum was feasible, with no multiplier on a limit that has slack."""
        return bool(self._residual <= TOLERABLE)
