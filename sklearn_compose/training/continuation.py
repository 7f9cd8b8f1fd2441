"""Minimising a risk that has kinks by continuation: a sequence of ever less smoothed problems.

Each stage minimises the risk at one smoothing, starting from the last stage's minimum. The risk
then bounds the gap between that point and the unsmoothed optimum, and the sequence ends once the
bound is within ``risk.slack * tol`` of the objective's size. A square root is smoothed by a
constant under it, and a tail risk by a barrier on its dual variables.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from sklearn_compose._typing import Array
from sklearn_compose.engine.proximal.step import nearest_feasible
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.method import Method
from sklearn_compose.training.problem import Problem, trivial_loss, with_risk
from sklearn_compose.training.solving import Solution, on_pilot, solve

_STAGE_TOL = 1e-4  # the tolerance of a stage that only leads to the next
_SHRINK = 0.1  # a stage's smoothing is at most this share of the last one's
_LEAST_SMOOTHING = 1e-20  # a smoothing below this share of the objective changes no digit of it
_BARRIER_GAP = 0.01  # about the relative gap that the widest barrier leaves
_FAR_FROM_KINK = 0.2  # a ratio of spread to mean loss that no descent will bring near zero
#: Where groups' losses are equal, the objective is a curved valley as narrow as the smoothing. A
#: step then promises only the smoothing times the squared error of the groups' weights, so each
#: stage is solved to this share of the smoothing, down to what rounding allows.
_VALLEY = 1e-6
_FINEST = 1e-14
#: The same for a root's stage that only leads to the next, whose offsets make up for its error.
_ROUGH_VALLEY = 1e-3
#: A stage that starts more than a few widths outside its valley has its steps cut.
_SHRINK_IN_VALLEY = 0.3
_STALLED_IN_VALLEY = 1e-10  # a stage that rounding stops at this optimality has done enough
_WIDE_VALLEY = 10  # makes a square root's first smoothing a tenth of the groups' mean loss

#: The smoothing and the minimiser of each stage so far.
_Path = list[tuple[float, Array]]


class _Stage(NamedTuple):
    smoothing: float
    tol: float
    #: Whether it is expected to be the last, and so is solved in full.
    final: bool = False
    #: The mean loss at its start, if a pilot sample has shown it. That saves the first sweep.
    mean_loss: float | None = None


@dataclass(frozen=True)
class Continuation:
    """The stages for one problem. Gaps and tolerances are relative to the objective's size."""

    problem: Problem[RiskObjective]
    method: Method
    tol: float
    #: How far the start is known to be from optimal. If it is given, the wide barriers are skipped
    #: and the stages are solved more roughly, so the caller must check the result.
    start_gap: float | None = None

    def minimise(self, start: Array, log: Log) -> Solution:
        """Solve stages until the smoothing provably leaves no more than the allowed gap.

        The start only suggests the first smoothing. Each stage's gap is measured against the size
        of the unsmoothed objective at its own solution, so a poor start cannot loosen the test.
        """
        table = self.problem.table
        objective = self.problem.objective
        stage = self._first_stage(start)
        size = None
        path: _Path = []
        risk = replace(objective.risk, smoothing=stage.smoothing)
        if stage.mean_loss is not None:
            risk = replace(risk, first_shift=stage.mean_loss)
        smoothed = with_risk(self.problem, risk)

        while True:
            # 1. Solve the stage.
            x = self._stage_start(smoothed, path) if path else start
            solution = self._solve_stage(smoothed, stage, x, size, log)
            path.append((stage.smoothing, solution.x))

            # 2. Bound what its smoothing costs. Its own tolerance is relative to a size that
            # includes the smoothing, so that size must not be much above the true one.
            losses = objective.row_losses(table, solution.snapshot.scores)
            value = objective.risk.value(losses)
            penalty = self.problem.penalty.value(solution.x)
            size = objective.size(value, losses.mean, abs(penalty), table, solution.x)
            gap = smoothed.objective.smoothing_gap(losses, solution.snapshot) / (size or math.inf)
            is_inflated = solution.snapshot.scale > 2 * size > 0
            is_sharp = gap <= self._allowed_gap and not is_inflated

            # 3. Stop, or solve the same stage in full, or smooth less.
            is_within_tol = solution.result.optimality <= self.tol
            is_done = is_sharp and (stage.final or (is_within_tol and self.start_gap is not None))
            is_at_limit = not is_sharp and stage.smoothing < _LEAST_SMOOTHING * size
            if is_done or is_at_limit or log.exhausted:
                break
            if is_sharp:
                stage = _Stage(stage.smoothing, self.tol, final=True)
            else:
                stage = self._next_stage(stage, gap, is_inflated, losses, penalty)
            next_objective = smoothed.objective.smoothed(stage.smoothing, solution.snapshot)
            smoothed = self.problem.with_objective(next_objective)

        if solution.result.converged and not (is_done and is_within_tol):
            solution = solution.cut_short(gap)
        solution = solution.with_result(objective=value + penalty)
        if solution.result.converged:
            return solution
        earlier = [nearest_feasible(self.problem.penalty, start), *(x for _, x in path[:-1])]
        return _best_seen(solution, earlier)

    @property
    def _allowed_gap(self) -> float:
        return self.problem.objective.risk.slack * max(self.tol, 1e-13)

    @property
    def _is_root_over_rows(self) -> bool:
        """Whether the risk is ``sqrt(v + smoothing**2)``, whose kink is seldom near."""
        return not (self.problem.objective.has_barrier or self.problem.objective.over_groups)

    def _first_stage(self, start: Array) -> _Stage:
        objective = self.problem.objective
        table = on_pilot(self.problem).table if self._is_root_over_rows else self.problem.table
        losses = objective.losses_at(table, start)
        penalty = self.problem.penalty.value(start)
        if self._is_root_over_rows and self.problem.table.large:
            spread = objective.risk.spread(losses)
            # A classifier's kink is at even odds, which a descent from below them cannot reach.
            is_safe = objective.is_regression
            if objective.saturates:
                is_safe = objective.risk.value(losses) + penalty < trivial_loss(self.problem)
            if is_safe and spread > _FAR_FROM_KINK * losses.mean > 0:  # one stage will do
                smoothing = math.sqrt(self._allowed_gap) * spread / 10
                return _Stage(smoothing, self.tol, final=True, mean_loss=losses.mean)
        share = 1.0 if self.start_gap is None else min(self.start_gap / _BARRIER_GAP, 1)
        widest = self._widest_smoothing(losses, penalty)
        return _Stage(share * widest, max(self.tol, share * _STAGE_TOL))

    def _next_stage(
        self, last: _Stage, gap: float, is_inflated: bool, losses: RowLosses, penalty: float
    ) -> _Stage:
        """Shrink the smoothing, and solve to a hundredth of the gap that it will leave."""
        objective = self.problem.objective
        is_root = not (is_inflated or objective.has_barrier)
        factor = _SHRINK
        if is_root and objective.over_groups and objective.risk.spread(losses) < last.smoothing:
            factor = _SHRINK_IN_VALLEY
        elif is_root and gap <= _STAGE_TOL:
            # Far from its kink, a square root's gap falls as the square of the smoothing.
            factor = min(math.sqrt(self._allowed_gap / gap) / 2, _SHRINK)
        expected_gap = gap * factor ** (2 if self.start_gap is None else 1)
        tol = max(self.tol / 10, min(expected_gap / 100, _STAGE_TOL))
        return _Stage(min(factor * last.smoothing, self._widest_smoothing(losses, penalty)), tol)

    def _widest_smoothing(self, losses: RowLosses, penalty: float) -> float:
        """Return a smoothing that hides the kinks, even where the losses are equal or zero."""
        objective = self.problem.objective
        spread = math.sqrt(losses.variance) + 0.01 * (abs(losses.mean) + abs(penalty))
        if objective.over_groups:  # a step moves a group's loss by a share of itself, however alike
            spread += (1 if objective.has_barrier else _WIDE_VALLEY) * (losses.mean + penalty)
        return objective.risk.first_smoothing(losses, max(spread, objective.unit, 1e-40))

    def _stage_start(self, smoothed: Problem[RiskObjective], path: _Path) -> Array:
        """Extrapolate the last two minimisers linearly in the smoothing, if that is a gain.

        The minimisers of a barrier lie on a nearly straight central path.
        """
        smoothing = smoothed.objective.risk.smoothing
        last, x = path[-1]
        wider, before = path[-2] if len(path) > 1 else path[-1]
        if not smoothed.objective.has_barrier or last in (wider, smoothing):
            return x
        ahead = x + (x - before) * (last - smoothing) / (wider - last)
        ahead = nearest_feasible(smoothed.penalty, ahead)
        old, new = (smoothed.snapshot(u).value + smoothed.penalty.value(u) for u in (x, ahead))
        return ahead if new < old else x

    def _solve_stage(
        self,
        smoothed: Problem[RiskObjective],
        stage: _Stage,
        x: Array,
        size: float | None,
        log: Log,
    ) -> Solution:
        """Solve a stage from ``x``, given the objective's size if it is known."""
        tol = stage.tol
        if smoothed.objective.over_groups:  # the optimum is often a kink, where losses tie
            size = smoothed.objective.value(smoothed.table, x) if size is None else size
            share = _VALLEY if stage.final or smoothed.objective.has_barrier else _ROUGH_VALLEY
            tol = min(tol, max(share * stage.smoothing / (size or 1.0), _FINEST))
        solution = solve(smoothed, x, tol, log, self.method, intermediate=not stage.final)
        is_stalled = solution.result.status is Status.STALLED
        is_near = solution.result.optimality <= _STALLED_IN_VALLEY < self.tol
        if stage.final and is_stalled and is_near:
            return solve(smoothed, solution.x, _STALLED_IN_VALLEY, log, self.method)
        return solution


def _best_seen(last: Solution, earlier: list[Array]) -> Solution:
    """Return the best point of an unfinished fit. A smoothed stage can raise the true objective."""
    values = list(map(last.problem.value, earlier))
    value, x = min(zip(values, earlier, strict=True), key=lambda pair: pair[0])
    if not value < last.result.objective:
        return last
    return last.with_result(x=x, objective=value)._replace(snapshot=last.problem.snapshot(x))
