"""Class labels."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets

from sklearn_compose._typing import Array, Indices
from sklearn_compose.estimators.lazy import in_memory, lazy_for_dask


def encode_classes(y: np.ndarray, *, binary: bool) -> tuple[np.ndarray, Indices]:
    """Return the sorted classes, and each row's position among them."""
    try:
        classes = np.unique(y)
    except TypeError as error:
        raise ValueError(f"y has missing labels, or labels of mixed types: {error}") from error
    check_classification_targets(classes if len(classes) <= 2 else y)
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes.tolist()[0]!r}; two are needed.")
    if binary and len(classes) > 2:
        raise ValueError(f"Only binary classification is supported. y has {len(classes)} classes.")
    return classes, np.searchsorted(classes, y)


def require_weighted_classes(classes: np.ndarray, codes: Indices, weights: Array) -> None:
    """Require weight on at least two classes."""
    weighted = classes[np.bincount(codes, weights) > 0].tolist()
    if len(weighted) < 2:
        raise ValueError(f"Only one class, {weighted[0]!r}, has any weight; two are needed.")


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


class LazyClassifierMixin(ClassifierMixin):
    """A classifier whose predictions may be lazy."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of the predictions."""
        y, predictions, weights = map(in_memory, (y, self.predict(X), sample_weight))
        return accuracy_score(y, predictions, sample_weight=weights)


class BinaryClassifierMixin(LazyClassifierMixin):
    """Predicts ``classes_[1]`` where ``decision_function`` is positive."""

    classes_: np.ndarray
    decision_function: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    @lazy_for_dask
    def predict(self, X: Any) -> np.ndarray:
        """Return the predicted class of each row."""
        above = self.decision_function(X) > 0
        return self.classes_[above.astype(np.intp)]
