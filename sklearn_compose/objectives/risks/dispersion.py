"""What the risks of the form ``mean(l) + term(v)`` share, where ``v`` is a mean of squares."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Jet, Real, compilable
from sklearn_compose.objectives.base import Outer, chain
from sklearn_compose.objectives.risks.base import LazyLosses, Risk
from sklearn_compose.objectives.row_losses import RowLosses


class DispersionRisk(Risk):
    """``mean(l) + term(v)``."""

    @abstractmethod
    def term(self, v: Real) -> Jet:
        """Return what ``v`` adds to the mean, with its first two derivatives in ``v``."""

    def _outer_of(self, mean: float, v: float, gradient: Array, hessian: Array) -> Outer:
        """Apply the chain rule, given the gradient and the Hessian of ``v`` in the moments."""
        value, slope, curvature = self.term(v)
        mean = self.with_mean * mean
        total = slope * gradient
        total[0] += self.with_mean
        hessian = gradient[:, None] * gradient * curvature + slope * hessian
        return Outer.from_hessian(mean + value, total, hessian, abs(mean) + abs(value), convex=True)


class RootRisk(DispersionRisk):
    """``mean(l) + aversion * sqrt(v + smoothing**2)``. Unsmoothed, it has a kink at ``v = 0``."""

    is_smooth = False
    needs_smoothing = True

    def term(self, v: Real) -> Jet:
        root = np.sqrt(np.maximum(v, 0.0) + self.smoothing**2)
        return self.aversion * root, self.aversion / (2 * root), -self.aversion / (4 * root**3)

    def first_smoothing(self, losses: RowLosses, spread: float) -> float:
        return 0.01 * spread

    def smoothing_gap(self, losses: RowLosses, shift: float) -> float:
        """The duality gap ``aversion * s * (1 - s / hypot(s, smoothing))``, for the spread s."""
        spread = self.spread(losses)
        smoothed = np.hypot(spread, self.smoothing)
        return self.aversion * spread * self.smoothing**2 / (smoothed * (smoothed + spread))


@compilable
def two_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet]:
    """``l`` and ``(l - shift)**2``."""
    deviation = loss[0] - params[1]
    return loss, chain(loss, deviation * deviation, 2.0 * deviation, 2.0)


@dataclass(frozen=True)
class VarianceRisk(DispersionRisk):
    """``mean(l) + term(var(l))``, which rewards raising a small loss, and may have local minima."""

    #: If False, ``mean(l**2)`` replaces ``var(l)``, which gives a convex upper bound.
    centred: bool = True

    moments = staticmethod(two_moments)
    n_moments = 2

    @staticmethod
    def mean_and_variance(moments: Array, shift: float) -> tuple[float, float]:
        return moments[0], max(moments[1] - (moments[0] - shift) ** 2, 0.0)

    def better_shift(self, moments: Array, shift: float, losses: LazyLosses) -> float | None:
        """Shift by the mean only if the variance is a small difference of large moments."""
        mean, square = moments
        offset = mean - shift
        value, slope, _ = self.term(square - self.centred * offset**2)
        cancels = slope * offset**2 > 4 * (abs(self.with_mean * mean) + abs(value))
        return mean if cancels else None

    def outer(self, moments: Array, shift: float) -> Outer:
        mean, square = moments
        offset = (mean - shift) * self.centred
        gradient = np.array([-2 * offset, 1.0])
        hessian = np.array([[-2.0 * self.centred, 0.0], [0.0, 0.0]])
        outer = self._outer_of(mean, square - offset * offset, gradient, hessian)
        # The derivative in a loss l is 1 + 2 * term' * (l - mean), which is least at l = 0.
        return outer._replace(convex=2 * outer.gradient[1] * mean * self.centred <= 1)
