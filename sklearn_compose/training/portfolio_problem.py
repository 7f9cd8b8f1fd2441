"""A portfolio's problem: ``minimise risk(-returns @ weights) + penalty`` within the limits."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from sklearn_compose._typing import Array, Mask
from sklearn_compose.data.chunks import in_chunks
from sklearn_compose.engine.limits import TOLERABLE
from sklearn_compose.engine.result import Epoch, Log
from sklearn_compose.objectives.losses import negative_return
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk, Variance
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.best_ratio import maximise_ratio
from sklearn_compose.training.continuation import minimise_risk
from sklearn_compose.training.portfolio_weights import (
    exactly_feasible,
    first_weights,
    recession_direction,
)
from sklearn_compose.training.risk_problem import (
    WIDE_POINTS,
    Aversion,
    Callback,
    Optimum,
    RiskProblem,
)
from sklearn_compose.training.table_solver import Solution, Solver, open_solver

_FLAT = 1e-9  # a slope below this share of a typical return may be a rounding error
_EXACT = 1e-13  # a relative gap that is all rounding error


class UnboundedError(ValueError):
    """The limits let the objective fall without end."""


def portfolio_objective(solver: Solver, risk: Risk) -> RiskObjective:
    """Return the risk of minus the return. Its unit is the size of an evenly spread portfolio's."""
    penalty, size = solver.penalty, solver.rows.n_unknowns
    typical = np.minimum(np.maximum(-penalty.lower, penalty.upper), abs(penalty.budget or 1) / size)
    return RiskObjective(risk, negative_return, unit=solver.rows.score_size(typical))


class PortfolioProblem(RiskProblem):
    """A risk of a linear loss. It is convex, and every point of a solve is feasible.

    A solve raises `UnboundedError` if there is no minimum, and ``ValueError`` if limits conflict.
    """

    @cached_property
    def _trivial_point(self) -> Array:
        """The feasible weights that a solve starts from if it is given no others."""
        return first_weights(self.solver.penalty, self.solver.rows.n_unknowns)

    def useful_start(self, aversion: Aversion, earlier: Array | None) -> Array | None:
        """Keep bounded weights that meet the limits: finding others costs as much as a solve."""
        penalty = self.solver.penalty
        if (
            earlier is not None
            and penalty.limits
            and np.isfinite(penalty.upper - penalty.lower).all()
        ):
            weights = penalty.project(earlier)
            if penalty.limits.violation(weights) <= TOLERABLE:
                return weights
        return super().useful_start(aversion, earlier)

    def best_ratio(self, rate: float, start: Array | None, callback: Callback | None) -> Optimum:
        """Return the greatest ``(mean return - rate - costs - penalty) / risk``."""
        starts = [self._trivial_point] + ([] if start is None else [start])
        log = Log(self.max_iter, callback)
        return maximise_ratio(self.solver, self.objective, rate, starts, self.tol, log)

    def _solve(
        self, objective: RiskObjective, start: Array | None, callback: Callback | None
    ) -> Optimum:
        if objective.risk.is_worst_case:
            weights = in_chunks(self.sample.weights).collect()
            if np.ptp(weights[weights > 0]) > 0:
                return self._solve_unweighted(weights > 0, objective, start, callback)
        first = exactly_feasible(
            self.solver.penalty, self._trivial_point if start is None else start
        )

        def after_epoch(number: int, epoch: Epoch, x: Array) -> bool | None:
            self._check_bounded(objective.risk, x - first)
            return callback(number, epoch, x) if callback else None

        log = Log(self.max_iter, after_epoch)
        solution = self._minimise(objective, first, log)
        return Optimum(objective, solution._replace(certified=solution.result.converged), log)

    def _minimise(self, objective: RiskObjective, start: Array | None, log: Log) -> Solution:
        """One exact Newton step minimises a definite quadratic, and leaves nothing to polish."""
        assert start is not None
        rows = self.solver.rows
        exact = rows.table.has_gram and rows.n_unknowns < rows.table.n_rows
        quadratic = isinstance(objective.risk, Variance) and not objective.risk.is_mean
        if quadratic and exact and not rows.pilot_is_sample:
            solution = self.solver.solve(objective, start, self.tol, log, rough=True)
            result = solution.result
            if result.optimality <= _EXACT or not result.converged or log.exhausted:
                return solution
            start = solution.x
        return minimise_risk(self.solver, objective, start, self.tol, log)

    def _solve_unweighted(
        self,
        counted: Mask,
        objective: RiskObjective,
        start: Array | None,
        callback: Callback | None,
    ) -> Optimum:
        """Solve with equal weights on the counted dates, as even the lightest may be the worst."""
        sample, own = replace(self.sample, weights=counted / counted.sum()), self.solver
        with open_solver(sample, own.penalty, own.method, own.rows.rng) as solver:
            problem = replace(self, sample=sample, solver=solver)
            _, solution, log = problem._solve(objective, start, callback)
        weighted = own.snapshot(objective.plain, solution.x)  # for the mean return
        return Optimum(objective, solution._replace(snapshot=weighted), log)

    def _check_bounded(self, risk: Risk, move: Array) -> None:
        """Raise if the objective falls without end along a feasible ray near this move."""
        penalty, rows = self.solver.penalty, self.solver.rows
        if np.any(penalty.l2) or (direction := recession_direction(penalty, move)) is None:
            return
        losses = RowLosses.on(rows.table, rows.table.vector(lambda block: -block.dot(direction)))
        costs = sum(np.sum(kink.weight * np.abs(direction)) for kink in penalty.kinks)
        if risk.recession(losses) + costs < -_FLAT * rows.score_size(direction):
            raise UnboundedError(
                "The problem is unbounded: some mix of the assets gains more than its risk "
                "costs at any size, as one does when there are more assets than dates. Set "
                "bounds, or an L2 penalty with alpha, or raise risk_aversion."
            )

    def can_batch(self, n_aversions: int) -> bool:
        return False

    def path_aversions(self, size: int, plain: Callable[[], Optimum]) -> Array:
        """Return aversions from near the greatest return to near the least risk."""
        means, squares = self.solver.rows.table.total(
            lambda b: np.array([b.transposed_dot(b.weights), b.gram_diagonal(b.weights)])
        )
        mean, variance = np.abs(means).mean(), np.mean(squares - means**2)
        return self.objective.risk.portfolio_grid(size, mean, variance)

    def tail_aversions(self, plain: Callable[[], Optimum]) -> Array:
        """Return the whole range, since even the least risky portfolio is of use."""
        return self.path_aversions(WIDE_POINTS, plain)

    def _scaled_alphas(self) -> Array:
        """Return penalties that lead from a few assets to nearly equal weights."""
        slopes = self._slopes_at_zero()
        return slopes.mean() * slopes.size * np.geomspace(0.03, 3, 3)
