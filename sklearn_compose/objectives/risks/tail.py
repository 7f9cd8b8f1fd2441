"""What the risks of the form ``min over t of t + mean(f(l - t))`` share.

These are the optimised certainty equivalents, such as CVaR and the entropic risk. The best ``t``
is the shift. Both come close to the maximum of the losses, a kink at which Newton steps stall.
So each row's dual variable ``p = f'(l - t)`` gets a logarithmic barrier of weight ``smoothing``,
as in an interior-point method. A row then has the more curvature the nearer it is to the kink,
and the barrier can be reduced in a few stages.
"""

from abc import abstractmethod
from functools import partial
from typing import ClassVar

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Jet, compilable
from sklearn_compose.objectives.base import Outer, chain
from sklearn_compose.objectives.risks.base import LazyLosses, Risk
from sklearn_compose.objectives.row_losses import RowLosses

#: Of ``mean(p) - 1``. `TailRisk.outer` corrects for it, which leaves an error of its square.
_SHIFT_TOLERANCE = 1e-9
_MAX_SHIFT_STEPS = 100  # enough for bisection to run out of digits


@compilable
def tail_moments(loss: Jet, f: Jet) -> tuple[Jet, Jet, Jet, Jet]:
    """``l, f, f', f''``, given ``f`` and its derivatives at ``l - shift``."""
    return loss, chain(loss, f[0], f[1], f[2]), chain(loss, f[1], f[2], 0.0), (f[2], 0.0, 0.0)


class TailRisk(Risk):
    """``(1 - share) * mean(l) + share * min over t of (t + mean(f(l - t)))``."""

    n_moments = 4
    monotone = True
    needs_smoothing = True
    barrier = True
    #: Whether ``t`` is minimised over. If not it is zero, and the duals need not sum to 1.
    has_free_edge: ClassVar[bool] = True

    @property
    def tail_share(self) -> float:
        return 1.0

    @property
    def tilt_rate(self) -> float:
        """The derivative of the logarithm of `tilts` in the loss, away from any kink."""
        return 0.0

    @abstractmethod
    def edge(self, losses: RowLosses) -> float:
        """Return the best ``t`` with no barrier: the loss at which the tail begins."""

    @abstractmethod
    def tilts(self, losses: Array, edge: float) -> Array:
        """Return the factors by which the risk reweights the rows, with no barrier.

        The risk's derivative in a row's loss is the row's weight times its factor.
        """

    @abstractmethod
    def dual_margins(self, excess: Array, weights: Array, barrier: float) -> Array:
        """Return the distances of the duals ``q = weights * p`` from their bounds, zero first.

        The shape is (n_bounds, n_rows). The duals are about the best ones for ``excess = l - t``,
        if ``barrier * sum(log(distances))`` is added to what they maximise.
        """

    def dual_cost(self, duals: Array, weights: Array) -> tuple[float, Array | float, Array | float]:
        """Return ``weights @ conjugate_of_f(duals / weights)``, and two derivatives in each."""
        return 0.0, 0.0, 0.0

    def has_rows_in_tail(self, n_rows: int) -> bool:
        """Whether the tail holds at least one whole row, of so many with equal weights."""
        return True

    def outer(self, moments: Array, shift: float) -> Outer:
        # One Newton step in t accounts for how its optimum moves with the losses.
        mean, value, slope, curvature = moments
        share = self.tail_share
        step = (slope - 1) / curvature
        body = (1 - share) * mean
        tail = share * (shift + value - step * (slope - 1) / 2)
        gradient = np.array([1 - share, share, -share * step, 0.0])
        hessian = np.diag([0.0, 0.0, -share / curvature, 0.0])
        scale = abs(body) + abs(tail)
        return Outer.from_hessian(body + tail, gradient, hessian, scale, convex=True)

    def better_shift(self, moments: Array, shift: float, losses: LazyLosses) -> float | None:
        """Solve ``1 / mean(f'(l - t)) = 1`` for ``t``, by Newton steps within a bracket."""
        rows = losses()
        shift = self.edge(rows)
        low = -np.inf
        high = np.inf
        for _ in range(_MAX_SHIFT_STEPS):
            slope, curvature = rows.average(partial(self._duals, shift))
            if not abs(slope - 1) > _SHIFT_TOLERANCE:
                break
            low, high = (shift, high) if slope > 1 else (low, shift)
            trial = shift + slope * (slope - 1) / curvature
            trial = trial if low < trial < high else (low + high) / 2
            if not low < trial < high:  # no number lies between them
                break
            shift = trial
        return float(shift)

    def _duals(self, shift: float, losses: Array) -> tuple[Array, Array]:
        """Return ``f'`` and ``f''`` for each row."""
        params = np.array([0.0, shift, *self.constants])
        return type(self).moments((losses, 1.0, 0.0), losses, params)[2][:2]
