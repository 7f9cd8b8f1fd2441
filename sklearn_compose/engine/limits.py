"""Limits that join coordinates, and the terms that stand for them within a proximal step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sklearn_compose._typing import Array, Mask

#: Of a limit's violation, over the size of the point: what is aimed at, and what is accepted.
EXACT, TOLERABLE = 1e-13, 2e-11
#: Over the slopes. Soft springs let many coordinates change at once, and firm ones converge fast.
#: At the most, rounding moves a force by 1e-7 of the slopes.
_SOFT, _FIRM, _RIGID = 30.0, 1e6, 1e9
_GROWTH = 30.0
_DEPENDENT = 1e-6  # limits that are more nearly so get no first load


@dataclass(frozen=True, eq=False)
class Limits:
    """``lower <= values <= upper``, for ``rows @ x`` and then the L1 distances from two points.

    Those are zero and ``anchor``, and their lower limits are infinite.
    """

    rows: Array
    lower: Array
    upper: Array
    anchor: Array | float = 0.0
    names: Sequence[str] = ()
    #: What a message about a conflict calls the bounds on single coordinates.
    bounds_name: str = "the bounds"

    @classmethod
    def of(
        cls,
        linear: list[tuple[Array, float, float]],
        distances: Array,
        anchor: Array,
        names: Sequence[str],
        bounds_name: str = "the bounds",
    ) -> Self | None:
        """Scale each row, with its two ends, to entries of at most 1. None is no limit at all."""
        if not linear and np.isinf(distances).all():
            return None
        rows = np.reshape([row for row, *_ in linear], (-1, len(anchor)))
        sizes = np.abs(rows).max(axis=1, keepdims=True)
        sizes += sizes == 0
        lower, upper = (np.reshape([ends for _, *ends in linear], (-1, 2)) / sizes).T
        return cls(
            rows / sizes,
            np.append(lower, [-np.inf] * 2),
            np.append(upper, distances),
            anchor,
            names,
            bounds_name,
        )

    def values(self, x: Array) -> Array:
        return np.append(self.rows @ x, (np.abs(x).sum(), np.abs(x - self.anchor).sum()))

    def violation(self, x: Array) -> float:
        values = self.values(x)
        return float(np.abs(values - np.clip(values, self.lower, self.upper)).max() / self.size(x))

    def size(self, x: Array) -> float:
        return max(float(np.abs(x).sum()), self._least_size)

    @cached_property
    def _least_size(self) -> float:
        """How far the limits themselves keep a point from zero, or 1 if they do not."""
        forced = np.abs(np.clip(0.0, self.lower, self.upper)).max()
        return float(max(forced, np.abs(self.anchor).sum())) or 1.0

    def only(self, kept: Mask) -> Self:
        lower, upper = np.where(kept, self.lower, -np.inf), np.where(kept, self.upper, np.inf)
        return replace(self, lower=lower, upper=upper)

    def allow_ray(self, direction: Array) -> bool:
        """Whether a direction of unit length could be followed for ever."""
        rates = self.values(direction)
        rates[-1] = rates[-2]
        ahead = np.where(rates > 0, self.upper, self.lower)
        return bool(np.all(np.isinf(ahead) | (np.abs(rates) <= 1e-9)))


class Springs:
    """An augmented Lagrangian: a stiff spring at each end of a limit, which a multiplier loads.

    Unlike exact equations, springs leave every face solvable, whatever limits repeat or depend on
    each other. A spring's ``status`` is 1 if it pushes down, -1 if up, and 0 if it is slack.
    """

    def __init__(self, limits: Limits, slope: float, start: Array) -> None:
        self.limits, self._unit = limits, (slope or 1.0) / limits.size(start)
        self.stiffness = _SOFT * self._unit
        self._loads, self._residual = np.zeros(len(limits.lower)), np.inf

    def preload(self, x: Array, gradient: Array, normals: Array, free_sum: bool) -> None:
        """Load the springs that touch a point so that they best balance its free coordinates."""
        status = self.status(self.limits.values(x), TOLERABLE * self.limits.size(x))
        if gradient.size and (touching := np.flatnonzero(status)).size:
            rows = np.vstack([normals[touching], np.full(len(gradient), 1.0 - free_sum)])
            loads = np.linalg.lstsq(rows.T, -gradient, rcond=_DEPENDENT)[0][:-1]
            either = (self.limits.lower == self.limits.upper)[touching]
            self._loads[touching] = loads * (either | (loads * status[touching] > 0))

    def positions(self, x: Array) -> Array:
        return self.limits.values(x) + self._loads / self.stiffness

    def status(self, positions: Array, margin: float = 0.0) -> Array:
        above, below = (
            positions >= self.limits.upper - margin,
            positions <= self.limits.lower + margin,
        )
        return np.where(self.limits.lower == self.limits.upper, 1.0, above - 1.0 * (below & ~above))

    def forces(self, positions: Array, status: Array | None = None) -> Array:
        """Return the forces. With a ``status``, as if those springs were attached and no others."""
        lower, upper = self.limits.lower, self.limits.upper
        if status is None:
            return self.stiffness * (positions - np.clip(positions, lower, upper))
        ends = np.where(status > 0, upper, np.where(status < 0, lower, positions))
        return self.stiffness * (positions - ends)

    def energy(self, x: Array) -> float:
        forces = self.forces(self.positions(x))
        return float(forces @ forces / (2 * self.stiffness))

    def best_length(
        self, positions: Array, rates: Array, slope: float, curvature: float, most: float
    ) -> float:
        """Minimise along a move. Its ``slope`` includes the springs, and ``curvature`` does not."""
        with np.errstate(divide="ignore", invalid="ignore"):
            knots = (np.array([self.limits.lower, self.limits.upper]) - positions) / rates
        knots = np.r_[0.0, np.sort(knots[(knots > 0) & (knots < most)]), most]
        forces = self.forces(positions + knots[:, None] * rates)
        slopes = slope + curvature * knots + (forces - forces[0]) @ rates
        return (
            most if slopes[-1] <= 0 else float(np.interp(0.0, np.maximum.accumulate(slopes), knots))
        )

    def reload(self, x: Array) -> bool:
        """Take the multipliers' step at a minimum, and return whether another is worth finding."""
        loads, last = self.forces(self.positions(x)), self._residual
        self._residual = np.abs(loads - self._loads).max() / (self.stiffness * self.limits.size(x))
        self._loads, most = loads, _RIGID * self._unit
        if self._residual > last / _GROWTH:
            if self.settled or (self.stiffness == most and self._residual > 0.9 * last):
                return False
            self.stiffness = min(_GROWTH * self.stiffness, most)
        elif self.stiffness < _FIRM * self._unit:
            self.stiffness *= _GROWTH**2
        return bool(self._residual > EXACT)

    @property
    def settled(self) -> bool:
        """Whether the last minimum met the limits, with no force from any that it did not touch."""
        return bool(self._residual <= TOLERABLE)
