"""The state of a linear model's objective at one point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.sweep import Sums
from sklearn_compose.data.table import RowVector
from sklearn_compose.engine.oracle import Snapshot
from sklearn_compose.objectives.base import Outer

#: Maps a block and its losses to a function's first and second derivatives in each loss.
LossDerivatives = Callable[[Block, Array], tuple[Array, Array]]


class RowFunction(NamedTuple):
    """``sum_k factors[k, cell] * phi_k(score)``: a row's part in the linearised objective.

    ``factors`` is the gradient of the outer function ``Phi`` in the moments, held fixed.
    """

    formula: Formula
    factors: Array  # (moment, cell)

    def factors_of(self, block: Block) -> Array:
        if block.cells is None:
            return self.factors[:, 0]
        return self.factors.take(block.cells, axis=1)

    def in_loss(self, block: Block, losses: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives in each loss, times the row's weight."""
        jets = self.formula.moments((losses, 1.0, 0.0), losses, self.formula.params)
        terms = list(zip(self.factors_of(block), jets, strict=True))
        slope, curvature = (sum(factor * jet[order] for factor, jet in terms) for order in (1, 2))
        return block.weights * slope, block.weights * curvature

    def derivatives(self, block: Block, scores: Array) -> Array:
        """Return the first and second derivatives in each score."""
        factors = self.factors_of(block)
        derivatives = np.zeros((2, *scores.shape))
        for factor, jet in zip(factors, self.formula(scores, block.targets), strict=True):
            derivatives[0] += factor * jet[1]
            derivatives[1] += factor * jet[2]
        return derivatives

    def tangent(self, block: Block, losses: Array) -> tuple[Array, Array]:
        """Return what `in_loss` does for the tangent, whose second derivatives are zero."""
        # In this jet's second derivative, the chain rule leaves only the slope in the loss.
        jets = self.formula.moments((losses, 0.0, 1.0), losses, self.formula.params)
        terms = zip(self.factors_of(block), jets, strict=True)
        return block.weights * sum(factor * jet[2] for factor, jet in terms), np.zeros(len(block))


@dataclass(frozen=True, eq=False)
class TableSnapshot(Snapshot):
    """``Phi(m)`` and its gradient ``J.T @ grad Phi(m)`` at ``x``, with the sums ``m`` and ``J``."""

    formula: Formula
    sums: Sums
    outer: Outer
    #: Returns each row's score: those of the sweep, if it kept them.
    find_scores: Callable[[], RowVector]

    @cached_property
    def scores(self) -> RowVector:
        return self.find_scores()

    def outer_curvature(self) -> tuple[Array, Array]:
        return self.outer.curvature(self.sums.jacobian.reshape(-1, len(self.x)))

    @property
    def row_function(self) -> RowFunction:
        return RowFunction(self.formula, self.outer.gradient.reshape(self.sums.moments.shape).T)
