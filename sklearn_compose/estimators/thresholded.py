"""A cap on false positives for any classifier."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from sklearn_compose._typing import Mask
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.false_positive_cap import FalsePositiveCapMixin, assumed_unknowns
from sklearn_compose.certificates.score_noise import safe_threshold, score_noise
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.threshold_base import CERTAIN, SATURATED, ThresholdWrapper
from sklearn_compose.estimators.wrapping import fitted_on, is_frozen
from sklearn_compose.inputs.metadata import given_groups
from sklearn_compose.inputs.pairing import take_rows
from sklearn_compose.inputs.seeds import make_generator

_INSPECTED_POSITIVES = 2000  # are enough to see that none is caught


@with_shared_docs
class NeymanPearsonThresholdClassifier(FalsePositiveCapMixin, ThresholdWrapper):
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
        A row is predicted positive if its score for ``pos_label_`` is above this. Where
        probabilities round to 0 or 1 around it, the scores and this are log-odds.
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

    __metadata_request__fit = {"groups": True}  # noqa: RUF012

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

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        """Fit the classifier on some rows, and the threshold on the other negatives.

        Parameters
        ----------
        X : array-like or sparse matrix
            Whatever the classifier takes.
        y : array-like of shape (n_samples,)
            Labels of two classes. For a frozen classifier, negatives alone will do.
        **params : dict
            For the classifier's ``fit``, which gets the entries of its own rows. Rows of zero
            weight are left out. Other weights do not reach the threshold: the cap is on the
            unweighted rate. ``groups`` marks rows that are not independent, also where it is
            meant for a step or a splitter inside. Whole groups are then held out, and each
            gives at most one negative to the threshold.
        """
        self._forget_decision()
        self._check_cap()
        self._check_models("decision_function", "predict_proba")
        frozen = is_frozen(self.estimator)
        rows = self._weighted_rows(X, y, params)
        y = rows.y
        keywords, _ = self._keywords(rows.params)
        positive = self._encode(y)
        if positive.all():
            raise ValueError("y must have negatives, to set the threshold on.")

        clusters = None
        groups = rows.params.get("groups")
        if self.confidence is not None:
            clusters = given_groups(self, rows.params, len(y))
        elif groups is not None and not any(value is groups for value in keywords.values()):
            warn(
                "groups is ignored: with confidence=None nothing is held out, and estimator does "
                "not take them.",
                cause="groups ignored",
            )
        rng = make_generator(self.random_state)
        unknowns = None if frozen else assumed_unknowns
        withheld, tested = self._hold_out(positive, unknowns, rng, clusters)
        self._set_estimator(fitted_on(self.estimator, replace(rows, params=keywords), ~withheld))
        self._set_threshold(rows.X, positive, tested)
        return self

    def _set_threshold(self, X: Any, positive: Mask, held_out: Mask) -> None:
        certifying = bool(held_out.any())
        self._in_log_odds = False
        negatives = take_rows(X, held_out if certifying else ~positive)
        scores = self._scores(negatives)
        if not np.isfinite(scores).all():
            raise ValueError("The classifier's scores contain NaN or infinity.")
        threshold = self._calibrate(scores, certifying)
        saturated = abs(threshold - 0.5) > 0.5 - SATURATED
        if saturated and not hasattr(self.estimator_, "decision_function"):
            # Log-odds order the rows as the probabilities do, so this choice only breaks ties.
            odds = self._log_odds(negatives, self.estimator_)
            refined = self._calibrate(odds, certifying)
            if abs(refined) < CERTAIN:
                scores = odds.astype(float)
                threshold = refined
                self._in_log_odds = True
        errors = score_noise(self._raw_scores, negatives, scores, threshold)
        self.threshold_ = safe_threshold(scores, threshold, *errors)

        stride = positive.sum() // _INSPECTED_POSITIVES + 1
        some = positive & (np.cumsum(positive) % stride == 0)
        caught = self._scores(take_rows(X, some)) if some.any() else np.empty(0)
        self._warn_if_blind(scores, caught, self.threshold_)
