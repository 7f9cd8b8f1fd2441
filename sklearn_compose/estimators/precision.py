"""A floor under the precision of any classifier."""

from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from sklearn_compose._arguments import check_number
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.false_positive_cap import NO_RECALL, negatives_needed
from sklearn_compose.certificates.held_out import Candidates, HeldOut, check_certificate
from sklearn_compose.certificates.precision import Flagged
from sklearn_compose.estimators.threshold_base import CERTAIN, SATURATED, ThresholdWrapper
from sklearn_compose.estimators.wrapping import is_frozen
from sklearn_compose.inputs.metadata import given_groups
from sklearn_compose.inputs.pairing import take_rows
from sklearn_compose.inputs.seeds import make_generator

#: The shares of the rows that "auto" holds out. A frozen classifier needs the rest only to plan.
#: On seven real tables, recall was about level from 0.5 to 0.65, and lower at 0.35.
_HELD_OUT = 0.6
_HELD_OUT_IF_FROZEN = 0.75
_PROBED_ROWS = 2000  # are enough to see whether probabilities round to 1
#: The confidence of the bound that ranks thresholds, where none reaches the floor.
_RANKING = 0.9


class PrecisionThresholdClassifier(ThresholdWrapper):
    """Any binary classifier, with its threshold as low as a floor under the precision allows.

    The precision is the share of the rows predicted positive that are so. It depends on how common
    positives are, so the training rows must have the population's share of them.
    :doc:`/guarantees` has the method.

    Parameters
    ----------
    estimator : classifier
        Its ``decision_function``, or else its ``predict_proba``, gives the scores. A
        :class:`~sklearn.frozen.FrozenEstimator` is not refitted, and must not have seen these rows.
    min_precision : float, default=0.9
        The floor, strictly between 0 and 1. If no threshold reaches it, ``fit`` warns and takes
        the most precise.
    confidence : float or None, default=0.95
        The probability, over the data, that the floor holds on the population. None holds nothing
        out, and meets the floor in cross-validation.
    pos_label : label, default=None
        The class that is flagged. By default, the last in sorted order.
    calibration_size : "auto", int or float, default="auto"
        The number, or the share, of the rows to hold out. "auto" takes 60%, or 75% for a frozen
        classifier.
    cv : int, splitter, iterable or None, default=3
        The folds whose out-of-fold scores propose the thresholds; None means 5. A number of them
        are shuffled, stratified, and keep any ``groups`` whole. Their models are then dropped.
    n_jobs : int, default=None
        How many models are fitted at a time.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the held-out rows and the folds. The classifier keeps its own seed.

    Attributes
    ----------
    estimator_ : classifier
        The classifier that predicts, fitted on all but the held-out rows.
    threshold_ : float
        A row is predicted positive if its score for ``pos_label_`` is above this. Where
        probabilities come near enough to 1 to be rounded, the scores and this are log-odds.
    certified_ : bool
        Whether the threshold carries the guarantee. If none could, a warning gives the precision
        that could be certified, and the floor is met in cross-validation.
    n_calibration_ : int
        The number of held-out rows that certified it: at most one of each of any ``groups``.
    classes_ : ndarray of shape (2,)
        The labels.
    pos_label_ : label
        The positive one.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.naive_bayes import GaussianNB
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> model = PrecisionThresholdClassifier(GaussianNB(), pos_label=0, random_state=0)
    >>> model.fit(X, y).certified_
    True
    """

    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        estimator: Any,
        *,
        min_precision: float = 0.9,
        confidence: float | None = 0.95,
        pos_label: Any = None,
        calibration_size: str | float = "auto",
        cv: Any = 3,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.min_precision = min_precision
        self.confidence = confidence
        self.pos_label = pos_label
        self.calibration_size = calibration_size
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        """Fit the classifier, propose thresholds out of fold, and test them on held-out rows.

        Parameters
        ----------
        X : array-like or sparse matrix
            Whatever the classifier takes.
        y : array-like of shape (n_samples,)
            Labels of two classes.
        **params : dict
            For the classifier's ``fit``, which gets the entries of its own rows. Rows of zero
            weight are left out. Other weights do not reach the threshold: the floor is on the
            unweighted precision. ``groups`` marks rows that are not independent. Whole groups are
            then held out, and each gives at most one row to the test.
        """
        self._forget_decision()
        check_number("min_precision", self.min_precision, 0, 1, ends="()")
        check_certificate(self.confidence, self.calibration_size)
        self._check_models("decision_function", "predict_proba")
        rows = self._weighted_rows(X, y, params)
        rows = replace(rows, clusters=given_groups(self, rows.params, len(rows.y)))
        positive = self._encode(rows.y)
        if positive.all() or not positive.any():
            raise ValueError("y must have both classes, in the shares that they have in new data.")

        # 1. Hold rows out, and score the others by models that have not seen them.
        rng = make_generator(self.random_state)
        (withheld, tested), n_tested, shortfall = self._hold_out(positive, rows.clusters, rng)
        used = np.flatnonzero(~withheld)
        labels = (rows.y == self.classes_[1]).astype(np.intp)
        needs_folds = not is_frozen(self.estimator)
        fits = self._cross_fit(rows, labels, ~withheld, needs_folds, rng)
        self._choose_scale(rows.X, used)
        in_sample = self._checked_scores(rows.X, self.estimator_, used)
        if needs_folds and fits:
            scores = np.concatenate([self._checked_scores(rows.X, *fit) for fit in fits])
            truths = positive[np.concatenate([test for _, test in fits])]
        else:  # the classifier is frozen, or each class has one row
            scores = in_sample
            truths = positive[used]
        planned = Flagged.proposed(scores, truths, in_sample)
        factor = n_tested / len(scores)

        # 2. Test those scores' thresholds on the held-out rows.
        threshold = None
        if self.confidence is not None and tested.any():
            start = planned.most_powerful(factor, self.min_precision, self.confidence)
            own = self._checked_scores(rows.X, self.estimator_, np.flatnonzero(tested))
            test = Flagged.at(planned.thresholds[start:], own, positive[tested])
            threshold = test.last_to_pass(self.min_precision, self.confidence)
            if threshold is None:
                bound = test.lower_bounds(self.confidence)[0]
                self._warn_of_no_certificate("no threshold passed on the held-out rows.", bound)
                scores = np.append(scores, own)
                truths = np.append(truths, positive[tested])
                planned = Flagged.proposed(scores, truths, in_sample)
        elif self.confidence is not None:
            bound = planned.times(factor).lower_bounds(self.confidence).max()
            self._warn_of_no_certificate(shortfall, bound)

        # 3. Without a certificate, meet the floor on all the scores of unseen rows.
        self.certified_ = threshold is not None
        self.n_calibration_ = n_tested if self.certified_ else 0
        self.threshold_ = self._meet_floor(planned) if threshold is None else threshold
        return self

    def _hold_out(
        self, positive: Mask, clusters: Indices | None, rng: np.random.Generator
    ) -> tuple[HeldOut, int, str]:
        """Draw rows regardless of their class. Return them, how many were sought, and why none."""
        nothing = HeldOut.nothing(len(positive))
        if self.confidence is None:
            return nothing, 0, ""
        size: Any = self.calibration_size
        if size == "auto":
            size = _HELD_OUT_IF_FROZEN if is_frozen(self.estimator) else _HELD_OUT
        count = int(size) if isinstance(size, Integral) else int(size * len(positive))
        if count >= len(positive):
            raise ValueError(
                f"calibration_size asks for {count} rows, but y has {len(positive)}, and some must "
                "be left to propose the thresholds."
            )
        candidates = Candidates.among(np.zeros(len(positive), np.intp), clusters, rng)
        sizes = count * candidates.counts // len(positive)  # the same share of the independent ones
        held_out = candidates.hold_out(sizes, rng)
        needed = negatives_needed(1 - self.min_precision, self.confidence)
        found = int(positive[held_out.tested].sum())
        if found < needed:
            advice = candidates.advice_on_groups(needed / max(found, 1))
            shortfall = f"it needs at least {needed} held-out positives, and has {found}.{advice}"
            return nothing, int(sizes[0]), shortfall
        if len(np.unique(positive[~held_out.withheld])) < 2:
            return nothing, int(sizes[0]), "the rows that are not held out have only one class."
        return held_out, int(sizes[0]), ""

    def _choose_scale(self, X: Any, used: Indices) -> None:
        """Score by log-odds, if they can order rows whose probabilities are nearly 1."""
        self._in_log_odds = False
        if not hasattr(self.estimator_, "decision_function"):
            some = take_rows(X, used[:: len(used) // _PROBED_ROWS + 1])
            odds = self._log_odds(some, self.estimator_)
            self._in_log_odds = bool(np.any((odds > -np.log(SATURATED)) & (odds < CERTAIN)))

    def _checked_scores(self, X: Any, model: Any, positions: Indices) -> Array:
        scores = self._scores(take_rows(X, positions), model)
        if not np.isfinite(scores).all():
            raise ValueError("The classifier's scores contain NaN or infinity.")
        return scores

    def _meet_floor(self, flagged: Flagged) -> float:
        """Return the threshold of most recall that meets the floor, or else the most precise."""
        thresholds, rows, hits = flagged
        meets = hits >= self.min_precision * rows
        best = int(np.argmax(np.where(meets, hits, -1)))
        # The top few rows can all be right by chance.
        least = min(1 / (1 - self.min_precision), hits[-1] / 2)
        if meets.any() and hits[best] >= least:
            if hits[best] < NO_RECALL * hits[-1]:
                warn(
                    f"The classifier catches almost no positives at min_precision="
                    f"{self.min_precision}. Lower it, or use a better classifier.",
                    cause="no recall",
                )
            return float(thresholds[best])
        best = int(np.argmax(flagged.lower_bounds(_RANKING)))
        warn(
            f"No threshold reaches min_precision={self.min_precision} on more than a few rows. The "
            f"most precise one is used, at which {hits[best]:.0f} of {rows[best]:.0f} flagged rows "
            f"are right, a precision of {hits[best] / rows[best]:.3f}. Check pos_label, lower "
            "min_precision, or use a better classifier.",
            cause="floor not reached",
        )
        return float(thresholds[best])

    def _warn_of_no_certificate(self, reason: str, bound: float) -> None:
        bound = min(bound, self.min_precision - 1e-3)  # an estimate can exceed what has just failed
        warn(
            f"Certifying min_precision={self.min_precision} with confidence={self.confidence} "
            f"failed: {reason} A precision of about {max(bound, 0):.3f} could be certified. "
            "The floor is met out of fold if it can be, and certified_ is False.",
            cause="no certificate",
        )
