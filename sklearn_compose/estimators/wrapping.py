"""What the classifiers that wrap another share: its checks, tags, metadata, fit and output.

A ``FrozenEstimator`` is used as it is. It is never fitted, gets no metadata, and is given its
columns in the order that it was fitted on.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.inputs.features import align_columns
from sklearn_compose.inputs.keywords import names_for
from sklearn_compose.inputs.pairing import n_rows, pair_rows, take_params, take_rows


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


def fitted_on(
    model: Any, X: Any, y: np.ndarray, rows: Mask | Indices, params: dict[str, Any]
) -> Any:
    """Return a clone that is fitted on some rows, with their entries of ``params``."""
    model = clone(model)
    if not is_frozen(model):
        model.fit(take_rows(X, rows), y[rows], **take_params(params, rows, len(y)))
    return model


def check_classes(model: Any, classes: np.ndarray) -> None:
    """Refuse a fitted model whose classes are not those of y."""
    if set(np.asarray(model.classes_).tolist()) != set(classes.tolist()):
        raise ValueError(f"y has the classes {classes}, but estimator has {model.classes_}.")


def class_probabilities(model: Any, X: Any, classes: np.ndarray) -> Array:
    """Return a fitted model's probabilities, with columns in the order of ``classes``."""
    own = np.asarray(model.classes_).tolist()
    found = model.predict_proba(align_columns(model, X) if is_frozen(model) else X)
    return np.asarray(found, float)[:, [own.index(label) for label in classes.tolist()]]
