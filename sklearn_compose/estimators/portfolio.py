"""Portfolios that trade the mean return against a risk."""

from typing import Any, Self

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose._typing import Array, Indices, Mask, Matrix
from sklearn_compose._wrappers import enclosing_pipelines
from sklearn_compose.engine.limits import Limits
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.progress import with_callbacks
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.dask_collections import lazy_for_dask
from sklearn_compose.inputs.features import as_table, column_names, non_finite_error
from sklearn_compose.inputs.portfolio.limits import LinearLimit
from sklearn_compose.inputs.portfolio.lost_labels import check_lost_labels
from sklearn_compose.inputs.portfolio.mandate import Mandate, depends_on_labels
from sklearn_compose.inputs.portfolio.plausibility import warn_unless_returns
from sklearn_compose.inputs.portfolio.returns import (
    has_returns,
    mean_returns,
    without_gaps,
    zero_for_missing,
)
from sklearn_compose.inputs.predictions import predicted, weighted
from sklearn_compose.inputs.targets import check_weights, collected
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk, make_risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.best_ratio import denominator
from sklearn_compose.training.portfolio_problem import PortfolioProblem, portfolio_objective
from sklearn_compose.training.portfolio_weights import exactly_feasible
from sklearn_compose.training.risk_problem import Callback, Optimum, RiskProblem
from sklearn_compose.training.table_solver import Sample, Solver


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

    _problem_type, _scoring_loss = PortfolioProblem, "negative_return"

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
    #: Weights that were restated by position, and the cost of selling the assets that they omit.
    _dropped: tuple[Any, float] = (None, 0.0)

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
        self.risk_aversion, self.risk, self.tail_fraction = risk_aversion, risk, tail_fraction
        self.risk_free_rate = risk_free_rate
        self.bounds, self.budget, self.limits = bounds, budget, limits
        self.max_gross, self.min_return = max_gross, min_return
        self.previous_weights, self.transaction_cost = previous_weights, transaction_cost
        self.max_turnover, self.missing, self.unknown_assets = max_turnover, missing, unknown_assets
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

    def _sample(self, X: Any, y: Any, sample_weight: Any = None) -> tuple[Sample, dict[str, Any]]:
        matrix, weights = self._read(X, sample_weight=sample_weight)
        n_dates, n_assets = matrix.shape
        weights, excluded = check_weights(weights, n_dates), np.zeros(n_assets, bool)
        if self.missing == "exclude":
            matrix, weights, excluded = without_gaps(matrix, weights)
        sample = Sample(matrix, np.broadcast_to(0.0, n_dates), weights, False)

        for pipeline, given in enclosing_pipelines():
            check_lost_labels(self, pipeline, given, as_table(X))
        mandate = Mandate.of(self, column_labels(X) or list(range(n_assets)))
        return sample, self._constraints(sample, mandate, excluded)

    def _constraints(self, sample: Sample, mandate: Mandate, excluded: Mask) -> dict[str, Any]:
        """Return a mandate as arguments of `Penalty`. ``excluded`` assets get bounds of zero."""
        tradable = mandate.without_missing(excluded)
        tradable.check_feasible()
        linear = list(mandate.limits)
        if mandate.min_return is not None:
            if not np.isfinite(means := mean_returns(sample.matrix, sample.weights)).all():
                raise non_finite_error(self, sample.matrix, self._model_columns())
            least = mandate.min_return
            linear.append(LinearLimit(f"min_return={least}", means, least, np.inf))
        most = [np.inf if m is None else m for m in (mandate.max_gross, mandate.free_turnover)]
        names = [limit.name for limit in linear]
        names += [f"max_gross={mandate.max_gross}", mandate.turnover_name]
        cause = tradable.absences
        limits = Limits.of(
            [limit[1:] for limit in linear],
            np.array(most, float),
            mandate.anchor,
            names,
            bounds_name=f"{cause}, and the other assets' bounds" if cause else "the bounds",
        )
        return {
            "lower": np.where(excluded, 0.0, mandate.lower),
            "upper": np.where(excluded, 0.0, mandate.upper),
            "budget": mandate.budget,
            "limits": limits,
            "cost": mandate.cost,
            "anchor": mandate.anchor,
            "constant": mandate.forced_cost + self._cost_of_dropped_assets(),
        }

    def _cost_of_dropped_assets(self) -> float:
        """Return the cost that `_trade_from` has noted, while ``previous_weights`` is unchanged."""
        held, cost = self._dropped
        return cost if held is self.previous_weights else 0.0

    def _objective(self, risk: Risk, sample: Sample, solver: Solver) -> RiskObjective:
        warn_unless_returns(solver.rows.table, column_names(self))
        return portfolio_objective(solver, risk)

    def _warm_point(self, solver: Solver, sign: int = 1) -> Array | None:
        same_assets = np.shape(getattr(self, "weights_", ())) == (self.n_features_in_,)
        return self.weights_ if self.warm_start and same_assets else None

    def _solve(self, problem: Any, earlier: Array | None, callback: Callback) -> Optimum:
        if self._seeks_ratio:
            return problem.best_ratio(float(self.risk_free_rate), earlier, callback)
        return super()._solve(problem, earlier, callback)

    def _record(self, problem: RiskProblem, optimum: Optimum) -> None:
        found = optimum.objective.risk.aversion
        self.risk_aversion_ = float(found if self._seeks_ratio else self.risk_aversion)
        self._report(problem.solver, optimum.solution.result, optimum.log)

    def _attributes(self, solver: Solver, x: Array) -> dict[str, Any]:
        return {"weights_": exactly_feasible(solver.penalty, x)}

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
        excess, risk = -losses.mean - self.risk_free_rate, denominator(self._risk(), losses)
        return float(excess / risk if risk > 0 else excess and np.copysign(np.inf, excess))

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

    def _restate_by_position(self, labels: list[Any], kept: Indices) -> None:
        mandate = Mandate.of(self, labels).after_steps(kept)
        self._trade_from(mandate)
        self.set_params(**mandate.limit_params())

    def _trade_from(self, mandate: Mandate) -> None:
        # set_params would be a twentieth of a small fit.
        self.__dict__.update(mandate.trading_params())
        self._dropped = mandate.held, mandate.forced_cost
