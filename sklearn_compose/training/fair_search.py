"""Training a logistic model under a bound on the differences between groups."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sklearn_compose._costs import TILE_ENTRIES
from sklearn_compose._typing import Array
from sklearn_compose.certificates.fairness_gap import Parity
from sklearn_compose.engine.lagrangian import AugmentedLagrangian
from sklearn_compose.engine.result import Log, Result
from sklearn_compose.objectives.constraints import (
    LOGISTIC_AND_SCORE,
    ConstrainedMoments,
    logistic_and_decision,
)
from sklearn_compose.objectives.losses import logistic
from sklearn_compose.training.table_solver import Solution, Solver

#: The sigmoid's bandwidth in the first round and in later ones, over the scores' spread.
_BANDWIDTHS = (0.2, 0.1)
_MAX_ROUNDS = 14
_MIN_TOL = 1e-5  # hard rates move in jumps that cost more than this
_CLOSE = 1e-3  # a fair fit whose loss is within this share of the smoothed optimum will do


class _Candidate(NamedTuple):
    """A fair model."""

    x: Array
    objective: float


@dataclass
class _Levels:
    """What is taken off the bound, so that smoothed rates within it leave the hard ones so."""

    bound: float
    #: The error of the smoothing in each difference of rates.
    offsets: Array
    #: Room for the jumps of the hard rates.
    margin: float = 0.0

    def corrected(self, errors: Array, pace: float) -> Array:
        self.offsets += pace * (errors - self.offsets)
        return self.bound - self.margin - self.offsets

    def allow_for(self, excess: float, forecast: float, pace: float) -> None:
        """Move the margin towards twice the amount by which the hard rates defied the forecast."""
        surprise = excess + self.margin - forecast
        moved = self.margin + pace * (2 * surprise - self.margin)
        self.margin = float(np.clip(moved, 0, self.bound / 2))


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

    def fit(self, warm: Array | None, tol: float, log: Log) -> Result:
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
                return solution.result
        return self._bound_rates(solution, tol, log)

    def unconstrained_scores(self) -> Array:
        start = self.solver.pilot_start(self._loss)
        return self.solver.scores(self.solver.approach(self._loss, start, tol=1e-6))

    def _is_fair(self, scores: Array) -> bool:
        gap = self.parity.gap(self.constraint, scores)
        return gap == 0 or gap <= self.bound - 1e-12

    def _bound_covariances(self, start: Array, tol: float, log: Log) -> Result:
        # Each constraint is divided by its group's deviation, to be of order 1.
        shares = self.parity.masses.sum(axis=1)[: 1 if self.parity.n_groups == 2 else None]
        deviations = np.sqrt(shares * (1 - shares)) + 1e-150  # not 0 for a single group
        rows = np.kron(self.parity.covariance_map()[: len(shares)] / deviations[:, None], [0, 1])
        feasibility = max(tol, 1e-12)
        levels = np.tile(np.clip(self.bound / deviations - feasibility, 0, 1e100), 2)
        objective = replace(self._loss, matrix=np.vstack([rows, -rows]), levels=levels)
        lagrangian = AugmentedLagrangian(np.zeros(len(levels)))
        solve = self.solver.solve_constrained
        return solve(objective, lagrangian, start, tol, feasibility, log).result

    def _bound_rates(self, solution: Solution, tol: float, log: Log) -> Result:
        """Bound smoothed rates, and correct each level by the error of the smoothing.

        Every round offers a fair model, moving its intercept if need be. The best is kept,
        so the bound holds even if the rounds do not settle.
        """
        x, scores, previous = solution.x, self.solver.scores(solution), 0.0
        lagrangian = AugmentedLagrangian(np.zeros(self._differences.shape[0]))
        levels = _Levels(self.bound, np.zeros_like(lagrangian.multipliers))
        best = self._made_fair(solution, scores)

        for round_ in range(_MAX_ROUNDS):
            pace = min(1.0, 3 / (round_ + 1))  # hard rates jump, so follow them ever more slowly
            objective = self._smoothed(scores, _BANDWIDTHS[round_ > 0], levels, pace, lagrangian)
            solution = self.solver.solve(objective, x, max(tol, _MIN_TOL), log)
            constraints = objective.constraints(solution.snapshot.sums.moments)
            lagrangian.update(constraints)

            x, scores, result = solution.x, self.solver.scores(solution), solution.result
            excess = self.parity.gap(self.constraint, scores) - self.bound
            best = min(best, self._made_fair(solution, scores), key=lambda fit: fit.objective)
            # What the loss would be if the gap were exactly at the bound.
            ideal = self._objective_at(solution) + lagrangian.multipliers.sum() * min(excess, 0)
            if round_ > 0 and best.objective <= (1 + _CLOSE) * ideal:
                break
            if log.exhausted:
                result = result.cut_short(log.status, best.objective / ideal - 1)
                break
            if round_ > 0:
                levels.allow_for(excess, constraints.max(), pace)
            if excess > 0.8 * previous > 0 and constraints.max() > excess / 2:
                # A local minimum of the violation. Go on from the fair side instead.
                x, scores, excess = best.x, self.solver.rows.table.scores(best.x), 0.0
                lagrangian.multipliers[:] = 0
            previous = excess
        return replace(result, **best._asdict())

    def _smoothed(
        self, scores: Array, width: float, levels: _Levels, pace: float, terms: AugmentedLagrangian
    ) -> ConstrainedMoments:
        """Return the problem with a sigmoid of some ``width`` in place of each decision."""
        parity, matrix = self.parity, sparse.kron(self._differences, [[0.0, 1.0]], format="csr")
        matrix = matrix.toarray() if np.prod(matrix.shape) < TILE_ENTRIES else matrix
        spread = float(parity.weights @ np.abs(scores - parity.weights @ scores))
        formula = logistic_and_decision(width * max(spread, 1e-3))
        smoothed = formula(scores, np.ones_like(scores))[1][0]
        errors = self._differences @ parity.totals((scores > 0) - smoothed)
        corrected = levels.corrected(errors, pace)
        return ConstrainedMoments(formula, self._loss.costs, matrix, corrected, terms)

    @cached_property
    def _differences(self) -> sparse.csr_array:
        """The map from cell totals to the differences of rates, for every ordered pair."""
        first, second = np.nonzero(~np.eye(self.parity.n_groups, dtype=bool))
        maps = map(sparse.csr_array, self.parity.rate_map(self.constraint))
        return sparse.csr_array(sparse.vstack([rates[first] - rates[second] for rates in maps]))

    def _made_fair(self, solution: Solution, scores: Array) -> _Candidate:
        x, parity = solution.x, self.parity
        if self._is_fair(scores):
            return _Candidate(x, self._objective_at(solution))
        if not self.solver.rows.table.intercept:
            return _Candidate(np.zeros_like(x), np.log(2))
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
        return _Candidate(factors[np.argmin(objectives)] * x, min(objectives))

    def _objective_at(self, solution: Solution) -> float:
        loss = solution.snapshot.sums.moments[:, 0].sum()
        return float(loss + self.solver.penalty.value(solution.x))
