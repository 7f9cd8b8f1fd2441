"""Training a logistic model under a bound on the differences between groups."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array
from sklearn_compose.engine.lagrangian import AugmentedLagrangian
from sklearn_compose.engine.result import Log
from sklearn_compose.estimators.parity import Parity
from sklearn_compose.estimators.solver import Solution, Solver
from sklearn_compose.objectives.constraints import (
    LOGISTIC_AND_SCORE,
    ConstrainedMoments,
    logistic_and_decision,
)
from sklearn_compose.objectives.losses import logistic

#: The sigmoid's bandwidth in the first round and in later ones, over the scores' spread.
_BANDWIDTHS = (0.2, 0.1)
_MAX_ROUNDS = 14
_MIN_TOL = 1e-5  # hard rates move in jumps that cost more than this
_CLOSE = 1e-3  # a fair fit whose loss is within this share of the smoothed optimum will do


class FairFit(NamedTuple):
    """The coefficients, their objective, and the last solve on the way to them."""

    x: Array
    objective: float
    solution: Solution


@dataclass(frozen=True, eq=False)
class FairTrainer:
    """Fits on a table whose cells are those of ``parity``."""

    solver: Solver
    parity: Parity
    constraint: str
    bound: float

    @property
    def _loss(self) -> ConstrainedMoments:
        """The mean logistic loss. Each cell has two moments, and the loss is the first."""
        return ConstrainedMoments(LOGISTIC_AND_SCORE, np.tile([1.0, 0.0], 2 * self.parity.n_groups))

    def fit(self, warm: Array | None, tol: float, log: Log) -> FairFit:
        """Fit the model. Only the convex bound uses ``warm``: a search would depend on it."""
        convex = self.constraint == "covariance"
        start = self.solver.worth_resuming(self._loss, warm if convex else None)
        start = self.solver.pilot_start(self._loss) if start is None else start
        if convex:
            return self._bound_covariances(start, tol, log)
        solution = self.solver.solve(self._loss, start, max(tol, 1e-4), log)
        if self._is_fair(self.solver.scores(solution)):
            solution = self.solver.solve(self._loss, solution.x, tol, log)
            if self._is_fair(self.solver.scores(solution)):
                return FairFit(solution.x, solution.result.objective, solution)
        return self._bound_rates(solution, tol, log)

    def unconstrained_scores(self) -> Array:
        start = self.solver.pilot_start(self._loss)
        return self.solver.scores(self.solver.approach(self._loss, start, tol=1e-6))

    def _is_fair(self, scores: Array) -> bool:
        gap = self.parity.gap(self.constraint, scores)
        return gap == 0 or gap <= self.bound - 1e-12

    def _bound_covariances(self, start: Array, tol: float, log: Log) -> FairFit:
        # Each constraint is divided by its group's deviation, to be of order 1.
        shares = self.parity.masses.sum(axis=1)[: 1 if self.parity.n_groups == 2 else None]
        deviations = np.sqrt(shares * (1 - shares)) + 1e-150  # not 0 for a single group
        rows = np.kron(self.parity.covariance_map()[: len(shares)] / deviations[:, None], [0, 1])
        feasibility = max(tol, 1e-12)
        levels = np.tile(np.clip(self.bound / deviations - feasibility, 0, 1e100), 2)
        objective = replace(self._loss, matrix=np.vstack([rows, -rows]), levels=levels)
        lagrangian = AugmentedLagrangian(np.zeros(len(levels)))
        solution = self.solver.solve_constrained(
            objective, lagrangian, start, tol, feasibility, log
        )
        return FairFit(solution.x, solution.result.objective, solution)

    def _bound_rates(self, solution: Solution, tol: float, log: Log) -> FairFit:
        """Bound smoothed rates, and correct each level by the error of the smoothing.

        Every round offers a fair model, moving its intercept if need be. The best is kept,
        so the bound holds even if the rounds do not settle.
        """
        parity, solver, scores = self.parity, self.solver, self.solver.scores(solution)
        differences = self._differences()
        matrix = sparse.kron(differences, [[0.0, 1.0]], format="csr")
        matrix = matrix.toarray() if matrix.shape[0] * matrix.shape[1] < 2**16 else matrix
        lagrangian = AugmentedLagrangian(np.zeros(matrix.shape[0]))
        best, offsets = self._made_fair(solution, scores), np.zeros(matrix.shape[0])
        x, margin, previous = solution.x, 0.0, 0.0

        for round_ in range(_MAX_ROUNDS):
            spread = float(parity.weights @ np.abs(scores - parity.weights @ scores))
            formula = logistic_and_decision(_BANDWIDTHS[round_ > 0] * max(spread, 1e-3))
            smoothed = formula(scores, np.ones_like(scores))[1][0]
            # Hard rates move in jumps, so follow them ever more slowly.
            pace = min(1.0, 3 / (round_ + 1))
            offsets += pace * (differences @ parity.totals((scores > 0) - smoothed) - offsets)
            objective = ConstrainedMoments(
                formula, self._loss.costs, matrix, self.bound - margin - offsets, lagrangian
            )
            solution = solver.solve(objective, x, max(tol, _MIN_TOL), log)
            constraints = objective.constraints(solution.snapshot.sums.moments)
            lagrangian.update(constraints)

            scores = solver.scores(solution)
            excess = parity.gap(self.constraint, scores) - self.bound
            best = min(best, self._made_fair(solution, scores), key=lambda fit: fit.objective)
            # What the loss would be if the gap were exactly at the bound.
            ideal = self._objective_at(solution) + lagrangian.multipliers.sum() * min(excess, 0)
            if round_ > 0 and best.objective <= (1 + _CLOSE) * ideal:
                break
            if log.exhausted:
                residual = best.objective / ideal - 1
                solution = solution._replace(result=solution.result.cut_short(log.status, residual))
                break
            if round_ > 0:  # by how much the hard rates defied the forecast
                surprise = excess + margin - constraints.max()
                margin = float(np.clip(margin + pace * (2 * surprise - margin), 0, self.bound / 2))
            x = solution.x
            if excess > 0.8 * previous > 0 and constraints.max() > excess / 2:
                # A local minimum of the violation. Go on from the fair side instead.
                x, scores, excess = best.x, solver.rows.table.scores(best.x), 0.0
                lagrangian.multipliers[:] = 0
            previous = excess
        return best._replace(solution=solution)

    def _differences(self) -> sparse.csr_array:
        """Return the map from cell totals to the differences of rates, for every ordered pair."""
        first, second = np.nonzero(~np.eye(self.parity.n_groups, dtype=bool))
        maps = map(sparse.csr_array, self.parity.rate_map(self.constraint))
        return sparse.csr_array(sparse.vstack([rates[first] - rates[second] for rates in maps]))

    def _made_fair(self, solution: Solution, scores: Array) -> FairFit:
        x, parity = solution.x, self.parity
        if self._is_fair(scores):
            return FairFit(x, self._objective_at(solution), solution)
        if not self.solver.rows.table.intercept:
            return FairFit(np.zeros_like(x), np.log(2), solution)
        shift = parity.nearest_fair_threshold(self.constraint, scores, self.bound)
        x, scores = np.append(x[:-1], x[-1] - shift), scores - shift

        # Any positive multiple predicts the same, and a moved fit is overconfident.
        signs, penalty = 2.0 * (parity.cells % 2) - 1, self.solver.penalty
        factors = 0.7 ** np.arange(8)
        objectives = []
        for factor in factors:
            loss = parity.weights @ logistic(factor * scores, signs, 0.0)[0]
            objectives.append(loss + penalty.value(factor * x))
            if objectives[-1] > min(objectives):
                break
        return FairFit(factors[np.argmin(objectives)] * x, min(objectives), solution)

    def _objective_at(self, solution: Solution) -> float:
        loss = solution.snapshot.sums.moments[:, 0].sum()
        return float(loss + self.solver.penalty.value(solution.x))
