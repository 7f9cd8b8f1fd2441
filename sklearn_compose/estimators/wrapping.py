"""What the classifiers that wrap another share: its checks, tags, metadata, fit and output.

A ``FrozenEstimator`` is used as it is. It is never fitted, gets no metadata, and is given its
columns in the order that it was fitted on.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.inputs.features import align_columns, record_labels
from sklearn_compose.inputs.labels import encode_classes, require_weighted_classes
from sklearn_compose.inputs.metadata import given_weights, names_for, names_for_groups
from sklearn_compose.inputs.pairing import (
    check_order,
    indexable_rows,
    n_rows,
    pair_rows,
    take_params,
    take_rows,
)
from sklearn_compose.inputs.targets import check_target
from sklearn_compose.splits.positions import for_rows

_OF_COLUMNS = "n_features_in_", "feature_names_in_"
_UNDERFLOW = -750.0  # below the logarithm of any positive float


def is_frozen(model: Any) -> bool:
    return isinstance(model, FrozenEstimator)


def check_classifier(name: str, model: Any, *methods: str) -> None:
    """Refuse a model that has none of the methods, or that cannot be fitted on some of the rows."""
    if not any(hasattr(model, method) for method in methods):
        advice = "" if "decision_function" in methods else " CalibratedClassifierCV gives it one."
        raise ValueError(
            f"{name} must be a classifier with {' or '.join(methods)}; got {model!r}.{advice}"
        )
    if get_tags(model).input_tags.pairwise and not is_frozen(model):
        raise ValueError(f"{name} takes a precomputed kernel, whose rows cannot be held out.")


def with_input_tags(tags: Tags, *models: Any) -> Tags:
    """Return a wrapper's tags, set to accept the input that all of its models accept."""
    inner = [get_tags(model).input_tags for model in models]
    tags.input_tags.sparse = all(own.sparse for own in inner)
    tags.input_tags.allow_nan = all(own.allow_nan for own in inner)
    tags.input_tags.positive_only = any(own.positive_only for own in inner)
    return tags


def fit_router(wrapper: Any, models: Mapping[str, Any], cv: Any = None) -> MetadataRouter:
    """Route what a wrapper's ``fit`` is given to the ``fit`` of its models, and to a splitter."""
    router = MetadataRouter(owner=type(wrapper).__name__).add_self_request(wrapper)
    for name, model in models.items():
        router.add(method_mapping=MethodMapping().add(caller="fit", callee="fit"), **{name: model})
    return router.add(splitter=cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))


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


def weighted_rows(
    wrapper: Any, X: Any, y: Any, params: dict[str, Any]
) -> tuple[Any, np.ndarray, dict[str, Any], Array]:
    """Return the arguments of ``fit`` without the rows of zero weight, and all the rows' weights.

    The labels of X's columns are recorded on the wrapper.
    """
    check_order({"X": X, "y": y, **params})
    X = indexable_rows(X)
    frozen = is_frozen(wrapper.estimator)
    y = check_target(columns_beside(X, y=y)[0], numeric=False)
    weights = given_weights(wrapper, params, len(y))
    kept = weights > 0
    if not kept.all() and not frozen:
        require_weighted_classes(*encode_classes(y, binary=False), weights)
    X = take_rows(align_columns(wrapper.estimator, X) if frozen else X, kept)
    for name in _OF_COLUMNS:
        vars(wrapper).pop(name, None)
    record_labels(wrapper, X)
    return X, y[kept], take_params(params, kept, len(y)), weights


def fit_keywords(wrapper: Any, params: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keywords for the ``fit`` of a wrapper's ``estimator``, and for its splitter."""
    if get_config()["enable_metadata_routing"]:
        routed = process_routing(wrapper, "fit", **params)
        return dict(routed.estimator.fit), dict(routed.splitter.split)
    keywords = {name: value for name, value in params.items() if name != "groups"}
    groups = params.get("groups")
    if groups is None:
        return keywords, {}
    return dict.fromkeys(names_for_groups(wrapper.estimator), groups) | keywords, {"groups": groups}


def copy_columns(wrapper: Any) -> None:
    """Give a wrapper the number and the names of the columns that its ``estimator_`` has seen."""
    for name in _OF_COLUMNS:
        if hasattr(wrapper.estimator_, name):
            setattr(wrapper, name, getattr(wrapper.estimator_, name))


def fitted_on(
    model: Any, X: Any, y: np.ndarray, rows: Mask | Indices, params: dict[str, Any]
) -> Any:
    """Return a clone that is fitted on some rows, with their entries of ``params``."""
    model = for_rows(model, rows, len(y))
    if not is_frozen(model):
        model.fit(take_rows(X, rows), y[rows], **take_params(params, rows, len(y)))
    return model


def check_classes(model: Any, classes: np.ndarray) -> None:
    """Refuse a fitted model whose classes are not those of y."""
    if set(np.asarray(model.classes_).tolist()) != set(classes.tolist()):
        raise ValueError(f"y has the classes {classes}, but estimator has {model.classes_}.")


def class_probabilities(model: Any, X: Any, classes: np.ndarray) -> Array:
    """Return a fitted model's probabilities, with columns in the order of ``classes``."""
    return _by_class(model, "predict_proba", X, classes)


def class_log_probabilities(model: Any, X: Any, classes: np.ndarray) -> Array:
    """Return the logarithms of `class_probabilities`, all finite.

    A model's own logarithms can order rows whose probabilities underflow. Those are compressed, in
    order, so that a finite offset can outweigh any of them, even that of a probability of zero.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if hasattr(model, "predict_log_proba"):
            logs = _by_class(model, "predict_log_proba", X, classes)
        else:
            logs = np.log(class_probabilities(model, X, classes))
    if not (logs < np.inf).all():
        raise ValueError(
            "The classifier's probabilities contain NaN, infinity or negative numbers."
        )
    tiny = logs < _UNDERFLOW
    logs[tiny] = _UNDERFLOW - np.log1p(np.minimum(_UNDERFLOW - logs[tiny], np.finfo(float).max))
    return logs


def _by_class(model: Any, method: str, X: Any, classes: np.ndarray) -> Array:
    own = np.asarray(model.classes_).tolist()
    found = getattr(model, method)(align_columns(model, X) if is_frozen(model) else X)
    return np.asarray(found, float)[:, [own.index(label) for label in classes.tolist()]]
