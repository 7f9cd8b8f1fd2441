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
_SIDES = np.array([[1.0], [-1.0]])  # a floor's sign in a band's lower and upper constraints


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


@dataclass(frozen=True, eq=False, kw_only=True)
class BandedRates(ConstrainedMoments):
    """Groups' rates held within a common band, at a cost that is linear in the groups.

    All pairs have ``slope * r - r' <= level`` just when some floor has ``floor <= r`` and
    ``slope * r <= floor + level`` for every group. The floor is not one of the engine's unknowns:
    each evaluation puts it where the augmented Lagrangian is least.

    Cell ``2 * group + label`` has two moments: a loss, and a smoothed decision.

    Rates have the shape (comparison, group), and constraints (band, comparison, side, group).
    ``levels`` has the shape (band, comparison).
    """

    #: What each cell's decisions add to each rate, of shape (comparison, group, label).
    shares: Array
    #: What each rate has besides.
    offsets: Array
    slopes: Array
    augmentation: Any

    is_heuristic = True

    def without_floors(self, rates: Array) -> Array:
        """Return the constraints at floors of zero. Each floor's multipliers cancel."""
        values = self._factors * rates[:, None]
        values[:, :, 1] -= np.asarray(self.levels)[..., None]
        return values

    def constraints(self, moments: Array) -> Array:
        values = self.without_floors(self._rates(moments[:, 1]) + self.offsets)
        shifted = values + self.augmentation.multipliers / self.augmentation.weight
        for band in np.ndindex(values.shape[:2]):
            values[band] += _SIDES * _best_floor(*shifted[band])
        return values

    def outer(self, moments: Array, params: Array) -> Outer:
        parts = self.costs * moments.ravel()
        terms, slopes, curvatures = self.augmentation(self.constraints(moments))
        gradient = self.costs.reshape(-1, 2).copy()
        of_rates = np.sum(slopes * self._factors, axis=(0, 2))
        gradient[:, 1] += np.einsum("cg,cgl->gl", of_rates, self.shares).ravel()
        curvature = partial(self._curvature, curvatures)
        size = np.abs(parts).sum() + abs(terms)
        return Outer(parts.sum() + terms, gradient.ravel(), curvature, size, False)

    @property
    def _factors(self) -> Array:
        """The derivative of each constraint in its group's rate."""
        return np.column_stack([-np.ones_like(self.slopes), self.slopes])[:, None, :, None]

    def _rates(self, decisions: Array) -> Array:
        by_label = decisions.reshape(-1, 2, *decisions.shape[1:])
        return np.einsum("cgl,gl...->cg...", self.shares, by_label)

    def _curvature(self, curvatures: Array, jacobian: Array) -> tuple[Array, Array]:
        """The floor follows the mean of a band's active constraints, which leaves their spread."""
        of_rates = self._rates(jacobian[1::2])
        parts = [jacobian[:0]]
        for band, comparison in np.argwhere(curvatures.any(axis=(2, 3))):
            sides, groups = np.nonzero(curvatures[band, comparison])
            rows = of_rates[comparison, groups] * np.where(sides, self.slopes[band], 1.0)[:, None]
            parts.append(np.sqrt(self.augmentation.weight) * (rows - rows.mean(axis=0)))
        rows = np.concatenate(parts)
        return rows, np.ones(len(rows))


def _best_floor(lower: Array, upper: Array) -> float:
    """Minimise the sum of the squares of the positive ``lower + floor`` and ``upper - floor``."""
    if lower.max() + upper.max() <= 0:
        return (upper.max() - lower.max()) / 2
    knots = np.concatenate([-lower, upper])
    order = np.argsort(knots)
    knots = knots[order]
    is_lower = order < len(lower)
    # The derivative is piecewise linear, and gains or loses one term at each knot.
    terms = len(upper) + np.cumsum(np.where(is_lower, 1, -1))
    derivatives = np.cumsum(np.r_[np.sum(knots[0] - upper), terms[:-1] * np.diff(knots)])
    return float(np.interp(0.0, derivatives, knots))
