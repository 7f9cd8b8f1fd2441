"""Training a logistic model under a bound on the differences between groups."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array
from sklearn_compose.engine.lagrangian import AugmentedLagrangian
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.estimators.parity import Parity
from sklearn_compose.estimators.solver import Solution, Solver
from sklearn_compose.objectives.constraints import (
    LOGISTIC_AND_SCORE,
    ConstrainedMoments,
    logistic_and_decision,
)

#: The sigmoid's bandwidth in each stage, over the spread of the scores.
_BANDWIDTHS = (0.4, 0.15)
_MAX_ROUNDS = 14
_ROUND_EPOCHS = 40
_CLOSE = 1e-3  # a fair fit whose loss is within this share of the surrogate's optimum will do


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

    def fit(self, start: Array | None, tol: float, log: Log) -> FairFit:
        start = self.solver.pilot_start(self._loss) if start is None else start
        if self.constraint == "covariance":
            return self._bound_covariances(start, tol, log)
        solution = self.solver.solve(self._loss, start, max(tol, 1e-4), log)
        if self._is_fair(self.solver.scores(solution)):
            solution = self.solver.solve(self._loss, solution.x, tol, log)
            if self._is_fair(self.solver.scores(solution)):
                return FairFit(solution.x, solution.result.objective, solution)
        return self._bound_rates(solution, tol, log)

    def _is_fair(self, scores: Array) -> bool:
        gap = self.parity.gap(self.constraint, scores)
        return gap == 0 or gap <= self.bound - 1e-12

    def _bound_covariances(self, start: Array, tol: float, log: Log) -> FairFit:
        # Each constraint is divided by its group's deviation, to be of order 1.
        shares = self.parity.masses.sum(axis=1)[: 1 if self.parity.n_groups == 2 else None]
        deviations = np.sqrt(shares * (1 - shares)) + 1e-150
        rows = np.kron(self.parity.covariance_map()[: len(shares)] / deviations[:, None], [0, 1])
        feasibility = max(tol, 1e-12)
        levels = np.tile(np.clip(self.bound / deviations - feasibility, 0, 1e100), 2)
        objective = replace(self._loss, matrix=np.vstack([rows, -rows]), levels=levels)
        # The constraints are linear, so a stiff weight costs nothing.
        lagrangian = AugmentedLagrangian(np.zeros(len(levels)), weight=1e6)
        solution = self.solver.solve_constrained(objective, lagrangian, start, tol, feasibility, log)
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
        lagrangian = AugmentedLagrangian(np.zeros(matrix.shape[0]), WEIGHT)
        best, margin = self._made_fair(solution, scores), 0.0

        for round_ in range(_MAX_ROUNDS):
            if round_ < len(_BANDWIDTHS):
                spread = parity.weights @ np.abs(scores - parity.weights @ scores)
                formula = logistic_and_decision(_BANDWIDTHS[round_] * max(spread, 1e-3))
            smoothed = formula(scores, np.ones_like(scores))[1][0]
            errors = differences @ parity.totals((scores > 0) - smoothed)
            # Hard rates move in jumps, so follow their errors ever more slowly.
            pace = min(1.0, 3 / (round_ + 1))
            offsets = errors if pace == 1 else offsets + pace * (errors - offsets)
            levels = _attainable(self.bound - margin, offsets)
            objective = replace(self._loss, row_formula=formula, matrix=matrix, levels=levels)
            rough = round_ < len(_BANDWIDTHS)
            lagrangian.weight = WEIGHT
            solution = solver.solve(
                replace(objective, augmentation=lagrangian),
                solution.x,
                max(tol, 1e-4) if rough else tol,
                log,
            )
            lagrangian.multipliers = lagrangian(objective.constraints(solution.snapshot.sums.moments))[1]
            scores = solver.scores(solution)
            best = min(best, self._made_fair(solution, scores), key=lambda fit: fit.objective)
            excess = parity.gap(self.constraint, scores) - self.bound
            if log.exhausted:
                break
            if not rough:
                price = lagrangian.multipliers.sum()
                ideal = self._objective(solution.x) + price * excess
                if best.objective <= ideal * (1 + _CLOSE):
                    break
                margin = np.clip(margin + pace * max(excess, excess / 4), 0, self.bound)
        return best._replace(solution=solution)

    def _differences(self) -> sparse.csr_array:
        """Return the map from cell totals to the differences of rates, for every ordered pair."""
        first, second = np.nonzero(~np.eye(self.parity.n_groups, dtype=bool))
        maps = map(sparse.csr_array, self.parity.rate_map(self.constraint))
        return sparse.csr_array(sparse.vstack([rates[first] - rates[second] for rates in maps]))

    def _made_fair(self, solution: Solution, scores: Array) -> FairFit:
        x = solution.x
        if not self._is_fair(scores):
            if self.solver.rows.table.intercept:
                shift = self.parity.nearest_fair_threshold(self.constraint, scores, self.bound)
                x = np.append(x[:-1], x[-1] - shift)
            else:
                x = np.zeros_like(x)
        return FairFit(x, self._objective(x), solution)

    def _objective(self, x: Array) -> float:
        sums = self.solver.rows.table.sweep(LOGISTIC_AND_SCORE, x)[1]
        return float(sums.moments[:, 0].sum() + self.solver.penalty.value(x))


WEIGHT = 100.0


def _attainable(bound, offsets):
    return bound - offsets
