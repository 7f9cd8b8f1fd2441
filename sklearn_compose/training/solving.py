"""Runs the engine's loop on a smooth problem: to the optimum, roughly, or under constraints."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

from sklearn_compose._typing import Array
from sklearn_compose.data.sampling import pilot_sample
from sklearn_compose.engine import driver
from sklearn_compose.engine.lagrangian import AugmentedLagrangian, augmented_lagrangian_method
from sklearn_compose.engine.proximal.step import nearest_feasible
from sklearn_compose.engine.result import Log, Result
from sklearn_compose.objectives.constraints import ConstrainedMoments
from sklearn_compose.objectives.snapshot import TableSnapshot
from sklearn_compose.training.method import Method, choose_method, has_pilot
from sklearn_compose.training.planner import HessianPlanner
from sklearn_compose.training.problem import Problem

_POLISHED_TOL = 1e-6  # a solve to a looser tolerance is not worth polishing
#: A fit to a pilot sample is this far from the table's optimum anyway, which a few epochs reach.
PILOT_TOL = 1e-2
PILOT_EPOCHS = 4


class Solution(NamedTuple):
    """The engine's result for a problem, the snapshot at it, and the epochs that led there."""

    problem: Problem
    result: Result
    snapshot: TableSnapshot
    log: Log
    #: Whether it is proven to be the global minimum.
    certified: bool = False

    @property
    def x(self) -> Array:
        return self.result.x

    @property
    def mean_loss(self) -> float:
        return self.problem.objective.mean_loss(self.snapshot.sums.moments)

    def mean_and_spread(self) -> tuple[float, float]:
        """Return the mean of the training losses, and the spread that the aversion weighs."""
        return self.problem.objective.mean_and_spread(self.problem.table, self.snapshot)

    def scores(self) -> Array:
        """Return every row's score."""
        return self.problem.table.collect(self.snapshot.scores)

    def with_result(self, **fields: Any) -> Self:
        return self._replace(result=replace(self.result, **fields))

    def cut_short(self, residual: float) -> Self:
        """Return this stage's solution as that of a longer fit that could not be finished."""
        return self._replace(result=self.result.cut_short(self.log.status, residual))


def solve(
    problem: Problem,
    start: Array,
    tol: float,
    log: Log,
    method: Method | None = None,
    intermediate: bool = False,
) -> Solution:
    """Minimise. An ``intermediate`` solve leads to another: not confirmed, nor polished."""
    problem = replace(problem)  # which has its own count of oracle calls
    planner = HessianPlanner(problem, method or choose_method(problem), not intermediate)
    polish = tol <= _POLISHED_TOL and not intermediate
    state = driver.solve(problem, problem.penalty, start, planner, tol=tol, log=log, polish=polish)
    return Solution(problem, state.result(), state.point.snapshot, log)


def approach(problem: Problem, start: Array, tol: float = 1e-3, max_epochs: int = 100) -> Solution:
    """Solve roughly and off the record, by the fastest method, for a starting point."""
    return solve(replace(problem, solver="auto"), start, tol, Log(max_epochs), intermediate=True)


def solve_constrained(
    problem: Problem[ConstrainedMoments],
    lagrangian: AugmentedLagrangian,
    start: Array,
    tol: float,
    feasibility: float,
    log: Log,
    intermediate: bool = False,
) -> Solution:
    """Minimise subject to the objective's constraints, by the augmented Lagrangian method."""
    augmented = problem.with_objective(replace(problem.objective, augmentation=lagrangian))
    last: list[Solution] = []

    def subproblem(x: Array) -> tuple[Result, Array]:
        last[:] = [solve(augmented, x, tol, log, intermediate=intermediate)]
        return last[0].result, problem.objective.constraints(last[0].snapshot.sums.moments)

    result = augmented_lagrangian_method(subproblem, lagrangian, start, feasibility, log)
    return last[0]._replace(result=result)


def on_pilot(problem: Problem) -> Problem:
    """Return the problem on a sample of a large table, on which a fit is a cheap start."""
    table = problem.table
    if has_pilot(table):
        return problem.on(table.statistic(pilot_sample))
    return problem


def first_point(problem: Problem, warm: Array | None = None) -> Array:
    """Return a start for a log loss: a ``warm`` point of use, a rough fit on a pilot, or zero."""
    start = worth_resuming(problem, warm, problem.zero())
    if start is not None:
        return start
    if has_pilot(problem.table):
        return approach(on_pilot(problem), problem.zero(), PILOT_TOL, PILOT_EPOCHS).x
    return problem.zero()


def worth_resuming(problem: Problem, warm: Array | None, trivial: Array) -> Array | None:
    """Return an earlier fit's point if it is better than a trivial one.

    One from other data may be so far off that its curvature says nothing of the optimum's.
    """
    if warm is None:
        return None
    start = nearest_feasible(problem.penalty, warm)
    return start if problem.value(start) <= problem.value(trivial) else None
