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
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array
from sklearn_compose.data.sampled_table import Rows
from sklearn_compose.engine import driver
from sklearn_compose.engine.planner import Plan
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import EuclideanMetric
from sklearn_compose.engine.result import Log
from sklearn_compose.engine.schedule import single_step
from sklearn_compose.objectives.problems.tail import TailProblem, TailSnapshot
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.risks.tail import TailRisk
from sklearn_compose.training.interior_point import InteriorPoint
from sklearn_compose.training.screened_rows import AllRows, RowScreen
from sklearn_compose.training.table_solver import Solution, Solver

#: Minimises a subproblem from a start to a tolerance, given the relative gap to expect.
Sharpen = Callable[[Solver, Array, float, Log, float], Solution]

_SUBPROBLEM_EPOCHS = 150
_FIRST_GAP = 0.1  # about what a fit to a pilot sample leaves
_ACCURACY = 0.01  # of a subproblem's solution, over the gain that the last one promised
_TRUST = 0.3  # the least share of the gap that a subproblem with sampled curvature finds
_MAX_CUTS = 3  # of a move; after that a new subproblem, with the rows that were missed, does better
_MAX_IDLE = 6  # epochs in a row with no gain or no smaller gap, after which all rows are better
_MAX_EPOCHS = 40  # likewise


def can_screen(rows: Rows, risk: Risk) -> bool:
    """Whether a subproblem would have far fewer rows than the table."""
    if not (isinstance(risk, TailRisk) and risk.has_rows_in_tail(rows.table.n_rows)):
        return False
    near, sampled = costs.screening_rows(rows.n_unknowns)
    most = min(rows.table.n_rows / costs.SAMPLE_SHARE, rows.table.max_sample)
    return rows.table.large and rows.table.has_gram and 2 * near + sampled <= most


def can_keep_all_rows(rows: Rows, risk: Risk) -> bool:
    """Whether `interior_point` applies to the whole table."""
    table = rows.table
    formable = table.has_gram and not rows.is_structured
    return isinstance(risk, TailRisk) and table.local and formable and rows.n_scores == 1


def minimise_by_screening(
    solver: Solver,
    objective: RiskObjective,
    start: Array,
    tol: float,
    log: Log,
    sharpen: Sharpen,
    screen: type[RowScreen | AllRows] = RowScreen,
) -> Solution:
    """Return the minimum, or with the status STALLED the best point that subproblems reached."""
    problem = TailProblem(solver.rows, objective)
    planner = _ScreeningPlanner(screen(solver, problem), sharpen)
    state = driver.solve(problem, solver.penalty, start, planner, tol=tol, log=log)
    result = replace(state.result(), method="nock" if solver.method == "nock" else "sock")
    return Solution(result, cast(TailSnapshot, state.point.snapshot).of_mean_loss)


class _ScreeningPlanner:
    """Plans a move to the subproblem's solution, whose gain is the estimate of the gap."""

    def __init__(self, screen: RowScreen | AllRows, sharpen: Sharpen) -> None:
        self._screen, self._sharpen = screen, sharpen
        self._gaps: list[float] = []
        self._failures = 0

    def plan(self, point: Point, tol: float) -> Plan:
        snapshot, slack = cast(TailSnapshot, point.snapshot), self._screen.problem.risk.slack
        subproblem = self._screen.subproblem(snapshot, thorough=self._failures > 0)
        expected = min([*self._gaps[-1:], _FIRST_GAP])
        accuracy = max(_TRUST * tol / 10, _ACCURACY * expected / slack)
        target, solved = self._solve(subproblem.solver, point, accuracy, expected)

        gain = max(subproblem.value(point.x) - subproblem.value(target), 0.0)
        self._gaps.append(gain / (point.scale or 1.0) + accuracy * slack)
        optimality = self._gaps[-1] / (_TRUST * slack)
        is_sure = solved and subproblem.is_valid_between(point.x, target)
        if is_sure and optimality <= tol:
            # The gap is within tol if the sampled rows have overstated no curvature by much.
            is_sure = subproblem.has_curvature(snapshot, _TRUST * optimality / tol)
            is_sure = is_sure and not self._screen.problem.saturates(snapshot, target - point.x)
        if not is_sure:
            optimality = max(optimality, math.nextafter(tol, math.inf))
        idle = max(self._failures, len(self._gaps) - 1 - int(np.argmin(self._gaps)))
        return Plan(
            EuclideanMetric(len(point.x)),
            single_step(subproblem.solver.rows.table.n_rows),
            1.0,  # L and mu, as for any step in the metric of an exact Hessian
            1.0,
            optimality,
            unit_step=target,
            slope=-2 * gain,  # as for a quadratic
            max_cuts=_MAX_CUTS,
            gives_up=idle >= _MAX_IDLE or len(self._gaps) > _MAX_EPOCHS or subproblem.is_crowded,
        )

    def _solve(
        self, solver: Solver, point: Point, accuracy: float, expected: float
    ) -> tuple[Array, bool]:
        """Return a subproblem's minimiser, and whether it is as accurate as was asked."""
        objective = self._screen.problem.objective
        if solver.rows.n_scores == 1:
            gaps = point.scale * expected, point.scale * accuracy * objective.risk.slack
            if (x := InteriorPoint(solver, objective).minimise(point.x, *gaps)) is not None:
                return x, True
        found = self._sharpen(solver, point.x, accuracy, Log(_SUBPROBLEM_EPOCHS), expected)
        return found.x, found.result.converged

    def observe(self, share: float, end: Point | None) -> None:
        self._failures = 0 if share else self._failures + 1
        if share < 1 and end is not None and math.isfinite(end.objective):
            self._screen.note_closeness(cast(TailSnapshot, end.snapshot))  # the rows that it missed
