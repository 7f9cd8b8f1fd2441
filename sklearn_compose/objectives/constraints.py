"""Classification objectives that are linear in the moments, under linear constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Formula, Jet, Real, compilable, exp
from sklearn_compose.objectives.base import Objective, Outer, factored, loss_alone
from sklearn_compose.objectives.losses import logistic

#: Maps the constraints' values to the sum of the terms that stand for them, with each
#: term's slope and curvature.
Augmentation: TypeAlias = Callable[[Array], tuple[float, Array, Array]]


@compilable
def loss_and_score(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet]:
    return loss, (score, 1.0, 0.0)


@compilable
def loss_and_decision(loss: Jet, score: Real, params: Array) -> tuple[Jet, Jet]:
    """The loss, and a sigmoid of bandwidth ``params[1]`` in place of ``score > 0``."""
    sharpness = 1.0 / params[1]
    decision = 1.0 / (1.0 + exp(np.minimum(-sharpness * score, 300.0)))
    slope = sharpness * decision * (1.0 - decision)
    return loss, (decision, slope, sharpness * slope * (1.0 - 2.0 * decision))


LOGISTIC = Formula(logistic, loss_alone, 1, np.zeros(1))
LOGISTIC_AND_SCORE = Formula(logistic, loss_and_score, 2, np.zeros(1))


def logistic_and_decision(bandwidth: float) -> Formula:
    return Formula(logistic, loss_and_decision, 2, np.array([0.0, bandwidth]))


@dataclass(frozen=True, eq=False)
class ConstrainedMoments(Objective):
    """Minimise ``costs @ m`` subject to ``matrix @ m <= levels``, for the flat moments ``m``.

    Without an ``augmentation`` there are no constraints.
    """

    row_formula: Formula
    costs: Array
    matrix: Any = None
    levels: Array | float = 0.0
    augmentation: Augmentation | None = None

    def formula(self) -> Formula:
        return self.row_formula

    def kink_distance(self, scores: Array, targets: Array) -> Array:
        return 1 + np.abs(scores)

    def constraints(self, moments: Array) -> Array:
        return self.matrix @ moments.ravel() - self.levels

    def outer(self, moments: Array, params: Array) -> Outer:
        parts = self.costs * moments.ravel()
        cost = parts.sum()
        size = np.abs(parts).sum()
        convex = self.row_formula.moments is not loss_and_decision
        if self.augmentation is None:
            return Outer(cost, self.costs, partial(factored, np.zeros((0, 0))), size, convex)
        terms, slopes, curvatures = self.augmentation(self.constraints(moments))

        def curvature(jacobian: Array) -> tuple[Array, Array]:
            active = np.flatnonzero(curvatures)
            rows = self.matrix[active] * np.sqrt(curvatures[active])[:, None]
            return rows @ jacobian, np.ones(len(active))

        gradient = self.costs + slopes @ self.matrix
        return Outer(cost + terms, gradient, curvature, size + abs(terms), convex)
