"""The pinball loss of quantile regression, as a tail risk of the residuals ``r``.

For the quantile ``q`` it is ``mean(max(r, 0)) - (1 - q) * mean(r)``. That is CVaR's formula with
the edge of the tail held at zero, where the intercept takes the edge's place.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.table import Table
from sklearn_compose.objectives.base import Outer, Precision
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks.base import LazyLosses
from sklearn_compose.objectives.risks.cvar import TailMean
from sklearn_compose.objectives.row_losses import RowLosses

#: The least share of the objective that a gap is relative to. The default ``tol`` times this is
#: still above its rounding error.
_RESOLVED = 1e-6
#: Of a portfolio's floor. Less would ask for a gap below the rounding of a mean of residuals.
_CANCELLED = 0.03


class Pinball(TailMean):
    """``(1 - a) * mean(r) + a * mean(max(r, 0)) / a``, for the aversion ``a = 2 - q``."""

    has_free_edge = False
    slack = 10.0

    @classmethod
    def of_quantile(cls, quantile: float) -> Self:
        return cls(2 - quantile, fraction=2 - quantile)

    def spread(self, losses: RowLosses) -> float:
        return float(losses.average(lambda r: np.maximum(r, 0))) / self.fraction

    def edge(self, losses: RowLosses) -> float:
        return 0.0

    def better_shift(self, moments: Array, shift: float, losses: LazyLosses) -> float:
        return 0.0

    def outer(self, moments: Array, shift: float) -> Outer:
        gradient = np.array([1 - self.aversion, self.aversion, 0.0, 0.0])
        return Outer.from_hessian(gradient @ moments, gradient, np.zeros((4, 4)), convex=True)


@dataclass(frozen=True)
class PinballObjective(RiskObjective):
    """The mean pinball loss. Its ``unit`` is about a constant's, if no target is an outlier.

    A gross outlier adds a constant to the objective, and changes no optimum. So a gap is relative
    to no more than the unit, or else such a row would pass any fit as converged.
    """

    @property
    def is_regression(self) -> bool:
        return True

    def outer(self, moments: Array, params: Array) -> Outer:
        outer = super().outer(moments, params)
        return outer._replace(scale=self._without_outliers(outer.scale))

    def size(self, value: float, mean: float, penalty: float, table: Table, x: Array) -> float:
        return super().size(self._without_outliers(abs(value)), 0.0, penalty, table, x)

    def precision(self, scale: float, table: Table, x: Array) -> Precision:
        """Keep the floor low where huge terms cancel, as with nearly equal columns."""
        floor, rounding = super().precision(scale, table, x)
        return Precision(max(_RESOLVED * self.unit, _CANCELLED * floor), rounding)

    def _without_outliers(self, value: float) -> float:
        return min(value, self.unit + _RESOLVED * value)
