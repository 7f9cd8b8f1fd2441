"""Risk measures of a vector of losses, each as a function of a few moments.

A formula's ``params[0]`` belongs to the loss. ``params[1]`` is a risk's pivot, the loss
that its moments are measured from, and the rest are its own constants.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Jet, Real, compilable
from sklearn_compose.objectives.base import Outer, chain, factored
from sklearn_compose.objectives.row_losses import RowLosses

_NEAR_MEAN = 0.05  # of the semideviation; the error is of the third order in it


@dataclass(frozen=True)
class Risk(ABC):
    """A risk, with any kink in it rounded off over ``smoothing``, in the units of the loss."""

    aversion: float
    smoothing: float = 0.0
    #: The pivot of a first sweep.
    origin: float = 0.0
    #: Whether the mean is part of it. An infinite aversion leaves it out.
    with_mean: bool = field(default=True, kw_only=True)

    moments: ClassVar[Callable[..., tuple[Jet, ...]]]
    n_moments: ClassVar[int]
    #: Whether no loss can have a negative weight, which keeps a convex loss's risk convex.
    monotone: ClassVar[bool] = True
    #: Whether it has a kink, and so needs a smoothing.
    kinked: ClassVar[bool] = True
    #: Whether the smoothing is a barrier, whose curvature lies in a few changing rows.
    barrier: ClassVar[bool] = False
    #: Whether the aversion is in units of 1 / loss. Otherwise it has none.
    has_units: ClassVar[bool] = False
    #: The gap that smoothing may leave, as a multiple of ``tol``.
    slack: ClassVar[float] = 1.0

    @abstractmethod
    def spread(self, losses: RowLosses) -> float:
        """Return the measure of spread that the aversion weighs."""

    @abstractmethod
    def outer(self, moments: Array, pivot: float) -> Outer:
        """Return the smoothed risk as a function of the moments."""

    @abstractmethod
    def pivot(self, moments: Array, about: float, losses: Callable[[], RowLosses]) -> float | None:
        """Return the pivot, given the moments about another; or None if that one will do."""

    def at(self, aversion: float) -> "Risk":
        """Return this risk at an aversion. At infinity, that is what the aversion weighs."""
        return self._limit() if aversion == np.inf else replace(self, aversion=aversion)

    def _limit(self) -> "Risk":
        return replace(self, aversion=1.0, with_mean=False)

    def next_pivot(self, moments: Array, drift: float) -> float:
        """Guess the pivot at a point whose mean loss is ``drift`` from that of these moments."""
        return self.origin

    def value(self, losses: RowLosses) -> float:
        """Return the risk itself, with no smoothing."""
        return self.with_mean * losses.mean + self.aversion * self.spread(losses)

    def recession(self, losses: RowLosses) -> float:
        """Return the limit of ``value(t * losses) / t`` as ``t`` grows."""
        return self.value(losses)

    def bias(self, losses: RowLosses, pivot: float) -> float:
        """Bound the gap to the true optimum, at the smoothed risk's optimum."""
        return 0.0

    def smoothing_from(self, losses: RowLosses, spread: float) -> float:
        """Return the first smoothing for these losses."""
        return 0.0

    @property
    def is_mean(self) -> bool:
        return self.aversion == 0

    @property
    def constants(self) -> tuple[float, float]:
        return 0.0, 0.0


@compilable
def two_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet]:
    """The loss, and its squared distance from the pivot."""
    deviation = loss[0] - params[1]
    return loss, chain(loss, deviation * deviation, 2.0 * deviation, 2.0)


@dataclass(frozen=True)
class Variance(Risk):
    """``mean(l) + aversion * var(l)``. Unless ``centred``, ``mean(l**2)`` replaces ``var(l)``."""

    centred: bool = True

    moments, n_moments, monotone, kinked = staticmethod(two_moments), 2, False, False
    has_units = True

    def spread(self, losses: RowLosses) -> float:
        return losses.variance

    def recession(self, losses: RowLosses) -> float:
        riskless = losses.variance <= 1e-14 * losses.mean**2
        return self.with_mean * losses.mean if riskless or not self.aversion else np.inf

    def pivot(self, moments: Array, about: float, losses: Callable[[], RowLosses]) -> float | None:
        # Only a variance that is a small difference of large moments needs a second sweep.
        about_zero = self.outer(moments, 0.0)
        cancels = about_zero.gradient[1] * moments[0] ** 2 > 4 * about_zero.scale
        return moments[0] if cancels else None

    def outer(self, moments: Array, pivot: float) -> Outer:
        offset = (moments[0] - pivot) * self.centred
        of_variance = np.array([-2 * offset, 1.0])
        variance = moments[1] - offset * offset, of_variance, np.diag([-2.0 * self.centred, 0.0])
        outer = _mean_plus(self.with_mean, moments[0], variance, self.shape(variance[0]))
        # A loss of zero has the least weight that a non-negative loss can have.
        return outer._replace(convex=2 * outer.gradient[1] * moments[0] * self.centred <= 1)

    @staticmethod
    def of_moments(moments: Array, pivot: float) -> tuple[float, float]:
        """Return the mean and the variance."""
        return moments[0], max(moments[1] - (moments[0] - pivot) ** 2, 0.0)

    def shape(self, variance: Real) -> Jet:
        """Return what the variance adds to the mean."""
        return self.aversion * variance, self.aversion, 0.0


class _Root(Risk):
    """A risk of ``aversion * sqrt(v)``, which has a kink where ``v`` is zero."""

    def smoothing_from(self, losses: RowLosses, spread: float) -> float:
        return 0.01 * spread

    def bias(self, losses: RowLosses, pivot: float) -> float:
        spread = self.spread(losses)
        smoothed = np.hypot(spread, self.smoothing)
        return self.aversion * spread * self.smoothing**2 / (smoothed * (smoothed + spread))

    def shape(self, variance: Real) -> Jet:
        root = np.sqrt(np.maximum(variance, 0.0) + self.smoothing**2)
        return self.aversion * root, self.aversion / (2 * root), -self.aversion / (4 * root**3)


@dataclass(frozen=True)
class Deviation(_Root, Variance):
    """``mean(l) + aversion * sqrt(var(l))``."""

    recession, kinked, has_units = Risk.recession, True, False

    def spread(self, losses: RowLosses) -> float:
        return losses.variance**0.5


@compilable
def upper_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet, Jet, Jet]:
    """The loss, and its excess over the pivot to the powers 2, 1 and 0."""
    excess, above = np.maximum(loss[0] - params[1], 0.0), 1.0 * (loss[0] > params[1])
    square = chain(loss, excess * excess, 2.0 * excess, 2.0 * above)
    return loss, square, chain(loss, excess, above, 0.0), (above, 0.0, 0.0)


class Semideviation(_Root):
    """``mean(l) + aversion * sqrt(mean(max(l - mean(l), 0)**2))``: three levels.

    The lower powers of the excess are its derivatives in the pivot, through which the
    chain rule reaches the inner level.
    """

    moments, n_moments = staticmethod(upper_moments), 4

    def spread(self, losses: RowLosses) -> float:
        return losses.semivariance**0.5

    def pivot(self, moments: Array, about: float, losses: Callable[[], RowLosses]) -> float | None:
        """A guess that is near the mean will do: `outer` is exact but for the rows between."""
        near = about != self.origin and (moments[0] - about) ** 2 <= _NEAR_MEAN**2 * moments[1]
        return None if near else moments[0]

    def next_pivot(self, moments: Array, drift: float) -> float:
        return moments[0] + drift

    def bias(self, losses: RowLosses, pivot: float) -> float:
        spread, smoothed = self.spread(losses), super().bias(losses, pivot)
        return smoothed + self.aversion * (losses.mean - pivot) ** 2 / np.hypot(
            spread, self.smoothing
        )

    def outer(self, moments: Array, pivot: float) -> Outer:
        (mean, square, excess, share), hessian = moments, np.zeros((4, 4))
        offset = mean - pivot
        gradient = np.array([2 * (offset * share - excess), 1.0, -2 * offset, 0.0])
        hessian[0, 0], hessian[0, 2], hessian[2, 0] = 2 * share, -2.0, -2.0
        square += offset * (offset * share - 2 * excess)
        return _mean_plus(self.with_mean, mean, (square, gradient, hessian), self.shape(square))


def _mean_plus(share: float, mean: float, inner: tuple[float, Array, Array], shape: Jet) -> Outer:
    """Add a share of the first moment to ``shape``, a jet, of a function of the moments."""
    (_, gradient, hessian), (value, slope, curvature) = inner, shape
    total = slope * gradient
    total[0] += share
    curved = np.outer(gradient, gradient) * curvature + slope * hessian
    return Outer(
        share * mean + value, total, partial(factored, curved), share * abs(mean) + abs(value), True
    )
