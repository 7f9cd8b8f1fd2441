"""Epoch after epoch, until the optimality measure is small."""

import math

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine import safeguard
from sklearn_compose.engine.katyusha import Iterates, run_epoch
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Planner
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.problem import Problem
from sklearn_compose.engine.result import Log, Result, Status

_MAX_IDLE_EPOCHS = 12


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

    With ``polish``, one more epoch follows convergence where the planner finds it cheap.
    """
    # A trial point may overflow. The safeguard sees that in its objective and retreats.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        calls_before = log.oracle_calls - problem.oracle_calls
        start = penalty.project(start)
        point = Point.evaluate(problem, penalty, start)
        if math.isinf(point.objective):
            raise FloatingPointError("The objective is not finite at the starting point.")
        plan = ran = planner.plan(point, tol)
        first_objective, iterates = point.objective, Iterates(point.x, point.x)
        converged, diverged, idle = False, False, 0

        while not (converged or log.exhausted or idle >= _MAX_IDLE_EPOCHS):
            ran, previous = plan, point
            if plan.safeguarded:
                target, _ = run_epoch(problem, penalty, point.snapshot, plan)
                point, share = safeguard.advance(problem, point, target)
            else:
                iterates = iterates if plan.continues else Iterates(point.x, point.x)
                target, iterates = run_epoch(problem, penalty, point.snapshot, plan, iterates)
                point, share = Point.evaluate(problem, penalty, target), 1.0
                if diverged := math.isinf(point.objective):
                    better = previous.objective < first_objective
                    point = previous if better else Point.evaluate(problem, penalty, start)
                    break
            planner.observe(share)
            plan = planner.plan(point, tol)
            if plan.optimality <= tol and plan.downhill is not None:
                point = safeguard.leave_saddle(problem, point, plan.downhill, tol) or point
                plan = planner.plan(point, tol)

            converged = plan.optimality <= tol and (
                ran.optimality <= tol or not (polish and plan.polish)
            )
            idle = idle + 1 if abs(point.objective - previous.objective) <= point.rounding else 0
            log.oracle_calls = calls_before + problem.oracle_calls
            log.record(point.objective, plan.optimality, point.x)

    if diverged:
        status = Status.DIVERGED
    elif plan.optimality <= tol:
        status = Status.CONVERGED
    elif log.exhausted:
        status = log.status
    else:
        status = Status.STALLED
    result = Result(
        x=point.x,
        objective=point.objective,
        optimality=plan.optimality,
        status=status,
        method="sock" if ran.pull is None else "nock",
        lipschitz=ran.lipschitz,
        strong_convexity=ran.strong_convexity,
        schedule=ran.schedule,
        history=log.history(),
    )
    return result, point
