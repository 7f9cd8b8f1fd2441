"""The exact value of a tail risk, and the choice of the rows for a subproblem of `screening`."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array, Mask
from sklearn_compose.data.block import Block
from sklearn_compose.data.sampling import leverages
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.engine.oracle import Snapshot
from sklearn_compose.engine.preconditioners.refined import least_ratio
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.objectives.snapshot import TableSnapshot
from sklearn_compose.training.curvature import TableHessian, hessian_in_losses
from sklearn_compose.training.problem import Problem

#: A row's closeness is at most the first, and is multiplied by the second in each epoch. So a row
#: that was at the edge stays in the next six subproblems.
_CLOSEST = 64.0
_MEMORY = 0.5
_EVEN = 0.3  # the share of CVaR's sample that ignores which side a row is on, as that can change
_AMPLE = 2.0  # a sample of the usual size overstates no direction's curvature by more
_RANKED_ROWS = 2**15  # are enough to find the width of the band around the edge


@dataclass(frozen=True, eq=False)
class TailSnapshot(Snapshot):
    """The risk at ``x``, and its subgradient ``sum(weight * tilt * gradient of the loss)``."""

    of_mean_loss: TableSnapshot
    losses: RowVector = ()
    #: The loss at which the tail begins.
    edge: float = np.nan
    #: The risk's derivative in each row's loss, over the row's weight.
    tilts: RowVector = ()


def tail_snapshot(problem: Problem, x: Array) -> TailSnapshot:
    """Evaluate CVaR or the entropic risk with no smoothing."""
    table = problem.table
    objective = problem.objective
    plain = problem.with_objective(objective.plain).snapshot(x)
    if not np.isfinite(plain.value + plain.gradient.sum()):
        return TailSnapshot(x, np.inf, plain.gradient, np.inf, 0.0, plain)
    pieces = objective.loss_vector(table, plain.scores)
    losses = RowLosses.on(table, pieces)
    value = objective.risk.value(losses)
    edge = objective.risk.edge(losses)

    def differentiate(block: Block, scores: Array, losses: Array) -> tuple[Array, Array]:
        tilts = objective.risk.tilts(losses, edge)
        slopes = objective.jet(scores, block.targets)[1]
        return tilts, block.transposed_dot(block.weights * tilts * slopes).ravel()

    tilts, gradients = table.derive(differentiate, plain.scores, pieces)
    scale = objective.size(value, losses.mean, 0.0, table, x)
    gradient = np.sum(gradients, axis=0)
    return TailSnapshot(x, value, gradient, scale, plain.rounding, plain, pieces, edge, tilts)


class Subproblem(NamedTuple):
    """A problem on one block of rows, whose penalty has the term that corrects the gradient."""

    problem: Problem
    #: Marks the rows that stand only for themselves.
    exact: Mask
    #: Whether so many rows tie at the edge that it is no saving.
    is_crowded: bool = False

    @classmethod
    def of_all_rows(cls, problem: Problem) -> Self:
        block = Block.join([part.take(np.arange(len(part))) for part in problem.table.blocks])
        if np.ptp(np.asarray(block.rows)) == len(block) - 1:
            block = block.as_run()
        elif problem.table.is_sparse:  # each product would copy rows that are taken by position
            block = block.compact()
        return cls(
            problem.on(problem.table.with_plain_sweeps().of(block)), np.ones(len(block), bool)
        )

    def has_curvature(self, whole: Problem, snapshot: TailSnapshot, share: float) -> bool:
        """Whether in every direction the ``whole`` has at least a share of these rows' curvature.

        The curvature is that away from the kinks, whose rows are all here with their own weights.
        """
        if self.exact.all():
            return True
        table = self.problem.table
        risk = whole.objective.risk

        def hessian(rows: Table, scores: RowVector, edge: float) -> TableHessian:
            def derivatives(block: Block, losses: Array) -> tuple[Array, Array]:
                tilts = block.weights * risk.tilts(losses, edge)
                return tilts, risk.tilt_rate * tilts

            return hessian_in_losses(
                whole, rows, scores, derivatives, np.empty((0, table.n_unknowns))
            )

        scores = table.score_vector(snapshot.x)
        model = hessian(table, scores, risk.edge(whole.objective.row_losses(table, scores)))
        if not model.diagonal().any():  # as for the CVaR of a portfolio
            return True
        # Each row adds curvature, so some of the table's rows will do if they have enough.
        for fraction in sorted({min(_AMPLE * share, 1.0), 1.0}):
            some = whole.table.heads(fraction, snapshot.of_mean_loss.scores)
            if least_ratio(hessian(*some, snapshot.edge), model, whole.penalty.l2) >= share:
                return True
        return False

    def is_valid_between(self, start: Array, end: Array) -> bool:
        """Whether no sampled row comes near a kink, where it would stand for many that do not."""
        table = self.problem.table
        objective = self.problem.objective
        if objective.risk.is_smooth:
            return True

        def distances(x: Array) -> Array:
            pieces = objective.loss_vector(table, table.score_vector(x))
            return pieces[0][~self.exact] - objective.risk.edge(RowLosses.on(table, pieces))

        before = distances(start)
        return bool(np.all(distances(end) * before > before**2 / 4))


class RowScreen:
    """Chooses rows, and remembers how close each has been to the edge of the tail.

    A row's chance is ``closeness**2`` plus a multiple of its leverage times its tilt, up to 1.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._closeness: list[RowVector] = []  # empty until the first snapshot

    def subproblem(self, snapshot: TailSnapshot, thorough: bool) -> Subproblem:
        problem = self._problem
        table = problem.table
        self.note_closeness(snapshot, thorough)
        block, exact, tilts = self._draw(snapshot, leverages(table, thorough))
        slopes = problem.objective.jet(block.dot(table.unflatten(snapshot.x)), block.targets)[1]
        gradient = block.transposed_dot(block.weights * tilts * slopes).ravel()
        penalty = replace(problem.penalty, tilt=snapshot.gradient - gradient, origin=snapshot.x)
        rows = table.with_plain_sweeps().of(
            replace(block, weights=block.weights / block.weights.sum())
        )
        is_crowded = len(block) > min(table.n_rows / 2, 2 * table.max_sample)
        return Subproblem(replace(problem, table=rows, penalty=penalty), exact, is_crowded)

    def note_closeness(self, snapshot: TailSnapshot, thorough: bool = False) -> None:
        """Update each row's closeness to the edge, which is 1 at the end of the band around it."""
        table = self._problem.table
        edge = snapshot.edge
        smooth = self._problem.objective.risk.is_smooth
        stride = max(table.n_rows // _RANKED_ROWS, 1)

        def distance(block: Block, losses: Array, leverage: Array) -> tuple[Array, Array]:
            # A smooth risk is curved at the largest losses. A kink is within a row's reach in
            # proportion to the root of its leverage.
            found = -losses if smooth else np.abs(losses - edge) * np.sqrt(block.weights / leverage)
            return found, found[::stride].copy()

        distances, some = table.derive(distance, snapshot.losses, leverages(table, thorough))
        rank = costs.screening_rows(table.n_unknowns)[0] // stride
        band, twice = np.partition(np.concatenate(some), [rank, 2 * rank])[[rank, 2 * rank]]
        # Where rows lie denser outside the band, as below a thin tail, closeness must fall faster.
        reach = min(band, twice - band)

        def closeness(_: Block, distances: Array, before: Array | float = 0.0) -> Array:
            if smooth:
                now = _CLOSEST * (distances <= band)
            else:
                now = np.fmin(reach / np.maximum(distances - (band - reach), 0), _CLOSEST)
            return np.maximum(now, _MEMORY * before).astype(np.float32)

        self._closeness = [table.vector(closeness, distances, *self._closeness)]

    def _draw(self, snapshot: TailSnapshot, leverage: RowVector) -> tuple[Block, Mask, Array]:
        """Return a copy of the chosen rows, which of them were sure to be, and their tilts.

        The sampled rows are weighted so that each side of the edge has the table's sum of tilts.
        For CVaR each side has the table's weight, which is the same unless the tilts are zero, as
        below the edge at an aversion of 1. Any other weight there would move the edge.
        """
        table = self._problem.table
        edge = snapshot.edge
        vectors = (leverage, snapshot.tilts, snapshot.losses)
        smooth = self._problem.objective.risk.is_smooth

        def totals(block: Block, leverage: Array, tilts: Array, losses: Array) -> Array:
            sides = np.bincount(losses > edge, block.weights * (tilts if smooth else 1), 2)
            return np.append(sides, [leverage.sum(), leverage @ np.abs(tilts)])

        masses, sums = table.total(totals, *vectors).reshape(2, 2)
        even = 0.0 if smooth else _EVEN
        rates = costs.screening_rows(table.n_unknowns)[1] * np.array([even, 1 - even])
        rates /= np.where(sums > 0, sums, np.inf)  # tied losses leave no row in the tail

        def pick(
            block: Block, phase: float, close: Array, leverage: Array, tilts: Array, losses: Array
        ) -> tuple[Block, Array]:
            rate = rates[0] + rates[1] * np.abs(tilts)
            chances = np.minimum(close * close + leverage * rate, 1)
            drawn = np.diff(np.floor(np.cumsum(chances) + phase), prepend=0) > 0
            positions = np.flatnonzero(drawn | (chances == 1))
            return block.take(positions), np.array([v[positions] for v in (chances, tilts, losses)])

        phases = table.rng.random(len(table.blocks)).tolist()
        block, (chances, tilts, losses) = table.select(pick, phases, *self._closeness, *vectors)
        weights = block.weights / chances
        exact = chances == 1
        counted = weights * (tilts if smooth else 1)
        for side, mass in zip((losses <= edge, losses > edge), masses, strict=True):
            sampled = counted[side & ~exact].sum()
            if sampled:
                missing = max(mass - counted[side & exact].sum(), 0)
                weights[side & ~exact] *= missing / sampled
        return replace(block, weights=weights).compact(), exact, tilts
