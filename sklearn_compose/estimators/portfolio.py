"""Portfolios that trade the mean return against a risk."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_number
from sklearn_compose._typing import Array, Matrix
from sklearn_compose.engine.result import Epoch, Log
from sklearn_compose.estimators import holdings
from sklearn_compose.estimators.callbacks import reporting_log, with_callbacks
from sklearn_compose.estimators.continuation import minimise_risk
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.inputs import check_weights
from sklearn_compose.estimators.lazy import lazy_for_dask
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.estimators.solver import Solver
from sklearn_compose.objectives.losses import negative_return
from sklearn_compose.objectives.risk_names import make_risk
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk


@with_shared_docs
class MeanVariancePortfolio(RiskEstimator):
    """Portfolio weights that minimise a risk of the loss ``l = -(returns @ weights)``.

    For the default risk the objective is::

        -mean(return) + risk_aversion * var(return) + penalty

    subject to the bounds and the budget. Every risk is convex here, and the covariance may
    be singular. The weights are feasible even if the fit stops short. Limits that
    conflict, or that leave the objective unbounded, raise a ``ValueError``.

    Parameters
    ----------
    risk_aversion : float, default=1.0
        The weight of the risk. It is at most 1 for "cvar".
    risk : {"variance", "std", "semideviation", "entropic", "cvar"}, default="variance"
        The risk, as defined for :class:`RiskAverseRegressor`.
    tail_fraction : float, default=0.1
        The share of the dates that "cvar" averages.
    bounds : (lower, upper), mapping or None, default=(0, 1)
        Each side is a number, an array, a mapping by column name, or None for no bound.
        A mapping of names to pairs also works. Assets that a mapping leaves out keep 0
        and 1. A negative lower bound allows a short position.
    budget : float or None, default=1.0
        What the weights sum to, or None to leave that free.
    alpha : float, default=0.0
        Strength of the penalty ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * |w|_2^2 / 2)``.
    l1_ratio : float, default=0.0
        Share of the L1 norm in the penalty.
    {solver}

    Attributes
    ----------
    weights_ : ndarray of shape (n_assets,)
        The weights.
    {run}

    Examples
    --------
    >>> returns = [[0.02, -0.01], [-0.01, 0.02], [0.03, 0.0], [0.0, 0.01]]
    >>> MeanVariancePortfolio(10).fit(returns).weights_.round(2)
    array([0.78, 0.22])
    """

    def __init__(
        self,
        risk_aversion: float = 1.0,
        *,
        risk: str = "variance",
        tail_fraction: float = 0.1,
        bounds: Any = (0, 1),
        budget: float | None = 1.0,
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
        self.bounds = bounds
        self.budget = budget
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def _risk(self) -> Risk:
        return make_risk(self.risk, self.risk_aversion, self.tail_fraction, linear=True)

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
        self._check_arguments()
        if self.budget is not None:
            check_number("budget", self.budget, -np.inf)
        labels, X = getattr(X, "columns", None), self._features(X, reset=True)
        labels = list(range(X.shape[1]) if labels is None else labels)
        lower, upper = holdings.check_limits(self.bounds, self.budget, labels)
        weights = check_weights(sample_weight, X.shape[0])
        objective = RiskObjective(self._risk(), negative_return)

        with self._solver(
            X, np.broadcast_to(0.0, len(weights)), weights, intercept=False
        ) as solver:
            self._warn_of_prices(solver)
            penalty = replace(solver.penalty, lower=lower, upper=upper, budget=self.budget)
            solver = replace(solver, penalty=penalty)
            start = holdings.concentrated(penalty, X.shape[1])
            if self.warm_start and np.shape(getattr(self, "weights_", 0)) == start.shape:
                start = self.weights_
            start = holdings.exactly_feasible(penalty, start)

            def attributes(x: Array) -> dict[str, Any]:
                return {"weights_": holdings.exactly_feasible(penalty, x)}

            with reporting_log(self, attributes, X, y, sample_weight=sample_weight) as log:
                _refuse_unbounded(solver, objective.risk, start, log)
                unit = solver.rows.score_size(np.full(len(start), 1 / len(start))) * (
                    not start.any()
                )
                result = minimise_risk(solver, objective, start, self.tol, log, unit).result
                self.weights_: Array = attributes(result.x)["weights_"]
                self._report(result, log)
        return self

    def _warn_of_prices(self, solver: Solver) -> None:
        table = solver.rows.table
        if table.n_rows >= 20 and all(table.map(_all_positive)):
            warnings.warn(
                "Every value in X is positive, so these look like prices. MeanVariancePortfolio "
                "takes returns, such as prices.pct_change().dropna().",
                stacklevel=4,
            )

    @lazy_for_dask
    def predict(self, X: Any) -> Array:
        """Return the portfolio's return on each date."""
        check_is_fitted(self, "weights_")
        return self._linear_scores(X, self.weights_)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the risk on these returns, without the penalty.

        The score depends on ``risk_aversion``. To search over that, fix the yardstick with
        :func:`~sklearn_compose.metrics.make_risk_scorer`.
        """
        return -self._risk().value(*self._losses(X, y, sample_weight))

    def _losses(self, X: Any, y: Any, sample_weight: Any) -> tuple[Array, Array]:
        losses = -np.asarray(self.predict(X))
        return losses, check_weights(sample_weight, len(losses))

    def _risk_aversion_grid(self, X: Any, y: Any, sample_weight: Any, size: int) -> Array:
        """Return a grid from near the greatest return to near the least risk."""
        if self.risk == "cvar":
            return np.append(0.0, np.geomspace(3e-3, 1, size - 1))
        X = self._features(X, reset=True)
        weights = check_weights(sample_weight, X.shape[0])
        with self._solver(
            X, np.broadcast_to(0.0, len(weights)), weights, intercept=False
        ) as solver:
            means, squares = solver.rows.table.total(
                lambda b: np.array([b.transposed_dot(b.weights), b.gram_diagonal(b.weights)])
            )
        variance = np.mean(squares - means**2)
        unit = variance if self.risk in ("variance", "entropic") else np.sqrt(variance)
        ratio = np.abs(means).mean() / unit if unit > 0 else 1.0
        return (ratio or 1.0) * np.geomspace(0.1, 300, size)


def _all_positive(block: Any) -> bool:
    some: Matrix = block.stored(slice(0, min(len(block), 256)))
    return not sparse.issparse(some) and bool(some.min() > 0)


def _refuse_unbounded(solver: Solver, risk: Risk, start: Array, log: Log) -> None:
    """Make the log raise as soon as the weights move along a ray of endless gain."""
    penalty, table, report = solver.penalty, solver.rows.table, log.callback

    def check(number: int, epoch: Epoch, x: Array) -> bool | None:
        direction = None if np.any(penalty.l2) else holdings.open_direction(penalty, x - start)
        if direction is not None:
            losses = -table.scores(direction)
            slope = risk.recession(losses, table.weights) + penalty.value(direction)
            if slope < -1e-9 * solver.rows.score_size(direction):
                raise holdings.UnboundedError(
                    "The problem is unbounded: some mix of the assets gains more than its risk "
                    "costs at any size, as one does when there are more assets than dates. Set "
                    "bounds, or an L2 penalty with alpha, or raise risk_aversion."
                )
        return report(number, epoch, x) if report else None

    log.callback = check
