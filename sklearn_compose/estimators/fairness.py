"""Logistic regression under a bound on the differences between groups."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.utils.validation import check_is_fitted, validate_data

from sklearn_compose._arguments import check_choice, check_flag, check_number
from sklearn_compose._typing import Array, Indices, Matrix
from sklearn_compose.estimators.base import EngineEstimator
from sklearn_compose.estimators.callbacks import reporting_log, with_callbacks
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.fair_training import FairTrainer
from sklearn_compose.estimators.groups import (
    as_table,
    column_positions,
    encode_groups,
    take_columns,
)
from sklearn_compose.estimators.inputs import as_matrix, check_target, check_weights
from sklearn_compose.estimators.labels import (
    BinaryClassifierMixin,
    encode_classes,
    require_weighted_classes,
)
from sklearn_compose.estimators.lazy import in_memory, lazy_for_dask, stand_in
from sklearn_compose.estimators.parity import RATE_CONSTRAINTS, Parity

_CONSTRAINTS = (*RATE_CONSTRAINTS, "covariance")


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
            Each row's group, unless ``sensitive_columns`` is set. Metadata routing passes
            it on without a request.
        """
        self._check_arguments()
        given, X = X, self._features(X, reset=True)
        y = check_target(self, y, X.shape[0], numeric=False)
        self.classes_, labels = encode_classes(y, binary=True)
        weights = check_weights(sample_weight, len(y))
        require_weighted_classes(self.classes_, labels, weights)
        parity = self._parity(given, sensitive_features, labels, weights)
        cells, used = parity.cells.astype(np.int32), self._model_columns()

        with self._solver(
            X,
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

            metadata = {
                "sample_weight": sample_weight,
                "sensitive_features": sensitive_features,
            }
            shown = X if self.sensitive_columns is None else given
            with reporting_log(self, attributes, shown, y, **metadata) as log:
                trainer = FairTrainer(solver, parity, self.constraint, self.bound)
                fit = trainer.fit(self._warm_point(solver, columns=used), self.tol, log)
                self.coef_, self.intercept_ = attributes(fit.x).values()
                self._report(replace(fit.solution.result, objective=fit.objective), log)
            scores = solver.rows.table.scores(fit.x)

        self.gaps_ = {name: parity.gap(name, scores) for name in _CONSTRAINTS}
        self.gap_ = self.gaps_[self.constraint]
        predicted = np.unique(scores[weights > 0] > 0)
        if len(predicted) == 1:
            warnings.warn(
                f"The model predicts only one class, {self.classes_.tolist()[predicted.item()]!r}, "
                "on the training data, which meets a bound on rates trivially. Loosen the bound, "
                "merge small groups, or balance the classes with sample_weight.",
                stacklevel=3,
            )
        return self

    def _parity(self, X: Any, features: Any, labels: Indices, weights: Array) -> Parity:
        """Set ``groups_``, and check that each has the rates that the constraint compares."""
        if (features is None) == (self.sensitive_columns is None):
            raise ValueError(
                "FairClassifier needs its groups from exactly one place: pass sensitive_features "
                "to fit, or set sensitive_columns."
            )
        if features is None:
            features = take_columns(as_table(X), self._sensitive)
        groups, codes = encode_groups(in_memory(features), len(labels))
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

    def _column_names(self) -> np.ndarray:
        return super()._column_names()[self._model_columns()]

    def _features(self, X: Any, *, reset: bool) -> Matrix:
        if self.sensitive_columns is None:
            if reset:
                self._sensitive: Indices = np.zeros(0, np.intp)
            return super()._features(X, reset=reset)
        table = as_table(X)
        validate_data(self, stand_in(table), reset=reset, skip_check_array=True)
        if reset:
            names = list(getattr(table, "columns", []))
            self._sensitive = column_positions(self.sensitive_columns, table.shape[1], names)
        return as_matrix(take_columns(table, self._model_columns()))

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
