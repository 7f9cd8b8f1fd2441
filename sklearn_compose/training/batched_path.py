"""Many aversions to the variance at once, with each pass over the rows shared among them.

Matrix products evaluate twenty points in the time of five. So each aversion has its own state of
the engine's loop, and the states are stepped together. Their epochs take exact steps only,
since sampled ones could not be shared. A fit that does not converge so is finished alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.sampling import Batch
from sklearn_compose.data.sweep import Sums
from sklearn_compose.engine import driver
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.snapshot import TableSnapshot
from sklearn_compose.training.curvature import curvature_sampler
from sklearn_compose.training.method import choose_method
from sklearn_compose.training.multi_start import alternative_starts
from sklearn_compose.training.planner import HessianPlanner
from sklearn_compose.training.problem import Problem, with_aversion
from sklearn_compose.training.risks import certify, deepen, descend, fit_risk
from sklearn_compose.training.solving import Solution

_NEAR = 0.03  # if the highest aversion's gap is below this, all start where the lowest ended
_BLENDS = 4  # points between the two ends, among which each aversion picks its start
_MAX_EPOCHS = 25  # a point that needs more is better off alone, with a sample of its own


def minimise_together(low: Solution, aversions: Array, tol: float, max_iter: int) -> list[Solution]:
    """Return the minimum at each of some rising aversions, given the minimum at a lower one."""
    table = low.problem.table
    problems = [with_aversion(low.problem, aversion) for aversion in aversions]
    highest = problems[-1]
    method = choose_method(highest)._replace(epoch="quasi_newton")

    def swept(points: Array) -> list[tuple[Array, Sums]]:
        return list(zip(points, table.sweep_each(highest.objective.formula(), points), strict=True))

    def evaluate(states: list[Any]) -> list[TableSnapshot]:
        found = swept(np.array([state.trial for state in states]))
        return [state.oracle.snapshot_from(*own) for state, own in zip(states, found, strict=True)]

    def init(problem: Problem[RiskObjective], starts: list[tuple[Array, Sums]]) -> driver.State:
        problem = replace(problem)
        points = (Point.at(problem.snapshot_from(*start), problem.penalty) for start in starts)
        best = min(points, key=lambda point: point.objective)
        planner = HessianPlanner(problem, method, sample=sample)
        log = Log(min(max_iter, _MAX_EPOCHS))
        return driver.init(problem, best, planner, tol=tol, log=log, polish=False)

    # 1. Start from the lower minimum, or on a long path from points between it and the highest.
    starts = [(low.x, low.snapshot.sums)]
    sample = _hessian_rows(highest, highest.snapshot_from(*starts[0]), method.sample_size)
    if init(highest, starts).plan.optimality > _NEAR:
        high = fit_risk(highest, None, tol, Log(max_iter))
        sample = _hessian_rows(highest, high.snapshot, method.sample_size)
        starts += swept(low.x + np.linspace(0, 1, _BLENDS + 2)[1:, None] * (high.x - low.x))

    # 2. Step all the aversions together.
    states = table.threads.map(lambda problem: init(problem, starts), problems)
    driver.run(states, evaluate, table.threads.map)

    # 3. Where a minimum may be only local, try another start in the same way.
    rivals = {}
    for k, found in enumerate(map(_solution, states)):
        may_be_local = found.result.converged and not found.snapshot.outer.convex
        if may_be_local and highest.objective.is_regression:
            for start in alternative_starts(found, tol):
                rivals[k] = init(problems[k], swept(start[None]))
    driver.run(list(rivals.values()), evaluate, table.threads.map)
    for k, rival in rivals.items():
        states[k] = min(states[k], rival, key=lambda state: state.point.objective)
    return [_finished(_solution(state), tol, max_iter) for state in states]


def _hessian_rows(problem: Problem, snapshot: TableSnapshot, size: int) -> Batch:
    """Return a copy of the rows that matter most to the Hessians near a snapshot."""
    (batch,) = curvature_sampler(problem.table, snapshot, False).draw(size, 1, snapshot.scores)
    return batch.copied()


def _solution(state: Any) -> Solution:
    """Return a run's outcome, which is unfinished if a second sweep would save lost digits."""
    problem = state.oracle
    snapshot = state.point.snapshot
    solution = Solution(problem, state.result(), snapshot, state.log)
    if problem.objective.refine(snapshot.formula, snapshot.sums.moments, problem.table, ()):
        return solution.with_result(status=Status.STALLED)
    return solution


def _finished(solution: Solution, tol: float, max_iter: int) -> Solution:
    if solution.result.converged:
        return certify(solution)
    solution.log.max_epochs = max_iter
    return deepen(descend(solution.problem, solution.x, tol, solution.log), tol)
