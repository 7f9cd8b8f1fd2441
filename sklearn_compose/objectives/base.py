"""The interface of an objective: ``outer(sum over rows of weight * formula(score))``.

A row formula maps a row's score to a few numbers, the moments. They are summed apart for each
cell, a subset of the rows such as a group or a class, in one pass over the table (a sweep).
Formulas work on jets: triples of a value and its first two derivatives in the score.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Formula, Jet, Real, compilable
from sklearn_compose.data.statistics import score_size, target_size
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.objectives.losses import REGRESSION_LOSSES, SATURATING_LOSSES

#: A perfect fit has an objective of zero, so gaps are relative to at least the loss of residuals
#: that are these shares of the targets, and of the terms that a score sums. The second is small, or
#: it would hide real gaps where huge terms cancel, as with nearly equal columns.
_OF_TARGETS = 1e-8
_OF_TERMS = 1e-12


class Outer(NamedTuple):
    """The outer function (``Phi``) and its derivatives in the flattened moments."""

    value: float
    gradient: Array
    #: Maps the moments' Jacobian to rows and signs, whose signed outer products sum to this
    #: function's part of the Hessian. With many cells, its own Hessian is too large to form.
    curvature: Callable[[Array], tuple[Array, Array]]
    #: The size of ``value`` before its terms cancel.
    scale: float
    #: Whether the whole objective is known to be convex around these moments.
    convex: bool

    @classmethod
    def from_hessian(
        cls,
        value: float,
        gradient: Array,
        hessian: Array,
        scale: float | None = None,
        *,
        convex: bool = False,
    ) -> "Outer":
        """Build it from a small dense Hessian. By default no terms of ``value`` cancel."""
        scale = abs(value) if scale is None else scale
        return cls(value, gradient, partial(factored, hessian), scale, convex)


def factored(hessian: Array, jacobian: Array) -> tuple[Array, Array]:
    """Return ``rows, signs`` with ``rows.T @ diag(signs) @ rows = J.T @ hessian @ J``."""
    curved = np.flatnonzero(hessian.any(axis=0))
    core = hessian.take(curved, 0).take(curved, 1)
    rows = jacobian if len(curved) == len(jacobian) else jacobian.take(curved, 0)
    if len(curved) < 2:  # already diagonal
        return np.sqrt(np.abs(core)) @ rows, np.sign(core.diagonal())
    values, vectors = np.linalg.eigh(core)
    sizes = np.abs(values)
    kept = sizes > 1e-14 * sizes.max()
    return (vectors[:, kept] * np.sqrt(sizes[kept])).T @ rows, np.sign(values[kept])


class Precision(NamedTuple):
    """The limits that rounding sets on the accuracy of an objective."""

    #: Added to the denominator of a relative gap, since a perfect fit's objective is zero.
    floor: float
    #: The rounding error of the value.
    rounding: float


class Objective(ABC):
    """A smooth function of the weighted sums of a row formula over each cell."""

    #: Whether its minimum is only a candidate, which a search will judge by another measure.
    is_heuristic: ClassVar[bool] = False

    @property
    def has_barrier(self) -> bool:
        """Whether the curvature lies in a few rows, which change too fast for batches."""
        return False

    @property
    def is_regression(self) -> bool:
        return self.formula().loss in REGRESSION_LOSSES.values()

    @property
    def is_quadratic(self) -> bool:
        """Whether one exact Hessian serves everywhere."""
        return False

    @property
    def saturates(self) -> bool:
        """Whether a row's curvature vanishes as its margin grows."""
        return self.formula().loss in SATURATING_LOSSES

    @abstractmethod
    def formula(self) -> Formula:
        """Return the formula for a snapshot's first sweep."""

    def formula_after(self, moments: Array, drift: Array) -> Formula:
        """Return the first formula at a point whose sums should be near ``moments + drift``."""
        return self.formula()

    def refine(
        self, formula: Formula, moments: Array, table: Table, scores: RowVector
    ) -> Formula | None:
        """Return the formula for a second sweep, if the first one's results call for it."""
        return None

    def precision(self, scale: float, table: Table, x: Array) -> Precision:
        """Return the precision of a value near ``scale``, at a point."""
        size = score_size(table, x)
        floor = max(_OF_TARGETS * min(size, table.statistic(target_size)), _OF_TERMS * size) ** 2
        return Precision(floor, 1e-15 * (8 * (scale + floor) + size * np.sqrt(scale + floor)))

    def value(self, table: Table, x: Array) -> float:
        """Return the objective with nothing smoothed."""
        formula = self.formula()
        return self.outer(table.sweep(formula, table.unflatten(x))[1].moments, formula.params).value

    @abstractmethod
    def kink_distance(self, scores: Array, targets: Array) -> Array:
        """Return how far each row is from where its slope turns abruptly, in any unit.

        Damping holds a row back the more, the nearer it is. A constant means no kink.
        """

    @abstractmethod
    def outer(self, moments: Array, params: Array) -> Outer:
        """Combine sums of shape (cell, moment), made by a formula with these ``params``."""


@compilable
def chain(inner: Jet, value: Real, slope: Real, curvature: Real) -> Jet:
    """Return the jet of ``g(inner)``, given ``g``, ``g'`` and ``g''`` at ``inner[0]``."""
    return value, slope * inner[1], slope * inner[2] + curvature * inner[1] * inner[1]


@compilable
def loss_alone(loss: Jet, score: Real, params: Array) -> tuple[Jet]:
    """The moments of a formula that sums only the loss."""
    return (loss,)
