"""Risk-averse linear regression."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_choice, check_flag, check_number
from sklearn_compose._typing import Array
from sklearn_compose.engine.result import Log, Result
from sklearn_compose.estimators.base import EngineEstimator
from sklearn_compose.estimators.callbacks import reporting_log, with_callbacks
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.inputs import check_target, check_weights
from sklearn_compose.estimators.solver import Solution, Solver
from sklearn_compose.estimators.starts import better_start, cold_start
from sklearn_compose.objectives.certificate import certifies_global_minimum
from sklearn_compose.objectives.losses import REGRESSION_LOSSES
from sklearn_compose.objectives.risks import MeanVariance


@with_shared_docs
class MeanVarianceRegressor(RegressorMixin, EngineEstimator):
    """Linear regression that minimises the mean and the variance of the loss.

    With ``l_i`` the loss of row ``i``, the objective is::

        mean(l) + risk_aversion * var(l) + penalty

    Means are weighted by ``sample_weight`` over its sum, and the variance has no
    ``n - 1``. X needs no scaling.

    Parameters
    ----------
    risk_aversion : float, default=0.1
        Weight of the variance, in units of 1 / loss; it starts to matter near
        ``0.01 / mean(l)``. At 0 the squared error gives Ridge or ElasticNet.
        :func:`~sklearn_compose.model_selection.risk_path` makes a grid to suit the data.
    loss : {"squared_error", "huber", "log_cosh"}, default="squared_error"
        For a residual ``r``: ``r^2 / 2``; the same up to ``epsilon`` and linear beyond;
        or ``log(cosh(r))``.
    epsilon : float, default=1.35
        Where the Huber loss turns linear, in the units of y.
    {penalty}
    positive : bool, default=False
        Whether to keep the coefficients non-negative.
    {solver}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients.
    intercept_ : float
        The intercept.
    certified_global_ : bool
        Whether the fit is proven to be the global minimum. It always is if
        ``risk_aversion * mean(l) <= 1/2``. Beyond that the objective need not be convex,
        and False means a local minimum, which is often the global one too.
    {run}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, scaled=False)
    >>> for risk_aversion in (0, 0.001):
    ...     losses = (MeanVarianceRegressor(risk_aversion).fit(X, y).predict(X) - y) ** 2 / 2
    ...     print(round(losses.mean()), round(losses.std()))
    1430 1878
    1504 1766
    """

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
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features. A float32 or float64 array or CSR matrix is not copied.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. An integer weight equals repeating the row.
        """
        self._check_arguments()
        X = self._features(X, reset=True)
        y = check_target(self, y, X.shape[0], numeric=True)
        weights = check_weights(sample_weight, len(y))
        anchor = y[weights.argmax()]  # makes the mean of a constant y exact
        offset = anchor + np.sum(weights * (y - anchor)) if self.fit_intercept else 0.0

        objective = MeanVariance(REGRESSION_LOSSES[self.loss], self.epsilon, self.risk_aversion)

        with self._solver(X, y - offset, weights, intercept=self.fit_intercept) as solver:

            def attributes(x: Array) -> dict[str, Any]:
                coef, intercept = solver.coefficients(x)
                return {"coef_": coef, "intercept_": float(intercept + offset)}

            if self.positive:
                lower = np.append(np.zeros(X.shape[1]), [-np.inf] * self.fit_intercept)
                solver = replace(solver, penalty=replace(solver.penalty, lower=lower))
            with reporting_log(self, attributes, X, y, sample_weight=sample_weight) as log:
                start = self._warm_point(solver, offset=offset)
                start = cold_start(solver, objective) if start is None else start
                result = self._minimise(solver, objective, start, log)
                self.coef_, self.intercept_ = attributes(result.x).values()
                self._report(result, log)
        return self

    def _minimise(self, solver: Solver, objective: MeanVariance, start: Array, log: Log) -> Result:
        """Descend from ``start``, and from other points if the minimum may not be global."""

        def certified(solution: Solution) -> bool:
            return solution.result.converged and certifies_global_minimum(
                solver.rows.table, solution.snapshot, solver.penalty.l2
            )

        solution = solver.solve(objective, start, self.tol, log)
        self.certified_global_ = certified(solution)
        if self.certified_global_ or log.exhausted:
            return solution.result
        if (better := better_start(solver, objective, solution)) is not None:
            solution = solver.solve(objective, better, self.tol, log)
            self.certified_global_ = certified(solution)
        return solution.result

    def _mean_and_risk(self, X: Any, y: Any, sample_weight: Any) -> tuple[float, float]:
        predictions = self.predict(X)
        y = check_target(self, y, len(predictions), numeric=True)
        losses = REGRESSION_LOSSES[self.loss](predictions, y, self.epsilon)[0]
        weights = check_weights(sample_weight, len(y))
        return weights @ losses, weights @ (losses - weights @ losses) ** 2

    def _risk_aversion_grid(self, X: Any, y: Any, sample_weight: Any, size: int) -> Array:
        self.set_params(risk_aversion=0.0).fit(X, y, sample_weight)
        mean = self._mean_and_risk(X, y, sample_weight)[0]
        return np.append(0.0, np.geomspace(1e-3, 10, size - 1) / (mean or 1.0))

    def predict(self, X: Any) -> Array:
        """Return ``X @ coef_ + intercept_``."""
        check_is_fitted(self, "coef_")
        return self._linear_scores(X, self.coef_) + self.intercept_
