"""Risk-averse linear regression."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from sklearn_compose._arguments import check_choice, check_flag, check_number
from sklearn_compose._typing import Array
from sklearn_compose.data.table import Table
from sklearn_compose.engine.result import Log, Result
from sklearn_compose.estimators.base import EngineEstimator
from sklearn_compose.estimators.callbacks import reporting_log, with_callbacks
from sklearn_compose.estimators.inputs import check_features, check_target, check_weights
from sklearn_compose.estimators.solver import Solution, Solver
from sklearn_compose.estimators.starts import better_start, cold_start
from sklearn_compose.objectives.certificate import certifies_global_minimum
from sklearn_compose.objectives.losses import REGRESSION_LOSSES
from sklearn_compose.objectives.risks import MeanVariance


class MeanVarianceRegressor(RegressorMixin, EngineEstimator):
    def __init__(
        self,
        risk_aversion: float = 0.1,
        *,
        loss: str = "squared_error",
        epsilon: float = 1.35,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        solver: str = "auto",
        tol: float = 1e-8,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.risk_aversion = risk_aversion
        self.loss = loss
        self.epsilon = epsilon
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_number("risk_aversion", self.risk_aversion)
        check_choice("loss", self.loss, REGRESSION_LOSSES)
        check_number("epsilon", self.epsilon, ends="()")
        check_flag("fit_intercept", self.fit_intercept)
        check_flag("positive", self.positive)

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        self._check_arguments()
        X = check_features(self, X, reset=True)
        y = check_target(self, y, X.shape[0], numeric=True)
        weights = check_weights(sample_weight, len(y))
        anchor = y[weights.argmax()]  # makes the mean of a constant y exact
        offset = anchor + weights @ (y - anchor) if self.fit_intercept else 0.0

        with self._rows(X, y - offset, weights, intercept=self.fit_intercept) as rows:
            centre = rows.table.centre

            def attributes(x: Array) -> dict[str, Any]:
                coef = x[: len(centre)]
                intercept = x[-1] + offset - centre @ coef if self.fit_intercept else 0.0
                return {"coef_": coef.copy(), "intercept_": float(intercept)}

            penalty = self._elastic_net(rows.table)
            if self.positive:
                lower = np.append(np.zeros(len(centre)), -np.inf)[: rows.table.width]
                penalty = replace(penalty, lower=lower)
            objective = MeanVariance(REGRESSION_LOSSES[self.loss], self.epsilon, self.risk_aversion)
            metadata = {"sample_weight": sample_weight} if sample_weight is not None else None
            with reporting_log(self, attributes, X=X, y=y, metadata=metadata) as log:
                solver = Solver(rows, penalty, self.solver)
                start = self._warm_start(rows.table, offset)
                start = cold_start(solver, objective) if start is None else start
                result = self._minimise(solver, objective, start, log)
                vars(self).update(attributes(result.x))
                self._report(result)
        return self

    def _warm_start(self, table: Table, offset: float) -> Array | None:
        if not self.warm_start or np.shape(getattr(self, "coef_", None)) != table.centre.shape:
            return None
        intercept = self.intercept_ - offset + table.centre @ self.coef_
        return np.append(self.coef_, intercept)[: table.width]

    def _minimise(self, solver: Solver, objective: MeanVariance, start: Array, log: Log) -> Result:
        """Descend from ``start``, and from other points if the minimum may not be global."""

        def certified(solution: Solution) -> bool:
            return solution.result.converged and certifies_global_minimum(
                solver.rows.table, solution.snapshot, solver.penalty.l2
            )

        solution = solver.solve(objective, start, self.tol, log)
        self.certified_global_ = certified(solution)
        if not (self.certified_global_ or log.exhausted):
            if (better := better_start(solver, objective, solution)) is not None:
                solution = solver.solve(objective, better, self.tol, log)
                self.certified_global_ = certified(solution)
        return solution.result

    def predict(self, X: Any) -> Array:
        return self._linear_scores(X) + self.intercept_
