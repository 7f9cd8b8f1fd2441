"""The choice of the rows for a subproblem of `screening`."""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array, Mask
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import RowVector
from sklearn_compose.engine.preconditioners.refined import least_ratio
from sklearn_compose.objectives.problems.tail import TailProblem, TailSnapshot
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.table_solver import Solver

#: A row's closeness is at most the first, and is multiplied by the second in each epoch. So a row
#: that was at the edge stays in the next six subproblems.
_CLOSEST, _MEMORY = 64.0, 0.5
_EVEN = 0.3  # the share of CVaR's sample that ignores which side a row is on, as that can change
_AMPLE = 2.0  # a sample of the usual size overstates no direction's curvature by more
_RANKED_ROWS = 2**15  # are enough to find the width of the band around the edge


@dataclass(frozen=True, eq=False)
class Subproblem:
    """A solver on the chosen rows, whose penalty has the linear term that corrects the gradient."""

    problem: TailProblem
    solver: Solver
    #: Marks the rows that stand only for themselves.
    exact: Mask
    #: Whether so many rows tie at the edge that it is no saving.
    is_crowded: bool

    def value(self, x: Array) -> float:
        rows = self.solver.rows
        risk = self.problem.objective.value(rows.table, rows.unflatten(x))
        return risk + self.solver.penalty.value(x)

    def has_curvature(self, snapshot: TailSnapshot, share: float) -> bool:
        """Whether in every direction the table has at least a share of these rows' curvature.

        The curvature is that away from the kinks, whose rows are all here with their own weights.
        """
        if self.exact.all():
            return True
        rows, problem = self.solver.rows, self.problem
        scores = rows.table.map(lambda block: block.dot(rows.unflatten(snapshot.x)))
        edge = problem.risk.edge(problem.objective.row_losses(rows.table, scores))
        model = problem.hessian(rows.table, scores, edge)
        if not model.diagonal().any():  # as for the CVaR of a portfolio
            return True
        # Each row adds curvature, so some of the table's rows will do if they have enough.
        for fraction in sorted({min(_AMPLE * share, 1.0), 1.0}):
            table, own_scores = problem.rows.table.heads(fraction, snapshot.of_mean_loss.scores)
            hessian = problem.hessian(table, own_scores, snapshot.edge)
            if least_ratio(hessian, model, self.solver.penalty.l2) >= share:
                return True
        return False

    def is_valid_between(self, start: Array, end: Array) -> bool:
        """Whether no sampled row comes near a kink, where it would stand for many that do not."""
        rows, objective, risk = self.solver.rows, self.problem.objective, self.problem.risk
        if risk.is_smooth:
            return True
        (block,) = rows.table.blocks

        def distances(x: Array) -> Array:
            scores = block.dot(rows.unflatten(x))
            losses = objective.loss(scores, block.targets, objective.width)[0]
            return losses[~self.exact] - risk.edge(RowLosses.of(losses, block.weights))

        before, after = distances(start), distances(end)
        return bool(np.all(after * before > before**2 / 4))


class AllRows:
    """Keeps every row, so that the subproblem is the problem itself."""

    def __init__(self, solver: Solver, problem: TailProblem) -> None:
        self._solver, self.problem = solver, problem

    def subproblem(self, snapshot: TailSnapshot, thorough: bool) -> Subproblem:
        rows = self.problem.rows
        block = Block.join([part.take(np.arange(len(part))) for part in rows.table.blocks])
        table = rows.table.with_plain_sweeps().of(block)
        solver = replace(self._solver, rows=replace(rows, table=table))
        return Subproblem(self.problem, solver, np.ones(len(block), bool), is_crowded=False)

    def note_closeness(self, snapshot: TailSnapshot, thorough: bool = False) -> None:
        """Do nothing, since no row can have been missed."""


class RowScreen:
    """Chooses rows, and remembers how close each has been to the edge of the tail.

    A row's chance is ``closeness**2`` plus a multiple of its leverage times its tilt, up to 1.
    """

    def __init__(self, solver: Solver, problem: TailProblem) -> None:
        self._solver, self.problem = solver, problem
        self._closeness: list[RowVector] = []  # empty until the first snapshot

    def subproblem(self, snapshot: TailSnapshot, thorough: bool) -> Subproblem:
        rows, objective, x = self.problem.rows, self.problem.objective, snapshot.x
        self.note_closeness(snapshot, thorough)
        block, exact, tilts = self._draw(snapshot, rows.leverages(thorough))
        slopes = objective.loss(block.dot(rows.unflatten(x)), block.targets, objective.width)[1]
        gradient = block.transposed_dot(block.weights * tilts * slopes).ravel()
        block = replace(block, weights=block.weights / block.weights.sum())
        table = rows.table.with_plain_sweeps().of(block)
        penalty = replace(self._solver.penalty, tilt=snapshot.gradient - gradient, origin=x)
        solver = replace(self._solver, rows=replace(rows, table=table), penalty=penalty)
        crowded = len(block) > min(rows.table.n_rows / 2, 2 * rows.table.max_sample)
        return Subproblem(self.problem, solver, exact, crowded)

    def note_closeness(self, snapshot: TailSnapshot, thorough: bool = False) -> None:
        """Update each row's closeness to the edge, which is 1 at the end of the band around it."""
        rows, edge, smooth = self.problem.rows, snapshot.edge, self.problem.risk.is_smooth
        table, stride = rows.table, max(rows.table.n_rows // _RANKED_ROWS, 1)

        def distance(block: Block, losses: Array, leverage: Array) -> tuple[Array, Array]:
            # A smooth risk is curved at the largest losses. A kink is within a row's reach in
            # proportion to the root of its leverage.
            found = -losses if smooth else np.abs(losses - edge) * np.sqrt(block.weights / leverage)
            return found, found[::stride].copy()

        distances, some = table.derive(distance, snapshot.losses, rows.leverages(thorough))
        rank = costs.screening_rows(rows.n_unknowns)[0] // stride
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

    def _draw(self, snapshot: TailSnapshot, leverages: RowVector) -> tuple[Block, Mask, Array]:
        """Return a copy of the chosen rows, which of them were sure to be, and their tilts.

        The sampled rows are weighted so that each side of the edge has the table's sum of tilts.
        For CVaR each side has the table's weight, which is the same unless the tilts are zero, as
        below the edge at an aversion of 1. Any other weight there would move the edge.
        """
        rows, edge = self.problem.rows, snapshot.edge
        vectors, smooth = (leverages, snapshot.tilts, snapshot.losses), self.problem.risk.is_smooth

        def totals(block: Block, leverage: Array, tilts: Array, losses: Array) -> Array:
            sides = np.bincount(losses > edge, block.weights * (tilts if smooth else 1), 2)
            return np.append(sides, [leverage.sum(), leverage @ tilts])

        masses, sums = rows.table.total(totals, *vectors).reshape(2, 2)
        even = 0.0 if smooth else _EVEN
        rates = costs.screening_rows(rows.n_unknowns)[1] * np.array([even, 1 - even])
        rates /= np.where(sums > 0, sums, np.inf)  # tied losses leave no row in the tail

        def pick(
            block: Block, phase: float, close: Array, leverage: Array, tilts: Array, losses: Array
        ) -> tuple[Block, Array]:
            chances = np.minimum(close * close + leverage * (rates[0] + rates[1] * tilts), 1)
            drawn = np.diff(np.floor(np.cumsum(chances) + phase), prepend=0) > 0
            positions = np.flatnonzero(drawn | (chances == 1))
            return block.take(positions), np.array([v[positions] for v in (chances, tilts, losses)])

        phases = rows.rng.random(len(rows.table.blocks)).tolist()
        block, (chances, tilts, losses) = rows.table.select(
            pick, phases, *self._closeness, *vectors
        )
        weights, exact = block.weights / chances, chances == 1
        counted = weights * (tilts if smooth else 1)
        for side, mass in zip((losses <= edge, losses > edge), masses, strict=True):
            if sampled := counted[side & ~exact].sum():
                missing = max(mass - counted[side & exact].sum(), 0)
                weights[side & ~exact] *= missing / sampled
        return replace(block, weights=weights).compact(), exact, tilts
