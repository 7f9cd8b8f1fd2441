"""Minimising a tail risk of a large table through subproblems on a few thousand of its rows.

CVaR has a kink wherever a row's loss crosses the edge of the tail, and the entropic risk is
sharply curved in the largest losses. Only those rows matter exactly. At a snapshot ``x0`` the
*subproblem* is::

    minimise  risk(losses of the chosen rows) + (g - g_chosen) @ (x - x0) + penalty(x)

It has the rows near the edge with their own weights, and a weighted sample of the others. The
linear term makes its gradient at ``x0`` equal to the table's, ``g``, so a snapshot that its
subproblem cannot improve is the table's optimum. One epoch of the engine's loop is the move to
the subproblem's solution.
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
from sklearn_compose.training.screened_rows import RowScreen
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


def minimise_by_screening(
    solver: Solver, objective: RiskObjective, start: Array, tol: float, log: Log, sharpen: Sharpen
) -> Solution:
    """Return the minimum, or with the status STALLED the best point that subproblems reached."""
    problem = TailProblem(solver.rows, objective)
    planner = _ScreeningPlanner(RowScreen(solver, problem), sharpen)
    state = driver.solve(problem, solver.penalty, start, planner, tol=tol, log=log)
    result = replace(state.result(), method=planner.method)
    return Solution(result, cast(TailSnapshot, state.point.snapshot).of_mean_loss)


class _ScreeningPlanner:
    """Plans a move to the subproblem's solution, whose gain is the estimate of the gap."""

    #: The method that solved the last subproblem.
    method: str

    def __init__(self, screen: RowScreen, sharpen: Sharpen) -> None:
        self._screen, self._sharpen = screen, sharpen
        self._gaps: list[float] = []
        self._failures = 0

    def plan(self, point: Point, tol: float) -> Plan:
        snapshot, slack = cast(TailSnapshot, point.snapshot), self._screen.problem.risk.slack
        subproblem = self._screen.subproblem(snapshot, thorough=self._failures > 0)
        expected = min([*self._gaps[-1:], _FIRST_GAP])
        accuracy = max(_TRUST * tol / 2, _ACCURACY * expected / slack)
        log = Log(_SUBPROBLEM_EPOCHS)
        found = self._sharpen(subproblem.solver, point.x, accuracy, log, expected)
        self.method = found.result.method

        gain = max(subproblem.value(point.x) - found.result.objective, 0.0)
        self._gaps.append(gain / (point.scale or 1.0) + accuracy * slack)
        optimality = self._gaps[-1] / (_TRUST * slack)
        if not (found.result.converged and subproblem.is_valid_between(point.x, found.x)):
            optimality = max(optimality, math.nextafter(tol, math.inf))
        idle = max(self._failures, len(self._gaps) - 1 - int(np.argmin(self._gaps)))
        return Plan(
            EuclideanMetric(len(point.x)),
            single_step(subproblem.solver.rows.table.n_rows),
            found.result.lipschitz,
            found.result.strong_convexity,
            optimality,
            unit_step=found.x,
            slope=-2 * gain,  # as for a quadratic
            max_cuts=_MAX_CUTS,
            gives_up=idle >= _MAX_IDLE or len(self._gaps) > _MAX_EPOCHS or subproblem.is_crowded,
        )

    def observe(self, share: float, end: Point | None) -> None:
        self._failures = 0 if share else self._failures + 1
        if share < 1 and end is not None and math.isfinite(end.objective):
            self._screen.note_closeness(cast(TailSnapshot, end.snapshot))  # the rows that it missed
