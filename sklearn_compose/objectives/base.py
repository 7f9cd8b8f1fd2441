"""The interface of an objective."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Formula, Jet, Real, compilable
from sklearn_compose.data.table import RowVector, Table


class Outer(NamedTuple):
    """The outer function (``Phi``) and its derivatives in the flattened moments."""

    value: float
    gradient: Array
    hessian: Callable[[], Array]
    #: The size of ``value`` before its terms cancel.
    scale: float
    #: Whether the whole objective is known to be convex around these moments.
    convex: bool


class Objective(ABC):
    """A smooth function of the weighted sums of a row formula over each cell."""

    @property
    def has_barrier(self) -> bool:
        """Whether the curvature lies in a few rows, which change too fast for batches."""
        return False

    @abstractmethod
    def formula(self) -> Formula:
        """Return the formula for a snapshot's first sweep."""

    def refine(self, moments: Array, table: Table, scores: RowVector) -> Formula | None:
        """Return the formula for a second sweep, if the first one's results call for it."""
        return None

    def next_level(self, moments: Array) -> Formula | None:
        """Return the formula that takes these estimated sums as its input, if there is one."""
        return None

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
    """Apply the chain rule to a function of ``inner`` with these derivatives."""
    return value, slope * inner[1], slope * inner[2] + curvature * inner[1] * inner[1]


@compilable
def loss_alone(loss: Jet, score: Real, params: Array) -> tuple[Jet]:
    return (loss,)
