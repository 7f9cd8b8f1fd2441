"""A limit on the differences between groups, for any classifier."""

import operator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metadata_routing import process_routing
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._parallel import in_parallel
from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.fairness_gap import Parity
from sklearn_compose.certificates.population_gap import GapTest
from sklearn_compose.engine.result import Status
from sklearn_compose.estimators import wrapping
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.fairness import cross_fitting, group_model
from sklearn_compose.estimators.fairness.base import FairMixin
from sklearn_compose.estimators.fairness.correction import Found, Scored, corrected_scores
from sklearn_compose.inputs.features import align_columns, as_table, fitted_columns, record_columns
from sklearn_compose.inputs.metadata import given_groups
from sklearn_compose.inputs.pairing import check_order, indexable_rows, take_rows
from sklearn_compose.inputs.seeds import make_generator
from sklearn_compose.inputs.targets import check_weights
from sklearn_compose.splits.for_wrappers import Rows, folds
from sklearn_compose.splits.positions import Split
from sklearn_compose.training.method import method_report


@with_shared_docs
class FairThresholdClassifier(FairMixin, wrapping.WrapperClassifier):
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

    @property
    def _models(self) -> dict[str, Any]:
        of_groups = self.group_estimator
        if of_groups is None and hasattr(self.estimator, "get_params"):
            of_groups = group_model.for_groups(self.estimator)
        return {"estimator": self.estimator, "group_estimator": of_groups}

    @property
    def _routed_models(self) -> dict[str, Any]:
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
        self._forget_decision()
        self._check_limit()
        self._check_models("predict_proba")
        if wrapping.is_frozen(self.group_estimator):
            raise ValueError("group_estimator is fitted for each fold, so it cannot be frozen.")
        rows, parity = self._read(X, y, sample_weight, sensitive_features, params)
        rng = make_generator(self.random_state)
        held_out, test = self._hold_out(parity, rng, rows.clusters)

        training = rows.take(~held_out)
        parity = parity.subset(~held_out)
        routed = self._route(training.params)
        to_split = replace(training, y=parity.labels, params=routed["cv"])
        splits, unseen = folds(self.cv, to_split, parity.cells, rng)
        self._fit_folds(training, parity, splits, routed)
        scored, by_fold = self._score_folds(training.X, parity, splits, unseen)
        found = scored.search(self._limit)
        trusted = cross_fitting.trusted_rows(scored.parity, by_fold, found.correction, self.groups_)
        if not trusted.all():
            scored = scored.subset(trusted)
            found = scored.search(self._limit)
        self._set_threshold(scored, found, test, take_rows(rows.X, held_out))

        self.method_ = method_report(found.log)
        self.converged_ = found.status is Status.CONVERGED
        if not self.converged_:
            warn(
                f"The threshold did not converge: {found.status.value}. The best fair one is "
                "kept. Loosen the bound, or merge small groups.",
                ConvergenceWarning,
            )
        return self

    def _read(
        self, X: Any, y: Any, weights: Any, features: Any, params: dict[str, Any]
    ) -> tuple[Rows, Parity]:
        """Return the rows that have weight, without the groups, and the rows' cells.

        X is for the models to judge. The weights, as the user gave them, are among the ``params``.
        """
        X = indexable_rows(X)
        if self.sensitive_columns is not None:
            X = as_table(X)
        record_columns(self, X)
        X, groups = self._set_apart(X, features)
        given = {"y": y, "sample_weight": weights, **groups}
        check_order({"X": X, **given, **params})
        y, weights, features = wrapping.columns_beside(X, **given)
        shares = np.ones(len(y)) if weights is None else check_weights(weights, len(y))
        rows = Rows.with_weight(X, y, shares, params)
        weights = np.asarray(weights, float)[shares > 0] if np.ndim(weights) else None
        weights = None if np.all(weights == 1) else weights  # forests draw otherwise with weights
        parity = self._parity(rows.y, weights, take_rows(features, shares > 0))
        clusters = given_groups(self, rows.params, len(rows.y))
        params = rows.params | {"sample_weight": weights}
        return replace(rows, params=params, clusters=clusters), parity

    def _route(self, params: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """Return the keywords for each model and for the splitter."""
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params)
            keywords = {"estimator": {}, "cv": routed.splitter.split}
            keywords |= {name: routed[name].fit for name in self._routed_models}
        else:
            own = {k: value for k, value in params.items() if k not in ("groups", "sample_weight")}
            keywords = {
                "estimator": own,
                "group_estimator": dict(own) if self.group_estimator is None else {},
                "cv": {name: params[name] for name in params.keys() & {"groups"}},
            }
            if params["sample_weight"] is not None:
                for name, model in self._routed_models.items():
                    keywords[name] |= wrapping.weight_keywords(name, model, params["sample_weight"])
        if self.group_estimator is None:
            keywords["group_estimator"] = group_model.about_x(keywords["group_estimator"])
        return keywords

    def _fit_folds(
        self, rows: Rows, parity: Parity, splits: list[Split], routed: dict[str, dict[str, Any]]
    ) -> None:
        """Fit, on each fold, a model of y and a model of the groups for each comparison."""
        labels = replace(rows, y=self.classes_[parity.labels], params=routed["estimator"])
        groups = replace(rows, y=parity.cells // 2, params=routed["group_estimator"])
        of_groups = self.group_estimator
        if of_groups is None:
            stops = group_model.has_eval_set(routed["estimator"])
            of_groups = group_model.for_groups(self.estimator, stops_early=stops)
        jobs: list[tuple[Any, ...]] = []
        for train, _ in splits:
            jobs.append((wrapping.fitted_on, self.estimator, labels, train))
            for chosen in cross_fitting.group_rows(parity, train):
                jobs.append((cross_fitting.fitted_to_groups, of_groups, groups, chosen))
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

    def _set_threshold(self, scored: Scored, found: Found, test: GapTest | None, X: Any) -> None:
        """Keep the correction, or with a test the best that the held-out rows ``X`` certify."""
        correction = found.correction
        if test is None:
            self._set_certificate()
        else:
            signals = self._signals(X)
            with scored.goal() as goal:

                def score(x: Array) -> Array:
                    return corrected_scores(signals, scored.correction(goal, x))

                sizes = test.parity.sizes[:, scored.groups]
                x, _ = self._certify(goal, found.x, test, sizes, score)
                correction = scored.correction(goal, x)
        self.correction_ = correction
        scores = corrected_scores(scored.signals, correction)
        self._report_gaps(
            scored.parity, scored.parity.weights, scores, lambda: scored.signals[:, 0]
        )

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
        return corrected_scores(self._signals(X), self.correction_)

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities with the correction, which puts the decision at 1/2.

        They are no longer calibrated where the correction is large.
        """
        return np.clip((1 + np.outer(self.decision_function(X), [-1, 1])) / 2, 0, 1)
