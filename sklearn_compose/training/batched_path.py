"""Many aversions to the variance at once, with each pass over the rows shared among them.

Matrix products sweep twenty points in the time of five. So the points take their epochs
together, each one proximal step on exact sums, in a sampled metric that its own secants
correct. A point that meets trouble is left to the driver.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.sweep import Sums
from sklearn_compose.data.table import Table
from sklearn_compose.engine.planner import gap_estimate
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import DenseMetric
from sklearn_compose.engine.result import Log, Result, Status
from sklearn_compose.engine.schedule import nesterov_schedule
from sklearn_compose.objectives.problems.linear import LinearProblem, Snapshot
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.training.multi_start import alternative_starts
from sklearn_compose.training.table_solver import Solution, Solver

_NEAR = 0.03  # if the highest aversion's gap is below this, all start where the lowest ended
_BLENDS = 4  # points between the two ends, among which each aversion picks its start
_CONVEXITY = 1 / 3  # the least curvature assumed in a sampled metric, which gives 0.5 to 0.8
_MAX_FALL = 3e-3  # of the objective, before a metric is rebuilt
_MAX_EPOCHS = 25  # a point that needs more is better off with the driver's safeguards
_SHORTEST = 0.05  # and so is one whose steps fail at this length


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

    def walker(problem: LinearProblem, sample: Table, starts: list[tuple[Array, Sums]]) -> _Walker:
        points = (Point.at(problem.snapshot_from(*start), solver.penalty) for start in starts)
        best = min(points, key=lambda point: point.objective)
        return _Walker(problem, sample, best, tol, Log(min(max_iter, _MAX_EPOCHS)))

    def swept(points: Array) -> list[tuple[Array, Sums]]:
        return list(zip(points, table.sweep_each(formula, points), strict=True))

    size = solver.rows.pilot_size
    starts = [(low.x, low.snapshot.sums)]
    sample = problems[-1].hessian_sample(problems[-1].snapshot_from(*starts[0]), size)
    if (scout := walker(problems[-1], sample, starts)).plan() and scout.optimality > _NEAR:
        high = alone(objectives[-1])
        sample = problems[-1].hessian_sample(high.snapshot, size)
        starts += swept(low.x + np.linspace(0, 1, _BLENDS + 2)[1:, None] * (high.x - low.x))
    walkers = [walker(problem, sample, starts) for problem in problems]
    _walk(walkers, table, formula)

    rivals = {}
    for k, (objective, found) in enumerate(zip(objectives, walkers, strict=True)):
        if found.converged and not found.snapshot.outer.convex and objective.is_regression:
            for start in alternative_starts(solver, objective, found.snapshot, tol):
                rivals[k] = walker(problems[k], sample, swept(start[None]))
    _walk(list(rivals.values()), table, formula)
    for k, rival in rivals.items():
        walkers[k] = min(walkers[k], rival, key=lambda walker: walker.point.objective)
    return [(walker.solution(), walker.log) for walker in walkers]


def _walk(walkers: list["_Walker"], table: Table, formula: Formula) -> None:
    while walkers := list(compress(walkers, table.threads.map(_Walker.plan, walkers))):
        targets = np.array([walker.target for walker in walkers])
        for walker, sums in zip(walkers, table.sweep_each(formula, targets), strict=True):
            walker.observe(sums)


@dataclass
class _Walker:
    """One aversion's way down."""

    problem: LinearProblem
    sample: Table
    point: Point
    tol: float
    log: Log
    target: Array = field(init=False)
    _metric: DenseMetric | None = None
    _built_at: Point = field(init=False)
    _convexity: float = _CONVEXITY
    _length: float = 1.0
    optimality: float = np.inf
    converged: bool = False

    def plan(self) -> bool:
        """Set the next target, or return False if this point's part is over."""
        point, tol = self.point, self.tol
        if not self._metric or self._built_at.objective - point.objective > _MAX_FALL * point.scale:
            self._build_metric()
        self._aim()
        if self.optimality <= tol and not (self.snapshot.outer.convex or self._built_at is point):
            self._build_metric()  # the curvature may have vanished on the way, at a saddle
            self._aim()
        self.log.oracle_calls = self.problem.oracle_calls
        self.log.record(point.objective, self.optimality, point.x)
        if self.optimality <= tol:
            exact = not self.problem.needs_refining(self.snapshot)
            self.converged = exact and bool(self._metric and self._metric.faithful)
            return False
        able = self._length > _SHORTEST and bool(np.isfinite(self.target).all())
        return able and not self.log.exhausted

    def observe(self, sums: Sums) -> None:
        assert self._metric
        trial = Point.at(self.problem.snapshot_from(self.target, sums), self.point.penalty)
        move, change = trial.x - self.point.x, trial.gradient - self.point.gradient
        if np.isfinite(trial.objective):
            ratio = move @ change / self._metric.squared_norm(move)
            self._convexity = min(_CONVEXITY, max(ratio / 2, 0.01))
            self._metric = self._metric.corrected(move, change)
        better = trial.objective <= self.point.objective + self.point.rounding
        self.point, self._length = (trial, 1.0) if better else (self.point, self._length / 2)

    def solution(self) -> Solution:
        point, status = self.point, Status.CONVERGED if self.converged else Status.STALLED
        schedule = nesterov_schedule(1.0, 1.0, 1, [self.problem.n_terms], 0.0, 1.0)
        run = "sock", 1.0, self._convexity, schedule, self.log.history()
        result = Result(point.x, point.objective, self.optimality, status, *run)
        return Solution(result, self.snapshot)

    @property
    def snapshot(self) -> Snapshot:
        assert isinstance(self.point.snapshot, Snapshot)
        return self.point.snapshot

    def _build_metric(self) -> None:
        hessian = self.problem.hessian_on(self.sample, self.snapshot)
        self._metric, self._built_at = DenseMetric(hessian, self.point.penalty.l2), self.point

    def _aim(self) -> None:
        assert self._metric
        step, _, self.optimality = gap_estimate(self.point, self._metric, 1.0, self._convexity)
        x = self.point.x
        self.target = step if self._length == 1 else x + self._length * (step - x)
