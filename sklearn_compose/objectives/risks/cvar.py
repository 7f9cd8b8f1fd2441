"""The conditional value at risk (CVaR), mixed with the mean."""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Jet, Real, compilable
from sklearn_compose.objectives.risks.base import Risk
from sklearn_compose.objectives.risks.tail import TailRisk, tail_moments
from sklearn_compose.objectives.row_losses import RowLosses


@compilable
def cvar_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet, Jet, Jet]:
    """``f(u) = max over 0 < p < 1 of (p u + barrier * log(4 p (1 - p))) / fraction``."""
    excess = loss[0] - params[1]
    barrier = params[2]
    factor = 1.0 / params[3]
    ratio = np.abs(excess) / (2.0 * barrier)
    less = 1.0 / (1.0 + ratio + np.sqrt(1.0 + ratio * ratio))  # the lesser of p and 1 - p
    dual = less + (excess > 0) * (1.0 - 2.0 * less)
    product = less * (1.0 - less)
    value = dual * excess + barrier * np.log(4.0 * product)
    curvature = product * product / (barrier * (1.0 - 2.0 * product))
    return tail_moments(loss, (factor * value, factor * dual, factor * curvature))


@dataclass(frozen=True)
class TailMean(TailRisk):
    """``(1 - aversion) * mean(l) + aversion * (mean of the worst fraction)``."""

    fraction: float = 0.1

    name = "cvar"
    label = "CVaR"
    max_aversion = max_linear_aversion = 1.0  # beyond which the mean has a negative weight
    is_smooth = False
    slack = 100.0  # the gap falls only in proportion to the barrier, so each digit takes a stage
    moments = staticmethod(cvar_moments)

    @classmethod
    def from_arguments(cls, aversion: float, tail_fraction: float) -> Risk:
        return cls(aversion, fraction=tail_fraction)

    def portfolio_grid(self, size: int, mean_return: float, variance: float) -> Array:
        return np.append(0.0, np.geomspace(3e-3, 1, size - 1))

    def has_rows_in_tail(self, n_rows: int) -> bool:
        return self.fraction * n_rows >= 1

    @property
    def constants(self) -> tuple[float, float]:
        return self.smoothing, self.fraction

    @property
    def is_mean(self) -> bool:
        return self.aversion == 0 or self.fraction == 1

    @property
    def tail_share(self) -> float:
        return self.aversion

    def first_smoothing(self, losses: RowLosses, spread: float) -> float:
        return 0.1 * self.fraction * spread

    def _at_infinity(self) -> Risk:
        return replace(self, aversion=1.0)

    def tilts(self, losses: Array, edge: float) -> Array:
        return 1 - self.aversion + self.aversion / self.fraction * (losses > edge)

    def dual_margins(self, excess: Array, weights: Array, barrier: float) -> Array:
        caps = weights / self.fraction
        ratio = np.abs(excess) * caps / (2 * barrier)
        less = caps / (1 + ratio + np.hypot(1, ratio))
        return np.where(excess > 0, [caps - less, less], [less, caps - less])

    def spread(self, losses: RowLosses) -> float:
        return losses.tail_mean(self.fraction)

    def value(self, losses: RowLosses) -> float:
        return super().value(losses) - self.aversion * losses.mean

    def smoothing_gap(self, losses: RowLosses, shift: float) -> float:
        """The duality gap, at the barrier's dual variables."""
        dual = shift + losses.average(lambda loss: self._duals(shift, loss)[0] * (loss - shift))
        return float(self.aversion * (self.spread(losses) - dual))

    def edge(self, losses: RowLosses) -> float:
        return losses.tail_edge(self.fraction)


@dataclass(frozen=True)
class WorstLoss(TailMean):
    """``max(l)``, the entropic risk's limit, as the CVaR of a tail that is lighter than any row."""

    fraction: float = 1e-8

    is_worst_case = True

    def spread(self, losses: RowLosses) -> float:
        return losses.largest
