"""Runs the engine for an objective on a table, and maps its unknowns to coefficients."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from sklearn_compose._costs import SMALL_ENTRIES, hessian_sample_size
from sklearn_compose._typing import Array, Mask, Matrix
from sklearn_compose.data.centres import column_centres, target_centre
from sklearn_compose.data.chunks import in_chunks
from sklearn_compose.data.remote_table import make_table
from sklearn_compose.data.sampled_table import Rows
from sklearn_compose.data.threads import Threads, borrow_blas_threads
from sklearn_compose.engine import driver
from sklearn_compose.engine.lagrangian import AugmentedLagrangian, solve_constrained
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planners.from_hessian import HessianPlanner
from sklearn_compose.engine.preconditioners.norms import DenseMetric
from sklearn_compose.engine.proximal.step import nearest_feasible, proximal_step
from sklearn_compose.engine.result import Log, Result
from sklearn_compose.objectives.base import Objective
from sklearn_compose.objectives.constraints import ConstrainedMoments
from sklearn_compose.objectives.losses import squared_error
from sklearn_compose.objectives.problems.linear import LinearProblem, Snapshot
from sklearn_compose.objectives.problems.multinomial import linear_problem
from sklearn_compose.objectives.risk_objective import RiskObjective

_ROUGH = 1e-6  # a solve to a looser tolerance is not worth polishing
#: OpenBLAS uses one thread for a matrix product of up to so many multiplications, and for a dot
#: product of up to so many terms. Changing its limits would be a tenth of such a fit's time.
_SERIAL_WORK, _SERIAL_ROWS = 2**18, 10_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Checked rows, with the shape of the model that is to be fitted to them."""

    matrix: Matrix
    targets: Any
    weights: Any
    intercept: bool
    cells: np.ndarray | None = None
    n_cells: int = 1
    n_scores: int = 1
    #: The rows of the matrix that the vectors are for, if not all.
    rows: Mask | None = None
    #: Whether the loss is of a residual, so that the targets may be centred.
    residual: bool = False

    def without_weightless_rows(self) -> "Sample":
        """Leave out the rows of zero weight, so that nothing in them can reach a fit."""
        if all(in_chunks(self.weights).map(np.all)):
            return self
        weights = in_chunks(self.weights).collect()
        kept = weights > 0
        rows = np.ones(len(kept), bool) if self.rows is None else self.rows.copy()
        rows[rows.copy()] = kept
        targets = in_chunks(self.targets).take(kept)
        cells = None if self.cells is None else self.cells[kept]
        return replace(self, targets=targets, weights=weights[kept], cells=cells, rows=rows)


class Solution(NamedTuple):
    """The engine's result, and the snapshot at it."""

    result: Result
    snapshot: Snapshot
    #: Whether it is proven to be the global minimum.
    certified: bool = False

    @property
    def x(self) -> Array:
        return self.result.x


@dataclass(frozen=True)
class Solver:
    """Minimises one objective after another, on the same rows with the same penalty."""

    rows: Rows
    penalty: Penalty
    method: str
    #: What has been taken from every target.
    offset: float = 0.0

    def solve(
        self, objective: Objective, start: Array, tol: float, log: Log, rough: bool = False
    ) -> Solution:
        """Minimise. A ``rough`` solve is on the way to another: not confirmed, nor polished."""
        problem = linear_problem(self.rows, objective)
        planner = HessianPlanner(problem, self.method, objective.is_heuristic, not rough)
        polish = tol <= _ROUGH and not rough
        state = driver.solve(problem, self.penalty, start, planner, tol=tol, log=log, polish=polish)
        return Solution(state.result(), cast(Snapshot, state.point.snapshot))

    def snapshot(self, objective: Objective, x: Array) -> Snapshot:
        return LinearProblem(self.rows, objective).snapshot(x)

    def approach(
        self, objective: Objective, start: Array, tol: float = 1e-3, max_epochs: int = 100
    ) -> Solution:
        """Solve roughly and off the record, for a starting point."""
        return self.solve(objective, start, tol, Log(max_epochs), rough=True)

    def solve_constrained(
        self,
        objective: ConstrainedMoments,
        lagrangian: AugmentedLagrangian,
        start: Array,
        tol: float,
        feasibility: float,
        log: Log,
        rough: bool = False,
    ) -> Solution:
        """Minimise subject to the objective's constraints, by the augmented Lagrangian method."""
        augmented = replace(objective, augmentation=lagrangian)
        snapshots: list[Snapshot] = []

        def subproblem(x: Array, tol: float) -> tuple[Result, Array]:
            result, snapshot, _ = self.solve(augmented, x, tol, log, rough)
            snapshots[:] = [snapshot]
            return result, objective.constraints(snapshot.sums.moments)

        result = solve_constrained(
            subproblem, lagrangian, start, tol=tol, feasibility=feasibility, log=log
        )
        return Solution(result, snapshots[0])

    def least_squares_start(self, objective: RiskObjective) -> Array:
        """Return one epoch's progress on the mean squared error plus the penalty, from zero.

        With an exact Hessian that epoch is a proximal Newton step to the minimum. It needs only
        ``design.T @ W @ design`` and ``design.T @ W @ targets``, and no line search.
        """
        rows, squares = self.rows, replace(objective.plain, loss=squared_error)
        table, zero = rows.table, np.zeros(rows.n_unknowns)
        sampled = math.isfinite(LinearProblem(rows, squares).sampling_cost)
        if sampled or rows.is_structured or not table.has_gram:
            return self.approach(squares, zero, max_epochs=1).x
        metric = DenseMetric(table.gram(table.vector(lambda b: b.weights))[0], self.penalty.l2)
        products = table.total(lambda b: b.for_products().transposed_dot(b.weights * b.targets))
        x = proximal_step(metric, self.penalty, zero, -products, 1.0, zero)
        return x if np.isfinite(x).all() else zero

    def pilot_start(self, objective: Objective) -> Array:
        """Return a rough fit on a sample of a large table, and zero for a small one."""
        pilot, zero = self.rows.pilot, np.zeros(self.rows.n_unknowns)
        if pilot is self.rows:
            return zero
        return replace(self, rows=pilot).approach(objective, zero, tol=1e-2, max_epochs=4).x

    def worth_resuming(
        self, objective: Objective, warm: Array | None, trivial: Array | None = None
    ) -> Array | None:
        """Return an earlier fit's point if it is better than a trivial one, by default zero.

        One from other data may be so far off that its curvature says nothing of the optimum's.
        """
        if warm is None:
            return None
        points = [
            nearest_feasible(self.penalty, warm),
            np.zeros_like(warm) if trivial is None else trivial,
        ]
        old, new = (
            objective.value(self.rows.table, self.rows.unflatten(x)) + self.penalty.value(x)
            for x in points
        )
        return points[0] if old <= new else None

    def scores(self, solution: Solution) -> Array:
        """Return every row's score at a solution."""
        return self.rows.table.collect(solution.snapshot.scores)

    def coefficients(self, x: Array) -> tuple[Array, float]:
        """Return the coefficients and the intercept for the uncentred table."""
        table = self.rows.table
        coef = x[: len(table.centre)].copy()
        return coef, float(x[-1] - table.centre @ coef + self.offset) if table.intercept else 0.0

    def point(self, coef: Array, intercept: float) -> Array:
        """Invert `coefficients`."""
        table = self.rows.table
        return np.append(coef, intercept - self.offset + table.centre @ coef)[: table.width]

    def score_size(self, x: Array) -> float:
        """Return the size of the terms of a score on the uncentred table."""
        centre = self.rows.table.centre
        return float(self.rows.score_size(x) + np.abs(centre) @ np.abs(x[: len(centre)]))


def _threads_for(sample: Sample) -> AbstractContextManager[Threads]:
    """Borrow BLAS's threads, unless the table is too small for BLAS or for us to use them."""
    n_rows, n_columns = sample.matrix.shape
    unknowns = sample.n_scores * (n_columns + sample.intercept)
    serial = max(n_rows, unknowns) * unknowns**2 <= _SERIAL_WORK and n_rows <= _SERIAL_ROWS
    return nullcontext(Threads()) if serial else borrow_blas_threads()


@contextmanager
def open_solver(
    sample: Sample, penalty: Penalty, method: str, rng: np.random.Generator
) -> Iterator[Solver]:
    """Yield a solver for a sample. Its first pass raises FloatingPointError for any NaN in X."""
    sample = sample.without_weightless_rows()
    X, vectors = sample.matrix, (sample.targets, sample.weights, sample.cells, sample.n_cells)
    if sparse.issparse(X) and X.shape[0] * X.shape[1] <= SMALL_ENTRIES:
        X = X.toarray()
    with _threads_for(sample) as threads, np.errstate(all="ignore"):
        table = make_table(
            X, *vectors, rows=sample.rows, intercept=sample.intercept, threads=threads
        )
        table = table.centred(column_centres(table)) if sample.intercept else table
        offset = target_centre(table) if sample.intercept and sample.residual else 0.0
        size = hessian_sample_size(table.n_rows, sample.n_scores * table.width)
        yield Solver(
            Rows(table.shifted(offset), rng, size, sample.n_scores), penalty, method, offset
        )
