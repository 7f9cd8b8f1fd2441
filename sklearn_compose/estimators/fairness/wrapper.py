"""A limit on the differences between groups, for any classifier."""

import operator
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._parallel import in_parallel
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.fairness_gap import Parity
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.result import Log
from sklearn_compose.estimators.base import row_products
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.fairness import cross_fitting
from sklearn_compose.estimators.fairness.base import FairMixin
from sklearn_compose.inputs.features import as_table, check_column_order, check_columns
from sklearn_compose.inputs.keywords import names_for
from sklearn_compose.inputs.pairing import (
    check_order,
    indexable_rows,
    n_rows,
    pair_rows,
    take_params,
    take_rows,
)
from sklearn_compose.inputs.seeds import make_generator
from sklearn_compose.training.fair.goals import ErrorRate
from sklearn_compose.training.table_solver import Sample, open_solver

_RIDGE = 1e-5  # the groups' signals are collinear, and a saturated sigmoid is flat
_TOL, _MAX_EPOCHS = 1e-5, 2000


@with_shared_docs
class FairThresholdClassifier(FairMixin, MetaEstimatorMixin, BaseEstimator):
    """Any probabilistic classifier, with a threshold for each row that makes it fair.

    A second model estimates each row's chances of belonging to each group. The threshold is the
    linear function of those chances that expects the fewest errors while the rates of the true
    groups are within the limit. It is fitted to out-of-fold probabilities, and new rows get the
    mean of the folds' models. Predictions are deterministic, and never use the group.

    The mean is less noisy than the models that the threshold was fitted to, which can widen the
    gap: by several points for one deep tree. ``confidence`` tests the mean itself.

    Parameters
    ----------
    estimator : classifier
        It needs ``predict_proba``, and may be a ``Pipeline`` on raw data. A
        :class:`~sklearn.frozen.FrozenEstimator` is not refitted, and must not have seen these rows.
    constraint : str, default="demographic_parity"
        The rate whose differences between groups are limited.

        {rates}
    {limit}
    group_estimator : classifier, default=None
        Predicts the group from X. By default, a clone of ``estimator`` that is not frozen and
        has no ``class_weight``.
    cv : int, splitter or iterable, default=3
        The folds. A number of them are shuffled, and stratified by group and label.
    n_jobs : int, default=None
        How many models are fitted at a time.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the folds and the held-out rows. The classifiers keep their own seeds.

    Attributes
    ----------
    estimators_ : list of classifiers
        One for each fold.
    group_estimators_ : list of lists of classifiers
        For each fold, one for each rate that is compared. They predict positions in ``groups_``.
    correction_ : ndarray
        The coefficients of the classifier's margin and of the groups' chances, and an intercept.
    converged_ : bool
        Whether the last solve for the correction converged. If not, a warning says why.
    {gaps}

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.naive_bayes import GaussianNB
    >>> rng = np.random.default_rng(0)
    >>> group = rng.integers(2, size=2000)
    >>> X = rng.normal(size=(2000, 2)) + np.outer(group, [1, 0])
    >>> y = X.sum(axis=1) + rng.normal(size=2000) > 0.5
    >>> model = FairThresholdClassifier(GaussianNB(), bound=0.05, random_state=0)
    >>> model.fit(X, y, sensitive_features=group).gap_ <= 0.05
    True
    """

    __metadata_request__fit = {"sensitive_features": True}  # noqa: RUF012

    def __init__(
        self,
        estimator: Any,
        constraint: str = "demographic_parity",
        *,
        bound: float | None = 0.02,
        min_ratio: float | None = None,
        pos_label: Any = None,
        confidence: float | None = None,
        calibration_size: str | float = "auto",
        sensitive_columns: Any = None,
        group_estimator: Any = None,
        cv: Any = 3,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator, self.group_estimator, self.cv = estimator, group_estimator, cv
        self.constraint, self.bound, self.min_ratio = constraint, bound, min_ratio
        self.pos_label, self.sensitive_columns = pos_label, sensitive_columns
        self.confidence, self.calibration_size = confidence, calibration_size
        self.n_jobs, self.random_state = n_jobs, random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        label, group = (get_tags(model).input_tags for model in self._models.values())
        tags.input_tags.sparse = label.sparse and group.sparse
        tags.input_tags.allow_nan = label.allow_nan and group.allow_nan
        tags.input_tags.positive_only = label.positive_only or group.positive_only
        return tags

    def get_metadata_routing(self) -> MetadataRouter:
        """Route what ``fit`` is given to the two classifiers and to the splitter."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        for name, model in self._models.items():
            if not isinstance(model, FrozenEstimator):
                mapping = MethodMapping().add(caller="fit", callee="fit")
                router.add(method_mapping=mapping, **{name: model})
        return router.add(
            splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )

    @property
    def _models(self) -> dict[str, Any]:
        of_groups = self.group_estimator
        if of_groups is None and hasattr(self.estimator, "get_params"):
            of_groups = cross_fitting.for_groups(self.estimator)
        return {"estimator": self.estimator, "group_estimator": of_groups}

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        sensitive_features: Any = None,
        **params: Any,
    ) -> Self:
        """Fit the classifiers on each fold, and the threshold on their other rows.

        Parameters
        ----------
        X : array-like or sparse matrix
            Whatever the classifiers take, with any ``sensitive_columns``.
        y : array-like of shape (n_samples,)
            Labels of two classes.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights, for the classifiers, the errors and the rates.
        sensitive_features : array-like of shape (n_samples,) or (n_samples, n_sensitive)
            Each row's group, of at most 500, unless ``sensitive_columns`` is set. Metadata
            routing passes it on without a request.
        **params : dict
            Metadata to route. With routing off, ``groups`` goes to ``cv``, and the rest to the
            ``fit`` of ``estimator``.
        """
        self._check_limit()
        self._check_models()
        X, y, weights, groups = self._read(X, y, sample_weight, sensitive_features, params)
        parity, rng = self._parity(y, weights, groups), make_generator(self.random_state)
        held_out = self._hold_out(parity, rng)

        weights = None if weights is None or np.ndim(weights) == 0 else np.asarray(weights, float)
        routed = {
            name: take_params(own, ~held_out, len(held_out))
            for name, own in self._route(weights, params).items()
        }
        training = parity.subset(~held_out)
        rows, signals = self._cross_fit(take_rows(X, ~held_out), training, ~held_out, routed, rng)
        calibration = self._signals(take_rows(X, held_out)) if held_out.any() else signals[:0]
        self._correct(signals, training.subset(rows), calibration, parity, held_out)
        return self

    def _check_models(self) -> None:
        for name, model in self._models.items():
            if not hasattr(model, "predict_proba"):
                raise ValueError(
                    f"{name} must be a classifier with predict_proba; got {model!r}. "
                    "CalibratedClassifierCV gives it one."
                )
            if get_tags(model).input_tags.pairwise:
                raise ValueError(f"{name} takes a precomputed kernel, whose rows cannot be split.")
        if isinstance(self.group_estimator, FrozenEstimator):
            raise ValueError("group_estimator is fitted for each fold, so it cannot be frozen.")

    def _read(
        self, X: Any, y: Any, weights: Any, features: Any, params: Mapping[str, Any]
    ) -> list[Any]:
        """Return X without the groups, and the columns beside it. X is for the models to judge."""
        X = indexable_rows(X)
        if self.sensitive_columns is not None:
            X = as_table(X)
        check_columns(self, X, reset=True)
        X, groups = self._set_apart(X, features)
        given = {"y": y, "sample_weight": weights, **groups}
        check_order({"X": X, **given, **params})
        return [X, *pair_rows(np.empty((n_rows(X), 0)), np.asarray, **given)[1:]]

    def _route(self, weights: Array | None, params: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """Return the keywords for each model and for the splitter."""
        trained = {k: m for k, m in self._models.items() if not isinstance(m, FrozenEstimator)}
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params, sample_weight=weights)
            return {"estimator": {}, "cv": routed.splitter.split} | {
                k: routed[k].fit for k in trained
            }
        splitting = {name: params[name] for name in params.keys() & {"groups"}}
        own = {name: value for name, value in params.items() if name not in splitting}
        keywords = {"estimator": own, "group_estimator": {}, "cv": splitting}
        for name, model in trained.items() if weights is not None else ():
            if not (names := names_for(model, "sample_weight")):
                warn(
                    f"{name} takes no sample_weight, so the weights reach only the threshold.",
                    cause="no weights",
                )
            keywords[name] |= dict.fromkeys(names, weights)
        return keywords

    def _cross_fit(
        self,
        X: Any,
        parity: Parity,
        kept: Mask,
        routed: dict[str, dict[str, Any]],
        rng: np.random.Generator,
    ) -> tuple[Indices, Array]:
        """Fit each fold's models. Return the rows that they did not see, with their signals."""
        splits = cross_fitting.folds(self.cv, X, parity, kept, rng, routed["cv"])
        labels, groups = self.classes_[parity.labels], parity.cells // 2
        jobs: list[tuple[Any, ...]] = []
        fit, fit_groups = cross_fitting.fitted, cross_fitting.fitted_to_groups
        of_groups = self._models["group_estimator"]
        for train, _ in splits:
            jobs.append((fit, self.estimator, X, labels, train, routed["estimator"]))
            for rows in cross_fitting.group_rows(parity, train):
                jobs.append((fit_groups, of_groups, X, groups, rows, routed["group_estimator"]))
        models, each = list(in_parallel(self.n_jobs, operator.call, jobs)), len(jobs) // len(splits)
        self.estimators_ = models[::each]
        self.group_estimators_ = [models[k + 1 : k + each] for k in range(0, len(models), each)]
        for model in self.estimators_:
            if model is None:
                raise ValueError("A training fold of cv has only one class of y; two are needed.")
            if set(np.asarray(model.classes_).tolist()) != set(self.classes_.tolist()):
                raise ValueError(
                    f"y has the classes {self.classes_}, but estimator has {model.classes_}."
                )

        self._among, self._shares = (
            parity.among,
            parity.sizes / parity.sizes.sum(axis=1, keepdims=True),
        )
        parts = [self._fold_signals(k, take_rows(X, test)) for k, (_, test) in enumerate(splits)]
        return np.concatenate([test for _, test in splits]), np.vstack(parts)

    def _correct(
        self, signals: Array, scored: Parity, calibration: Array, parity: Parity, held_out: Mask
    ) -> None:
        """Fit the threshold to out-of-fold signals, and certify it on those of held-out rows."""
        scored.require_rates(self.groups_, self.classes_)
        leanings, cells = signals[:, 0].copy(), scored.cells.astype(np.int32)
        sample = Sample(signals, leanings, scored.weights, True, cells, 2 * scored.n_groups)
        penalty, log = Penalty(l2=np.append(np.full(signals.shape[1], _RIDGE), 0)), Log(_MAX_EPOCHS)
        with open_solver(sample, penalty, "auto", np.random.default_rng(0)) as solver:
            goal = ErrorRate(solver, scored, leanings)
            result = self._search(
                goal,
                parity,
                held_out,
                lambda coef, b: row_products(calibration, coef) + b,
                _TOL,
                log,
            )
            self.correction_ = np.append(*solver.coefficients(result.x))
            self._report_gaps(goal, result.x)
        self.converged_ = result.converged
        if not self.converged_:
            warn(
                f"The threshold did not converge: {result.status.value}. The best fair one is "
                "kept. Loosen the bound, or merge small groups.",
                ConvergenceWarning,
            )

    def _fold_signals(self, fold: int, X: Any) -> Array:
        model = self.estimators_[fold]
        column = np.asarray(model.classes_).tolist().index(self.classes_.tolist()[1])
        chances = np.asarray(model.predict_proba(X), float)[:, column]
        return cross_fitting.signals(
            chances, self.group_estimators_[fold], X, self._among, self._shares
        )

    def _signals(self, X: Any) -> Array:
        first, *rest = (self._fold_signals(fold, X) for fold in range(len(self.estimators_)))
        return sum(rest, first) / len(self.estimators_)

    def decision_function(self, X: Any) -> Array:
        """Return a score that is positive for ``classes_[1]``: about ``2 * p - 1``, corrected."""
        check_is_fitted(self, "correction_")
        X = indexable_rows(X)
        if self._sensitive.size:
            check_columns(self, X := as_table(X), reset=False)
            X = self._blind(X)
        else:
            check_column_order(self, X, reset=False)
        return row_products(self._signals(X), self.correction_[:-1]) + self.correction_[-1]

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities with the correction, which puts the decision at 1/2.

        They are no longer calibrated where the correction is large.
        """
        return np.clip((1 + np.outer(self.decision_function(X), [-1, 1])) / 2, 0, 1)
