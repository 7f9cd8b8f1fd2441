"""Risk-averse linear regression."""

from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_choice, check_flag, check_number
from sklearn_compose._typing import Array
from sklearn_compose.data.loading import make_table
from sklearn_compose.estimators.base import EngineEstimator
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.progress import with_callbacks
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.inputs.columns import to_numbers
from sklearn_compose.inputs.dask_collections import lazy_for_dask
from sklearn_compose.inputs.predictions import r_squared, regression_losses
from sklearn_compose.inputs.targets import check_target, check_weights
from sklearn_compose.objectives.losses import REGRESSION_LOSSES
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.problem import Problem


class LinearRegressor(RegressorMixin, EngineEstimator):
    """What the regressors share: their line, and its predictions."""

    fit_intercept: bool
    positive: bool

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_flag("fit_intercept", self.fit_intercept)
        check_flag("positive", self.positive)

    def _lower_bounds(self) -> Array | float:
        if not self.positive:
            return -np.inf
        return np.append(np.zeros(self.n_features_in_), [-np.inf] * self.fit_intercept)

    def _attributes(self, problem: Problem, x: Array) -> dict[str, Any]:
        return dict(zip(("coef_", "intercept_"), problem.table.coefficients(x), strict=True))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R^2 of the predictions, which takes no account of risk."""
        return r_squared(self.predict, X, y, sample_weight)

    @lazy_for_dask
    def predict(self, X: Any) -> Array:
        """Return ``X @ coef_ + intercept_``."""
        check_is_fitted(self, "coef_")
        return self._linear_scores(X, self.coef_) + self.intercept_


class _RiskRegressor(LinearRegressor, RiskEstimator):
    """The fit of both risk-averse regressors, which differ only in their arguments."""

    __metadata_request__fit = {"risk_groups": True}  # noqa: RUF012
    _scoring_loss = "squared_error"

    loss: str
    epsilon: float

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("loss", self.loss, REGRESSION_LOSSES)
        check_number("epsilon", self.epsilon, ends="()")

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, risk_groups: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features. A float32 or float64 array or CSR matrix is not copied.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. An integer weight equals repeating the row.
        risk_groups : array-like of shape (n_samples,) or (n_samples, n_columns), default=None
            Each row's group. The risk is then that of the groups' mean losses, each counting
            equally, and weights act within a group. Predictions never use it. Metadata routing
            passes it on without a request.
        """
        return self._fit(X, y, sample_weight=sample_weight, risk_groups=risk_groups)

    def _problem(
        self, X: Any, y: Any, sample_weight: Any = None, risk_groups: Any = None
    ) -> AbstractContextManager[Problem]:
        self._check_arguments()
        matrix, targets, weights, groups = self._read(
            X, y=y, sample_weight=sample_weight, risk_groups=risk_groups
        )
        targets = check_target(targets, numeric=True)
        rows = self._grouped(groups, check_weights(weights, len(targets)), matrix.shape[1] + 1)
        table = make_table(matrix, targets, intercept=self.fit_intercept, **rows)
        objective = self._objective(REGRESSION_LOSSES[self.loss], self.epsilon)
        return self._posed(table, objective, lower=self._lower_bounds())

    def _losses(self, X: Any, y: Any, sample_weight: Any, risk_groups: Any = None) -> RowLosses:
        return regression_losses(self, self._loss, X, y, sample_weight, risk_groups)

    def _score_losses(self, scores: Array, y: Any) -> Array:
        return self._loss(scores[:, 0], to_numbers(y, "y"))

    def _loss(self, predictions: Array, targets: Array) -> Array:
        return REGRESSION_LOSSES[self.loss](predictions, targets, self.epsilon)[0]


@with_shared_docs
class RiskAverseRegressor(_RiskRegressor):
    """Linear regression that minimises a risk of the loss.

    With ``l_i`` the loss of row ``i``, the objective is ``risk(l) + penalty``. Means are
    weighted by ``sample_weight`` over its sum. X needs no scaling.

    Parameters
    ----------
    {risk}
    {loss}
    {penalty}
    {positive}
    {solver}

    Attributes
    ----------
    {line}
    {global}
    {run}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, scaled=False)
    >>> for risk_aversion in (0, 1):
    ...     model = RiskAverseRegressor("cvar", risk_aversion=risk_aversion, tail_fraction=0.01)
    ...     print(round(abs(model.fit(X, y).predict(X) - y).max()))
    156
    128
    """

    def __init__(
        self,
        risk: str = "semideviation",
        *,
        risk_aversion: float | str = 0.5,
        tail_fraction: float = 0.1,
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
        self.risk = risk
        self.risk_aversion = risk_aversion
        self.tail_fraction = tail_fraction
        self.loss = loss
        self.epsilon = epsilon
        self.fit_intercept = fit_intercept
        self.positive = positive
        super().__init__(alpha, l1_ratio, solver, tol, max_iter, warm_start, random_state, verbose)


@with_shared_docs
class MeanVarianceRegressor(_RiskRegressor):
    """Linear regression that minimises the mean and the variance of the loss.

    With ``l_i`` the loss of row ``i``, the objective is::

        mean(l) + risk_aversion * var(l) + penalty

    Means are weighted by ``sample_weight`` over its sum, and the variance has no
    ``n - 1``. X needs no scaling.

    Parameters
    ----------
    risk_aversion : float or "auto", default=0.1
        Weight of the variance. A number has units of 1 / loss, and is enormous for a target
        in dollars; at 0 the squared error gives Ridge or ElasticNet. "auto" suits the data:
        its training mean loss is at most 1.1 times that of no aversion.
        :class:`~sklearn_compose.model_selection.RiskAversionCV` searches for the best.
    {loss}
    {penalty}
    {positive}
    {solver}

    Attributes
    ----------
    {line}
    {global}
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

    risk = "variance"
    tail_fraction = 1.0

    def __init__(
        self,
        risk_aversion: float | str = 0.1,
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
        self.fit_intercept = fit_intercept
        self.positive = positive
        super().__init__(alpha, l1_ratio, solver, tol, max_iter, warm_start, random_state, verbose)
