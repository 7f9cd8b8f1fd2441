"""What the wrappers that only move a binary classifier's threshold share: its scores."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._typing import Array, Mask
from sklearn_compose.estimators.classifier_base import BinaryClassifierMixin
from sklearn_compose.estimators.wrapping import WrapperClassifier, is_frozen
from sklearn_compose.inputs.features import align_columns
from sklearn_compose.inputs.labels import encode_classes, positive_index

SATURATED = 1e-4  # nearer than this to 0 or 1, probabilities may tie only by rounding
CERTAIN = 2.0**120  # stands for infinite log-odds, in float32 too


def _delegates(method: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(getattr(self, "estimator_", self.estimator), method)


class ThresholdWrapper(BinaryClassifierMixin, WrapperClassifier):
    """Predicts ``pos_label_`` where the wrapped classifier's score is above ``threshold_``."""

    pos_label: Any
    threshold_: float
    _in_log_odds = False

    def _encode(self, y: np.ndarray) -> Mask:
        """Set the classes and the positive one, and mark its rows."""
        frozen = is_frozen(self.estimator)
        self.classes_, _ = encode_classes(self.estimator.classes_ if frozen else y, binary=True)
        self.pos_label_ = self.classes_[positive_index(self.classes_, self.pos_label)]
        if frozen and not np.isin(y, self.classes_).all():
            raise ValueError(f"y must have only the classifier's labels {self.classes_.tolist()}.")
        return y == self.pos_label_

    def decision_function(self, X: Any) -> Array:
        """Return the scores less the threshold, signed so that ``classes_[1]`` is positive."""
        check_is_fitted(self, "threshold_")
        margins = self._scores(align_columns(self, X)) - self.threshold_
        return margins if self.pos_label_ == self.classes_[1] else -margins

    @available_if(_delegates("predict_proba"))
    def predict_proba(self, X: Any) -> Array:
        """Return the classifier's own probabilities, which know nothing of the threshold."""
        check_is_fitted(self, "threshold_")
        return self.estimator_.predict_proba(align_columns(self, X))

    @available_if(_delegates("predict_log_proba"))
    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithms of the classifier's own probabilities."""
        check_is_fitted(self, "threshold_")
        return self.estimator_.predict_log_proba(align_columns(self, X))

    def _scores(self, X: Any, model: Any = None) -> Array:
        """Return scores that are higher for the positive class, by default of ``estimator_``."""
        return self._raw_scores(X, model).astype(float)

    def _raw_scores(self, X: Any, model: Any = None) -> np.ndarray:
        model = self.estimator_ if model is None else model
        index = positive_index(self.classes_, self.pos_label_)
        if hasattr(model, "decision_function"):
            return (2 * index - 1) * np.asarray(model.decision_function(X)).ravel()
        if self._in_log_odds:
            return self._log_odds(X, model)
        return np.asarray(model.predict_proba(X))[:, index]

    def _log_odds(self, X: Any, model: Any) -> np.ndarray:
        index = positive_index(self.classes_, self.pos_label_)
        with np.errstate(divide="ignore"):
            if hasattr(model, "predict_log_proba"):
                logs = np.asarray(model.predict_log_proba(X))
            else:
                logs = np.log(model.predict_proba(X))
        return np.clip(logs[:, index] - logs[:, 1 - index], -CERTAIN, CERTAIN)
