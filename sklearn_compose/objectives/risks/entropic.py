"""The entropic risk."""

from functools import partial

import numpy as np
from scipy import special

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Jet, Real, compilable
from sklearn_compose.objectives.base import Outer, chain
from sklearn_compose.objectives.risks.base import LazyLosses, Risk, ScaleDependentRisk
from sklearn_compose.objectives.risks.cvar import WorstLoss
from sklearn_compose.objectives.risks.tail import TailRisk, tail_moments
from sklearn_compose.objectives.row_losses import RowLosses

#: No barrier is needed while the worst row counts for less than ``exp(_MILD)`` typical rows.
_MILD = 10
#: Up to this exponent at the start, sampled epochs converged in under 60 on every table tried. From
#: a few thousand they often did not: a handful of rows then decide the risk, as at a kink.
_SAMPLED = 500


@compilable
def entropic_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet, Jet, Jet]:
    """``f(u) = max over p of p u - (p log p - p + 1) / rate + barrier * log p``."""
    excess = loss[0] - params[1]
    barrier = params[2]
    rate = params[3]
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
    return tail_moments(loss, (value, dual, dual * dual / (dual / rate + barrier)))


class Entropic(TailRisk, ScaleDependentRisk):
    """``log(mean(exp(aversion * l))) / aversion``."""

    name = "entropic"
    label = "entropic premium"
    moments = staticmethod(entropic_moments)

    @property
    def constants(self) -> tuple[float, float]:
        return self.smoothing, self.aversion

    def first_smoothing(self, losses: RowLosses, spread: float) -> float:
        if self._largest_exponent(losses) < _MILD:
            return 1e-6 * spread
        return max(spread, self.spread(losses))

    def without_barrier(self, losses: LazyLosses, wants_sampling: bool) -> Risk | None:
        rows = losses()
        if self._largest_exponent(rows) >= (_SAMPLED if wants_sampling else _MILD):
            return None
        return MildEntropic(self.aversion, first_shift=self.value(rows))

    def _largest_exponent(self, losses: RowLosses) -> float:
        """Return the logarithm of the worst row's dual variable over a typical row's."""
        return self.aversion * (losses.largest - losses.mean)

    def _at_infinity(self) -> Risk:
        return WorstLoss(1.0)

    @property
    def tilt_rate(self) -> float:
        return self.aversion

    def tilts(self, losses: Array, edge: float) -> Array:
        return np.exp(np.minimum(self.aversion * (losses - edge), 200.0))

    def dual_margins(self, excess: Array, weights: Array, barrier: float) -> Array:
        depths = excess.max() - excess + len(excess) * barrier
        return (weights * self.tilts(excess, 0.0) + barrier / depths)[None]

    def dual_cost(self, duals: Array, weights: Array) -> tuple[float, Array, Array]:
        rate = self.aversion
        cost = special.kl_div(duals, weights).sum() / rate
        return cost, np.log(duals / weights) / rate, 1 / (rate * duals)

    def spread(self, losses: RowLosses) -> float:
        return self.value(losses) - losses.mean

    def value(self, losses: RowLosses) -> float:
        # Exponents are measured from the largest, against overflow; expm1 keeps small ones' digits.
        top = losses.largest
        rate = self.aversion or 1e-200

        def powers(loss: Array) -> tuple[Array, Array]:
            exponents = rate * np.minimum(loss - top, 0.0)
            return np.exp(exponents), np.expm1(exponents)

        total, less_one = losses.average(powers)
        log_total = np.log1p(less_one) if total > 0.5 else np.log(total)
        return float(top + log_total / rate)

    def recession(self, losses: RowLosses) -> float:
        return losses.largest if self.aversion else losses.mean

    def smoothing_gap(self, losses: RowLosses, shift: float) -> float:
        """The duality gap, at the barrier's dual variables scaled to a mean of 1."""
        duals = partial(self._duals, shift)
        rate = self.aversion
        total = losses.average(duals)[0]

        def dual_objective(loss: Array) -> Array:
            dual = duals(loss)[0] / total
            return dual * loss - special.kl_div(dual, 1.0) / rate

        return float(self.value(losses) - losses.average(dual_objective))

    def edge(self, losses: RowLosses) -> float:
        return self.value(losses)


@compilable
def exponential_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet]:
    """``l`` and ``expm1(rate * (l - shift)) / rate``."""
    rate = params[3]
    grown = np.expm1(rate * (loss[0] - params[1]))
    return loss, chain(loss, grown / rate, grown + 1.0, rate * (grown + 1.0))


class MildEntropic(Entropic):
    """The entropic risk with no barrier, so that sampled batches can estimate its gradient."""

    moments = staticmethod(exponential_moments)  # type: ignore[assignment]
    n_moments = 2
    needs_smoothing = False
    barrier = False

    def better_shift(self, moments: Array, shift: float, losses: LazyLosses) -> float | None:
        """Shift again if the mean of the exponentials is so far below 1 that it has lost digits."""
        return self.value(losses()) if self.aversion * moments[1] < -0.9 else None

    def outer(self, moments: Array, shift: float) -> Outer:
        rate = self.aversion
        total = 1 + self.aversion * moments[1]
        value = shift + np.log1p(rate * moments[1]) / rate
        gradient = np.array([0, 1 / total])
        hessian = np.diag([0, -rate / total**2])
        return Outer.from_hessian(value, gradient, hessian, convex=True)
