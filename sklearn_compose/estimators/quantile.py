"""Quantile regression, with a certificate of its coverage."""

from functools import partial
from typing import Any, Self

import numpy as np

from sklearn_compose._arguments import check_number
from sklearn_compose._typing import Array, Mask, Matrix
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.false_positive_cap import (
    CapRequest,
    certified_exceedances,
    linear_unknowns,
    order_threshold,
)
from sklearn_compose.certificates.held_out import HeldOut, check_certificate
from sklearn_compose.data.loading import make_table
from sklearn_compose.data.table import Table
from sklearn_compose.estimators.classifier_base import held_out_scores, score_error, training_rows
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.progress import with_callbacks
from sklearn_compose.estimators.regression import LinearRegressor
from sklearn_compose.inputs.groups import cluster_codes
from sklearn_compose.inputs.pairing import take_rows
from sklearn_compose.inputs.seeds import make_generator
from sklearn_compose.inputs.targets import check_target, check_weights, collected
from sklearn_compose.objectives.losses import residual
from sklearn_compose.objectives.pinball import Pinball, PinballObjective
from sklearn_compose.training.quantiles import fit_quantile


@with_shared_docs
class QuantileRegressor(LinearRegressor):
    """Linear regression of a quantile, which can be certified to hold on the population.

    For the residuals ``r = y - X @ w - b``, the objective is::

        mean(quantile * max(r, 0) + (1 - quantile) * max(-r, 0)) + penalty

    Means are weighted by ``sample_weight`` over its sum. X needs no scaling. With ``l1_ratio=1``
    this is the objective of :class:`sklearn.linear_model.QuantileRegressor`. Its default is that
    L1 penalty at ``alpha=1``, and ours is a ridge of 1e-4. The loss has the units of y and the
    ridge those of y squared, so for coefficients in the thousands, as of prices, pass ``alpha=0``.

    Parameters
    ----------
    quantile : float, default=0.5
        The quantile, strictly between 0 and 1.
    confidence : float, default=None
        If set, rows are held out to set the intercept. With this probability, at least
        ``quantile`` of the population then lies at or below its prediction. For a quantile under
        a half, at most that share lies below it. See :doc:`/guarantees`.
    calibration_size : "auto", int or float, default="auto"
        The number, or the share, of the rows to hold out. "auto" balances a tighter intercept
        against fewer rows to train on.
    {penalty}
    {positive}
    {solver}

    Attributes
    ----------
    {line}
    certified_ : bool
        Whether the predictions carry the guarantee. With too few rows they do not, a warning gives
        the number needed, and nothing is held out.
    n_calibration_ : int
        The number of held-out rows that set the intercept: at most one of each of any ``groups``.
        ``objective_`` is that of the other rows, before the intercept was moved.
    {run}

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, scaled=False)
    >>> model = QuantileRegressor(0.9, confidence=0.95, random_state=0).fit(X, y)
    >>> model.certified_, bool((y <= model.predict(X)).mean() > 0.9)
    (True, True)
    """

    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        confidence: float | None = None,
        calibration_size: str | float = "auto",
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        solver: str = "auto",
        tol: float = 1e-8,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.quantile = quantile
        self.confidence = confidence
        self.calibration_size = calibration_size
        self.fit_intercept = fit_intercept
        self.positive = positive
        super().__init__(alpha, l1_ratio, solver, tol, max_iter, warm_start, random_state, verbose)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_number("quantile", self.quantile, 0, 1, ends="()")
        check_certificate(self.confidence, self.calibration_size)
        if self.confidence is not None and not self.fit_intercept:
            raise ValueError("confidence moves the intercept, so it needs fit_intercept=True.")

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A certificate counts all rows of positive weight alike.
        groups : array-like of shape (n_samples,), default=None
            Marks rows that are not independent. With ``confidence``, whole groups are held out,
            and each gives at most one row to the intercept.
        """
        self._check_arguments()
        matrix, targets, weights, groups = self._read(
            X, y=y, sample_weight=sample_weight, groups=groups
        )
        targets = check_target(targets, numeric=True)
        weights = check_weights(weights, len(targets))
        rng = make_generator(self.random_state)
        withheld, tested = self._hold_out(weights, groups, rng)
        certifying = bool(tested.any())

        # From here to the intercept, nothing is given the held-out rows.
        vectors = targets, weights
        shown = X, y, sample_weight
        if certifying:
            targets = collected(targets)
            kept = collected(weights)[~withheld]
            vectors = targets[~withheld], kept / kept.sum()
            shown = *training_rows(X, vectors[0], ~withheld), vectors[1]
        rows = ~withheld if certifying else None
        table = make_table(matrix, *vectors, self.fit_intercept, rows=rows)
        objective = PinballObjective(Pinball.of_quantile(self.quantile), residual)
        with (
            self._posed(table, objective, rng, lower=self._lower_bounds()) as problem,
            self._logging(problem, *shown) as log,
        ):
            warm = None if certifying else self._warm_point(problem.table)
            solution = fit_quantile(problem, self.quantile, warm, self.tol, log)
            self._report(problem, solution.result, log)
            if certifying:
                held_out = take_rows(matrix, tested), targets[tested]
                self.intercept_ += self._shift(*held_out, problem.table, solution.x)
        self.certified_ = certifying
        self.n_calibration_ = int(tested.sum())
        return self

    @property
    def _cap(self) -> float:
        """The share of the rows that may lie beyond the prediction, on the nearer tail's side."""
        return min(self.quantile, 1 - self.quantile)

    def _hold_out(self, weights: Any, groups: Any, rng: np.random.Generator) -> HeldOut:
        if self.confidence is None:
            return HeldOut.nothing(0)
        weights = collected(weights)
        counted: Mask = weights > 0
        if np.ptp(weights[counted]):
            warn(
                "sample_weight does not reach the certificate, which is of the unweighted share of "
                "the rows. For that of a weighted population, pass a sample of it.",
                cause="weighted certificate",
            )
        clusters = None if groups is None else cluster_codes(collected(groups), len(weights))
        request = CapRequest(
            {0: self._cap},
            self.confidence,
            self.calibration_size,
            partial(linear_unknowns, self.n_features_in_),
            argument=f"quantile={self.quantile}",
            nouns=["rows"],
        )
        own = request.hold_out(np.zeros(counted.sum(), np.intp), take_rows(clusters, counted), rng)
        held_out = HeldOut.nothing(len(weights))
        held_out.withheld[counted], held_out.tested[counted] = own
        return held_out

    def _shift(self, matrix: Matrix, targets: Array, table: Table, x: Array) -> float:
        """Return the order statistic of held-out residuals, with a margin for rows that tie."""
        assert self.confidence is not None
        side = 1 if self.quantile >= 0.5 else -1
        residuals = side * (targets - held_out_scores(matrix, self.coef_, self.intercept_))
        allowed = certified_exceedances(len(residuals), self._cap, self.confidence)
        shift = order_threshold(residuals, allowed)
        return side * (shift + score_error(table, x, shift))
