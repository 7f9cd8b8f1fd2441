"""The interface of a risk measure, and the risks by name.

A risk of the losses ``l``, under weights that sum to 1, is written for the solver as

    risk(l) = outer(mean(moments(l, shift)), shift)

``moments`` maps one loss to a few numbers, and ``outer`` is a smooth function of their means.
The shift is a scalar that the losses are measured from: their mean for the semideviation, a
quantile for CVaR, and zero for a risk that needs none. A formula's ``params`` are the loss's
own argument, the shift, and then the risk's `Risk.constants`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Jet
from sklearn_compose.objectives.base import Outer
from sklearn_compose.objectives.row_losses import RowLosses

#: Every subclass of `Risk` that has a name of its own.
RISKS: dict[str, type["Risk"]] = {}

#: Returns the losses, at the cost of a pass over the rows.
LazyLosses = Callable[[], RowLosses]

# The variance is convex while aversion * (mean loss - least loss) <= 1/2. This leaves room for
# the mean loss to rise by the tenth that risk_aversion="auto" allows.
_CONVEX_AVERSION = 0.45


@dataclass(frozen=True)
class Risk(ABC):
    """``mean(l) + aversion * spread(l)``, unless a subclass overrides `value`.

    It must be convex in ``l``, and no less than ``mean(l)``. The defaults describe a smooth risk
    with ``risk(t * l) = t * risk(l)``, whose aversion has no units. Other risks derive from
    `ScaleDependentRisk`.
    """

    aversion: float
    #: The width over which a kink is rounded off, in the units of the loss.
    smoothing: float = 0.0
    #: The shift for a first pass over the rows, when nothing is known of the losses.
    first_shift: float = 0.0
    #: Whether ``mean(l)`` is included. An infinite aversion leaves it out.
    with_mean: bool = field(default=True, kw_only=True)

    #: The value of an estimator's ``risk`` argument that selects this class.
    name: ClassVar[str]
    #: What a plot's axis calls `spread`.
    label: ClassVar[str] = "spread"
    #: The largest aversion that is accepted: in general, and for a portfolio's linear loss.
    max_aversion: ClassVar[float] = math.inf
    max_linear_aversion: ClassVar[float] = math.inf
    #: Completes "risk_aversion=... is so large" in a warning.
    units_remark: ClassVar[str] = "has no units, but"

    #: ``moments(loss, score, params)`` returns each moment's value and first two derivatives in
    #: the score, given the loss's. The first moment is the loss itself.
    moments: ClassVar[Callable[..., tuple[Jet, ...]]]
    n_moments: ClassVar[int]
    #: Whether raising a loss never lowers the risk. The risk of a convex loss is then convex in
    #: the coefficients, and every converged fit is certified as the global minimum.
    monotone: ClassVar[bool] = False
    #: Whether the risk itself is differentiable, even where all losses are equal.
    is_smooth: ClassVar[bool] = True
    #: Whether it is minimised through a sequence of ever smaller values of ``smoothing``.
    needs_smoothing: ClassVar[bool] = False
    #: Whether that smoothing is a logarithmic barrier, whose curvature lies in a few rows.
    barrier: ClassVar[bool] = False
    #: The relative gap that smoothing may leave, as a multiple of ``tol``.
    slack: ClassVar[float] = 1.0
    #: Whether fits at many aversions can share their passes over the rows.
    is_batchable: ClassVar[bool] = False
    #: Whether it is the largest loss, so that it matters only which weights are positive.
    is_worst_case: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            return
        known = RISKS.get(cls.name, cls)
        # The same class may be defined again, as when a notebook's cell is run twice.
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ValueError(f"The risk name {cls.name!r} is taken by {known.__qualname__}.")
        RISKS[cls.name] = cls

    @classmethod
    def from_arguments(cls, aversion: float, tail_fraction: float) -> "Risk":
        """Return the risk for an estimator's checked arguments."""
        return cls(aversion)

    @abstractmethod
    def spread(self, losses: RowLosses) -> float:
        """Return the measure of spread that the aversion multiplies."""

    @abstractmethod
    def outer(self, moments: Array, shift: float) -> Outer:
        """Return the smoothed risk and its derivatives, given the means of the moments.

        All must be finite, even where every loss is zero. A risk with a kink there must round it
        off over ``self.smoothing``.
        """

    def value(self, losses: RowLosses) -> float:
        """Return the risk itself, with no smoothing."""
        return self.with_mean * losses.mean + self.aversion * self.spread(losses)

    def spread_from(self, moments: Array, shift: float, losses: LazyLosses) -> float:
        """Return `spread`, from the moments alone if they determine it."""
        return self.spread(losses())

    def recession(self, losses: RowLosses) -> float:
        """Return the limit of ``value(t * losses) / t``. If negative, a portfolio is unbounded."""
        return self.value(losses)

    @property
    def is_mean(self) -> bool:
        """Whether these arguments reduce the risk to ``mean(l)``."""
        return self.aversion == 0

    @property
    def is_squared(self) -> bool:
        """Whether its value has the units of a squared loss."""
        return False

    @property
    def constants(self) -> tuple[float, float]:
        """``params[2:4]`` for `moments`."""
        return 0.0, 0.0

    # The aversion.

    def at(self, aversion: float) -> "Risk":
        """Return this risk at another aversion, which may be infinite."""
        if aversion == np.inf:
            return self._at_infinity()
        return replace(self, aversion=aversion)

    def _at_infinity(self) -> "Risk":
        return replace(self, aversion=1.0, with_mean=False)

    def aversion_grid(self, size: int, plain_loss: Callable[[], float]) -> Array:
        """Return a path's default aversions. ``plain_loss()`` is the mean loss at aversion 0."""
        return np.linspace(0, min(self.max_aversion, 1), size)

    def portfolio_grid(self, size: int, mean_return: float, variance: float) -> Array:
        """Return aversions from near the greatest return to near the least risk.

        The arguments are a typical asset's absolute mean return, and its variance.
        """
        spread = self._typical_spread(variance)
        balance = mean_return / spread if spread > 0 and mean_return > 0 else 1.0
        return np.minimum(balance * np.geomspace(0.1, 300, size), self.max_linear_aversion)

    def _typical_spread(self, variance: float) -> float:
        return np.sqrt(variance)

    def max_automatic_aversion(self, loss_range: float) -> float:
        """Return the cap on "auto", if no loss is more than ``loss_range`` below the mean."""
        return min(self.max_aversion, 1.0)

    # The shift.

    def better_shift(self, moments: Array, shift: float, losses: LazyLosses) -> float | None:
        """Return a shift to compute the moments again with, or None if ``shift`` will do."""
        return None

    def next_shift(self, moments: Array, drift: float) -> float:
        """Guess the shift at a point whose mean loss is ``drift`` above that of these moments."""
        return self.first_shift

    # Smoothing, and other forms of the risk that are easier to minimise.

    def first_smoothing(self, losses: RowLosses, spread: float) -> float:
        """Return a smoothing that hides the kinks, for losses that differ by about ``spread``."""
        return 0.0

    def smoothing_gap(self, losses: RowLosses, shift: float) -> float:
        """Bound how far the smoothed risk's minimiser, with these losses, is from optimal."""
        return 0.0

    def without_barrier(self, losses: LazyLosses, wants_sampling: bool) -> "Risk | None":
        """Return the same risk in a form that needs no smoothing near these losses, if any.

        That form allows sampled epochs. If the user ``wants_sampling``, it is returned wherever it
        converges, and otherwise only where it is also the faster.
        """
        return None


class ScaleDependentRisk(Risk):
    """A risk whose aversion has units of 1 / loss, as when `spread` is a squared loss."""

    units_remark = "has units of 1 / loss, and it"

    @property
    def is_squared(self) -> bool:
        return not self.with_mean

    def recession(self, losses: RowLosses) -> float:
        riskless = self.spread(losses) <= 1e-14 * losses.mean**2  # all that rounding leaves
        if riskless or not self.aversion:
            return self.with_mean * losses.mean
        return np.inf

    def aversion_grid(self, size: int, plain_loss: Callable[[], float]) -> Array:
        return np.append(0.0, np.geomspace(1e-3, 10, size - 1) / (plain_loss() or 1.0))

    def _typical_spread(self, variance: float) -> float:
        return variance

    def max_automatic_aversion(self, loss_range: float) -> float:
        return _CONVEX_AVERSION / (loss_range or 1.0)


def make_risk(name: str, aversion: float, tail_fraction: float, *, linear: bool = False) -> Risk:
    """Check an estimator's arguments and return its risk.

    A ``linear`` loss keeps more risks convex, and allows an infinite aversion.
    """
    check_choice("risk", name, sorted(RISKS))
    check_number("tail_fraction", tail_fraction, 0, 1, ends="(]")
    kind = RISKS[name]
    if linear and isinstance(aversion, float) and aversion == math.inf:
        return kind.from_arguments(1.0, tail_fraction).at(aversion)
    check_number("risk_aversion", aversion)
    most = kind.max_linear_aversion if linear else kind.max_aversion
    check_number(f"risk_aversion, for risk={name!r},", aversion, high=most)
    return kind.from_arguments(float(aversion), tail_fraction)
