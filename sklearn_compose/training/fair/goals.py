"""The objectives that the fair search minimises, for a linear model with scores ``X @ x``.

Methods that take several models have ``points`` of shape (model, unknown), and their ``scores``
of shape (model, row).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.certificates.fairness_gap import Parity
from sklearn_compose.data.formula import Formula
from sklearn_compose.engine.result import Log
from sklearn_compose.objectives import losses
from sklearn_compose.objectives.constraints import (
    LOGISTIC_AND_SCORE,
    ConstrainedMoments,
    logistic_and_decision,
    loss_and_decision,
)
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.solving import first_point, solve

_LEAST_SCALE = 1e-3  # of scores: at this the loss is all but that of even odds
_RESCALINGS = 6  # Newton steps on a scale
_SETTLED = 0.03  # a relative step that gains nothing


def weighted_log_loss(parity: Parity, class_weights: Array) -> ConstrainedMoments:
    """Return the mean log loss. Each cell has two moments, of which the loss is the first."""
    factors = class_weights / (class_weights @ parity.masses.sum(axis=0))
    costs = np.tile(np.kron(factors, [1.0, 0.0]), parity.n_groups)
    return ConstrainedMoments(LOGISTIC_AND_SCORE, costs)


@dataclass(frozen=True, eq=False)
class Goal(ABC):
    """An objective of a linear model, on a table whose cells are those of ``parity``.

    The problem's own objective is `weighted_log_loss`, whose costs any goal's smoothed loss has.
    """

    problem: Problem
    parity: Parity

    @abstractmethod
    def smoothed(self, width: float, scores: Array) -> Formula:
        """Return the loss, and a sigmoid in place of the decision. ``width`` has no units."""

    @abstractmethod
    def values(self, points: Array, scores: Array) -> Array:
        """Return the objective at each of a stack of points, with nothing smoothed."""

    def best_scales(self, points: Array, scores: Array) -> Array:
        """Return the best positive multiple of each point. All of them predict the same."""
        return np.ones(len(points))

    def constant(self) -> Array:
        """Return the best model that gives every row one score, and so is always fair."""
        x = self.problem.zero()
        x[-1] = self._constant_score() if self.problem.table.intercept else 0.0
        return x

    @abstractmethod
    def _constant_score(self) -> float: ...


@dataclass(frozen=True, eq=False)
class LogLoss(Goal):
    """``sum(weight * class weight * log(1 + exp(-y * score))) + penalty``, for y of -1 or 1."""

    @cached_property
    def weights(self) -> Array:
        """Each row's weight in the objective. They sum to 1."""
        return self.parity.weights * self.problem.objective.costs[2 * self.parity.cells]

    @cached_property
    def signs(self) -> Array:
        return 2.0 * self.parity.labels - 1

    def smoothed(self, width: float, scores: Array) -> Formula:
        spread = float(self.parity.weights @ np.abs(scores - self.parity.weights @ scores))
        return logistic_and_decision(width * max(spread, _LEAST_SCALE))

    def unconstrained_scores(self) -> Array:
        """Return the scores of the best model under no limit."""
        return solve(self.problem, first_point(self.problem), 1e-6, Log(100)).scores()

    def values(self, points: Array, scores: Array) -> Array:
        linear, square = self._penalties(points)
        return losses.logistic(scores, self.signs, 0.0)[0] @ self.weights + linear + square / 2

    def best_scales(self, points: Array, scores: Array) -> Array:
        """Minimise over each scale by Newton steps, which are clipped to keep it positive."""
        linear, square = self._penalties(points)
        scales = np.ones(len(points))
        for _ in range(_RESCALINGS):
            _, slopes, curvatures = losses.logistic(scales[:, None] * scores, self.signs, 0.0)
            slope = (slopes * scores) @ self.weights + linear + scales * square
            curvature = (curvatures * scores**2) @ self.weights + square + 1e-300
            factors = np.clip(1 - slope / (curvature * scales), 1 / 3, 2)
            scales = np.maximum(scales * factors, _LEAST_SCALE)
            if np.abs(factors - 1).max() < _SETTLED:
                break
        return scales

    def _penalties(self, points: Array) -> tuple[Array, Array]:
        penalty = self.problem.penalty
        return np.sum(penalty.l1 * np.abs(points), axis=1), np.sum(penalty.l2 * points**2, axis=1)

    def _constant_score(self) -> float:
        return float(np.diff(np.log(np.bincount(self.parity.labels, self.weights)))[0])


@dataclass(frozen=True, eq=False)
class ErrorRate(Goal):
    """``sum(weight * (1 - sign(score) * (2 e - 1))) / 2``, the expected error rate.

    ``e`` is another model's probability of label 1. The table's targets, and its first column, are
    that model's ``margins``, ``2 e - 1``.
    """

    margins: Array

    def smoothed(self, width: float, scores: Array) -> Formula:
        return Formula(losses.soft_error, loss_and_decision, 2, np.full(2, width))

    def values(self, points: Array, scores: Array) -> Array:
        return (1 - np.where(scores > 0, self.margins, -self.margins) @ self.parity.weights) / 2

    def _constant_score(self) -> float:
        return float(self.parity.weights @ self.margins)
