"""Entropic risk and CVaR: the least of ``t + mean(f(l - t))`` over a pivot ``t``.

Both come near to a maximum of losses, a kink on which Newton steps stall. So each row's
dual variable, ``f'``, gets a logarithmic barrier as in an interior-point method. Every row
then has curvature in proportion to its nearness, and the barrier can fade in few steps.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Jet, Real, compilable
from sklearn_compose.objectives.base import Outer, chain, factored
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.row_losses import RowLosses

_WORST_ROW = 1e-8  # a tail that is lighter than any row that matters, and so is the worst loss
_MILD = 10  # the logarithm of the most that a row's dual is above a mean row's


class TailRisk(Risk):
    """The moments are the loss, and ``f`` with its first two derivatives."""

    n_moments, barrier = 4, True
    #: Whether it is smooth even without the barrier, though its curvature may lie in a few rows.
    is_smooth = False

    @property
    @abstractmethod
    def _tail_share(self) -> float:
        """The weight of the tail measure. The rest is on the mean."""

    @abstractmethod
    def edge(self, losses: RowLosses) -> float:
        """Return the pivot with no barrier."""

    @abstractmethod
    def tilts(self, losses: Array, edge: float) -> Array:
        """Return the risk's derivative in each loss over its weight, with no barrier."""

    def pivot(self, moments: Array, about: float, losses: Callable[[], RowLosses]) -> float | None:
        return self._solve_pivot(losses())

    def outer(self, moments: Array, pivot: float) -> Outer:
        # One Newton step in the pivot accounts for how it moves with the losses.
        (mean, value, slope, curvature), share = moments, self._tail_share
        step = (slope - 1) / curvature
        parts = [(1 - share) * mean, share * (pivot + value - step * (slope - 1) / 2)]
        gradient = np.array([1 - share, share, -share * step, 0.0])
        hessian = np.diag([0.0, 0.0, -share / curvature, 0.0])
        return Outer(sum(parts), gradient, partial(factored, hessian), sum(map(abs, parts)), True)

    def _duals(self, pivot: float, losses: Array) -> tuple[Array, Array]:
        """Return ``f'`` and ``f''`` for each row."""
        params = np.array([0.0, pivot, *self.constants])
        return type(self).moments((losses, 1.0, 0.0), losses, params)[2][:2]

    def _solve_pivot(self, losses: RowLosses) -> float:
        """Find where ``f'`` has a mean of 1, by bracketed Newton steps on its reciprocal."""
        pivot, low, high = self.edge(losses), -np.inf, np.inf
        for _ in range(100):
            slope, curvature = losses.average(partial(self._duals, pivot))
            if not abs(slope - 1) > 1e-9:
                break
            low, high = (pivot, high) if slope > 1 else (low, pivot)
            trial = pivot + slope * (slope - 1) / curvature
            trial = trial if low < trial < high else (low + high) / 2
            if not low < trial < high:  # no number lies between them
                break
            pivot = trial
        return float(pivot)


@compilable
def _tail_moments(loss: Jet, f: Jet) -> tuple[Jet, Jet, Jet, Jet]:
    return loss, chain(loss, f[0], f[1], f[2]), chain(loss, f[1], f[2], 0.0), (f[2], 0.0, 0.0)


@compilable
def entropic_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet, Jet, Jet]:
    """``f(u)`` is the most of ``p u - (p log p - p + 1) / rate + barrier * log p`` over ``p``."""
    excess, barrier, rate = loss[0] - params[1], params[2], params[3]
    # With y = log(rate * barrier / p), the best p has exp(y) + y = z.
    base = np.log(rate * barrier)
    z = base - rate * excess
    y = np.minimum(z, np.log(np.maximum(z, 1.0)))
    for _ in range(3):  # Halley's method
        power = np.exp(y)
        step = (power + y - z) / (power + 1.0)
        y = y - step / (1.0 - 0.5 * step * power / (power + 1.0))
    log_dual = np.minimum(base - y, 200.0)  # only a weightless row can reach this
    dual = np.exp(log_dual)
    value = dual * excess - (dual * log_dual - np.expm1(log_dual)) / rate + barrier * log_dual
    return _tail_moments(loss, (value, dual, dual * dual / (dual / rate + barrier)))


class Entropic(TailRisk):
    """``log(mean(exp(aversion * l))) / aversion``."""

    moments, _tail_share, has_units = staticmethod(entropic_moments), 1.0, True
    is_smooth = True

    @property
    def constants(self) -> tuple[float, float]:
        return self.smoothing, self.aversion

    def smoothing_from(self, losses: RowLosses, spread: float) -> float:
        return 1e-6 * spread if self.is_mild(losses) else max(spread, self.spread(losses))

    def is_mild(self, losses: RowLosses) -> bool:
        """Whether no row's dual is near zero, so that there is no need for a barrier."""
        return self.aversion * (losses.largest - losses.mean) < _MILD

    def _limit(self) -> Risk:
        return WorstLoss(1.0, fraction=_WORST_ROW)

    def tilts(self, losses: Array, edge: float) -> Array:
        return np.exp(np.minimum(self.aversion * (losses - edge), 200.0))

    def spread(self, losses: RowLosses) -> float:
        return self.value(losses) - losses.mean

    def value(self, losses: RowLosses) -> float:
        top, rate = losses.largest, self.aversion or 1e-200

        def powers(loss: Array) -> tuple[Array, Array]:
            exponents = rate * np.minimum(loss - top, 0.0)
            return np.exp(exponents), np.expm1(exponents)

        total, less_one = losses.average(powers)
        log_total = np.log1p(less_one) if total > 0.5 else np.log(total)
        return float(top + log_total / rate)

    def recession(self, losses: RowLosses) -> float:
        return losses.largest if self.aversion else losses.mean

    def bias(self, losses: RowLosses, pivot: float) -> float:
        duals, rate = partial(self._duals, pivot), self.aversion
        total = losses.average(duals)[0]

        def dual_objective(loss: Array) -> Array:
            tilt = duals(loss)[0] / total
            return tilt * loss - special.kl_div(tilt, 1.0) / rate

        return float(self.value(losses) - losses.average(dual_objective))

    def edge(self, losses: RowLosses) -> float:
        return self.value(losses)


@compilable
def exponential_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet]:
    """The loss, and ``expm1(rate * (loss - pivot)) / rate``."""
    rate = params[3]
    grown = np.expm1(rate * (loss[0] - params[1]))
    return loss, chain(loss, grown / rate, grown + 1.0, rate * (grown + 1.0))


class MildEntropic(Entropic):
    """The entropic risk as the smooth function that it is, which batches can estimate."""

    moments, n_moments, kinked, barrier = staticmethod(exponential_moments), 2, False, False  # type: ignore[assignment]

    def pivot(self, moments: Array, about: float, losses: Callable[[], RowLosses]) -> float | None:
        """A mean of exponentials that is far below 1 has lost digits."""
        return self.value(losses()) if self.aversion * moments[1] < -0.9 else None

    def outer(self, moments: Array, pivot: float) -> Outer:
        rate, total = self.aversion, 1 + self.aversion * moments[1]
        value = pivot + np.log1p(rate * moments[1]) / rate
        return Outer(
            value,
            np.array([0, 1 / total]),
            partial(factored, np.diag([0, -rate / total**2])),
            abs(value),
            True,
        )


@compilable
def cvar_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet, Jet, Jet]:
    """``fraction * f(u)`` is the most of ``p u + barrier * log(4 p (1 - p))`` over ``p``."""
    excess, barrier, factor = loss[0] - params[1], params[2], 1.0 / params[3]
    ratio = np.abs(excess) / (2.0 * barrier)
    less = 1.0 / (1.0 + ratio + np.sqrt(1.0 + ratio * ratio))  # the lesser of p and 1 - p
    dual, product = less + (excess > 0) * (1.0 - 2.0 * less), less * (1.0 - less)
    value = dual * excess + barrier * np.log(4.0 * product)
    curvature = product * product / (barrier * (1.0 - 2.0 * product))
    return _tail_moments(loss, (factor * value, factor * dual, factor * curvature))


@dataclass(frozen=True)
class TailMean(TailRisk):
    """``(1 - aversion) * mean(l) + aversion * (mean of the worst fraction)``."""

    fraction: float = 0.1

    moments, slack = staticmethod(cvar_moments), 100.0

    @property
    def constants(self) -> tuple[float, float]:
        return self.smoothing, self.fraction

    @property
    def is_mean(self) -> bool:
        return self.aversion == 0 or self.fraction == 1

    @property
    def _tail_share(self) -> float:
        return self.aversion

    def smoothing_from(self, losses: RowLosses, spread: float) -> float:
        return 0.1 * self.fraction * spread

    def _limit(self) -> Risk:
        return replace(self, aversion=1.0)

    def tilts(self, losses: Array, edge: float) -> Array:
        return 1 - self.aversion + self.aversion / self.fraction * (losses > edge)

    def spread(self, losses: RowLosses) -> float:
        return losses.tail_mean(self.fraction)

    def value(self, losses: RowLosses) -> float:
        return super().value(losses) - self.aversion * losses.mean

    def bias(self, losses: RowLosses, pivot: float) -> float:
        dual = pivot + losses.average(lambda loss: self._duals(pivot, loss)[0] * (loss - pivot))
        return float(self.aversion * (self.spread(losses) - dual))

    def edge(self, losses: RowLosses) -> float:
        return losses.tail_edge(self.fraction)


class WorstLoss(TailMean):
    """A tail of less than one row, which is where the entropic risk ends."""

    def spread(self, losses: RowLosses) -> float:
        return losses.largest
