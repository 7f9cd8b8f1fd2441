"""Logistic regression under a bound on the differences between groups."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_choice, check_flag, check_number
from sklearn_compose._typing import Array, Indices, Matrix
from sklearn_compose._warnings import warn
from sklearn_compose.estimators.base import EngineEstimator
from sklearn_compose.estimators.callbacks import reporting_log, with_callbacks
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.fair_training import FairTrainer
from sklearn_compose.estimators.mixins import BinaryClassifierMixin
from sklearn_compose.estimators.parity import RATE_CONSTRAINTS, Parity
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.features import as_matrix, as_table, check_columns, take_columns
from sklearn_compose.inputs.groups import column_positions, encode_groups
from sklearn_compose.inputs.labels import encode_classes, require_weighted_classes
from sklearn_compose.inputs.lazy import lazy_for_dask
from sklearn_compose.inputs.pairing import pair_rows
from sklearn_compose.inputs.targets import check_target, check_weights, collected

_CONSTRAINTS = (*RATE_CONSTRAINTS, "covariance")
_MAX_GROUPS = 500
_NEARLY_ALL = 0.99  # a model that gives one class to this share of the rows is all but constant


@with_shared_docs
class FairClassifier(BinaryClassifierMixin, EngineEstimator):
    """Logistic regression under a bound on the differences between groups.

    It minimises ``mean(logistic loss) + penalty`` subject to ``gap <= bound``. The bound
    holds on the training sample; on new data the gap has sampling error on top.
    Predictions are deterministic, and never use the group. ``classes_[1]`` is the
    positive class.

    Parameters
    ----------
    constraint : str, default="demographic_parity"
        What the gap is. The first three are the largest difference between two groups
        in a rate of the hard predictions. They are not convex, and the fit is the best
        one found that meets the bound; ``tol`` then counts as at least 1e-5.

        - "demographic_parity": the rate of positive predictions.
        - "equal_opportunity": the true-positive rate.
        - "equalized_odds": the true-positive rate and the false-positive rate.
        - "covariance": the largest absolute covariance between a group's indicator and
          the scores, as in Zafar et al. (2017). It is convex.
    bound : float, default=0.02
        The largest gap allowed.
    sensitive_columns : int, str or list of them, default=None
        Columns of X that hold the groups, by position or name. They may be text, and are
        left out of the model. If None, ``fit`` needs ``sensitive_features``.
    {penalty}
    {solver}

    Attributes
    ----------
    coef_ : ndarray of shape (1, n_features)
        The coefficients, which are 0 for ``sensitive_columns``.
    intercept_ : ndarray of shape (1,)
        The intercept.
    classes_ : ndarray of shape (2,)
        The labels.
    groups_ : ndarray of shape (n_groups,) or (n_groups, n_sensitive)
        The groups. With several sensitive features, these are their intersections.
    gap_ : float
        The training gap that ``constraint`` bounds.
    gaps_ : dict
        The training gap for each of the four constraints; NaN where it is undefined.
    {run}

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> group = rng.integers(2, size=2000)
    >>> X = rng.normal(size=(2000, 2)) + np.outer(group, [1, 0])
    >>> y = X.sum(axis=1) + rng.normal(size=2000) > 0.5
    >>> FairClassifier(bound=0.05).fit(X, y, sensitive_features=group).gap_ <= 0.05
    True
    """

    __metadata_request__fit = {"sensitive_features": True}  # noqa: RUF012

    def __init__(
        self,
        constraint: str = "demographic_parity",
        *,
        bound: float = 0.02,
        sensitive_columns: Any = None,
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
        self.constraint = constraint
        self.bound = bound
        self.sensitive_columns = sensitive_columns
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("constraint", self.constraint, _CONSTRAINTS)
        check_number("bound", self.bound)
        check_flag("fit_intercept", self.fit_intercept)

    @with_callbacks
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, sensitive_features: Any = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,)
            Labels of two classes.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights, for the loss and the rates alike.
        sensitive_features : array-like of shape (n_samples,) or (n_samples, n_sensitive)
            Each row's group, of at most 500, unless ``sensitive_columns`` is set. Metadata
            routing passes it on without a request.
        """
        self._check_arguments()
        matrix, *columns = self._read(
            X, y=y, sample_weight=sample_weight, sensitive_features=sensitive_features
        )
        labels, weights, groups = map(collected, columns)
        labels = check_target(labels, numeric=False)
        self.classes_, labels = encode_classes(labels, binary=True)
        weights = check_weights(weights, len(labels))
        require_weighted_classes(self.classes_, labels, weights)
        parity = self._parity(groups, labels, weights)
        cells, used = parity.cells.astype(np.int32), self._model_columns()

        with self._solver(
            matrix,
            2.0 * labels - 1,
            weights,
            cells,
            intercept=self.fit_intercept,
            n_cells=2 * parity.n_groups,
        ) as solver:

            def attributes(x: Array) -> dict[str, Any]:
                coef = np.zeros((1, self.n_features_in_))
                coef[0, used], intercept = solver.coefficients(x)
                return {"coef_": coef, "intercept_": np.array([intercept])}

            with reporting_log(self, attributes, X, y, sample_weight=sample_weight) as log:
                trainer = FairTrainer(solver, parity, self.constraint, self.bound)
                fit = trainer.fit(self._warm_point(solver, columns=used), self.tol, log)
                self.coef_, self.intercept_ = attributes(fit.x).values()
                self._report(replace(fit.solution.result, objective=fit.objective), log)
            scores = solver.rows.table.scores(fit.x)
            self._warn_if_useless(trainer, scores)

        self.gaps_ = {name: parity.gap(name, scores) for name in _CONSTRAINTS}
        self.gap_ = self.gaps_[self.constraint]
        return self

    def _warn_if_useless(self, trainer: FairTrainer, scores: Array) -> None:
        """Warn of a model that the bound has ruined, or that predicts a single class."""
        weights, positive = trainer.parity.weights, trainer.parity.cells % 2 == 1
        majority = max(weights @ positive, weights @ ~positive)

        def fault(scores: Array) -> str | None:
            shares = [weights @ (scores <= 0), weights @ (scores > 0)]
            label = self.classes_.tolist()[np.argmax(shares)]
            if min(shares) == 0:
                return f"predicts only one class, {label!r}, on the training data"
            if max(shares) > _NEARLY_ALL:
                return f"predicts one class, {label!r}, for {max(shares):.1%} of the training rows"
            if (accuracy := weights @ ((scores > 0) == positive)) < majority - 1e-12:
                return f"has an accuracy of {accuracy:.3f}, below the majority's {majority:.3f}"
            return None

        if not (found := fault(scores)):
            return
        if not fault(trainer.unconstrained_scores()):
            advice = "Without the bound it does not. Loosen the bound, or merge small groups."
        elif "only one" in found:
            advice = (
                "That meets any bound trivially, and the model without the bound is little better. "
                "Balance the classes with sample_weight, or add features."
            )
        else:
            return
        warn(f"The model {found}. {advice}", cause="useless under the bound")

    def _parity(self, features: Any, labels: Indices, weights: Array) -> Parity:
        """Set ``groups_``, and check that each has the rates that the constraint compares."""
        name = "sensitive_features" if self.sensitive_columns is None else "sensitive_columns"
        groups, codes = encode_groups(features, name, _MAX_GROUPS)
        present = np.bincount(codes, weights) > 0  # a group with no weight does not exist
        self.groups_, codes = groups[present], np.maximum(np.cumsum(present) - 1, 0)[codes]
        parity = Parity(2 * codes + labels, weights, len(self.groups_))
        for among in RATE_CONSTRAINTS.get(self.constraint, []):
            for group in np.flatnonzero(parity.masses[:, among].sum(axis=1) == 0):
                raise ValueError(
                    f"Group {self.groups_.tolist()[group]!r} has no rows of class "
                    f"{self.classes_.tolist()[among[0]]!r}, so its rate for {self.constraint} "
                    "is undefined. Merge it with another group, or drop it."
                )
        return parity

    def _read(self, X: Any, **columns: Any) -> list[Any]:
        table, features = as_table(X), columns.pop("sensitive_features")
        check_columns(self, table, reset=True)
        if (features is None) == (self.sensitive_columns is None):
            raise ValueError(
                "FairClassifier needs its groups from exactly one place: pass sensitive_features "
                "to fit, or set sensitive_columns."
            )
        self._sensitive: Indices = np.zeros(0, np.intp)
        if features is not None:
            return pair_rows(table, as_matrix, **columns, sensitive_features=features)
        names = column_labels(table) or []
        self._sensitive = column_positions(self.sensitive_columns, table.shape[1], names)
        features, table = (take_columns(table, k) for k in (self._sensitive, self._model_columns()))
        return pair_rows(table, as_matrix, **columns, sensitive_columns=features)

    def _features(self, X: Any) -> Matrix:
        table = as_table(X)
        check_columns(self, table, reset=False)
        return as_matrix(
            take_columns(table, self._model_columns()) if self._sensitive.size else table
        )

    def _column_names(self) -> list[str]:
        names = super()._column_names()
        return [names[column] for column in self._model_columns()]

    def _model_columns(self) -> Indices:
        return np.delete(np.arange(self.n_features_in_), self._sensitive)

    @lazy_for_dask
    def decision_function(self, X: Any) -> Array:
        """Return the log-odds of ``classes_[1]``."""
        check_is_fitted(self, "coef_")
        return self._linear_scores(X, self.coef_[0, self._model_columns()]) + self.intercept_[0]

    @lazy_for_dask
    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class, in the order of ``classes_``."""
        return special.expit(np.outer(self.decision_function(X), [-1, 1]))
