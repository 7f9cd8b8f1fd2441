"""Portfolios that trade the mean return against a risk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose._typing import Array, Indices, Mask, Matrix
from sklearn_compose._wrappers import enclosing_pipelines
from sklearn_compose.data.loading import make_table
from sklearn_compose.engine.result import Log
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.progress import with_callbacks
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.dask_collections import lazy_for_dask
from sklearn_compose.inputs.features import (
    as_table,
    column_names,
    fitted_columns,
    non_finite_error,
    take_columns,
)
from sklearn_compose.inputs.predictions import predicted, weighted
from sklearn_compose.inputs.targets import check_weights, collected
from sklearn_compose.objectives.losses import negative_return
from sklearn_compose.objectives.risks import Risk, make_risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.portfolio.assets import labels_are_lost
from sklearn_compose.portfolio.best_ratio import denominator, maximise_ratio
from sklearn_compose.portfolio.mandate import Mandate, depends_on_labels
from sklearn_compose.portfolio.returns import (
    dense_returns,
    has_returns,
    mean_returns,
    warn_of_scored_codes,
    warn_unless_returns,
    without_gaps,
    zero_for_missing,
)
from sklearn_compose.portfolio.solving import (
    exactly_feasible,
    first_weights,
    minimise_portfolio,
    useful_weights,
    with_unit,
)
from sklearn_compose.portfolio.tracing import check_lost_labels, trace_assets
from sklearn_compose.training.aversions import slopes_at_zero
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.solving import Solution


@with_shared_docs
class MeanVariancePortfolio(RiskEstimator):
    """Portfolio weights that minimise a risk of the loss ``l = -(returns @ weights)``.

    For the default risk the objective is::

        -mean(return) + risk_aversion * var(return) + transaction costs + penalty

    subject to the bounds, the budget and any limits. Every risk is convex here, and the
    covariance may be singular. The weights are feasible even if the fit stops short. Limits
    that conflict, or that leave the objective unbounded, raise a ``ValueError``.

    With ``risk_aversion="max_ratio"`` the weights maximise, within the same limits::

        (mean(return) - risk_free_rate - transaction costs - penalty) / risk

    The risk is then the standard deviation for "variance" and "std", which gives the Sharpe
    ratio, or else the semideviation or the CVaR. It is an error if no portfolio beats the rate,
    if one does so with no risk, or if the ratio only rises as the weights grow or vanish.

    Parameters
    ----------
    risk_aversion : float or "max_ratio", default=1.0
        The weight of the risk. It is at most 1 for "cvar". ``inf`` asks for the least risk:
        the spread alone replaces the first two terms, or for "entropic" the worst loss.
        "max_ratio" asks for the best ratio, with any risk but "entropic".
    risk : {"variance", "std", "semideviation", "entropic", "cvar"}, default="variance"
        The risk, as defined for :class:`RiskAverseRegressor`.
    tail_fraction : float, default=0.1
        The share of the dates that "cvar" averages.
    risk_free_rate : float, default=0.0
        For "max_ratio", the return to beat on one date, whatever the budget.
    bounds : (lower, upper), pairs, scipy.optimize.Bounds or None, default=(0, 1)
        Each side is a number, an array, a mapping by column name, or None for no bound.
        A pair for each asset, in a list or by name, also works; two pairs for two assets
        are read as ``(lower, upper)`` if they can be. Assets that a mapping leaves out keep
        0 and 1. A negative lower bound allows a short position. SciPy's ``Bounds`` keeps no
        names, so it is read by position.
    budget : float or None, default=1.0
        What the weights sum to, or None to leave that free.
    limits : list of (assets, lower, upper), default=None
        Each keeps the summed weights of some ``assets`` within two ends, of which None is no end.
        They are names, positions, a mask of booleans or of 0 and 1, or a mapping to
        coefficients, such as betas.
    max_gross : float, default=None
        The most for ``sum(abs(weights))``.
    min_return : float, default=None
        The least for the mean return of a date, before costs.
    previous_weights : array-like or mapping, default=None
        What is held now. None is cash, and so are the assets that a mapping leaves out.
    transaction_cost : float, array-like or mapping, default=0.0
        Times ``abs(weights - previous_weights)``, it is added to the objective. An asset that is
        not worth trading keeps exactly its weight.
    max_turnover : float, default=None
        The most for ``sum(abs(weights - previous_weights))``.
    missing : {"raise", "exclude"}, default="raise"
        "exclude" skips dates with no return at all, and gives no weight to an asset that misses
        any other. At ``predict`` a missing return then counts as zero.
    unknown_assets : {"raise", "ignore"}, default="raise"
        What to do with names in the arguments that X does not have, as when an earlier step has
        dropped them. Their previous weights count as sold, towards ``max_turnover`` and the costs.
        If no name matches, there is a warning.
    alpha : float, default=0.0
        Strength of the penalty ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * |w|_2^2 / 2)``.
        "max_ratio" takes it from the mean return, like a cost. An L2 penalty thus spreads the
        weights, and too large a one leaves no portfolio above the rate.
    l1_ratio : float, default=0.0
        Share of the L1 norm in the penalty.
    {solver}

    Attributes
    ----------
    weights_ : ndarray of shape (n_assets,)
        The weights.
    risk_aversion_ : float
        The aversion that was given. For "max_ratio" it is the one at which a fit finds the same
        weights, and ``objective_`` is minus the ratio. As "cvar" weighs the mean by
        ``1 - risk_aversion``, that fit needs any costs and ``alpha`` multiplied by this too.
    {run}

    Examples
    --------
    >>> returns = [[0.02, -0.01], [-0.01, 0.02], [0.03, 0.0], [0.0, 0.01]]
    >>> MeanVariancePortfolio(10).fit(returns).weights_.round(2)
    array([0.78, 0.22])
    """

    _scoring_loss = "negative_return"

    weights_: Array
    # A pickle of 0.1.0 has none of these.
    limits: Any = None
    max_gross: float | None = None
    min_return: float | None = None
    previous_weights: Any = None
    transaction_cost: Any = 0.0
    max_turnover: float | None = None
    missing = unknown_assets = "raise"
    risk_free_rate: float = 0.0

    def __init__(
        self,
        risk_aversion: float | str = 1.0,
        *,
        risk: str = "variance",
        tail_fraction: float = 0.1,
        risk_free_rate: float = 0.0,
        bounds: Any = (0, 1),
        budget: float | None = 1.0,
        limits: Any = None,
        max_gross: float | None = None,
        min_return: float | None = None,
        previous_weights: Any = None,
        transaction_cost: Any = 0.0,
        max_turnover: float | None = None,
        missing: str = "raise",
        unknown_assets: str = "raise",
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        solver: str = "auto",
        tol: float = 1e-8,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.risk_aversion = risk_aversion
        self.risk = risk
        self.tail_fraction = tail_fraction
        self.risk_free_rate = risk_free_rate
        self.bounds = bounds
        self.budget = budget
        self.limits = limits
        self.max_gross = max_gross
        self.min_return = min_return
        self.previous_weights = previous_weights
        self.transaction_cost = transaction_cost
        self.max_turnover = max_turnover
        self.missing = missing
        self.unknown_assets = unknown_assets
        super().__init__(alpha, l1_ratio, solver, tol, max_iter, warm_start, random_state, verbose)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "exclude"
        return tags

    @property
    def _seeks_ratio(self) -> bool:
        return isinstance(self.risk_aversion, str) and self.risk_aversion == "max_ratio"

    def _risk(self) -> Risk:
        aversion = 0.0 if self._seeks_ratio else self.risk_aversion
        return make_risk(self.risk, aversion, self.tail_fraction, linear=True)

    @with_callbacks
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the weights.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_dates, n_assets)
            The returns, not the prices.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_dates,), default=None
            Non-negative weights of the dates.
        """
        return self._fit(X, y, sample_weight=sample_weight)

    def _check_arguments(self) -> None:
        if isinstance(self.risk_aversion, str) and not self._seeks_ratio:
            raise ValueError(
                f'risk_aversion must be a number or "max_ratio"; got {self.risk_aversion!r}.'
            )
        super()._check_arguments()
        if self._seeks_ratio and self.risk not in ("variance", "std", "semideviation", "cvar"):
            raise ValueError(
                'risk_aversion="max_ratio" needs a risk that grows in proportion to the weights, '
                f'and risk={self.risk!r} is not one. Use "std", "semideviation" or "cvar".'
            )
        check_number("risk_free_rate", self.risk_free_rate, -np.inf)
        check_choice("missing", self.missing, ("raise", "exclude"))

    @contextmanager
    def _problem(self, X: Any, y: Any, sample_weight: Any = None) -> Iterator[Problem]:
        self._check_arguments()
        matrix, weights = self._read(X, sample_weight=sample_weight)
        n_dates, n_assets = matrix.shape
        weights = check_weights(weights, n_dates)
        excluded = np.zeros(n_assets, bool)
        if self.missing == "exclude":
            matrix, weights, excluded = without_gaps(matrix, weights)
        mandate = self.__dict__.pop("_mandate", None)
        if mandate is None or len(mandate.names) != n_assets:
            for pipeline, given in enclosing_pipelines():
                check_lost_labels(self, pipeline, given, as_table(X))
            mandate = Mandate.of(self, column_labels(X) or list(range(n_assets)))
        means = None if mandate.min_return is None else mean_returns(matrix, weights)
        if means is not None and not np.isfinite(means).all():
            raise non_finite_error(self, matrix, self._model_columns())
        constraints = mandate.constraints(means, excluded)
        table = make_table(matrix, np.broadcast_to(0.0, n_dates), weights, intercept=False)
        with self._posed(table, self._objective(negative_return), **constraints) as problem:
            warn_unless_returns(problem.table, column_names(self))
            yield with_unit(problem)

    def _warm_start_point(self, problem: Problem) -> Array | None:
        if not self.warm_start or np.shape(getattr(self, "weights_", ())) != (self.n_features_in_,):
            return None
        if self._seeks_ratio:
            return self.weights_
        return useful_weights(problem, self.weights_)

    def _minimise(self, problem: Problem, start: Array | None, log: Log) -> Solution:
        starts = [] if start is None else [start]
        if self._seeks_ratio or not starts:
            starts.insert(0, first_weights(problem.penalty, problem.table.n_unknowns))
        if self._seeks_ratio:
            return maximise_ratio(problem, float(self.risk_free_rate), starts, self.tol, log)
        return minimise_portfolio(problem, starts[0], self.tol, log)

    def _record(self, solution: Solution) -> None:
        found = solution.problem.objective.risk.aversion
        self.risk_aversion_ = float(found if self._seeks_ratio else self.risk_aversion)
        self._report(solution.problem, solution.result, solution.log)

    def _attributes(self, problem: Problem, x: Array) -> dict[str, Any]:
        return {"weights_": exactly_feasible(problem.penalty, x)}

    def _path_aversions(self, problem: Problem, size: int, plain: Callable[[], Solution]) -> Array:
        """Return aversions from near the greatest return to near the least risk."""
        means, squares = problem.table.total(
            lambda b: np.array([b.transposed_dot(b.weights), b.gram_diagonal(b.weights)])
        )
        variance = np.mean(squares - means**2)
        return problem.objective.risk.portfolio_grid(size, np.abs(means).mean(), variance)

    def _tail_aversions(self, plain: Callable[[], Solution]) -> None:
        """A search takes the whole range, since even the least risky portfolio is of use."""

    def _scaled_alphas(self, problem: Problem) -> Array:
        """Return penalties that lead from a few assets to nearly equal weights."""
        return slopes_at_zero(problem).sum() * np.geomspace(0.03, 3, 3)

    @lazy_for_dask
    def predict(self, X: Any) -> Array:
        """Return the portfolio's return on each date. Assets that it does not hold may be NaN."""
        check_is_fitted(self, "weights_")
        return self._linear_scores(X, self.weights_)

    def _filled(self, matrix: Matrix) -> Matrix:
        return zero_for_missing(matrix) if self.missing == "exclude" else matrix

    def _used_columns(self) -> Indices:
        return np.flatnonzero(self.weights_)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the risk on these returns, without the costs and the penalty.

        For "max_ratio" it is the ratio, which is infinite if there is no risk. Under
        ``missing="exclude"``, dates with no return at all are skipped, as in ``fit``.
        The score thus depends on ``risk_aversion``. To search over that, judge by one fixed risk,
        with :func:`~sklearn_compose.metrics.make_risk_scorer`.
        """
        losses = self._losses(X, y, sample_weight)
        if not self._seeks_ratio:
            return -self._risk().value(losses)
        excess = -losses.mean - self.risk_free_rate
        risk = denominator(self._risk(), losses)
        if risk > 0:
            return float(excess / risk)
        return float(np.copysign(np.inf, excess)) if excess else 0.0

    def _losses(self, X: Any, y: Any, sample_weight: Any, risk_groups: Any = None) -> RowLosses:
        columns = {"sample_weight": sample_weight, "risk_groups": risk_groups}
        returns, weights, groups = predicted(self._returns_or_nan, X, **columns)
        if self._skips_rows:
            weights = collected(check_weights(weights, len(returns)))
            weights = weights * ~np.isnan(collected(returns))
            if not weights.any():
                raise ValueError("X has no date with any return, so there is nothing to score.")
        return weighted(np.negative, weights, returns, groups=groups)

    def _returns_or_nan(self, X: Any) -> Array:
        """The other assets are read only if none that is held has a return, as on an empty date."""
        returns = self.predict(X)
        held = self._used_columns()
        if held.size and len(returns):
            table = take_columns(fitted_columns(self, as_table(X)), held)
            names = column_names(self)
            warn_of_scored_codes(dense_returns(table), [names[k] for k in held])
        if not self._skips_rows or returns.all():
            return returns
        return np.where(has_returns(X), returns, np.nan)

    @property
    def _skips_rows(self) -> bool:
        return self.missing == "exclude"

    def _judged_rows(self, X: Any, y: Any) -> Mask:
        return has_returns(X) if self._skips_rows else super()._judged_rows(X, y)

    def _score_losses(self, scores: Array, y: Any) -> Array:
        return -scores[:, 0]

    def _linear_terms(self) -> tuple[Array, Any]:
        return self.weights_, 0.0

    def _names_columns(self, labels: list[Any]) -> bool:
        return depends_on_labels(self, labels)

    def _follow_steps(self, pipeline: Any, X: Any, seen: Any) -> None:
        labels = column_labels(X) or []
        if labels_are_lost(labels, column_labels(seen)):
            kept = trace_assets(pipeline, X, seen)
            Mandate.of(self, labels).subset(kept).impose(self, seen)
