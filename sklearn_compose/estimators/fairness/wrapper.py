"""A limit on the differences between groups, for any classifier."""

import operator
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import MetadataRouter, process_routing
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._parallel import in_parallel
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.fairness_gap import Parity
from sklearn_compose.certificates.population_gap import GapTest
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.estimators import wrapping
from sklearn_compose.estimators.base import row_products
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.fairness import cross_fitting, group_model
from sklearn_compose.estimators.fairness.base import FairMixin
from sklearn_compose.estimators.fairness.correction import (
    Orientation,
    Scored,
    folds_act_as_their_mean,
    trusted_rows,
)
from sklearn_compose.inputs.features import align_columns, as_table, fitted_columns, record_columns
from sklearn_compose.inputs.metadata import given_groups
from sklearn_compose.inputs.pairing import (
    check_order,
    indexable_rows,
    take_params,
    take_rows,
)
from sklearn_compose.inputs.seeds import make_generator
from sklearn_compose.inputs.targets import check_weights
from sklearn_compose.splits.for_wrappers import RowLabels, folds
from sklearn_compose.splits.positions import Split, for_rows
from sklearn_compose.training.method import method_report


@with_shared_docs
class FairThresholdClassifier(FairMixin, MetaEstimatorMixin, BaseEstimator):
    """Any probabilistic classifier, with a threshold for each row that makes it fair.

    A second model estimates each row's chances of belonging to each group. The threshold is the
    linear function of those chances that expects the fewest errors while the rates of the true
    groups are within the limit. Predictions are deterministic, and never use the group.

    Both models are fitted on each fold, and new rows get the mean of the folds' probabilities. A
    third of the rows is kept from every fold, and the threshold is fitted to that mean on them,
    so ``gap_`` is that of the model that predicts. Out-of-fold rows are used as well if single
    folds' models prove to give the same rates as their mean, as linear models usually do, and
    for a rate that would otherwise have under 30 rows.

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
        Predicts the group from X. By default, a clone of ``estimator`` that is not frozen, in
        which all that is about y is reset, at any depth: class weights and priors, monotone and
        interaction constraints, objectives, metrics, decision thresholds, and stopping on an
        ``eval_set`` (with the number of rounds and the learning rate, if over 100 were allowed).
    cv : int, splitter, iterable or None, default=3
        The folds; None means 5. A number of them are shuffled, stratified by group and label, and
        keep any ``groups`` given to ``fit`` whole. With a list of splits, or a splitter that may
        follow groups or time, the rows kept from every fold are the last test sets. A fold that
        is left without both classes to train on is dropped.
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
    method_ : dict
        How those solves went, as for :class:`FairClassifier`.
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

    __metadata_request__fit = {"sensitive_features": True, "groups": True}  # noqa: RUF012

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
        self.estimator = estimator
        self.group_estimator = group_estimator
        self.cv = cv
        self.constraint = constraint
        self.bound = bound
        self.min_ratio = min_ratio
        self.pos_label = pos_label
        self.sensitive_columns = sensitive_columns
        self.confidence = confidence
        self.calibration_size = calibration_size
        self.n_jobs = n_jobs
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        return wrapping.with_input_tags(super().__sklearn_tags__(), *self._models.values())

    def get_metadata_routing(self) -> MetadataRouter:
        """Route what ``fit`` is given to the two classifiers and to the splitter."""
        return wrapping.fit_router(self, self._trained_models, self.cv)

    @property
    def _models(self) -> dict[str, Any]:
        of_groups = self.group_estimator
        if of_groups is None and hasattr(self.estimator, "get_params"):
            of_groups = group_model.for_groups(self.estimator)
        return {"estimator": self.estimator, "group_estimator": of_groups}

    @property
    def _trained_models(self) -> dict[str, Any]:
        return {name: m for name, m in self._models.items() if not wrapping.is_frozen(m)}

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        sensitive_features: Any = None,
        **params: Any,
    ) -> Self:
        """Fit the classifiers on each fold, and the threshold on rows that they have not seen.

        Parameters
        ----------
        X : array-like or sparse matrix
            Whatever the classifiers take, with any ``sensitive_columns``.
        y : array-like of shape (n_samples,)
            Labels of two classes.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights, for the classifiers, the errors and the rates. Rows of zero
            weight are dropped.
        sensitive_features : array-like of shape (n_samples,) or (n_samples, n_sensitive)
            Each row's group, of at most 500, unless ``sensitive_columns`` is set. Metadata
            routing passes it on without a request.
        **params : dict
            Metadata to route. ``groups`` marks rows that depend on each other, which are held out
            together. With routing off it goes to ``cv`` too, and the rest to the ``fit`` of
            ``estimator``.
        """
        self._check_limit()
        self._check_models()
        X, y, weights, features = self._read(X, y, sample_weight, sensitive_features, params)
        kept = np.ones(len(y), bool) if weights is None else check_weights(weights, len(y)) > 0
        X, y, features = (take_rows(values, kept) for values in (X, y, features))
        weights = np.asarray(weights, float)[kept] if np.ndim(weights) else None
        weights = None if np.all(weights == 1) else weights  # forests draw otherwise with weights
        params = take_params(params, kept, len(kept))
        parity = self._parity(y, weights, features)
        rng = make_generator(self.random_state)
        clusters = given_groups(self, params, len(y))
        held_out, test = self._hold_out(parity, rng, clusters)

        kept[kept] = used = ~held_out
        routed = self._route(weights, params)
        routed = {name: take_params(own, used, len(y)) for name, own in routed.items()}
        table = take_rows(X, used)
        training = parity.subset(used)
        labels = RowLabels(
            training.labels, training.cells, training.weights, take_rows(clusters, used)
        )
        splits, unseen = folds(self.cv, table, labels, kept, rng, routed["cv"])
        self._fit_folds(table, training, splits, routed, kept)
        scored, by_fold = self._score_folds(table, training, splits, unseen)
        scored, correction, status, log = self._fit_threshold(scored, by_fold)
        self._set_threshold(scored, correction, test, take_rows(X, held_out))

        self.method_ = method_report(log)
        self.converged_ = status is Status.CONVERGED
        if not self.converged_:
            warn(
                f"The threshold did not converge: {status.value}. The best fair one is kept. "
                "Loosen the bound, or merge small groups.",
                ConvergenceWarning,
            )
        return self

    def _check_models(self) -> None:
        for name, model in self._models.items():
            wrapping.check_classifier(name, model, "predict_proba")
        if wrapping.is_frozen(self.group_estimator):
            raise ValueError("group_estimator is fitted for each fold, so it cannot be frozen.")

    def _read(
        self, X: Any, y: Any, weights: Any, features: Any, params: Mapping[str, Any]
    ) -> list[Any]:
        """Return X without the groups, and the columns beside it. X is for the models to judge."""
        X = indexable_rows(X)
        if self.sensitive_columns is not None:
            X = as_table(X)
        record_columns(self, X)
        X, groups = self._set_apart(X, features)
        given = {"y": y, "sample_weight": weights, **groups}
        check_order({"X": X, **given, **params})
        return [X, *wrapping.columns_beside(X, **given)]

    def _route(self, weights: Array | None, params: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """Return the keywords for each model and for the splitter."""
        trained = self._trained_models
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params, sample_weight=weights)
            keywords = {"estimator": {}, "cv": routed.splitter.split}
            keywords |= {name: routed[name].fit for name in trained}
        else:
            own = {name: value for name, value in params.items() if name != "groups"}
            keywords = {
                "estimator": own,
                "group_estimator": dict(own) if self.group_estimator is None else {},
                "cv": {name: params[name] for name in params.keys() & {"groups"}},
            }
            if weights is not None:
                for name, model in trained.items():
                    keywords[name] |= wrapping.weight_keywords(name, model, weights)
        if self.group_estimator is None:
            keywords["group_estimator"] = group_model.about_x(keywords["group_estimator"])
        return keywords

    def _fit_folds(
        self,
        X: Any,
        parity: Parity,
        splits: list[Split],
        routed: dict[str, dict[str, Any]],
        kept: Mask,
    ) -> None:
        """Fit, on each fold, a model of y and a model of the groups for each comparison.

        X has the rows that were ``kept`` of the user's.
        """
        labels = self.classes_[parity.labels]
        groups = parity.cells // 2
        jobs: list[tuple[Any, ...]] = []
        fit = wrapping.fitted_on
        fit_groups = cross_fitting.fitted_to_groups
        of_groups = self.group_estimator
        if of_groups is None:
            stops = group_model.has_eval_set(routed["estimator"])
            of_groups = group_model.for_groups(self.estimator, stops_early=stops)
        of_labels, of_groups = (for_rows(m, kept, len(kept)) for m in (self.estimator, of_groups))
        for train, _ in splits:
            jobs.append((fit, of_labels, X, labels, train, routed["estimator"]))
            for rows in cross_fitting.group_rows(parity, train):
                jobs.append((fit_groups, of_groups, X, groups, rows, routed["group_estimator"]))
        models = list(in_parallel(self.n_jobs, operator.call, jobs))
        each = len(jobs) // len(splits)
        self.estimators_ = models[::each]
        self.group_estimators_ = [models[k + 1 : k + each] for k in range(0, len(models), each)]
        for model in self.estimators_:
            wrapping.check_classes(model, self.classes_)
        self._among = parity.among
        self._shares = parity.sizes / parity.sizes.sum(axis=1, keepdims=True)

    def _score_folds(
        self, X: Any, parity: Parity, splits: list[Split], unseen: Indices
    ) -> tuple[Scored, Array]:
        """Return the rows with signals from models that have not seen them.

        The ``unseen`` rows come first, with the mean of the folds' signals, and then each fold's
        test rows with its own. Each fold's signals for the unseen rows are returned as well.
        """
        tests = [test for _, test in splits]
        parts = [self._fold_signals(k, take_rows(X, np.r_[unseen, t])) for k, t in enumerate(tests)]
        by_fold = np.array([part[: len(unseen)] for part in parts])
        signals = np.vstack([by_fold.mean(axis=0), *(part[len(unseen) :] for part in parts)])
        scored = Scored(parity.subset(np.concatenate([unseen, *tests])), signals)
        scored.parity.require_rates(self.groups_, self.classes_)
        return scored, by_fold

    def _fit_threshold(self, scored: Scored, by_fold: Array) -> tuple[Scored, Array, Status, Log]:
        """Return the rows that can be trusted, the correction on them, and how its search went."""
        unseen = np.arange(len(scored.signals)) < by_fold.shape[1]
        found = scored.fair_correction(self._limit)
        if unseen.all() or folds_act_as_their_mean(scored.parity.subset(unseen), by_fold, found[0]):
            return scored, *found
        scored = scored.subset(trusted_rows(scored.parity, unseen, self.groups_))
        return scored, *scored.fair_correction(self._limit)

    def _set_threshold(
        self, scored: Scored, correction: Array, test: GapTest | None, held_out: Any
    ) -> None:
        """Keep the correction, or with a test the best that the ``held_out`` rows certify."""
        if test is None:
            self._set_certificate()
        else:
            orientation = Orientation.of(scored.parity)
            signals = self._signals(held_out)
            with orientation.apply(scored).goal() as goal:
                x, _ = self._certify(
                    goal,
                    orientation.point(goal, correction),
                    test,
                    test.parity.sizes[:, orientation.groups],
                    lambda x: _scores(signals, orientation.correction(goal, x)),
                )
                correction = orientation.correction(goal, x)
        self.correction_ = correction
        with scored.goal() as goal:
            self._report_gaps(goal, goal.problem.table.point(correction[:-1], correction[-1]))

    def _fold_signals(self, fold: int, X: Any) -> Array:
        chances = wrapping.class_probabilities(self.estimators_[fold], X, self.classes_)[:, 1]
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
            X = self._blind(fitted_columns(self, as_table(X)))
        else:
            X = align_columns(self, X)
        return _scores(self._signals(X), self.correction_)

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities with the correction, which puts the decision at 1/2.

        They are no longer calibrated where the correction is large.
        """
        return np.clip((1 + np.outer(self.decision_function(X), [-1, 1])) / 2, 0, 1)


def _scores(signals: Array, correction: Array) -> Array:
    return row_products(signals, correction[:-1]) + correction[-1]
