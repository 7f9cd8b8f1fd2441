"""The interface of an objective."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Formula, Jet, Real, compilable


class Outer(NamedTuple):
    """The outer function (``Phi``) and its derivatives in the flattened moments."""

    value: float
    gradient: Array
    hessian: Callable[[], Array]
    #: The size of ``value`` before its terms cancel.
    scale: float
    #: Whether the whole objective is known to be convex around these moments.
    convex: bool


class Objective(Protocol):
    """A smooth function of the weighted sums of a row formula over each cell."""

    def formula(self) -> Formula:
        """Return the formula for a snapshot's first sweep."""

    def refine(self, formula: Formula, moments: Array) -> Formula | None:
        """Return the formula for a second sweep, if the first one's sums call for it."""

    def kink_distance(self, formula: Formula, scores: Array, targets: Array) -> Array:
        """Return how far each row is from where its slope turns abruptly, in any unit.

        Damping holds a row back the more, the nearer it is. A constant means no kink.
        """

    def outer(self, moments: Array, params: Array) -> Outer:
        """Combine sums of shape (cell, moment), made by a formula with these ``params``."""


@compilable
def chain(inner: Jet, value: Real, slope: Real, curvature: Real) -> Jet:
    """Apply the chain rule to a function of ``inner`` with these derivatives."""
    return value, slope * inner[1], slope * inner[2] + curvature * inner[1] * inner[1]
