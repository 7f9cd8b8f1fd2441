"""Minimising a tail risk of a large table through subproblems on a few thousand of its rows.

CVaR has a kink wherever a row's loss crosses the edge of the tail, and the entropic risk is
sharply curved in the largest losses. Only those rows matter exactly. At a snapshot ``x0`` the
*subproblem* is::

    minimise  risk(losses of the chosen rows) + (g - g_chosen) @ (x - x0) + penalty(x)

It has the rows near the edge with their own weights, and a weighted sample of the others. The
linear term makes its gradient at ``x0`` equal to the table's, ``g``, so a snapshot that its
subproblem cannot improve is the table's optimum. One epoch of the engine's loop is the move to
the subproblem's solution, which `interior_point` finds. Where that fails, and for many classes, the
barrier method of `continuation` does.
"""

import math
from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine import driver
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.planner import Plan
from sklearn_compose.engine.preconditioners.norms import DiagonalPreconditioner
from sklearn_compose.engine.result import Log
from sklearn_compose.engine.schedule import full_sum_schedule
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.training.continuation import Continuation
from sklearn_compose.training.interior_point import InteriorPoint
from sklearn_compose.training.method import has_interior_point, newton
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.saturation import grows_margins
from sklearn_compose.training.screened_rows import (
    RowScreen,
    Subproblem,
    TailSnapshot,
    tail_snapshot,
)
from sklearn_compose.training.solving import Solution

_SUBPROBLEM_EPOCHS = 150
_FIRST_GAP = 0.1  # about what a fit to a pilot sample leaves
_ACCURACY = 0.01  # of a subproblem's solution, over the gain that the last one promised
_TRUST = 0.3  # the least share of the gap that a subproblem with sampled curvature finds
_MAX_CUTS = 3  # of a move; after that a new subproblem, with the rows that were missed, does better
_MAX_IDLE = 6  # epochs in a row with no gain or no smaller gap, after which all rows are better
_MAX_EPOCHS = 40  # likewise


def minimise_by_subproblems(
    problem: Problem[RiskObjective], start: Array, tol: float, log: Log, screens: bool
) -> Solution:
    """Return the minimum, or with the status STALLED the best point that subproblems reached.

    Unless it ``screens``, each subproblem has all the rows.
    """
    search = _Subproblems(problem, RowScreen(problem) if screens else None)
    state = driver.solve(search, problem.penalty, start, search, tol=tol, log=log)
    solution = Solution(problem, state.result(), state.point.snapshot.of_mean_loss, log)
    return solution.with_result(method="nock" if problem.solver == "nock" else "sock")


class _Subproblems:
    """The loop's oracle, for the risk with no smoothing, and its planner.

    It plans a move to a subproblem's solution, whose gain is the estimate of the gap.
    """

    def __init__(self, problem: Problem[RiskObjective], screen: RowScreen | None) -> None:
        self._problem = problem
        self._screen = screen
        self._gaps: list[float] = []
        self._failures = 0
        #: The plan that leads to the minimum of a subproblem on all rows, and the gap there.
        self._solved: tuple[Plan, float] | None = None
        self.oracle_calls = 0

    def snapshot(self, x: Array) -> TailSnapshot:
        self.oracle_calls += 4 * self._problem.table.n_rows
        return tail_snapshot(self._problem, x)

    def plan(self, point: Point, tol: float) -> Plan:
        problem = self._problem
        slack = problem.objective.risk.slack
        if self._solved is not None:
            last, gap = self._solved
            if point.x is last.unit_step and point.relative(gap) <= tol:
                return replace(last, optimality=point.relative(gap))
        # The scale may leave out large losses, of which a part is still to be gained.
        size = max(point.relative(point.objective), 1.0)
        expected = min([*self._gaps[-1:], _FIRST_GAP * size])
        accuracy = _TRUST * tol / 10
        if self._screen is None:
            subproblem = Subproblem.of_all_rows(problem)
        else:
            subproblem = self._screen.subproblem(point.snapshot, thorough=self._failures > 0)
            accuracy = max(accuracy, _ACCURACY * min(expected, _FIRST_GAP) / slack)
        target, kind, is_solved = _solve(subproblem.problem, point, accuracy, expected)

        gain = max(subproblem.problem.value(point.x) - subproblem.problem.value(target), 0.0)
        self._gaps.append(gain / (point.scale or 1.0) + accuracy * slack)
        optimality = self._gaps[-1] / (_TRUST * slack)
        is_sure = is_solved and subproblem.is_valid_between(point.x, target)
        if is_sure and optimality <= tol:
            # The gap is within tol if the sampled rows have overstated no curvature by much.
            is_sure = subproblem.has_curvature(problem, point.snapshot, _TRUST * optimality / tol)
            if is_sure and problem.objective.saturates:
                scores = point.snapshot.of_mean_loss.scores
                is_sure = not grows_margins(problem.table, scores, target - point.x)
        if not is_sure:
            optimality = max(optimality, math.nextafter(tol, math.inf))

        idle = max(self._failures, len(self._gaps) - 1 - int(np.argmin(self._gaps)))
        plan = Plan(
            DiagonalPreconditioner(np.ones(len(point.x))),
            full_sum_schedule(1.0, 1.0, subproblem.problem.table.n_rows),
            lipschitz=1.0,  # as for any step in the metric of an exact Hessian
            strong_convexity=1.0,
            optimality=optimality,
            unit_step=target,
            label=(newton(problem.table).metric if self._screen is None else "screened", kind),
            slope=-2 * gain,  # as for a quadratic
            max_cuts=_MAX_CUTS,
            gives_up=idle >= _MAX_IDLE or len(self._gaps) > _MAX_EPOCHS or subproblem.is_crowded,
        )
        if self._screen is None and kind == "interior_point" and is_solved:
            self._solved = plan, accuracy * point.scale
        return plan

    def observe(self, share: float, end: Point | None) -> None:
        self._failures = 0 if share else self._failures + 1
        if self._screen and share < 1 and end is not None and math.isfinite(end.objective):
            self._screen.note_closeness(end.snapshot)  # the rows that it missed


def _solve(
    problem: Problem[RiskObjective], point: Point, accuracy: float, expected: float
) -> tuple[Array, str, bool]:
    """Return a subproblem's minimiser, the kind of steps taken, and whether it is that accurate."""
    if has_interior_point(problem):
        allowed_gap = point.scale * accuracy * problem.objective.risk.slack
        start_gap = point.scale * expected
        x, is_solved = InteriorPoint(problem).minimise(point.x, start_gap, allowed_gap)
        if is_solved:
            return x, "interior_point", True
        # The linear term can outweigh a rare column's sampled rows, and leave no minimum. The gain
        # then exceeds the whole objective, and a short move that way shows which rows are missing.
        gain = problem.value(point.x) - problem.value(x)
        is_unbounded = max(point.scale, point.objective) < gain < math.inf
        if is_unbounded and np.any(problem.penalty.tilt):
            return point.x + start_gap / gain * (x - point.x), "interior_point", False
    barrier = Continuation(problem, newton(problem.table), accuracy, start_gap=expected)
    found = barrier.minimise(point.x, Log(_SUBPROBLEM_EPOCHS))
    return found.x, "newton", found.result.converged
