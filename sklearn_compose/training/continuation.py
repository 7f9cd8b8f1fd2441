"""Minimising a risk that has kinks by continuation: a sequence of ever less smoothed problems.

Each stage minimises the risk at one smoothing, starting from the last stage's minimum. The risk
then bounds the gap between that point and the unsmoothed optimum, and the sequence ends once the
bound is within ``risk.slack * tol`` of the objective's size. A schedule chooses each stage's
smoothing, tolerance and start. There is one for each kind of problem: a square root of the rows'
dispersion, a barrier on the rows, and any risk over groups.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.proximal.step import nearest_feasible
from sklearn_compose.engine.result import Log, Result, Status
from sklearn_compose.objectives.group_risk import GroupRiskObjective
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.screened_rows import AllRows
from sklearn_compose.training.screening import can_keep_all_rows, can_screen, minimise_by_screening
from sklearn_compose.training.table_solver import Solution, Solver

_ROUGH = 1e-4  # the tolerance of a stage that only leads to the next
_SHRINK = 0.1  # a stage's smoothing is at most this share of the last one's
_LEAST_SMOOTHING = 1e-20  # a smoothing below this share of the objective changes no digit of it
_BARRIER_GAP = 0.01  # about the relative gap that the widest barrier leaves
#: Epochs after which the primal-dual method takes over from a barrier, which mostly needs under 70.
#: It crawls where a row with a tiny share of the weight, and so of the barrier, decides the risk.
_BARRIER_PATIENCE = 100
_FAR_FROM_KINK = 0.2  # a ratio of spread to mean loss that no regression will bring near zero
#: Where groups' losses are equal, the objective is a curved valley as narrow as the smoothing. A
#: step then promises only the smoothing times the squared error of the groups' weights, so each
#: stage is solved to this share of the smoothing, down to what rounding allows.
_VALLEY, _FINEST = 1e-6, 1e-14
_STALLED_IN_VALLEY = 1e-10  # a stage that rounding stops at this optimality has done enough
_WIDE_VALLEY = 10  # makes a square root's first smoothing a tenth of the groups' mean loss

#: The smoothing and the minimiser of each stage so far.
_Path = list[tuple[float, Array]]


class _Stage(NamedTuple):
    smoothing: float
    tol: float
    #: Whether it is expected to be the last, and so is solved in full.
    final: bool = False


def minimise_risk(
    solver: Solver, objective: RiskObjective, start: Array, tol: float, log: Log
) -> Solution:
    """Return the minimum to within ``risk.slack * tol``. Its reported objective is unsmoothed."""
    risk, rows = objective.risk, solver.rows
    if risk.is_mean or not risk.needs_smoothing:
        return solver.solve(objective.plain if risk.is_mean else objective, start, tol, log)
    if rows.table.large and not objective.is_linear:
        smooth = risk.without_barrier(
            lambda: objective.losses_at(rows.table, rows.unflatten(start))
        )
        if smooth is not None:
            return solver.solve(replace(objective, risk=smooth), start, tol, log)
    if isinstance(objective, GroupRiskObjective):
        return _follow(_GroupSchedule(solver, objective, tol), start, log)
    if not risk.barrier:
        return _follow(_RootSchedule(solver, objective, tol), start, log)

    def sharpen(model: Solver, start: Array, tol: float, log: Log, gap: float) -> Solution:
        return _follow(_ResumedBarrierSchedule(model, objective, tol, gap), start, log)

    if can_screen(rows, risk):
        solution = minimise_by_screening(solver, objective, start, tol, log, sharpen)
        if solution.result.status is not Status.STALLED:
            return solution
        start = solution.x
    barrier = _BarrierSchedule(solver, objective, tol)
    if can_keep_all_rows(rows, risk):
        limit = log.max_epochs
        log.max_epochs = min(limit, len(log.epochs) + _BARRIER_PATIENCE)
        solution = _follow(barrier, start, log)
        log.max_epochs = limit
        if solution.result.status is not Status.MAX_ITER or log.exhausted:
            return solution
        solution = minimise_by_screening(solver, objective, solution.x, tol, log, sharpen, AllRows)
        if solution.result.status is not Status.STALLED:
            return solution
        start = solution.x
    return _follow(barrier, start, log)


@dataclass(frozen=True)
class _Schedule:
    """What the schedules share. Gaps and tolerances are relative to the objective's size."""

    solver: Solver
    objective: RiskObjective
    tol: float

    @property
    def allowed_gap(self) -> float:
        return self.objective.risk.slack * max(self.tol, 1e-13)

    def first_stage(self, start: Array) -> _Stage:
        return self._widest_stage(self._losses_at(start), start)

    def next_stage(self, last: _Stage, gap: float, factor: float, widest: float) -> _Stage:
        """Shrink the smoothing by ``factor``, and solve to a hundredth of the gap it will leave."""
        tol = max(self.tol / 10, min(self._expected_gap(gap, factor) / 100, _ROUGH))
        return _Stage(min(factor * last.smoothing, widest), tol)

    def shrink_factor(self, gap: float) -> float:
        """Return the ratio of the next smoothing to one that has left this gap."""
        if self.objective.risk.barrier or gap > _ROUGH:
            return _SHRINK
        # Far from its kink, a square root's gap falls as the square of the smoothing.
        return min(np.sqrt(self.allowed_gap / gap) / 2, _SHRINK)

    def widest_smoothing(self, losses: RowLosses, penalty: float) -> float:
        """Return a smoothing that hides the kinks, even where the losses are equal or zero."""
        spread = max(self._spread(losses, penalty), self.objective.unit, 1e-40)
        return self.objective.risk.first_smoothing(losses, spread)

    def stage_tol(self, stage: _Stage, x: Array, size: float | None) -> float:
        """Return the tolerance for a stage from ``x``, given the objective's size if known."""
        return stage.tol

    def stage_start(self, smoothed: RiskObjective, path: _Path) -> Array:
        """Extrapolate the last two minimisers linearly in the smoothing, if that is a gain."""
        solver, smoothing, (last, x) = self.solver, smoothed.risk.smoothing, path[-1]
        wider, before = path[-2] if len(path) > 1 else path[-1]
        if last in (wider, smoothing):
            return x
        ahead = x + (x - before) * (last - smoothing) / (wider - last)
        ahead = nearest_feasible(solver.penalty, ahead)
        old, new = (
            solver.snapshot(smoothed, u).value + solver.penalty.value(u) for u in (x, ahead)
        )
        return ahead if new < old else x

    def is_solved(self, stage: _Stage, optimality: float) -> bool:
        """Whether a stage whose smoothing is small enough need not be solved again in full."""
        return stage.final

    def _losses_at(self, x: Array) -> RowLosses:
        rows = self.solver.rows
        return self.objective.losses_at(rows.table, rows.unflatten(x))

    def _widest_stage(self, losses: RowLosses, x: Array) -> _Stage:
        smoothing = self.widest_smoothing(losses, self.solver.penalty.value(x))
        return _Stage(smoothing, max(self.tol, _ROUGH))

    def _spread(self, losses: RowLosses, penalty: float) -> float:
        return np.sqrt(losses.variance) + 0.01 * (abs(losses.mean) + abs(penalty))

    def _expected_gap(self, gap: float, factor: float) -> float:
        return gap * factor**2


class _RootSchedule(_Schedule):
    """For ``sqrt(v + smoothing**2)`` over rows. Its one kink, at equal losses, is seldom near."""

    def first_stage(self, start: Array) -> _Stage:
        rows, objective = self.solver.rows, self.objective
        losses = objective.losses_at(rows.pilot.table, rows.pilot.unflatten(start))
        if rows.table.large and objective.is_regression:
            spread = objective.risk.spread(losses)
            if spread > _FAR_FROM_KINK * losses.mean > 0:  # one stage will do
                return _Stage(np.sqrt(self.allowed_gap) * spread / 10, self.tol, final=True)
        return self._widest_stage(losses, start)

    def stage_start(self, smoothed: RiskObjective, path: _Path) -> Array:
        return path[-1][1]


class _BarrierSchedule(_Schedule):
    """For a barrier over rows, whose minimisers lie on a nearly straight central path."""


@dataclass(frozen=True)
class _ResumedBarrierSchedule(_BarrierSchedule):
    """For a barrier, from a start that is known to be within about ``start_gap`` of optimal.

    It skips the wide barriers and solves stages more roughly, since its caller checks the result.
    """

    start_gap: float

    def first_stage(self, start: Array) -> _Stage:
        share = min(self.start_gap / _BARRIER_GAP, 1)
        return _Stage(super().first_stage(start).smoothing * share, max(self.tol, _ROUGH * share))

    def is_solved(self, stage: _Stage, optimality: float) -> bool:
        return stage.final or optimality <= self.tol

    def _expected_gap(self, gap: float, factor: float) -> float:
        return gap * factor


class _GroupSchedule(_Schedule):
    """For a risk over groups, whose optimum is often at a kink: several groups' losses tie."""

    def stage_tol(self, stage: _Stage, x: Array, size: float | None) -> float:
        size = self.objective.risk.value(self._losses_at(x)) if size is None else size
        return min(stage.tol, max(_VALLEY * stage.smoothing / (size or 1.0), _FINEST))

    def _spread(self, losses: RowLosses, penalty: float) -> float:
        # A step moves a group's loss by a share of itself, however alike the groups are.
        width = 1 if self.objective.risk.barrier else _WIDE_VALLEY
        return super()._spread(losses, penalty) + width * (losses.mean + penalty)


def _follow(schedule: _Schedule, start: Array, log: Log) -> Solution:
    """Solve a schedule's stages until the smoothing provably leaves no more than the allowed gap.

    The start only suggests the first smoothing. Each stage's gap is measured against the size of
    the unsmoothed objective at its own solution, so a poor start cannot loosen the test.
    """
    solver, objective, tol = schedule.solver, schedule.objective, schedule.tol
    risk, rows = objective.risk, solver.rows
    stage, size = schedule.first_stage(start), None
    path: _Path = []

    while True:
        smoothed = replace(objective, risk=replace(risk, smoothing=stage.smoothing))
        x = schedule.stage_start(smoothed, path) if path else start
        stage_tol = schedule.stage_tol(stage, x, size)
        solution = solver.solve(smoothed, x, stage_tol, log, rough=not stage.final)
        if stage.final and _is_stalled_in_valley(solution.result, tol):
            solution = solver.solve(smoothed, solution.x, _STALLED_IN_VALLEY, log)
        x, result, snapshot = solution.x, solution.result, solution.snapshot
        path.append((stage.smoothing, x))

        losses = objective.row_losses(rows.table, snapshot.scores)
        value, penalty = risk.value(losses), solver.penalty.value(x)
        size = objective.size(value, losses.mean, abs(penalty), rows, x)
        shift = objective.loss_shift(snapshot)
        gap = smoothed.risk.smoothing_gap(losses, shift) / size if size else 0.0
        # The stage's own tolerance is relative to a size that includes the smoothing.
        inflated = snapshot.scale > 2 * size > 0
        sharp = gap <= schedule.allowed_gap and not inflated
        done = sharp and schedule.is_solved(stage, result.optimality)
        if done or log.exhausted or (not sharp and stage.smoothing < _LEAST_SMOOTHING * size):
            break
        if sharp:
            stage = _Stage(stage.smoothing, tol, final=True)
        else:
            factor = _SHRINK if inflated else schedule.shrink_factor(gap)
            widest = schedule.widest_smoothing(losses, penalty)
            stage = schedule.next_stage(stage, gap, factor, widest)

    if result.converged and not (done and result.optimality <= tol):
        result = result.cut_short(log.status if log.exhausted else Status.STALLED, gap)
    solution = solution._replace(result=replace(result, objective=value + penalty))
    if result.converged:
        return solution
    earlier = [nearest_feasible(solver.penalty, start), *(x for _, x in path[:-1])]
    return _best_seen(solver, smoothed, solution, earlier)


def _is_stalled_in_valley(result: Result, tol: float) -> bool:
    return result.status is Status.STALLED and result.optimality <= _STALLED_IN_VALLEY < tol


def _best_seen(
    solver: Solver, smoothed: RiskObjective, last: Solution, earlier: list[Array]
) -> Solution:
    """Return the best point of an unfinished fit. A smoothed stage can raise the true objective."""
    table, unflatten = solver.rows.table, solver.rows.unflatten
    values = [smoothed.value(table, unflatten(x)) + solver.penalty.value(x) for x in earlier]
    value, x = min(zip(values, earlier, strict=True), key=lambda pair: pair[0])
    if not value < last.result.objective:
        return last
    return Solution(replace(last.result, x=x, objective=value), solver.snapshot(smoothed, x))
