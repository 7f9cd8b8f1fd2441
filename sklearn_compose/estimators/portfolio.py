"""Portfolios that trade the mean return against a risk."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_number
from sklearn_compose._typing import Array
from sklearn_compose._warnings import warn
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import Table
from sklearn_compose.engine.result import Epoch, Log
from sklearn_compose.estimators import holdings
from sklearn_compose.estimators.callbacks import reporting_log, with_callbacks
from sklearn_compose.estimators.continuation import minimise_risk
from sklearn_compose.estimators.docstrings import with_shared_docs
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.estimators.solver import Solver
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.lazy import lazy_for_dask
from sklearn_compose.inputs.scoring import predicted, weighted
from sklearn_compose.inputs.targets import check_weights
from sklearn_compose.objectives.losses import negative_return
from sklearn_compose.objectives.risk_names import make_risk
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Risk
from sklearn_compose.objectives.row_losses import RowLosses

_INSPECTED_ROWS = 256  # are enough to tell prices from returns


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
    bounds : (lower, upper), pairs, scipy.optimize.Bounds or None, default=(0, 1)
        Each side is a number, an array, a mapping by column name, or None for no bound.
        A pair for each asset, in a list or by name, also works; two pairs for two assets
        are read as ``(lower, upper)`` if they can be. Assets that a mapping leaves out keep
        0 and 1. A negative lower bound allows a short position.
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
        matrix, weights = self._read(X, sample_weight=sample_weight)
        n_dates, n_assets = matrix.shape
        labels = column_labels(X) or list(range(n_assets))
        lower, upper = holdings.check_limits(self.bounds, self.budget, labels)
        weights = check_weights(weights, n_dates)

        with self._solver(
            matrix, np.broadcast_to(0.0, n_dates), weights, intercept=False
        ) as solver:
            _warn_unless_returns(solver.rows.table, self._column_names())
            penalty = replace(solver.penalty, lower=lower, upper=upper, budget=self.budget)
            solver = replace(solver, penalty=penalty)
            typical = np.minimum(np.maximum(-lower, upper), (abs(self.budget or 1)) / n_assets)
            unit = solver.rows.score_size(typical)
            objective = RiskObjective(self._risk(), negative_return, unit=unit)
            start = holdings.concentrated(penalty, n_assets)
            if self.warm_start and np.shape(getattr(self, "weights_", 0)) == start.shape:
                warm = solver.worth_resuming(objective, self.weights_, start)
                start = start if warm is None else warm
            start = holdings.exactly_feasible(penalty, start)

            def attributes(x: Array) -> dict[str, Any]:
                return {"weights_": holdings.exactly_feasible(penalty, x)}

            with reporting_log(self, attributes, X, y, sample_weight=sample_weight) as log:
                _refuse_unbounded(solver, objective.risk, start, log)
                result = minimise_risk(solver, objective, start, self.tol, log).result
                self.weights_: Array = attributes(result.x)["weights_"]
                self._report(result, log)
        return self

    @lazy_for_dask
    def predict(self, X: Any) -> Array:
        """Return the portfolio's return on each date. Assets that it does not hold may be NaN."""
        check_is_fitted(self, "weights_")
        return self._linear_scores(X, self.weights_, used=self.weights_ != 0)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the risk on these returns, without the penalty.

        The score depends on ``risk_aversion``. To search over that, fix the yardstick with
        :func:`~sklearn_compose.metrics.make_risk_scorer`.
        """
        return -self._risk().value(self._losses(X, y, sample_weight))

    def _losses(self, X: Any, y: Any, sample_weight: Any) -> RowLosses:
        returns, weights = predicted(self.predict, X, sample_weight=sample_weight)
        return weighted(np.negative, weights, returns)

    def _risk_aversion_grid(self, X: Any, y: Any, sample_weight: Any, size: int) -> Array:
        """Return a grid from near the greatest return to near the least risk."""
        if self.risk == "cvar":
            return np.append(0.0, np.geomspace(3e-3, 1, size - 1))
        X, weights = self._read(X, sample_weight=sample_weight)
        weights = check_weights(weights, X.shape[0])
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


def _warn_unless_returns(table: Table, names: list[str]) -> None:
    """Warn of columns that never lose, and gain more than returns in any unit would."""

    def some_rows(block: Block) -> Array:
        stored = block.take(np.arange(0, len(block), stride)).stored()
        return np.empty((0, len(names))) if sparse.issparse(stored) else stored

    stride = table.n_rows // _INSPECTED_ROWS + 1
    if len(rows := np.concatenate(table.map(some_rows))) < 3:
        return
    least, most, losing = rows.min(axis=0), rows.max(axis=0), (rows < 0).any(axis=0)
    # Half a unit a date is no return, unless the columns that do lose are in per cent.
    large = rows.mean(axis=0) > max(0.5, np.abs(rows[:, losing]).mean() if losing.any() else 0)
    # A few returns can all be gains by chance, but they would not also be nearly equal.
    steady = (least > most / 2) | (len(rows) >= 12 + np.log2(len(names)))
    if (least > 0).all() and len(rows) >= 8:
        finding = "Every value in X is positive, so these look like prices"
    elif (odd := np.flatnonzero(~losing & large & steady)).size:
        listed = ", ".join(names[k] for k in odd[:5]) + ", ..." * (len(odd) > 5)
        finding = f"These columns of X look like prices or dates, not returns: {listed}"
    else:
        return
    warn(
        f"{finding}. MeanVariancePortfolio takes returns, such as prices.pct_change().dropna(), "
        "with any dates in the index."
    )


def _refuse_unbounded(solver: Solver, risk: Risk, start: Array, log: Log) -> None:
    """Make the log raise as soon as the weights move along a ray of endless gain."""
    penalty, table, report = solver.penalty, solver.rows.table, log.callback

    def check(number: int, epoch: Epoch, x: Array) -> bool | None:
        direction = None if np.any(penalty.l2) else holdings.open_direction(penalty, x - start)
        if direction is not None:
            losses = RowLosses.on(table, table.vector(lambda block: -block.dot(direction)))
            slope = risk.recession(losses) + penalty.value(direction)
            if slope < -1e-9 * solver.rows.score_size(direction):
                raise holdings.UnboundedError(
                    "The problem is unbounded: some mix of the assets gains more than its risk "
                    "costs at any size, as one does when there are more assets than dates. Set "
                    "bounds, or an L2 penalty with alpha, or raise risk_aversion."
                )
        return report(number, epoch, x) if report else None

    log.callback = check
