"""Caps on the error rates of several classes, for any classifier."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.class_caps import CapTest
from sklearn_compose.certificates.false_positive_cap import NO_RECALL, CapRequest, assumed_unknowns
from sklearn_compose.certificates.held_out import HeldOut, check_certificate
from sklearn_compose.certificates.score_noise import winning_margin
from sklearn_compose.estimators import wrapping
from sklearn_compose.inputs.features import align_columns
from sklearn_compose.inputs.labels import class_weights, encode_classes, label_positions, read_caps
from sklearn_compose.inputs.metadata import given_groups
from sklearn_compose.inputs.pairing import indexable_rows, take_rows
from sklearn_compose.inputs.seeds import make_generator
from sklearn_compose.splits.for_wrappers import Rows
from sklearn_compose.training.class_caps.choice import cautious_sequence, uncertified_offsets
from sklearn_compose.training.class_caps.least_offsets import CappedRows
from sklearn_compose.training.class_caps.recalibration import CostedRows, best_start

_PROBED_ROWS = 500  # are enough to find typical scores, whose rounding is measured


class NeymanPearsonMulticlassClassifier(wrapping.WrapperClassifier):
    """Any probabilistic classifier, with its classes reweighted to cap their error rates.

    It predicts ``argmax_k (log p_k(x) + offsets_[k])``, with the offsets of the least overall error
    that it finds under the caps. With true probabilities the best rule has this form (Tian and
    Feng, the npcs package). :doc:`/guarantees` has the method.

    Parameters
    ----------
    estimator : classifier
        It needs ``predict_proba``, and may be a ``Pipeline`` on raw data. A
        :class:`~sklearn.frozen.FrozenEstimator` is not refitted, and must not have seen these rows.
    max_errors : dict
        From a label to the cap, in (0, 1), on the share of its rows that are mislabelled. Caps that
        conflict raise a ``ValueError``, which gives caps that could be met.
    confidence : float or None, default=0.95
        The probability, over the data, that all caps hold together on the population. None holds
        nothing out, and meets the caps on the training data, both as fitted and in
        cross-validation.
    class_weight : dict, "balanced" or None, default=None
        The cost of mislabelling a row of each class, in the error that is minimised. It does not
        reach ``estimator``.
    calibration_size : "auto", int or float, default="auto"
        The number, or the share, of the capped classes' rows to hold out, in proportion to their
        sizes. "auto" takes at least half of each. With a single cap it balances a tighter test
        against fewer rows to train on, and takes all for a frozen classifier.
    cv : int, splitter, iterable or None, default=3
        The folds whose out-of-fold probabilities choose the offsets; None means 5. A number of them
        are shuffled, stratified, and keep any ``groups`` whole. Their models are then dropped.
    n_jobs : int, default=None
        How many models are fitted at a time.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the held-out rows and the folds. The classifier keeps its own seed.

    Attributes
    ----------
    estimator_ : classifier
        The classifier that predicts, fitted on all but the held-out rows.
    offsets_ : ndarray of shape (n_classes,)
        The logarithm of the weight on each class's probability.
    certified_ : bool
        Whether the model carries the guarantee. With too few rows, or caps too near a conflict, it
        does not: a warning says which, and the caps are met on the training data.
    n_calibration_ : int
        The number of held-out rows that certified it: at most one of each of any ``groups``.
    classes_ : ndarray of shape (n_classes,)
        The labels.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> from sklearn.naive_bayes import GaussianNB
    >>> X, y = make_blobs(3000, centers=[[0, 0], [4, 0], [0, 3]], random_state=0)
    >>> model = NeymanPearsonMulticlassClassifier(GaussianNB(), {0: 0.05, 1: 0.15}, random_state=0)
    >>> model.fit(X, y).certified_
    True
    """

    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        estimator: Any,
        max_errors: Any,
        *,
        confidence: float | None = 0.95,
        class_weight: Any = None,
        calibration_size: str | float = "auto",
        cv: Any = 3,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.max_errors = max_errors
        self.class_weight = class_weight
        self.confidence = confidence
        self.calibration_size = calibration_size
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        """Fit the classifier, choose offsets by cross-validation, and test them on held-out rows.

        Parameters
        ----------
        X : array-like or sparse matrix
            Whatever the classifier takes.
        y : array-like of shape (n_samples,)
            The labels. For a frozen classifier, only the capped classes need occur.
        **params : dict
            For the classifier's ``fit``, which gets the entries of its own rows. Rows of zero
            weight are left out. Other weights count in the overall error, but the caps are on
            unweighted rates. ``groups`` marks rows that are not independent. Whole groups are then
            held out, and each gives at most one row to the test.
        """
        self._forget_decision()
        check_certificate(self.confidence, self.calibration_size)
        self._check_models("predict_proba")
        frozen = wrapping.is_frozen(self.estimator)
        rows = self._weighted_rows(X, y, params)
        X = rows.X
        labels = self._encode(rows.y)
        caps = self._caps(labels)
        masses = np.bincount(labels, rows.weights, len(self.classes_))
        costs = self._class_costs(masses)

        # 1. Hold rows out, and fit the classifier and its folds on the others.
        rows = replace(rows, clusters=given_groups(self, rows.params, len(labels)))
        rng = make_generator(self.random_state)
        withheld, tested = HeldOut.nothing(len(labels))
        if self.confidence is not None:
            unknowns = None if frozen else assumed_unknowns
            nouns = [f"of class {label!r}" for label in self.classes_.tolist()]
            request = CapRequest(
                caps, self.confidence, self.calibration_size, unknowns, "max_errors", nouns
            )
            withheld, tested = request.hold_out(labels, rows.clusters, rng)
        used = np.flatnonzero(~withheld)
        # With two classes and one cap, the order statistic leaves nothing for folds to choose.
        is_threshold = tested.any() and len(caps) == 1 and len(self.classes_) == 2
        needs_folds = not (frozen or is_threshold)
        scored, scores = self._fit_models(rows, labels, ~withheld, needs_folds, rng)
        probed = _some(used if used.size else np.flatnonzero(tested))
        margin = winning_margin(self._scores, take_rows(X, probed))

        # 2. Choose the offsets from which those of the capped classes are raised.
        start = np.log(np.maximum(costs, np.finfo(float).tiny))
        if not frozen:  # holding out has made the capped classes look rarer than they are
            start += np.log(masses / np.bincount(labels[used], rows.weights[used]))
        unseen = CappedRows.of(scores, labels[scored], caps, margin)
        totals = costs * masses / masses.sum()
        costed = CostedRows.of(scores, labels[scored], rows.weights[scored], totals)
        meet_caps = partial(unseen.least_offsets, caps)
        start = best_start(costed, start, meet_caps, margin, final=not tested.any())

        # 3. Raise them until the held-out rows certify the caps, or else the other rows meet them.
        offsets = None
        if self.confidence is not None and tested.any():
            held_out = self._scores(take_rows(X, tested))
            test = CapTest.on(held_out, labels[tested], caps, self.confidence, margin)
            offsets = test.run(cautious_sequence(unseen, test, start))
        self.certified_ = offsets is not None
        self.n_calibration_ = int(tested.sum()) if self.certified_ else 0
        if offsets is None:
            own = scores if frozen and not withheld.any() else self._scores(X)
            seen = CappedRows.of(own, labels, caps, margin)
            unseen = CappedRows([], margin) if frozen else unseen
            offsets = uncertified_offsets(unseen, seen, caps, start, self.classes_.tolist())
            if tested.any():
                self._warn_of_failed_test()
        self.offsets_ = offsets
        if not scored.size:
            scored = _some(np.arange(len(labels)))
            scores = self._scores(take_rows(X, scored))
        self._warn_if_blind(scores, labels[scored], caps)
        return self

    def _caps(self, labels: Indices) -> dict[int, float]:
        return read_caps(self.max_errors, self.classes_, labels)

    def _encode(self, y: np.ndarray) -> Indices:
        """Set the classes, and return each row's position among them."""
        if not wrapping.is_frozen(self.estimator):
            self.classes_, labels = encode_classes(y, binary=False)
            return labels
        self.classes_ = np.unique(self.estimator.classes_)
        return label_positions(self.classes_, y)

    def _class_costs(self, masses: Array) -> Array:
        """Return ``class_weight`` with a largest entry of 1. An absent class counts as average."""
        masses = np.where(masses > 0, masses, masses[masses > 0].mean())
        costs = class_weights(self.class_weight, self.classes_, masses)
        if not costs.any():
            raise ValueError("class_weight is zero for every class.")
        return costs / costs.max()

    def _fit_models(
        self, rows: Rows, labels: Indices, used: Mask, needs_folds: bool, rng: np.random.Generator
    ) -> tuple[Indices, Array]:
        """Set ``estimator_``, and return used rows with scores from models not trained on them."""
        fits = self._cross_fit(rows, labels, used, needs_folds, rng)
        scored = np.concatenate([np.empty(0, np.intp), *(test for _, test in fits)])
        scores = [
            wrapping.class_log_probabilities(model, take_rows(rows.X, test), self.classes_)
            for model, test in fits
        ]
        return scored, np.vstack([np.empty((0, len(self.classes_))), *scores])

    def _warn_of_failed_test(self) -> None:
        warn(
            f"No model passed the test of max_errors with confidence={self.confidence}: the caps "
            "leave too little room for the held-out rows' sampling error. They are met on the "
            "training data only, and certified_ is False. Supply more rows, loosen the caps, or "
            "use a better classifier.",
            cause="no model passed",
        )

    def _warn_if_blind(self, scores: Array, labels: Indices, caps: dict[int, float]) -> None:
        """Warn if the caps leave next to no row of the other classes labelled correctly."""
        free = ~np.isin(labels, list(caps))
        right = (scores[free] + self.offsets_).argmax(axis=1) == labels[free]
        if free.any() and right.mean() < min(NO_RECALL, min(caps.values()) / 2):
            warn(
                "The classifier labels almost no row of the classes without a cap correctly. "
                "Loosen max_errors, or use better probabilities with finer steps, such as those of "
                "more neighbours, larger leaves or an ensemble.",
                cause="no recall",
            )

    def _scores(self, X: Any) -> Array:
        return wrapping.class_log_probabilities(self.estimator_, X, self.classes_)

    def _weighted_scores(self, X: Any) -> Array:
        check_is_fitted(self, "offsets_")
        return self._scores(align_columns(self, indexable_rows(X))) + self.offsets_

    def decision_function(self, X: Any) -> Array:
        """Return ``log p + offsets_``, or with two classes the second's less the first's."""
        scores = self._weighted_scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> Array:
        """Return the reweighted probabilities, of which the highest is the predicted class's.

        They are no longer calibrated where the offsets differ much.
        """
        return softmax(self._weighted_scores(X), axis=1)


def _some(rows: Indices) -> Indices:
    return rows[:: len(rows) // _PROBED_ROWS + 1]
