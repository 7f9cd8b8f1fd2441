"""What the classifiers share."""

from functools import cache
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._typing import Array, Mask, Matrix
from sklearn_compose.data.chunks import in_chunks
from sklearn_compose.data.statistics import score_size
from sklearn_compose.data.table import Table
from sklearn_compose.estimators.base import EngineEstimator, row_products
from sklearn_compose.inputs.dask_collections import is_lazy, lazy_for_dask
from sklearn_compose.inputs.features import as_table
from sklearn_compose.inputs.pairing import take_rows
from sklearn_compose.inputs.predictions import predicted
from sklearn_compose.inputs.targets import collected

#: A score's rounding error, over the size of the terms that it sums.
_SUM_ERROR = 1e-14


class ScoreClassifierMixin(ClassifierMixin):
    """Predicts from ``decision_function``, lazily for a Dask X."""

    classes_: np.ndarray
    decision_function: Any

    @lazy_for_dask
    def predict(self, X: Any) -> np.ndarray:
        """Return the predicted class of each row."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(1)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of the predictions."""
        paired = predicted(self.predict, X, y=y, sample_weight=sample_weight)
        predictions, y, weights = map(collected, paired)
        return accuracy_score(y, predictions, sample_weight=weights)


class BinaryClassifierMixin(ScoreClassifierMixin):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class LinearClassifier(ScoreClassifierMixin, EngineEstimator):
    @lazy_for_dask
    def decision_function(self, X: Any) -> Array:
        """Return a score that is positive for ``classes_[1]``, or with more classes one each."""
        check_is_fitted(self, "coef_")
        if len(self.coef_) == 1:
            return self._linear_scores(X, self.coef_[0]) + self.intercept_[0]
        return self._linear_scores(X, self.coef_) + self.intercept_


def training_rows(X: Any, labels: np.ndarray, rows: Mask) -> tuple[Any, Any]:
    """Return what callbacks may see: some rows of X, copied only on request, and their labels."""
    if is_lazy(X):
        return None, None
    return cache(lambda: take_rows(as_table(X), rows)), labels


def held_out_scores(matrix: Matrix, coef: Array, intercept: float) -> Array:
    """Return ``matrix @ coef + intercept``, for rows that training has not checked."""
    products = in_chunks(matrix).map(lambda piece: row_products(piece, coef))
    scores = np.concatenate(products) + intercept
    if not np.isfinite(scores).all():
        raise FloatingPointError("A held-out row is not finite.")
    return scores


def score_error(table: Table, x: Array, shift: float) -> float:
    """Return how far rounding can move a prediction, once its intercept is moved by ``shift``.

    Predictions sum the uncentred columns, so those far from zero count with their whole size.
    """
    coef, intercept = table.coefficients(x)
    size = score_size(table, x) + np.abs(coef * table.centre).sum()
    return float(_SUM_ERROR * (size + abs(intercept) + abs(shift)))
