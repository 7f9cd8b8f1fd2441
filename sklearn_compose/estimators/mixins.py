"""What the classifiers share."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from sklearn_compose.inputs.lazy import lazy_for_dask
from sklearn_compose.inputs.scoring import predicted
from sklearn_compose.inputs.targets import collected


class LazyClassifierMixin(ClassifierMixin):
    """A classifier whose predictions may be lazy."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of the predictions."""
        paired = predicted(self.predict, X, y=y, sample_weight=sample_weight)
        predictions, y, weights = map(collected, paired)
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
