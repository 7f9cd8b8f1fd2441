"""Linear classification under a cap on the false-positive rate."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from sklearn_compose._arguments import check_choice, check_flag
from sklearn_compose._typing import Array, Mask, Matrix
from sklearn_compose.certificates.false_positive_cap import FalsePositiveCapMixin, linear_unknowns
from sklearn_compose.certificates.score_noise import safe_threshold
from sklearn_compose.data.loading import make_table
from sklearn_compose.data.statistics import score_size
from sklearn_compose.engine.result import Log
from sklearn_compose.estimators.classifier_base import (
    BinaryClassifierMixin,
    LinearClassifier,
    held_out_scores,
    score_error,
    training_rows,
)
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.progress import with_callbacks
from sklearn_compose.inputs.labels import encode_classes, positive_index
from sklearn_compose.inputs.pairing import take_rows
from sklearn_compose.inputs.seeds import make_generator
from sklearn_compose.inputs.targets import check_target, check_weights
from sklearn_compose.objectives.constraints import LOGISTIC, ConstrainedMoments
from sklearn_compose.training.level_moving import (
    CappedFit,
    CappedTrainer,
    choose_surrogate,
    intermediate_tol,
)
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.solving import Solution

#: A score's error from an X in float32, over the size of its terms.
_CAST_ERROR = 1e-6


@with_shared_docs
class NeymanPearsonClassifier(FalsePositiveCapMixin, BinaryClassifierMixin, LinearClassifier):
    """A linear classifier that misses few positives under a cap on false positives.

    Training solves, for a surrogate of each error rate::

        minimise    surrogate miss rate + penalty
        subject to  surrogate false-positive rate <= level

    and moves the level until the true training rate meets the cap. The threshold is then
    set on held-out negatives, so that the population's rate is at most ``max_fpr`` with
    probability ``confidence``. This assumes that negatives are independent draws from
    that population, which is why ``fit`` takes no ``sample_weight``. The threshold is
    part of ``intercept_``, even with ``fit_intercept=False``.

    Parameters
    ----------
    max_fpr : float, default=0.05
        The cap on the share of negatives that are predicted positive.
    {cap}
    surrogate : {"auto", "logistic", "sigmoid"}, default="auto"
        "logistic" is convex. "sigmoid" refines that fit with a closer surrogate. It is
        **not convex**, so its result is a local minimum; it can miss far fewer positives,
        or overfit. "auto" validates both on the training rows against plain logistic
        regression, which is the convex fit at another level, and keeps that unless one
        of them is clearly better. It never sees the calibration rows. On a large sparse table
        of thousands of columns it leaves out "sigmoid", which can take hours there.
    {penalty}
    {solver}

    Attributes
    ----------
    coef_ : ndarray of shape (1, n_features)
        The coefficients. As in scikit-learn, they point to ``classes_[1]``.
    intercept_ : ndarray of shape (1,)
        The intercept, threshold included.
    {certificate}
    surrogate_ : {"logistic", "sigmoid"}
        The surrogate that was used.
    level_, multiplier_ : float
        The level of the constraint on the surrogate, and its Lagrange multiplier. The fit is
        optimal at this level. The search for the level is less exact, so a logistic fit's
        ``objective_`` can differ between solvers by up to about ``sqrt(tol)`` of itself. On
        separable classes with almost no penalty, the search may end before the level settles.
    {run}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> model = NeymanPearsonClassifier(0.05, pos_label=0, random_state=0).fit(X, y)
    >>> model.certified_, model.certified_fpr_ <= 0.05
    (True, True)
    """

    def __init__(
        self,
        max_fpr: float = 0.05,
        *,
        confidence: float | None = 0.95,
        pos_label: Any = None,
        calibration_size: str | float = "auto",
        surrogate: str = "auto",
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "auto",
        tol: float = 1e-8,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.max_fpr = max_fpr
        self.confidence = confidence
        self.pos_label = pos_label
        self.calibration_size = calibration_size
        self.surrogate = surrogate
        self.fit_intercept = fit_intercept
        super().__init__(alpha, l1_ratio, solver, tol, max_iter, warm_start, random_state, verbose)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        self._check_cap()
        check_choice("surrogate", self.surrogate, ("auto", "logistic", "sigmoid"))
        check_flag("fit_intercept", self.fit_intercept)

    @with_callbacks
    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model and its threshold.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,)
            Labels of two classes.
        """
        self._check_arguments()
        matrix, labels = self._read(X, y=y)
        labels = check_target(labels, numeric=False)
        self.classes_, codes = encode_classes(labels, binary=True)
        index = positive_index(self.classes_, self.pos_label)
        self.pos_label_ = self.classes_[index]

        rng = make_generator(self.random_state)
        unknowns = partial(linear_unknowns, matrix.shape[1])
        held_out = self._hold_out(codes == index, unknowns, rng).withheld
        # From here to the threshold, nothing is given the held-out rows: not the table,
        # not the callbacks, and not an earlier fit that may have seen them.
        certifying = bool(held_out.any())
        positive = (codes == index)[~held_out]
        shown = training_rows(X, labels[~held_out], ~held_out) if certifying else (X, y)
        weights = check_weights(None, len(positive))
        cells = positive.astype(np.int32)
        rows = ~held_out if certifying else None
        targets = 2.0 * positive - 1
        table = make_table(matrix, targets, weights, self.fit_intercept, cells, rows, n_cells=2)
        shares = np.bincount(cells, weights)
        plain = ConstrainedMoments(LOGISTIC, np.full(2, 1 / shares[1]))
        # Train for the rate that the threshold will have, which is below the cap.
        rate = self._operating_rate(int(held_out.sum()))
        with self._posed(table, plain, rng) as problem, self._logging(problem, *shown) as log:
            trainer = CappedTrainer(problem, ~positive, rate, shares)
            warm = None if certifying else self._warm_point(problem.table, self._sign)
            fit = self._train(trainer, warm, log)
            self.level_ = float(fit.level)
            self.multiplier_ = float(fit.multiplier)
            self._report(
                problem, replace(fit.solution.result, objective=trainer.objective(fit)), log
            )
            calibration = take_rows(matrix, held_out) if certifying else None
            self._set_threshold(fit.solution, positive, calibration)
        return self

    @property
    def _sign(self) -> int:
        """1 if the positive class is ``classes_[1]``, and otherwise -1."""
        return 2 * positive_index(self.classes_, self.pos_label_) - 1

    def _attributes(self, problem: Problem, x: Array) -> dict[str, Any]:
        return {name: self._sign * value for name, value in super()._attributes(problem, x).items()}

    def _set_threshold(self, fit: Solution, positive: Mask, held_out: Matrix) -> None:
        """Move the intercept to the threshold of the ``held_out`` negatives, or else of all."""
        scores = fit.scores()
        table = fit.problem.table
        certifying = held_out is not None
        negatives = scores[~positive]
        if certifying:
            negatives = held_out_scores(held_out, *table.coefficients(fit.x))
        threshold = self._calibrate(negatives, certifying)
        error = score_error(table, fit.x, threshold)
        cast_error = _CAST_ERROR * score_size(table, fit.x)
        threshold = safe_threshold(negatives, threshold, error, cast_error)
        self.intercept_ = self.intercept_ - self._sign * threshold
        self._warn_if_blind(negatives, scores[positive], threshold)

    def _train(self, trainer: CappedTrainer, warm: Array | None, log: Log) -> CappedFit:
        """Only the plain fit uses ``warm``: a level that is moved would depend on it."""
        method = choose_surrogate(trainer) if self.surrogate == "auto" else self.surrogate
        self.surrogate_ = "sigmoid" if method == "sigmoid" else "logistic"
        if method == "plain":
            return trainer.plain(warm, self.tol, log)
        start = trainer.plain(None, 1e-2, Log(30)).solution.x
        if method == "logistic":
            return trainer.logistic(start, self.tol, log)
        convex = trainer.logistic(start, intermediate_tol(self.tol), log)
        return trainer.sigmoid(convex, self.tol, log)
