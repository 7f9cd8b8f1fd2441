"""Risk-averse logistic regression."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np
from scipy import special

from sklearn_compose._arguments import check_choice, check_flag
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.data.loading import make_table
from sklearn_compose.estimators.classifier_base import LinearClassifier
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.progress import with_callbacks
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.inputs.dask_collections import lazy_for_dask
from sklearn_compose.inputs.labels import class_weights, encode_classes, require_weighted_classes
from sklearn_compose.inputs.predictions import true_class_values, weighted
from sklearn_compose.inputs.targets import check_target, check_weights, collected
from sklearn_compose.objectives.losses import logistic, multinomial
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.problem import Problem


@with_shared_docs
class RiskAverseClassifier(LinearClassifier, RiskEstimator):
    """Logistic regression that minimises a risk of the log loss.

    With ``l_i = -log(probability of row i's class)``, the objective is ``risk(l) + penalty``.
    More than two classes take the multinomial model. At ``risk_aversion=0`` this is
    ``LogisticRegression`` with ``C = 1 / (alpha * total weight)``. Above 0, probabilities
    are drawn towards even odds, and are not calibrated.

    Parameters
    ----------
    {risk}
    loss : {"log_loss"}, default="log_loss"
        The loss.
    class_weight : dict, "balanced" or None, default=None
        Multiplies the weights of each class's rows. "balanced" gives the classes equal
        total weight.
    {penalty}
    {solver}

    Attributes
    ----------
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts.
    classes_ : ndarray of shape (n_classes,)
        The labels.
    {global}
    {run}

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> RiskAverseClassifier("cvar", alpha=0.1).fit(X, y).predict_proba(X).shape
    (178, 3)
    """

    __metadata_request__fit = {"risk_groups": True}  # noqa: RUF012
    _scoring_loss = "log_loss"

    def __init__(
        self,
        risk: str = "semideviation",
        *,
        risk_aversion: float | str = 0.5,
        tail_fraction: float = 0.1,
        loss: str = "log_loss",
        class_weight: Any = None,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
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
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        super().__init__(alpha, l1_ratio, solver, tol, max_iter, warm_start, random_state, verbose)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("loss", self.loss, ["log_loss"])
        check_flag("fit_intercept", self.fit_intercept)

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, risk_groups: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,)
            The labels, of at most 1,000 classes.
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
        matrix, labels, weights, groups = self._read(
            X, y=y, sample_weight=sample_weight, risk_groups=risk_groups
        )
        labels = check_target(labels, numeric=False)
        weights = collected(weights)
        counted = check_weights(weights, len(labels)) > 0
        # A class exists only if it has weight, so rows without any borrow another row's label.
        if not counted.all():
            labels = np.where(counted, labels, labels[counted.argmax()])
        self.classes_, codes = encode_classes(labels, binary=False)
        weights = self._weights(codes, weights)
        require_weighted_classes(self.classes_, codes, weights)
        is_binary = len(self.classes_) == 2
        n_scores = 1 if is_binary else len(self.classes_)
        targets = 2.0 * codes - 1 if is_binary else 1.0 * codes
        rows = self._grouped(groups, weights, n_scores * (matrix.shape[1] + 1))
        table = make_table(matrix, targets, intercept=self.fit_intercept, n_scores=n_scores, **rows)
        return self._posed(table, self._objective(logistic if is_binary else multinomial))

    def _attributes(self, problem: Problem, x: Array) -> dict[str, Any]:
        fitted = super()._attributes(problem, x)
        if problem.table.n_scores > 1:  # only differences between classes matter
            fitted["intercept_"] -= fitted["intercept_"].mean()
            if not self.alpha * self.l1_ratio:  # centring would change an L1 penalty
                fitted["coef_"] -= fitted["coef_"].mean(axis=0)
        return fitted

    def _weights(self, codes: Indices, sample_weight: Any) -> Array:
        weights = check_weights(sample_weight, len(codes))
        if self.class_weight is None:
            return weights
        masses = np.bincount(codes, weights, len(self.classes_))
        factors = class_weights(self.class_weight, self.classes_, masses)
        return check_weights(weights * factors[codes], len(codes))

    def _losses(self, X: Any, y: Any, sample_weight: Any, risk_groups: Any = None) -> RowLosses:
        columns = {"sample_weight": sample_weight, "risk_groups": risk_groups}
        logs, codes, weights, groups = true_class_values(
            self, self.predict_log_proba, X, y, **columns
        )
        return weighted(np.negative, self._weights(codes, weights), logs, groups=groups)

    def _score_losses(self, scores: Array, y: Any) -> Array:
        if scores.shape[1] == 1:  # the first of two classes has a score of zero
            scores = np.concatenate([np.zeros_like(scores), scores], axis=1)
        is_class = y == self.classes_[:, None]
        return np.logaddexp.reduce(scores, axis=1) - (scores * is_class).sum(axis=1)

    def _judged_rows(self, X: Any, y: Any) -> Mask:
        return (y == self._learned_classes[:, None]).any(axis=0)

    @property
    def _learned_classes(self) -> np.ndarray:
        """A class that had no weight in training has a chance near zero, whatever the arguments."""
        factors = class_weights(self.class_weight, self.classes_, np.ones(len(self.classes_)))
        return self.classes_[factors > 0]

    def _params_for_folds(self) -> dict[str, Any]:
        """A weight for every class shows that one which a fold lacks is no misspelling."""
        if not isinstance(self.class_weight, Mapping):
            return {}
        return {"class_weight": dict.fromkeys(self.classes_.tolist(), 1) | dict(self.class_weight)}

    @lazy_for_dask
    def predict_log_proba(self, X: Any) -> Array:
        """Return the log of the probability of each class, in the order of ``classes_``."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return special.log_expit(np.outer(scores, [-1, 1]))
        return special.log_softmax(scores, axis=1)

    @lazy_for_dask
    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class, in the order of ``classes_``."""
        return np.exp(self.predict_log_proba(X))
