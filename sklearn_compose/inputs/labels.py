"""Class labels, and the arguments that give each class a weight or a cap."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose._typing import Array, Indices

MAX_CLASSES = 1000
#: More classes or groups than this need `_ROWS_EACH` rows each on average. With fewer rows
#: they are measurements or identifiers, and would cost minutes for a useless model.
_MANY = 100
_ROWS_EACH = 4


def check_category_count(name: str, noun: str, count: int, n_rows: int | None, limit: int) -> None:
    """Refuse more classes or groups than any real use has, or than ``n_rows`` can support."""
    if count <= limit and (n_rows is None or count <= max(_MANY, n_rows / _ROWS_EACH)):
        return
    found = f"{name} has {count:,} {noun}"
    rule = f"The limit is {limit:,}"
    if n_rows:
        found += f" in {n_rows:,} rows"
        rule += f", and more than {_MANY} need {_ROWS_EACH} rows each on average"
    raise ValueError(
        f"{found}. {rule}. If the values are measurements, cut them into bins; otherwise merge "
        "the rare ones."
    )


def encode_classes(y: np.ndarray, *, binary: bool) -> tuple[np.ndarray, Indices]:
    """Return the sorted classes, and each row's position among them."""
    try:
        classes = np.unique(y)
    except TypeError as error:
        raise ValueError(f"y has missing labels, or labels of mixed types: {error}") from error
    if classes.dtype.kind == "f" and np.isinf(classes).any():
        raise ValueError("Input y contains infinity.")
    try:
        check_classification_targets(np.repeat(classes, 3))  # or it warns of too few rows
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must hold class labels. {error}") from error
    if not len(classes):
        raise ValueError("y has 0 sample(s); rows of two classes are needed.")
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes.tolist()[0]!r}; two are needed. "
            "Rows with a sample_weight of zero do not count."
        )
    if binary and len(classes) > 2:
        raise ValueError(f"Only binary classification is supported. y has {len(classes)} classes.")
    check_category_count("y", "classes", len(classes), len(y), MAX_CLASSES)
    return classes, np.searchsorted(classes, y)


def require_weighted_classes(
    classes: np.ndarray, codes: Indices, weights: Array, name: str = "sample_weight"
) -> None:
    """Require weight on at least two classes."""
    weighted = classes[np.bincount(codes, weights) > 0].tolist()
    if len(weighted) < 2:
        raise ValueError(f"{name} leaves only one class, {weighted[0]!r}; two are needed.")


def label_positions(classes: np.ndarray, y: np.ndarray) -> Indices:
    """Return each label's position among a fitted model's classes."""
    matches = y[:, None] == classes
    if not matches.any(axis=1).all():
        raise ValueError(f"y has labels other than the model's classes {classes.tolist()}.")
    return matches.argmax(axis=1)


def positive_index(classes: np.ndarray, pos_label: Any) -> int:
    """Return the position of ``pos_label`` among two classes. By default it is the last."""
    labels = classes.tolist()
    if pos_label is not None and pos_label not in labels:
        raise ValueError(f"pos_label={pos_label!r} is not one of the classes {labels}.")
    return 1 if pos_label is None else labels.index(pos_label)


def class_weights(class_weight: Any, classes: np.ndarray, masses: Array) -> Array:
    """Return a weight for each class, given the weight of its rows."""
    if class_weight is None:
        return np.ones(len(classes))
    if not isinstance(class_weight, Mapping):
        check_choice("class_weight, if not a dict or None,", class_weight, ["balanced"])
        return 1 / np.where(masses > 0, masses, 1)
    labels = classes.tolist()
    unknown = set(class_weight) - set(labels)
    if unknown and not set(labels) <= set(class_weight):
        raise ValueError(
            f"class_weight has {sorted(unknown)}, but the classes are {labels}. If a fold or split "
            "may lack a class, give class_weight an entry for every class."
        )
    for label in labels:
        check_number(f"class_weight[{label!r}]", class_weight.get(label, 1))
    return np.array([class_weight.get(label, 1) for label in labels], float)


def read_caps(max_errors: Any, classes: np.ndarray, codes: Indices) -> dict[int, float]:
    """Return the caps by position in ``classes``, given the position of each row's label.

    They are in the order of the classes' first rows, which renaming the classes does not change.
    """
    if not hasattr(max_errors, "items") or not len(max_errors):
        raise ValueError(
            "max_errors must map at least one label to a cap, as in {'severe': 0.05}; got "
            f"{max_errors!r}."
        )
    labels = classes.tolist()
    caps = {}
    for key, cap in max_errors.items():
        label = key.item() if isinstance(key, np.generic) else key
        if label not in labels:
            raise ValueError(f"max_errors has the label {label!r}, but the classes are {labels}.")
        check_number(f"max_errors[{label!r}]", cap, 0, 1, ends="()")
        if labels.index(label) not in codes:
            raise ValueError(f"max_errors has the label {label!r}, but no row is of that class.")
        caps[labels.index(label)] = float(cap)
    return {k: caps[k] for k in sorted(caps, key=lambda k: int(np.argmax(codes == k)))}
