"""Epoch after epoch, until the optimality measure is small."""

import math

from sklearn_compose._typing import Array
from sklearn_compose.engine import line_search as safeguard
from sklearn_compose.engine.epoch import Iterates, run_epoch
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Plan, Planner
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.problem import Problem
from sklearn_compose.engine.proximal.step import nearest_feasible
from sklearn_compose.engine.result import Log, Result, Status

_MAX_IDLE_EPOCHS = 12  # enough for the damping to go through its whole range


def solve(
    problem: Problem,
    penalty: Penalty,
    start: Array,
    planner: Planner,
    *,
    tol: float,
    log: Log,
    polish: bool = True,
) -> tuple[Result, Point]:
    """Minimise ``problem + penalty``, and return the result with its last snapshot.

    This is the outer loop of the paper's Algorithm 1. With ``polish``, one more epoch follows
    convergence where the planner finds it cheap. Call it with NumPy's warnings off: a trial
    point may overflow, which the safeguard sees in its objective.
    """
    calls_before = log.oracle_calls - problem.oracle_calls
    point = Point.evaluate(problem, penalty, nearest_feasible(penalty, start))
    if math.isinf(point.objective):
        raise FloatingPointError("The objective is not finite at the starting point.")
    plan = ran = planner.plan(point, tol)
    advance = _safeguarded_epoch if plan.safeguarded else _LiteralEpochs(point).advance
    converged, idle = False, 0

    while not (converged or log.exhausted or idle >= _MAX_IDLE_EPOCHS):
        ran, previous = plan, point
        point, share = advance(problem, point, plan)
        if math.isinf(point.objective):  # only the literal method accepts such a point
            return _result(previous, plan, ran, Status.DIVERGED, log), previous
        planner.observe(share)
        point, plan = _plan_past_saddles(problem, planner, point, tol)

        polished = ran.optimality <= tol or not (polish and plan.polish)
        converged = plan.optimality <= tol and polished
        change = abs(point.objective - previous.objective)
        idle = idle + 1 if change <= point.rounding + ran.noise else 0
        log.oracle_calls = calls_before + problem.oracle_calls
        log.record(point.objective, plan.optimality, point.x)

    short = log.status if log.exhausted else Status.STALLED
    status = Status.CONVERGED if plan.optimality <= tol else short
    return _result(point, plan, ran, status, log), point


def _safeguarded_epoch(problem: Problem, point: Point, plan: Plan) -> tuple[Point, float]:
    """Restart at the snapshot, and go as much of the way as lowers the objective."""
    target, _ = run_epoch(problem, point.penalty, point.snapshot, plan)
    if plan.noise:  # the gradients can still see what the values cannot
        candidate = Point.evaluate(problem, point.penalty, target)
        if candidate.objective <= point.objective + plan.noise:
            return candidate, 1.0
    return safeguard.advance(problem, point, target)


class _LiteralEpochs:
    """The paper's method: the iterates go on from epoch to epoch, and any snapshot is taken."""

    def __init__(self, start: Point) -> None:
        self._iterates = Iterates(start.x, start.x)

    def advance(self, problem: Problem, point: Point, plan: Plan) -> tuple[Point, float]:
        iterates = self._iterates if plan.continues else Iterates(point.x, point.x)
        target, self._iterates = run_epoch(problem, point.penalty, point.snapshot, plan, iterates)
        return Point.evaluate(problem, point.penalty, target), 1.0


def _plan_past_saddles(
    problem: Problem, planner: Planner, point: Point, tol: float
) -> tuple[Point, Plan]:
    """Plan the next epoch, from further down if the point looks optimal but is a saddle."""
    plan = planner.plan(point, tol)
    if plan.optimality <= tol and plan.downhill is not None:
        point = safeguard.leave_saddle(problem, point, plan.downhill, tol) or point
        plan = planner.plan(point, tol)
    return point, plan


def _result(point: Point, plan: Plan, ran: Plan, status: Status, log: Log) -> Result:
    method = "sock" if ran.proximal_term is None else "nock"
    constants = ran.lipschitz, ran.strong_convexity, ran.schedule
    return Result(
        point.x, point.objective, plan.optimality, status, method, *constants, log.history()
    )
