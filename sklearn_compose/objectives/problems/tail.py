"""A tail risk of a table with no smoothing, as the engine sees it."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.sampled_table import Rows
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.objectives.losses import SATURATING_LOSSES
from sklearn_compose.objectives.problems.linear import LinearProblem
from sklearn_compose.objectives.problems.multinomial import linear_problem
from sklearn_compose.objectives.problems.saturation import grows_margins
from sklearn_compose.objectives.problems.snapshot import Snapshot
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks.tail import TailRisk
from sklearn_compose.objectives.row_losses import RowLosses


@dataclass(frozen=True, eq=False)
class TailSnapshot:
    """The risk at ``x``, and its subgradient ``sum(weight * tilt * gradient of the loss)``."""

    x: Array
    value: float
    gradient: Array
    scale: float
    rounding: float
    of_mean_loss: Snapshot
    losses: RowVector = ()
    #: The loss at which the tail begins.
    edge: float = np.nan
    #: The risk's derivative in each row's loss, over the row's weight.
    tilts: RowVector = ()


class TailProblem:
    """The exact value of CVaR or the entropic risk. It has no sampled gradients."""

    def __init__(self, rows: Rows, objective: RiskObjective) -> None:
        self.rows, self.objective, self.risk = rows, objective, cast(TailRisk, objective.risk)
        self.oracle_calls = 0

    def snapshot(self, x: Array) -> TailSnapshot:
        table, objective, risk = self.rows.table, self.objective, self.risk
        plain = LinearProblem(self.rows, objective.plain).snapshot(x)
        self.oracle_calls += 4 * table.n_rows
        if not np.isfinite(plain.value + plain.gradient.sum()):
            return TailSnapshot(x, np.inf, plain.gradient, np.inf, 0.0, plain)
        pieces = objective.loss_vector(table, plain.scores)
        losses = RowLosses.on(table, pieces)
        value, edge = risk.value(losses), risk.edge(losses)

        def differentiate(block: Block, scores: Array, losses: Array) -> tuple[Array, Array]:
            tilts = risk.tilts(losses, edge)
            slopes = objective.loss(scores, block.targets, objective.width)[1]
            return tilts, block.transposed_dot(block.weights * tilts * slopes).ravel()

        tilts, gradients = table.derive(differentiate, plain.scores, pieces)
        scale = objective.size(value, losses.mean, 0.0, self.rows, x)
        gradient = np.sum(gradients, axis=0)
        return TailSnapshot(x, value, gradient, scale, plain.rounding, plain, pieces, edge, tilts)

    def hessian(self, table: Table, scores: RowVector, edge: float) -> Any:
        """Return the Hessian of some rows at their scores, with the edge of the tail held fixed."""
        risk = self.risk

        def derivatives(block: Block, losses: Array) -> tuple[Array, Array]:
            tilts = block.weights * risk.tilts(losses, edge)
            return tilts, risk.tilt_rate * tilts

        no_outer = np.empty((0, self.rows.n_unknowns))
        problem = linear_problem(self.rows, self.objective)
        self.oracle_calls += table.n_rows
        return problem.hessian_in_losses(table, scores, derivatives, no_outer)

    def saturates(self, snapshot: TailSnapshot, step: Array) -> bool:
        """Whether a step takes much of some row's curvature away, and so promises too little."""
        if self.objective.loss not in SATURATING_LOSSES:
            return False
        scores = snapshot.of_mean_loss.scores
        return grows_margins(self.rows.table, scores, self.rows.unflatten(step))

    def estimates(self, snapshot: TailSnapshot, batch_sizes: tuple[int, ...], count: int) -> list:
        return [lambda x: self.snapshot(x).gradient] * count
