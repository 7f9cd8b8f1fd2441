"""Risk measures of a loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Formula, Jet, Real, compilable
from sklearn_compose.objectives.base import Outer, chain


@compilable
def two_moments(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet]:
    """The loss, and its squared distance from ``params[1]``."""
    deviation = loss[0] - params[1]
    return loss, chain(loss, deviation * deviation, 2.0 * deviation, 2.0)


@dataclass(frozen=True)
class MeanVariance:
    """``mean(l) + risk_aversion * var(l)``; with ``mean(l**2)`` unless ``centred``."""

    loss: Callable[[Real, Real, float], Jet]
    width: float
    risk_aversion: float
    centred: bool = True

    def formula(self) -> Formula:
        return Formula(self.loss, two_moments, 2, np.array([self.width, 0.0]))

    def refine(self, formula: Formula, moments: Array) -> Formula | None:
        mean = moments[0, 0]
        if not self.risk_aversion * mean**2 > 4 * self.outer(moments, formula.params).scale:
            return None
        # The variance is a small difference of large moments, so measure from the mean.
        return formula._replace(params=np.array([self.width, mean]))

    def kink_distance(self, formula: Formula, scores: Array, targets: Array) -> Array:
        # The reciprocal of the weight in iteratively reweighted least squares.
        slope = self.loss(scores, targets, self.width)[1]
        return np.divide(scores - targets, slope, out=np.ones_like(scores), where=slope != 0)

    def outer(self, moments: Array, params: Array) -> Outer:
        (mean, square), weight = moments[0], self.risk_aversion
        offset = (mean - params[1]) * self.centred
        spread = weight * (square - offset * offset)
        gradient = np.array([1 - 2 * weight * offset, weight])
        hessian = np.array([[-2 * weight * self.centred, 0.0], [0.0, 0.0]])
        convex = 2 * weight * mean * self.centred <= 1  # no row's loss has a negative weight
        return Outer(mean + spread, gradient, lambda: hessian, abs(mean) + abs(spread), convex)
