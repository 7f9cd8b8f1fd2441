"""The one loop: an epoch, a line search and a new plan, until the stopping rule ends it.

This is the outer loop of the paper's Algorithm 1. `init` makes a `State`, `step` advances it by
one evaluation of the objective, and `terminate` is the stopping rule. `solve` runs them for one
problem, and `run` for several whose evaluations are shared.

Call them with NumPy's warnings off: a trial point may overflow, which the line search sees in
its objective.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.epoch import run_epoch
from sklearn_compose.engine.line_search import LineSearch, leave_saddle
from sklearn_compose.engine.oracle import Oracle, Point, Snapshot
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Iterates, Plan, Planner
from sklearn_compose.engine.proximal.step import nearest_feasible
from sklearn_compose.engine.result import Log, Result, Status

_MAX_IDLE_EPOCHS = 12  # enough for the damping to go through its whole range


@dataclass
class State:
    """A run of the loop, between two evaluations of the objective."""

    oracle: Oracle
    planner: Planner
    tol: float
    log: Log
    #: Whether one more epoch follows convergence, where the planner finds it cheap.
    polish: bool
    #: The oracle calls of the earlier problems in the log.
    earlier_calls: int

    #: The last accepted snapshot, and the plan of the epoch that starts there.
    point: Point
    plan: Plan
    #: The lowest objective that was seen, and where. It need not be the last: the paper's schedules
    #: accept any snapshot, and a line search refuses one that gains too little.
    lowest: tuple[float, Array]
    #: The plan of the last epoch that has ended.
    last_plan: Plan | None = None
    #: The epochs in a row that have changed the objective by no more than its rounding error.
    idle_epochs: int = 0
    diverged: bool = False

    #: The last epoch's iterates, if its whole move was accepted.
    iterates: Iterates | None = None
    #: The search towards the running epoch's end, and the objective there once it is known.
    search: LineSearch | None = None
    epoch_end: Point | None = None

    @property
    def trial(self) -> Array:
        """The point whose snapshot the next `step` needs."""
        assert self.search is not None
        return self.search.trial

    def result(self) -> Result:
        """Return the outcome of a run that has ended."""
        status = terminate(self)
        assert status is not None
        last = self.last_plan or self.plan
        return Result(
            x=self.point.x,
            objective=self.point.objective,
            optimality=self.plan.optimality,
            status=status,
            method="sock" if last.proximal_term is None else "nock",
            lipschitz=last.lipschitz,
            strong_convexity=last.strong_convexity,
            schedule=last.schedule,
            history=self.log.history(),
        )


def solve(
    oracle: Oracle,
    penalty: Penalty,
    start: Array,
    planner: Planner,
    *,
    tol: float,
    log: Log,
    polish: bool = True,
) -> State:
    """Minimise the oracle's function plus a penalty from a start, and return the last state."""
    point = Point.at(oracle.snapshot(nearest_feasible(penalty, start)), penalty)
    state = init(oracle, point, planner, tol=tol, log=log, polish=polish)
    del point  # its snapshot is freed once the run has moved on
    run([state], lambda _: [oracle.snapshot(state.trial)])
    return state


def run(
    states: Sequence[State],
    evaluate: Callable[[list[State]], Sequence[Snapshot]],
    apply: Callable[..., Iterable[Any]] = map,
) -> None:
    """Step some states until all have ended.

    ``evaluate`` returns the snapshot at the `State.trial` of each state that it is given.
    ``apply`` is ``map``, or a version of it that uses threads.
    """
    while states := [state for state in states if terminate(state) is None]:
        list(apply(step, states, evaluate(states)))


def init(
    oracle: Oracle, start: Point, planner: Planner, *, tol: float, log: Log, polish: bool = True
) -> State:
    """Plan and run the first epoch from a feasible point."""
    if math.isinf(start.objective):
        raise FloatingPointError("The objective is not finite at the starting point.")
    plan = planner.plan(start, tol)
    lowest = start.objective, start.x
    state = State(oracle, planner, tol, log, polish, log.oracle_calls, start, plan, lowest)
    _begin_epoch(state)
    return state


def step(state: State, snapshot: Snapshot) -> None:
    """Judge the snapshot at `State.trial`: cut the move, or end the epoch and run the next."""
    search = state.search
    candidate = Point.at(snapshot, state.point.penalty)
    assert search is not None
    state.epoch_end = state.epoch_end or candidate
    if candidate.objective <= state.lowest[0]:
        state.lowest = candidate.objective, candidate.x
    if search.accepts(candidate):
        _end_epoch(state, candidate, search.share)
    elif shorter := search.shortened(candidate):
        state.search = shorter
        return
    else:
        _end_epoch(state, state.point, 0.0)
    _begin_epoch(state)


def terminate(state: State) -> Status | None:
    """The stopping rule. Return why the run has ended, or None if it goes on.

    A run has converged when the estimate of its relative gap is within ``tol``. It takes at
    least one epoch, unless the log has no room for it.
    """
    plan = state.plan
    last = state.last_plan
    log = state.log
    if state.diverged:
        return Status.DIVERGED
    stalled = plan.gives_up or state.idle_epochs >= _MAX_IDLE_EPOCHS
    if plan.optimality <= state.tol:
        polishing = state.polish and plan.polish
        finished = last is not None and (last.optimality <= state.tol or not polishing)
        return Status.CONVERGED if finished or stalled or log.exhausted else None
    if log.exhausted:
        return log.status
    return Status.STALLED if stalled else None


def _begin_epoch(state: State) -> None:
    """Run an epoch and start the search towards its end. One that overflows counts as refused."""
    while terminate(state) is None:
        point = state.point
        plan = state.plan
        carried = state.iterates if plan.continues else None
        target, state.iterates = run_epoch(state.oracle, point, plan, carried)
        if np.isfinite(target).all() or not plan.safeguarded:
            slope = point.slope_towards(target) if plan.slope is None else plan.slope
            allowed_rise = plan.noise if plan.safeguarded else math.inf
            state.search = LineSearch(point, target, slope, allowed_rise, plan.max_cuts)
            return
        _end_epoch(state, point, 0.0)


def _end_epoch(state: State, point: Point, share: float) -> None:
    """Move to the point that the line search chose, plan from there, and record the epoch."""
    previous = state.point.objective
    state.last_plan = replace(state.plan, compiled_epoch=None)  # which would keep its snapshot
    if math.isinf(point.objective):  # only a plan that is not safeguarded accepts such a point
        state.diverged = True
        return
    state.iterates = state.iterates if share == 1 else None
    state.planner.observe(share, state.epoch_end)
    state.search = state.epoch_end = None  # frees their snapshots
    state.point, state.plan = _plan_past_saddles(state, point)

    change = abs(state.point.objective - previous)
    idle = change <= state.point.rounding + state.last_plan.noise
    if not state.last_plan.saturates:
        state.idle_epochs = state.idle_epochs + 1 if idle else 0
    state.log.oracle_calls = state.earlier_calls + state.oracle.oracle_calls
    state.log.record(
        state.point.objective, state.plan.optimality, state.point.x, state.last_plan.label
    )


def _plan_past_saddles(state: State, point: Point) -> tuple[Point, Plan]:
    """Plan the next epoch, from further down if the point looks optimal but is a saddle."""
    plan = state.planner.plan(point, state.tol)
    # A planner that doubts an optimality within tol reports the next number above it.
    if plan.optimality <= math.nextafter(state.tol, math.inf) and plan.downhill is not None:
        point = leave_saddle(state.oracle, point, plan.downhill, state.tol) or point
        plan = state.planner.plan(point, state.tol)
    return point, plan
