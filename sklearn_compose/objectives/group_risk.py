"""The objective ``risk(mean loss of group g, for each group g)``.

The table's cells are the groups, and each has the same weight. A sweep sums only the loss. The
risk's own formula then runs on the groups' means, as it does elsewhere on rows.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from sklearn_compose._costs import can_be_levelled
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.objectives.base import Outer, factored, loss_alone
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.row_losses import RowLosses

#: The least range of the groups' losses that is assumed, as a share of their mean. Groups that
#: differ by less need no evening out.
_ALIKE = 0.05


@dataclass(frozen=True)
class GroupRiskObjective(RiskObjective):
    """``risk(mean loss of each group)``."""

    #: Added to the groups' losses in a smoothed risk, as in the method of multipliers.
    offsets: Array | float = 0.0

    over_groups = True

    def group_losses(self, moments: Array) -> Array:
        return len(moments) * moments[:, 0]

    def range_below_mean(self, losses: RowLosses) -> float:
        return max(losses.mean - losses.least, _ALIKE * losses.mean)

    def formula(self) -> Formula:
        return Formula(self.loss, loss_alone, 1, np.array([self.width]))

    def formula_after(self, moments: Array, drift: Array) -> Formula:
        return self.formula()

    def refine(self, formula: Formula, moments: Array, table: Table, scores: RowVector) -> None:
        return None

    def outer(self, moments: Array, params: Array) -> Outer:
        shift, (values, slopes, curvatures) = self._shift_and_moments(moments[:, 0])
        outer = self.risk.outer(values.mean(axis=1), shift)
        gradient = outer.gradient @ slopes
        own = len(moments) * (outer.gradient @ curvatures)

        def curvature(jacobian: Array) -> tuple[Array, Array]:
            """Each group's own curvature, and what they share through the risk's moments."""
            if can_be_levelled(*jacobian.shape):
                # The two nearly cancel at a kink. Summed, they leave no negative part to repair.
                shared, signs = outer.curvature(slopes)
                hessian = np.diag(own) + (shared.T * signs) @ shared
                rows, signs = factored(hessian, np.eye(len(own)))
                return rows[signs > 0] @ jacobian, signs[signs > 0]
            shared, signs = outer.curvature(slopes @ jacobian)
            bent = np.flatnonzero(own)
            rows = np.sqrt(np.abs(own[bent]))[:, None] * jacobian[bent]
            return np.vstack([rows, shared]), np.append(np.sign(own[bent]), signs)

        # Every risk is convex in the losses, so only a negative weight on one can spoil that.
        convex = self.risk.monotone or gradient.min() >= 0
        return Outer(outer.value, gradient, curvature, outer.scale, convex)

    def mean_loss(self, moments: Array) -> float:
        return float(moments.sum())

    def loss_shift(self, snapshot: Any) -> float:
        return self._shift_and_moments(snapshot.sums.moments[:, 0])[0]

    def smoothing_gap(self, losses: RowLosses, snapshot: Any) -> float:
        """Add how far the risk lies above its tangent, which touches it at the offset losses."""
        totals = snapshot.sums.moments[:, 0]
        offsets = np.broadcast_to(self.offsets, totals.shape) / len(totals)
        touched = RowLosses.of_groups(totals + offsets)
        tangent = self.risk.value(touched) - snapshot.outer.gradient @ offsets
        return self.risk.value(losses) - tangent + super().smoothing_gap(touched, snapshot)

    def smoothed(self, smoothing: float, last: Any) -> Self:
        """Keep the groups' weights of the last stage as those of equal losses.

        A root's weights depend only on ``(losses + offsets) / smoothing``. Without offsets, losses
        that tie at the optimum would have to differ in proportion to the smoothing.
        """
        smoothed = super().smoothed(smoothing, last)
        if self.has_barrier or smoothing == self.risk.smoothing:
            return smoothed
        seen = self.group_losses(last.sums.moments) + self.offsets
        return replace(smoothed, offsets=(seen - seen.mean()) * smoothing / self.risk.smoothing)

    def mean_and_spread(self, table: Table, snapshot: Any) -> tuple[float, float]:
        losses = RowLosses.of_groups(snapshot.sums.moments[:, 0])
        return losses.mean, self.risk.spread(losses)

    def pooled(self, table: Table, values: RowVector) -> RowLosses:
        size = table.n_cells
        return RowLosses.of_groups(
            table.total(lambda b, v: np.bincount(b.cells, b.weights * v, size), values)
        )

    def observed_losses(self, block: Block, losses: Array) -> Array:
        assert block.cells is not None
        members = sparse.csr_array((block.weights, block.cells, np.arange(len(block) + 1)))
        return members.shape[1] * (losses @ members)[..., block.cells]

    def _shift_and_moments(self, totals: Array) -> tuple[float, Array]:
        """Return the shift, and the risk's moments with the shape (derivative, moment, group)."""
        risk = self.risk
        losses = len(totals) * totals + self.offsets

        def jets(shift: float) -> Array:
            params = self._shifted_by(shift).params
            found = np.empty((3, risk.n_moments, len(losses)))
            for moment, jet in enumerate(type(risk).moments((losses, 1.0, 0.0), losses, params)):
                found[0, moment], found[1, moment], found[2, moment] = jet
            return found

        first = jets(risk.first_shift)
        shift = risk.better_shift(
            first[0].mean(axis=1),
            risk.first_shift,
            lambda: RowLosses.of_groups(losses / len(losses)),
        )
        return (risk.first_shift, first) if shift is None else (shift, jets(shift))
