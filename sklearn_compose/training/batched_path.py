"""Many aversions to the variance at once, with each pass over the rows shared among them.

Matrix products evaluate twenty points in the time of five. So each aversion has its own state of
the engine's loop, and the states are stepped together. Their epochs take exact steps only,
since sampled ones could not be shared. A fit that does not converge so is finished alone.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.sweep import Sums
from sklearn_compose.engine import driver
from sklearn_compose.engine.planners.from_hessian import HessianPlanner
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.objectives.problems.linear import LinearProblem, Snapshot
from sklearn_compose.objectives.problems.terms import RowTerms
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.training.multi_start import alternative_starts
from sklearn_compose.training.table_solver import Solution, Solver

_NEAR = 0.03  # if the highest aversion's gap is below this, all start where the lowest ended
_BLENDS = 4  # points between the two ends, among which each aversion picks its start
_MAX_EPOCHS = 25  # a point that needs more is better off alone, with a sample of its own
_MOST_EFFORT = 4  # a point that is still slow after two new metrics gets the exact Hessian


class _SharedSampleProblem(LinearProblem):
    """A problem that draws no rows: its Hessians come from a given sample, or from all rows."""

    def __init__(self, problem: LinearProblem, sample: RowTerms) -> None:
        super().__init__(problem.rows, problem.objective)
        self._shared = sample

    def terms(self, snapshot: Snapshot, effort: float, prefer_formed: bool = False) -> RowTerms:
        if effort > _MOST_EFFORT:
            return RowTerms(self, self.rows.table)
        return RowTerms(self, self._shared.table, own_weights=self._shared.own_weights)


def minimise_together(
    solver: Solver,
    objectives: list[RiskObjective],
    low: Solution,
    alone: Callable[[RiskObjective], Solution],
    tol: float,
    max_iter: int,
) -> list[tuple[Solution, Log]]:
    """Return the best point of each of some rising aversions, given the minimum at a lower one.

    ``alone`` minimises one objective, for a second start if the path is long.
    """
    table, formula = solver.rows.table, objectives[0].formula()
    problems = [LinearProblem(solver.rows, objective) for objective in objectives]

    def swept(points: Array) -> list[tuple[Array, Sums]]:
        return list(zip(points, table.sweep_each(formula, points), strict=True))

    def evaluate(states: list[driver.State]) -> list[Snapshot]:
        found = swept(np.array([state.trial for state in states]))
        return [_problem(s).snapshot_from(*own) for s, own in zip(states, found, strict=True)]

    def init(problem: LinearProblem, starts: list[tuple[Array, Sums]]) -> driver.State:
        points = (Point.at(problem.snapshot_from(*start), solver.penalty) for start in starts)
        best, log = min(points, key=lambda point: point.objective), Log(min(max_iter, _MAX_EPOCHS))
        shared = _SharedSampleProblem(problem, sample)
        return driver.init(
            shared, best, HessianPlanner(shared, "sock"), tol=tol, log=log, polish=False
        )

    starts, highest = [(low.x, low.snapshot.sums)], problems[-1]
    sample = _hessian_rows(highest, highest.snapshot_from(*starts[0]))
    if init(highest, starts).plan.optimality > _NEAR:
        high = alone(objectives[-1])
        sample = _hessian_rows(highest, high.snapshot)
        starts += swept(low.x + np.linspace(0, 1, _BLENDS + 2)[1:, None] * (high.x - low.x))
    states = table.threads.map(lambda problem: init(problem, starts), problems)
    driver.run(states, evaluate, table.threads.map)

    rivals = {}
    for k, (objective, found) in enumerate(zip(objectives, map(_solution, states), strict=True)):
        if found.result.converged and not found.snapshot.outer.convex and objective.is_regression:
            for start in alternative_starts(solver, objective, found.snapshot, tol):
                rivals[k] = init(problems[k], swept(start[None]))
    driver.run(list(rivals.values()), evaluate, table.threads.map)
    for k, rival in rivals.items():
        states[k] = min(states[k], rival, key=lambda state: state.point.objective)
    return [(_solution(state), state.log) for state in states]


def _hessian_rows(problem: LinearProblem, snapshot: Snapshot) -> RowTerms:
    """Return a copy of the rows that matter most to the Hessians near a snapshot."""
    terms = problem.terms(snapshot, 1.0)
    return replace(terms, table=replace(terms.table, blocks=terms.table.map(Block.compact)))


def _problem(state: driver.State) -> LinearProblem:
    return cast(LinearProblem, state.problem)


def _solution(state: driver.State) -> Solution:
    """Return a run's outcome, which is unfinished if the shared sweep has lost digits."""
    result, snapshot = state.result(), cast(Snapshot, state.point.snapshot)
    if _problem(state).needs_refining(snapshot):
        result = replace(result, status=Status.STALLED)
    return Solution(result, snapshot)
