"""A tail risk of a large table, through models on a few thousand of its rows.

Only the rows near the edge of the tail carry the kink. A model takes those in full and samples
the rest, whose part is smooth. A linear term makes up the difference between the two gradients,
so a point that its model cannot improve is the table's optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array, Mask
from sklearn_compose.data.block import Block
from sklearn_compose.data.sampled_table import Rows
from sklearn_compose.data.table import RowVector
from sklearn_compose.engine.proximal.step import nearest_feasible
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.objectives.problems.linear import LinearProblem, Snapshot
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.objectives.tail_risks import TailMean, TailRisk
from sklearn_compose.training.table_solver import Solution, Solver

#: Minimises a model from a start to a tolerance, given the relative gap to expect.
Sharpen = Callable[[Solver, Array, float, Log, float], Solution]

_MODEL_EPOCHS = 150
_FIRST_GAP = 0.1  # about what a pilot leaves
_ACCURACY = 0.01  # of a model's solution, over the gain that the last one promised
_TRUST = 0.3  # the least share of the gap that a model with sampled curvature finds
_MEMORY, _CLOSEST = 0.5, 64.0  # a row that was at the edge stays in the next six models
_EVEN = 0.3  # the share of CVaR's sample that ignores the tilts, which a step can change
_RETREATS = 3  # of a step, each to a quarter
_MAX_IDLE = 6  # models in a row with no gain or no smaller gap, after which all rows are better
_MAX_MODELS = 40


class _State(NamedTuple):
    """The table's objective at a point."""

    snapshot: Snapshot
    losses: RowVector
    edge: float
    objective: float
    scale: float


def can_screen(rows: Rows, risk: Risk) -> bool:
    if isinstance(risk, TailMean) and risk.fraction * rows.table.n_rows < 1:
        return False  # no row is inside the tail, to stand for it
    near, sampled = costs.screening_rows(rows.n_unknowns)
    most = min(rows.table.n_rows / costs.SAMPLE_SHARE, rows.table.max_sample)
    return rows.table.large and rows.table.has_gram and 2 * near + sampled <= most


def minimise_by_screening(
    solver: Solver, objective: RiskObjective, start: Array, tol: float, log: Log, sharpen: Sharpen
) -> Solution:
    """Return the minimum, or with the status STALLED the best point that models could reach."""
    screen = _Screen(solver, objective)
    state, slack = screen.evaluate(nearest_feasible(solver.penalty, start)), objective.risk.slack
    gap, failures, status = _FIRST_GAP, 0, Status.STALLED
    gaps: list[float] = []
    for _ in range(_MAX_MODELS):
        model, exact = screen.model(state, thorough=failures > 0)
        accuracy = max(_TRUST * tol / 2, _ACCURACY * min(gap, _FIRST_GAP) / slack)
        found = sharpen(model, state.snapshot.x, accuracy, Log(_MODEL_EPOCHS), min(gap, _FIRST_GAP))
        here = objective.value(model.rows.table, model.rows.unflatten(state.snapshot.x))
        here += model.penalty.value(state.snapshot.x)
        gap = max(here - found.result.objective, 0) / state.scale + accuracy * slack
        proven = found.result.converged and gap <= _TRUST * slack * tol
        proven = proven and _sides_hold(objective, model, exact, state, found)

        previous, state = state, screen.advance(state, found.x, 0 if proven else _RETREATS)
        failures = failures + 1 if state is previous else 0
        log.oracle_calls += 4 * solver.rows.table.n_rows
        log.record(state.objective, gap / _TRUST / slack, state.snapshot.x)
        if proven or log.exhausted:
            status = Status.CONVERGED if proven else log.status
        gaps.append(gap)
        idle = max(failures, len(gaps) - 1 - int(np.argmin(gaps)))
        if status is not Status.STALLED or idle >= _MAX_IDLE or screen.is_crowded:
            break
    result = replace(found.result, x=state.snapshot.x, objective=state.objective, status=status)
    return Solution(replace(result, optimality=gap / _TRUST / slack), state.snapshot)


def _sides_hold(
    objective: RiskObjective, model: Solver, exact: Mask, state: _State, found: Solution
) -> bool:
    """Whether no sampled row has come to a kink, where it would stand for many that have not."""
    if objective.risk.has_units:  # the entropic risk is smooth
        return True
    (block,), offsets = model.rows.table.blocks, []
    for x in (state.snapshot.x, found.x):
        losses = objective.loss(block.dot(model.rows.unflatten(x)), block.targets, objective.width)[
            0
        ]
        offsets.append(losses[~exact] - _tail(objective).edge(RowLosses.of(losses, block.weights)))
    return bool(np.all(offsets[1] * offsets[0] > offsets[0] ** 2 / 4))


def _tail(objective: RiskObjective) -> TailRisk:
    assert isinstance(objective.risk, TailRisk)
    return objective.risk


@dataclass
class _Screen:
    """Evaluates points on all rows, and remembers how close each row has been to the edge."""

    solver: Solver
    objective: RiskObjective
    #: Whether so many rows tie at the edge that a model is no saving.
    is_crowded: bool = False
    _closeness: RowVector | None = None

    def evaluate(self, x: Array) -> _State:
        rows, objective = self.solver.rows, self.objective
        snapshot = LinearProblem(rows, objective.plain).snapshot(x)
        pieces = objective.loss_vector(rows.table, snapshot.scores)
        losses, penalty = RowLosses.on(rows.table, pieces), self.solver.penalty.value(x)
        if not np.isfinite(losses.mean + snapshot.gradient.sum()):
            if self._closeness is None:
                raise FloatingPointError("The objective is not finite at the starting point.")
            return _State(snapshot, pieces, np.nan, np.inf, np.inf)
        value = objective.risk.value(losses)
        scale = objective.size(value, losses.mean, penalty, rows.score_size(x)) or 1.0
        return _State(snapshot, pieces, _tail(objective).edge(losses), value + penalty, scale)

    def advance(self, state: _State, target: Array, retreats: int) -> _State:
        """Return the first better point on the way back from a target, or the state as it is."""
        x, penalty = state.snapshot.x, self.solver.penalty
        for retreat in range(retreats + 1):
            shortened = np.clip(x + (target - x) / 4**retreat, penalty.lower, penalty.upper)
            trial = self.evaluate(shortened if retreat else target)
            if trial.objective < state.objective:
                return trial
            if retreat == 0 and np.isfinite(trial.objective):
                self._note(trial, self.solver.rows.leverages())  # these are the rows that it missed
        return state

    def model(self, state: _State, thorough: bool) -> tuple[Solver, Mask]:
        """Return a solver on the model's rows, and which of them stand only for themselves."""
        rows, risk, edge = self.solver.rows, _tail(self.objective), state.edge
        table, loss, width = rows.table, self.objective.loss, self.objective.width
        leverages = rows.leverages(thorough)
        self._note(state, leverages)

        def summarise(
            block: Block, scores: Array, losses: Array, leverage: Array
        ) -> tuple[Array, Array]:
            tilts = risk.tilts(losses, edge)
            masses = block.weights * tilts
            gradient = block.transposed_dot(masses * loss(scores, block.targets, width)[1])
            sums = [
                masses @ (losses <= edge),
                masses @ (losses > edge),
                leverage.sum(),
                leverage @ tilts,
            ]
            return tilts, np.append(sums, gradient)

        tilts, summaries = table.derive(summarise, state.snapshot.scores, state.losses, leverages)
        sums, even = np.sum(summaries, axis=0), 0.0 if risk.has_units else _EVEN
        rates = costs.screening_rows(rows.n_unknowns)[1] * np.array([even, 1 - even])
        rates /= np.where(sums[2:4] > 0, sums[2:4], np.inf)  # tied losses leave no row in the tail

        def pick(
            block: Block, phase: float, close: Array, leverage: Array, tilt: Array, losses: Array
        ) -> tuple[Block, Array]:
            chances = np.minimum(close * close + leverage * (rates[0] + rates[1] * tilt), 1)
            drawn = np.diff(np.floor(np.cumsum(chances) + phase), prepend=0) > 0
            positions = np.flatnonzero((drawn | (chances == 1)) & (block.weights > 0))
            return block.take(positions), np.array([v[positions] for v in (chances, tilt, losses)])

        phases = rows.rng.random(len(table.blocks)).tolist()
        assert self._closeness is not None
        block, (chances, own, losses) = table.select(
            pick, phases, self._closeness, leverages, tilts, state.losses
        )
        self.is_crowded = len(block) > min(table.n_rows / 2, 2 * table.max_sample)

        weights, exact = block.weights / chances, chances == 1
        for side, mass in zip((losses <= edge, losses > edge), sums[:2], strict=True):
            if sampled := weights[side & ~exact] @ own[side & ~exact]:
                weights[side & ~exact] *= (
                    max(mass - weights[side & exact] @ own[side & exact], 0) / sampled
                )
        block, x = replace(block, weights=weights / weights.sum()).compact(), state.snapshot.x
        slopes = loss(block.dot(rows.unflatten(x)), block.targets, width)[1]
        tilt = sums[4:] - block.transposed_dot(weights * own * slopes).ravel()
        small = replace(table.of(block), blocks=[block], large=False)
        penalty = replace(self.solver.penalty, tilt=tilt, origin=x)
        return replace(self.solver, rows=replace(rows, table=small), penalty=penalty), exact

    def _note(self, state: _State, leverages: RowVector) -> None:
        """Update each row's closeness to the edge, which is 1 at the end of the band."""
        rows, edge = self.solver.rows, state.edge
        table, stride = rows.table, max(rows.table.n_rows // 2**15, 1)
        one_sided = self.objective.risk.has_units  # the entropic risk's kink is at the top

        def distance(block: Block, losses: Array, leverage: Array) -> tuple[Array, Array]:
            # A step moves a row's score in proportion to the root of its leverage.
            gaps = (
                -losses if one_sided else np.abs(losses - edge) * np.sqrt(block.weights / leverage)
            )
            distances = np.where(block.weights > 0, gaps, np.inf)
            return distances, distances[::stride].copy()

        distances, some = table.derive(distance, state.losses, leverages)
        rank = costs.screening_rows(rows.n_unknowns)[0] // stride
        band = np.partition(np.concatenate(some), rank)[rank]

        def closeness(_: Block, distances: Array, before: Array | float = 0.0) -> Array:
            now = (
                _CLOSEST * (distances <= band) if one_sided else np.fmin(band / distances, _CLOSEST)
            )
            return np.maximum(now, _MEMORY * before).astype(np.float32)

        earlier = [] if self._closeness is None else [self._closeness]
        self._closeness = table.vector(closeness, distances, *earlier)
