"""The mean plus a multiple of the upper semideviation."""

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Jet, Real, compilable
from sklearn_compose.objectives.base import Outer, chain
from sklearn_compose.objectives.risks.base import LazyLosses
from sklearn_compose.objectives.risks.dispersion import RootRisk
from sklearn_compose.objectives.row_losses import RowLosses

#: A shift within this many semideviations of the mean will do: the error is of third order in it.
_NEAR_MEAN = 0.05


@compilable
def upper_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet, Jet, Jet]:
    """``l``, and ``max(l - shift, 0)`` to the powers 2, 1 and 0."""
    excess = np.maximum(loss[0] - params[1], 0.0)
    above = 1.0 * (loss[0] > params[1])
    square = chain(loss, excess * excess, 2.0 * excess, 2.0 * above)
    return loss, square, chain(loss, excess, above, 0.0), (above, 0.0, 0.0)


class Semideviation(RootRisk):
    """``mean(l) + aversion * sqrt(mean(max(l - mean(l), 0)**2))``.

    The inner mean is not known during a pass, so the shift stands in for it. `outer` corrects
    the mean square by its Taylor expansion in ``mean(l) - shift``, whose coefficients are the
    lower powers of the excess. That is exact but for the rows whose losses lie between the two.
    """

    name = "semideviation"
    label = "semideviation"
    max_aversion = 1.0  # beyond which it is not monotone
    monotone = True
    moments = staticmethod(upper_moments)
    n_moments = 4

    def spread(self, losses: RowLosses) -> float:
        return losses.semivariance**0.5

    def outer(self, moments: Array, shift: float) -> Outer:
        mean, square, excess, share = moments
        offset = mean - shift
        square += offset * (offset * share - 2 * excess)
        gradient = np.array([2 * (offset * share - excess), 1.0, -2 * offset, 0.0])
        hessian = np.zeros((4, 4))
        hessian[0, 0] = 2 * share
        hessian[0, 2] = -2.0
        hessian[2, 0] = -2.0
        return self._outer_of(mean, square, gradient, hessian)

    def better_shift(self, moments: Array, shift: float, losses: LazyLosses) -> float | None:
        is_near = shift and (moments[0] - shift) ** 2 <= _NEAR_MEAN**2 * moments[1]
        return None if is_near or not self.aversion else moments[0]

    def next_shift(self, moments: Array, drift: float) -> float:
        return moments[0] + drift

    def smoothing_gap(self, losses: RowLosses, shift: float) -> float:
        """The root's gap, and a bound on the error of the Taylor expansion."""
        root = np.hypot(self.spread(losses), self.smoothing)
        expansion = self.aversion * (losses.mean - shift) ** 2 / root
        return super().smoothing_gap(losses, shift) + expansion
