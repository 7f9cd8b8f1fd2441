"""The problem that a risk estimator poses, apart from the estimator.

For the rows of one table, and any ``aversion`` and ``alpha``, the problem is::

    minimise over x:  risk(loss(X @ x, y); aversion) + alpha * elastic_net(x)

A problem is immutable. A fit solves it once, and a path or a search solves it many times, without
reading or checking the data again. A subclass says where a solve starts, and what the default
grids are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple, Self

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.result import Epoch, Log
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.training.automatic_aversion import minimise_automatically, priced_aversions
from sklearn_compose.training.batched_path import minimise_together
from sklearn_compose.training.starts import (
    certify,
    classifier_start,
    deepen,
    descend,
    minimise_from,
    regression_start,
)
from sklearn_compose.training.table_solver import Sample, Solution, Solver
from sklearn_compose.training.useless_optima import warn_if_even_odds, warn_if_worse_than_constant

#: Called with the number of an epoch, its record and its point. A true result stops the solve.
Callback = Callable[[int, Epoch, Array], bool | None]
Aversion = float | Literal["auto"]

#: Targets for ``risk / mean_loss - 1`` of the fit at zero aversion. The aversion that meets the
#: last one raises the mean loss by about 3%.
_PREMIUMS = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.55, 0.8])
#: The number of aversions that a search takes from the whole range of a path.
WIDE_POINTS = 10
#: With this many rows for each unknown, no penalty can gain more than a thousandth of the loss.
_AMPLE_ROWS = 1000
#: Ridge penalties, as multiples of the curvature that one row gives a typical column.
_RIDGE = np.array([0.1, 1, 10, 100])
#: L1 penalties, as shares of the one at which a typical coefficient becomes zero.
_LASSO = np.geomspace(1e-3, 0.3, 5)
#: A batch solves both ends of its grid alone, so a shorter grid gains nothing from it.
_LEAST_BATCH = 4


class Optimum(NamedTuple):
    """The objective at one aversion, its solution, and the epochs that led there."""

    objective: RiskObjective
    solution: Solution
    log: Log

    @property
    def mean_loss(self) -> float:
        return self.objective.mean_loss(self.solution.snapshot.sums.moments)


def elastic_net(sample: Sample, alpha: float, l1_ratio: float) -> tuple[Array, Array]:
    """Return the ``l1`` and ``l2`` weight of each unknown. Those of an intercept are zero."""
    penalised = np.ones((sample.n_scores, sample.matrix.shape[1] + sample.intercept))
    if sample.intercept:
        penalised[:, -1] = 0.0
    strength = alpha * penalised.ravel()
    return strength * l1_ratio, strength * (1 - l1_ratio)


@dataclass(frozen=True, eq=False)
class RiskProblem:
    """A risk of a linear model's losses on a sample, plus an elastic net."""

    sample: Sample
    #: It holds the sample as a table, any constraints, and the penalty at ``alpha``.
    solver: Solver
    #: The loss and the risk, at zero aversion.
    objective: RiskObjective
    alpha: float
    l1_ratio: float
    tol: float
    max_iter: int

    def solve(
        self,
        aversion: Aversion,
        alpha: float | None = None,
        start: Array | None = None,
        callback: Callback | None = None,
    ) -> Optimum:
        """Return the minimum. ``alpha`` is by default the problem's own.

        A ``start``, such as the solution at a nearby aversion, saves work. It never gives a worse
        answer than a solve without one.
        """
        problem = self if alpha is None else self.at_alpha(alpha)
        if aversion != "auto":
            return problem._solve(self._objective_at(aversion), start, callback)
        log = Log(self.max_iter, callback)
        minimise = partial(problem._minimise, log=log)
        return Optimum(
            *minimise_automatically(problem.solver, self.objective, start, minimise), log
        )

    def at_alpha(self, alpha: float) -> Self:
        """Return the problem with another strength of the penalty, on the same table."""
        l1, l2 = elastic_net(self.sample, alpha, self.l1_ratio)
        penalty = replace(self.solver.penalty, l1=l1, l2=l2)
        return replace(self, alpha=alpha, solver=replace(self.solver, penalty=penalty))

    def useful_start(self, aversion: Aversion, earlier: Array | None) -> Array | None:
        """Return the solution of another problem if it is a better start than a trivial one."""
        if earlier is None:
            return None
        objective = self._objective_at(aversion)
        return self.solver.worth_resuming(objective, earlier, self._trivial_point)

    def mean_and_spread(self, optimum: Optimum) -> tuple[float, float]:
        """Return the mean of the training losses, and the spread that the aversion weighs."""
        return optimum.objective.mean_and_spread(self.solver.rows.table, optimum.solution.snapshot)

    def warn_if_useless(self, optimum: Optimum) -> None:
        """Warn of an optimum that is of no use as a model."""

    def _objective_at(self, aversion: Aversion) -> RiskObjective:
        """Return the objective that a solve begins with, which for "auto" has no aversion."""
        return self.objective.with_aversion(0.0 if aversion == "auto" else float(aversion))

    @cached_property
    def _trivial_point(self) -> Array:
        return np.zeros(self.solver.rows.n_unknowns)

    def _solve(
        self, objective: RiskObjective, start: Array | None, callback: Callback | None
    ) -> Optimum:
        log = Log(self.max_iter, callback)
        return Optimum(objective, self._minimise(objective, start, log), log)

    def _minimise(self, objective: RiskObjective, start: Array | None, log: Log) -> Solution:
        raise NotImplementedError

    # Many aversions at once

    def can_batch(self, n_aversions: int) -> bool:
        """Whether `solve_batch` applies and pays: for the variance of the rows of a large table."""
        rows = self.solver.rows
        batchable = self.objective.risk.is_batchable and self.solver.method != "nock"
        simple = rows.n_scores == 1 and self.sample.cells is None
        return n_aversions >= _LEAST_BATCH and rows.pilot_is_sample and batchable and simple

    def solve_batch(self, aversions: Array, lower: Optimum) -> Iterator[Optimum]:
        """Yield the minima at rising aversions, given that at a lower one. They share passes."""
        solver, tol = self.solver, self.tol
        objectives = list(map(self.objective.with_aversion, aversions))

        def alone(objective: RiskObjective) -> Solution:
            return self.solve(objective.risk.aversion).solution

        found = minimise_together(solver, objectives, lower.solution, alone, tol, self.max_iter)
        for objective, (solution, log) in zip(objectives, found, strict=True):
            if solution.result.converged:
                solution = certify(solver, objective, solution)
            else:
                log.max_epochs = self.max_iter
                solution = descend(solver, objective, solution.x, tol, log)
                solution = deepen(solver, objective, solution, tol, log)
            yield Optimum(objective, solution, log)

    # Default grids. ``plain()`` is the optimum at zero aversion, which only some of them need.

    def path_aversions(self, size: int, plain: Callable[[], Optimum]) -> Array:
        """Return aversions from 0 to where the fit has all but stopped changing."""
        return self.objective.risk.aversion_grid(size, lambda: plain().mean_loss)

    def tail_aversions(self, plain: Callable[[], Optimum]) -> Array:
        """Return the aversions for a search that judges by the tail of the losses alone.

        They are those that raise the mean loss only a little. The tail is no judge of larger
        ones: it would give up any mean loss, and prefers even odds to every classifier.
        """
        return np.unique(priced_aversions(self.solver, self.objective, plain().solution, _PREMIUMS))

    def search_alphas(self) -> Array:
        """Return the problem's own ``alpha``, and unless rows abound some that suit the columns."""
        rows = self.solver.rows
        if rows.table.n_rows >= _AMPLE_ROWS * rows.n_unknowns:
            return np.array([self.alpha], float)
        return np.unique(np.append(self._scaled_alphas(), self.alpha))

    def _scaled_alphas(self) -> Array:
        table = self.solver.rows.table
        if self.l1_ratio:
            return np.median(self._slopes_at_zero().max(axis=0)) * _LASSO / self.l1_ratio
        variances = table.total(lambda b: b.gram_diagonal(b.weights))[: len(table.centre)]
        typical = np.median(variances[variances > 0]) if variances.any() else 0.0
        curvature = 1.0 if self.objective.is_regression else 0.25  # of the loss, at a score of 0
        return curvature * typical * _RIDGE / table.n_rows

    def _slopes_at_zero(self) -> Array:
        """Return ``abs(gradient of the mean loss)`` at zero, of shape (n_scores, n_features)."""
        rows, formula = self.solver.rows, self.objective.formula()
        sums = rows.table.sweep(formula, rows.unflatten(np.zeros(rows.n_unknowns)))[1]
        gradient = sums.jacobian[:, 0].sum(axis=0).reshape(-1, rows.table.width)
        return np.abs(gradient[:, : len(rows.table.centre)])


class RegressionProblem(RiskProblem):
    """A risk of a loss of the residuals."""

    def _minimise(self, objective: RiskObjective, start: Array | None, log: Log) -> Solution:
        return minimise_from(self.solver, objective, start, regression_start, self.tol, log)

    def warn_if_useless(self, optimum: Optimum) -> None:
        warn_if_worse_than_constant(self.solver, optimum.objective, optimum.solution)


class ClassificationProblem(RiskProblem):
    """A risk of the log loss."""

    def _minimise(self, objective: RiskObjective, start: Array | None, log: Log) -> Solution:
        return minimise_from(self.solver, objective, start, classifier_start, self.tol, log)

    def warn_if_useless(self, optimum: Optimum) -> None:
        warn_if_even_odds(self.solver, optimum.objective, optimum.solution)
