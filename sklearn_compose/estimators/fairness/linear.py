"""Logistic regression under a bound on the differences between groups."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import special

from sklearn_compose._arguments import check_flag
from sklearn_compose._typing import Array
from sklearn_compose.certificates.fairness_gap import RATE_CONSTRAINTS
from sklearn_compose.data.loading import make_table
from sklearn_compose.estimators.classifier_base import (
    LinearClassifier,
    held_out_scores,
    training_rows,
)
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.fairness.base import FairMixin
from sklearn_compose.estimators.progress import with_callbacks
from sklearn_compose.inputs.dask_collections import lazy_for_dask
from sklearn_compose.inputs.features import as_matrix, as_table, record_columns
from sklearn_compose.inputs.labels import class_weights, require_weighted_classes
from sklearn_compose.inputs.pairing import pair_rows, take_rows
from sklearn_compose.inputs.seeds import make_generator
from sklearn_compose.inputs.targets import check_weights, collected
from sklearn_compose.training.fair.goals import LogLoss, weighted_log_loss
from sklearn_compose.training.fair.search import bound_covariances, minimise_log_loss


@with_shared_docs
class FairClassifier(FairMixin, LinearClassifier):
    """Logistic regression under a bound on the differences between groups.

    It minimises ``mean(logistic loss) + penalty`` subject to ``gap <= bound``. The bound
    holds on the training sample; new data adds sampling error, unless ``confidence`` is set.
    Predictions are deterministic, and never use the group.

    Parameters
    ----------
    constraint : str, default="demographic_parity"
        What the gap is. The first three are the largest difference between two groups
        in a rate of the hard predictions. They are not convex, and the fit is the best
        one found that meets the bound; ``tol`` then counts as at least 1e-5.

        {rates}
        - "covariance": the largest absolute covariance between a group's indicator and
          the scores, as in Zafar et al. (2017). It is convex.
    {limit}
    class_weight : dict or "balanced", default=None
        Weights of the classes in the loss. The rates do not use them.
    {penalty}
    {solver}

    Attributes
    ----------
    coef_ : ndarray of shape (1, n_features)
        The coefficients, which are 0 for ``sensitive_columns``.
    intercept_ : ndarray of shape (1,)
        The intercept.
    {gaps}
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

    _constraints = (*RATE_CONSTRAINTS, "covariance")
    class_weight: Any = None  # for a pickle of 0.1.0

    def __init__(
        self,
        constraint: str = "demographic_parity",
        *,
        bound: float | None = 0.02,
        min_ratio: float | None = None,
        pos_label: Any = None,
        confidence: float | None = None,
        calibration_size: str | float = "auto",
        sensitive_columns: Any = None,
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
        self.constraint = constraint
        self.bound = bound
        self.min_ratio = min_ratio
        self.pos_label = pos_label
        self.sensitive_columns = sensitive_columns
        self.confidence = confidence
        self.calibration_size = calibration_size
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        super().__init__(alpha, l1_ratio, solver, tol, max_iter, warm_start, random_state, verbose)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        self._check_limit()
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
        self._forget("certified_")
        table = as_table(X)
        record_columns(self, table)
        table, groups = self._set_apart(table, sensitive_features)
        matrix, *columns = pair_rows(table, as_matrix, y=y, sample_weight=sample_weight, **groups)
        columns = list(map(collected, columns))
        shown = (X, y, sample_weight)
        counted = check_weights(columns[1], matrix.shape[0]) > 0
        if not counted.all():
            matrix, *columns = (take_rows(values, counted) for values in (matrix, *columns))
        everyone = self._parity(*columns)
        rng = make_generator(self.random_state)
        held_out, test = self._hold_out(everyone, rng)

        # Only the certificate is given the held-out rows.
        parity = everyone
        rows = None
        if held_out.any():
            parity = everyone.subset(~held_out)
            rows = ~held_out
            counted[counted] = rows
            shown = (*training_rows(X, self.classes_[parity.labels], counted), None)
        cells = parity.cells.astype(np.int32)
        vectors = 2.0 * parity.labels - 1, parity.weights
        design = make_table(
            matrix, *vectors, self.fit_intercept, cells, rows, n_cells=2 * parity.n_groups
        )
        balance = class_weights(self.class_weight, self.classes_, parity.masses.sum(axis=0))
        require_weighted_classes(self.classes_, np.arange(2), balance, "class_weight")
        objective = weighted_log_loss(parity, balance)
        with self._posed(design, objective, rng) as problem, self._logging(problem, *shown) as log:
            goal = LogLoss(problem, parity)
            if self.constraint == "covariance":
                assert self.bound is not None
                warm = self._warm_point(problem.table)
                result = bound_covariances(goal, self.bound, warm, self.tol, log)
            else:
                result = minimise_log_loss(goal, self._limit, self.tol, log)
            if test is None:
                self._set_certificate()
            else:
                calibration = take_rows(matrix, held_out)

                def score(x: Array) -> Array:
                    return held_out_scores(calibration, *problem.table.coefficients(x))

                x, value = self._certify(goal, result.x, test, test.parity.sizes, score)
                result = replace(result, x=x, objective=value)
            self._report(problem, result, log)
            scores = problem.table.scores(result.x)
            self._report_gaps(parity, goal.weights, scores, goal.unconstrained_scores)
        return self

    @lazy_for_dask
    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class, in the order of ``classes_``."""
        return special.expit(np.outer(self.decision_function(X), [-1, 1]))
