"""What the classifiers that wrap another share: its checks, tags, metadata, fit and output.

A ``FrozenEstimator`` is used as it is. It is never fitted, gets no metadata, and is given its
columns in the order that it was fitted on.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from sklearn_compose._parallel import in_parallel
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.estimators.classifier_base import ScoreClassifierMixin
from sklearn_compose.inputs.features import align_columns, record_labels
from sklearn_compose.inputs.labels import encode_classes, require_weighted_classes
from sklearn_compose.inputs.metadata import given_weights, names_for, names_for_groups
from sklearn_compose.inputs.pairing import check_order, indexable_rows, n_rows, pair_rows
from sklearn_compose.inputs.targets import check_target
from sklearn_compose.splits.for_wrappers import Rows, folds_of_all_rows
from sklearn_compose.splits.positions import for_rows

_OF_COLUMNS = "n_features_in_", "feature_names_in_"
_OF_DECISION = "threshold_", "offsets_", "correction_", "certified_"
_UNDERFLOW = -750.0  # below the logarithm of any positive float


class WrapperClassifier(ScoreClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """A classifier that fits ``estimator``, and perhaps other models, on some of its rows."""

    estimator: Any
    estimator_: Any

    @property
    def _models(self) -> dict[str, Any]:
        """The classifiers that are wrapped, by the names of their arguments."""
        return {"estimator": self.estimator}

    @property
    def _routed_models(self) -> dict[str, Any]:
        return self._models

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inner = [get_tags(model).input_tags for model in self._models.values()]
        tags.input_tags.sparse = all(own.sparse for own in inner)
        tags.input_tags.allow_nan = all(own.allow_nan for own in inner)
        tags.input_tags.positive_only = any(own.positive_only for own in inner)
        return tags

    def get_metadata_routing(self) -> MetadataRouter:
        """Route what ``fit`` is given to each wrapped classifier's ``fit``, and to any splitter."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        to_fit = MethodMapping().add(caller="fit", callee="fit")
        to_split = MethodMapping().add(caller="fit", callee="split")
        router.add(method_mapping=to_fit, **self._routed_models)
        return router.add(method_mapping=to_split, splitter=getattr(self, "cv", None))

    def _check_models(self, *methods: str) -> None:
        """Refuse a model that has none of the methods, or that cannot be fitted on some rows."""
        advice = "" if "decision_function" in methods else " CalibratedClassifierCV gives it one."
        for name, model in self._models.items():
            if not any(hasattr(model, method) for method in methods):
                wanted = " or ".join(methods)
                raise ValueError(
                    f"{name} must be a classifier with {wanted}; got {model!r}.{advice}"
                )
            if get_tags(model).input_tags.pairwise and not is_frozen(model):
                raise ValueError(
                    f"{name} takes a precomputed kernel, whose rows cannot be held out."
                )

    def _forget_decision(self) -> None:
        """Drop the last fit's rule and certificate, which do not hold for the models to come.

        A refit that is refused half way then leaves an unfitted classifier, and not a mixed one.
        """
        for name in _OF_DECISION:
            self.__dict__.pop(name, None)

    def _weighted_rows(self, X: Any, y: Any, params: dict[str, Any]) -> Rows:
        """Record the labels of X's columns, and return the rows whose weight is not zero."""
        check_order({"X": X, "y": y, **params})
        X = indexable_rows(X)
        y = check_target(columns_beside(X, y=y)[0], numeric=False)
        weights = given_weights(self, params, len(y))
        if is_frozen(self.estimator):
            X = align_columns(self.estimator, X)
        elif not weights.all():
            require_weighted_classes(*encode_classes(y, binary=False), weights)
        for name in _OF_COLUMNS:
            self.__dict__.pop(name, None)
        record_labels(self, X)
        return Rows.with_weight(X, y, weights, params)

    def _keywords(self, params: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the keywords for the ``fit`` of ``estimator``, and for the splitter."""
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params)
            return dict(routed.estimator.fit), dict(routed.splitter.split)
        keywords = {name: value for name, value in params.items() if name != "groups"}
        groups = params.get("groups")
        if groups is None:
            return keywords, {}
        passed_on = dict.fromkeys(names_for_groups(self.estimator), groups)
        return passed_on | keywords, {"groups": groups}

    def _cross_fit(
        self: Any,
        rows: Rows,
        labels: Indices,
        used: Mask,
        needs_folds: bool,
        rng: np.random.Generator,
    ) -> list[tuple[Any, Indices]]:
        """Fit ``estimator_`` on the ``used`` rows. Return models, with used rows that each lacked.

        They are those of the folds of ``cv``, or a frozen classifier itself.
        """
        frozen = is_frozen(self.estimator)
        keywords, for_splitter = self._keywords(rows.params)
        positions = np.flatnonzero(used)
        folds = []
        if needs_folds:
            to_split = replace(rows, y=labels, params=for_splitter).take(used)
            folds = folds_of_all_rows(self.cv, to_split, rng)
        fit = partial(fitted_on, self.estimator, replace(rows, params=keywords))
        jobs = [(used,), *((positions[train],) for train, _ in folds)]
        models = list(in_parallel(None if frozen else self.n_jobs, fit, jobs))
        for model in models:
            check_classes(model, self.classes_)
        self._set_estimator(models[0])
        if frozen and positions.size:
            return [(self.estimator_, positions)]
        tests = [positions[test] for _, test in folds]
        return list(zip(models[1:], tests, strict=True))

    def _set_estimator(self, fitted: Any) -> None:
        """Keep the model that predicts, with the number and the names of the columns it saw."""
        self.estimator_ = fitted
        for name in _OF_COLUMNS:
            if hasattr(fitted, name):
                setattr(self, name, getattr(fitted, name))


def is_frozen(model: Any) -> bool:
    return isinstance(model, FrozenEstimator)


def weight_keywords(name: str, model: Any, weights: Array) -> dict[str, Array]:
    """Return the keywords that pass weights to a model's ``fit``, with routing off."""
    names = names_for(model, "sample_weight")
    if not names:
        message = f"{name} takes no sample_weight, so the weights reach only the threshold."
        warn(message, cause="no weights")
    return dict.fromkeys(names, weights)


def columns_beside(X: Any, **columns: Any) -> list[Any]:
    """Return the columns as arrays with a row for each of X. X itself is for the model to judge."""
    return list(pair_rows(np.empty((n_rows(X), 0)), np.asarray, **columns)[1:])


def fitted_on(model: Any, rows: Rows, chosen: Mask | Indices) -> Any:
    """Return a clone that is fitted on the chosen rows, with their entries of ``rows.params``."""
    model = for_rows(model, rows.positions[chosen], rows.n_given)
    if not is_frozen(model):
        own = rows.take(chosen)
        model.fit(own.X, own.y, **own.params)
    return model


def check_classes(model: Any, classes: np.ndarray) -> None:
    """Refuse a fitted model whose classes are not those of y."""
    if set(np.asarray(model.classes_).tolist()) != set(classes.tolist()):
        raise ValueError(f"y has the classes {classes}, but estimator has {model.classes_}.")


def class_probabilities(
    model: Any, X: Any, classes: np.ndarray, method: str = "predict_proba"
) -> Array:
    """Return a fitted model's probabilities, with columns in the order of ``classes``."""
    own = np.asarray(model.classes_).tolist()
    found = getattr(model, method)(align_columns(model, X) if is_frozen(model) else X)
    return np.asarray(found, float)[:, [own.index(label) for label in classes.tolist()]]


def class_log_probabilities(model: Any, X: Any, classes: np.ndarray) -> Array:
    """Return the logarithms of `class_probabilities`, all finite.

    A model's own logarithms can order rows whose probabilities underflow. Those are compressed, in
    order, so that a finite offset can outweigh any of them, even that of a probability of zero.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if hasattr(model, "predict_log_proba"):
            logs = class_probabilities(model, X, classes, "predict_log_proba")
        else:
            logs = np.log(class_probabilities(model, X, classes))
    if not (logs < np.inf).all():
        raise ValueError(
            "The classifier's probabilities contain NaN, infinity or negative numbers."
        )
    tiny = logs < _UNDERFLOW
    logs[tiny] = _UNDERFLOW - np.log1p(np.minimum(_UNDERFLOW - logs[tiny], np.finfo(float).max))
    return logs
