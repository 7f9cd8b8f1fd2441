"""A cap on false positives for any classifier."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._typing import Array, Mask
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.guarantee import FalsePositiveCapMixin
from sklearn_compose.estimators.inputs import check_target, make_generator
from sklearn_compose.estimators.labels import (
    BinaryClassifierMixin,
    encode_classes,
    positive_index,
)

_MIN_UNKNOWNS = 10


@with_shared_docs
class NeymanPearsonThresholdClassifier(
    FalsePositiveCapMixin, BinaryClassifierMixin, MetaEstimatorMixin, BaseEstimator
):
    """Any binary classifier, with its threshold moved to cap the false-positive rate.

    Parameters
    ----------
    estimator : classifier
        Its ``decision_function``, or else its ``predict_proba``, gives the scores. A
        :class:`~sklearn.frozen.FrozenEstimator` is not refitted, and with
        ``calibration_size="auto"`` every negative calibrates; the guarantee then holds
        only if it has never seen these rows.
    max_fpr : float, default=0.05
        The cap on the share of negatives that are predicted positive.
    {cap}
    random_state : int, RandomState, Generator or None, default=None
        Seeds the choice of the held-out negatives.

    Attributes
    ----------
    estimator_ : classifier
        The classifier, fitted without the held-out negatives.
    threshold_ : float
        A row is predicted positive if its score for ``pos_label_`` is above this.
    {certificate}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.naive_bayes import GaussianNB
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> model = NeymanPearsonThresholdClassifier(GaussianNB(), pos_label=0, random_state=0)
    >>> model.fit(X, y).certified_
    True
    """

    def __init__(
        self,
        estimator: Any,
        *,
        max_fpr: float = 0.05,
        confidence: float | None = 0.95,
        pos_label: Any = None,
        calibration_size: str | float = "auto",
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.max_fpr = max_fpr
        self.confidence = confidence
        self.pos_label = pos_label
        self.calibration_size = calibration_size
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator).input_tags
        for name in ("sparse", "allow_nan", "positive_only"):
            setattr(tags.input_tags, name, getattr(inner, name))
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the classifier on some rows, and the threshold on the other negatives.

        Parameters
        ----------
        X : array-like or sparse matrix
            Whatever the classifier takes.
        y : array-like of shape (n_samples,)
            Labels of two classes. For a frozen classifier, negatives alone will do.
        """
        self._check_cap()
        if not any(hasattr(self.estimator, m) for m in ("decision_function", "predict_proba")):
            raise ValueError(
                "estimator must be a classifier with decision_function or predict_proba; "
                f"got {self.estimator!r}."
            )
        frozen = isinstance(self.estimator, FrozenEstimator)
        if get_tags(self.estimator).input_tags.pairwise and not frozen:
            raise ValueError("estimator takes a precomputed kernel, whose rows cannot be held out.")
        X = X if hasattr(X, "shape") or isinstance(X, list) else np.asarray(X)
        y = check_target(self, y, len(X) if isinstance(X, list) else X.shape[0], numeric=False)
        self.classes_, _ = encode_classes(self.estimator.classes_ if frozen else y, binary=True)
        self.pos_label_ = self.classes_[positive_index(self.classes_, self.pos_label)]
        positive = y == self.pos_label_
        if frozen and (positive.all() or not np.isin(y, self.classes_).all()):
            raise ValueError(
                f"y must have negatives, and only the classifier's labels {self.classes_.tolist()}."
            )

        # An unknown classifier is taken to need at least half of the negatives.
        n_unknowns = 0 if frozen else max(_MIN_UNKNOWNS, np.sqrt(np.sum(~positive)) / 2)
        held_out = self._hold_out(positive, n_unknowns, make_generator(self.random_state))
        self.estimator_ = clone(self.estimator)
        if not frozen:
            self.estimator_.fit(_take(X, ~held_out), y[~held_out])
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
            if hasattr(self.estimator_, name):
                setattr(self, name, getattr(self.estimator_, name))

        scores = self._scores(_take(X, held_out if held_out.any() else ~positive))
        if not np.isfinite(scores).all():
            raise ValueError("The classifier's scores contain NaN or infinity.")
        self.threshold_ = self._calibrate(
            scores, bool(held_out.any()), float(np.median(np.abs(scores)))
        )
        return self

    def decision_function(self, X: Any) -> Array:
        """Return the scores less the threshold, signed so that ``classes_[1]`` is positive."""
        check_is_fitted(self, "threshold_")
        margins = self._scores(X) - self.threshold_
        return margins if self.pos_label_ == self.classes_[1] else -margins

    def _scores(self, X: Any) -> Array:
        """Return scores that are higher for the positive class."""
        index = positive_index(self.classes_, self.pos_label_)
        if hasattr(self.estimator_, "decision_function"):
            return (2 * index - 1) * np.asarray(self.estimator_.decision_function(X), float).ravel()
        return np.asarray(self.estimator_.predict_proba(X), dtype=float)[:, index]


def _take(X: Any, rows: Mask) -> Any:
    """Select rows, and keep the kind of table."""
    if rows.all():
        return X
    positions = np.flatnonzero(rows)
    if isinstance(X, list):
        return [X[position] for position in positions]
    if sparse.issparse(X):
        return X.tocsr()[positions]
    return X.iloc[positions] if hasattr(X, "iloc") else X[positions]
