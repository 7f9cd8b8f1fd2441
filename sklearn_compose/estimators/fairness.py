"""Logistic regression under a bound on the differences between groups."""

from typing import Any, Self

import numpy as np
from scipy import special

from sklearn_compose._arguments import check_choice, check_flag, check_number
from sklearn_compose._typing import Array, Indices
from sklearn_compose.certificates.fairness_gap import RATE_CONSTRAINTS, Parity
from sklearn_compose.estimators.classifier_base import BinaryClassifierMixin, LinearClassifier
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.progress import with_callbacks
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.dask_collections import lazy_for_dask
from sklearn_compose.inputs.features import as_matrix, as_table, check_columns, take_columns
from sklearn_compose.inputs.groups import column_positions, encode_groups
from sklearn_compose.inputs.labels import encode_classes, require_weighted_classes
from sklearn_compose.inputs.pairing import pair_rows
from sklearn_compose.inputs.targets import check_target, check_weights, collected
from sklearn_compose.training.fair_search import FairTrainer
from sklearn_compose.training.table_solver import Sample
from sklearn_compose.training.useless_optima import warn_if_ruined

_CONSTRAINTS = (*RATE_CONSTRAINTS, "covariance")
_MAX_GROUPS = 500


@with_shared_docs
class FairClassifier(BinaryClassifierMixin, LinearClassifier):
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
        self.fit_intercept = fit_intercept
        super().__init__(alpha, l1_ratio, solver, tol, max_iter, warm_start, random_state, verbose)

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
        cells, n_cells = parity.cells.astype(np.int32), 2 * parity.n_groups
        sample = Sample(matrix, 2.0 * labels - 1, weights, self.fit_intercept, cells, n_cells)

        with self._training(sample, X, y, sample_weight) as (solver, log):
            trainer = FairTrainer(solver, parity, self.constraint, self.bound)
            result = trainer.fit(self._warm_point(solver), self.tol, log)
            self._report(solver, result, log)
            scores = solver.rows.table.scores(result.x)
            warn_if_ruined(parity, self.classes_, scores, trainer.unconstrained_scores)
        self.gaps_ = {name: parity.gap(name, scores) for name in _CONSTRAINTS}
        self.gap_ = self.gaps_[self.constraint]
        return self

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

    def _model_columns(self) -> Indices:
        return np.delete(np.arange(self.n_features_in_), self._sensitive)

    @lazy_for_dask
    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class, in the order of ``classes_``."""
        return special.expit(np.outer(self.decision_function(X), [-1, 1]))
