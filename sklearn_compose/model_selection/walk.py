"""A portfolio that is refitted as time goes on, and traded."""

from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import TimeSeriesSplit, check_cv
from sklearn.utils import Bunch

from sklearn_compose._arguments import check_count
from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import once, warn
from sklearn_compose.estimators.portfolio import MeanVariancePortfolio
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.pairing import take_rows
from sklearn_compose.inputs.portfolio.dates import check_chronological, split_dates
from sklearn_compose.inputs.portfolio.mandate import Mandate
from sklearn_compose.inputs.portfolio.returns import dense_returns, table_in_memory, without_gaps
from sklearn_compose.inputs.portfolio.tracing import trace_assets
from sklearn_compose.inputs.splits import split_positions
from sklearn_compose.model_selection.pipelines import fit_earlier_steps, last_step


class _Market(NamedTuple):
    """The returns as they were, whatever a pipeline makes of them."""

    returns: Array
    assets: list[Any]
    dates: Any
    #: Whether a missing return of an asset that is held counts as zero.
    missing_is_zero: bool


@once()
def walk_forward(estimator: Any, returns: Any, *, cv: Any) -> Bunch:
    """Refit a portfolio on each training window, and hold it through the dates that follow.

    Between trades the weights drift with the returns. Each fit gets the drifted weights as its
    ``previous_weights``, and its ``transaction_cost`` is taken from the next date's return. The
    first starts from the estimator's own; without any, from cash and free of ``max_turnover``.

    Parameters
    ----------
    estimator : MeanVariancePortfolio or Pipeline
        A pipeline's other steps are fitted to each window. They may reorder or rename assets,
        drop them, so that they are sold, or change the returns that the fit sees. The results
        always use the raw ones, and names and positions in the arguments are always those of
        the assets of ``returns``.
    returns : array-like of shape (n_dates, n_assets)
        Simple returns as fractions, the oldest first. A held asset's missing return counts as
        zero in a pipeline or under ``missing="exclude"``, and is otherwise an error. The dates
        are a dataframe's index, or a column of dates, which is no asset. Dates out of order
        are an error, and labels whose order cannot be told draw a warning.
    cv : int, splitter or iterable
        Such as ``TimeSeriesSplit``, which a number stands for. Test windows must be in order,
        apart, and after their training dates.

    Returns
    -------
    result : Bunch
        For a pandas ``returns``, the first four are labelled by date and by asset.

        ``returns``
            The return on each test date, after costs.
        ``weights``
            The weights after each trade, of shape (n_windows, n_assets).
        ``turnover``, ``costs``
            Each trade's ``sum(abs(change))``, and its cost.
        ``dates``, ``trade_dates``, ``assets``
            The labels or positions of the test dates, each window's first, and the assets.
        ``estimators``
            The fitted estimator of each window.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_compose import MeanVariancePortfolio
    >>> returns = np.random.default_rng(0).normal(5e-4, 0.01, size=(400, 5))
    >>> model = MeanVariancePortfolio(20, max_turnover=0.1)
    >>> walk_forward(model, returns, cv=3).turnover.round(3)
    array([1. , 0.1, 0.1])
    """
    if not isinstance(template := last_step(estimator)[1], MeanVariancePortfolio):
        raise ValueError(f"estimator must be or end in a MeanVariancePortfolio; got {template!r}.")
    whole = table_in_memory(returns)
    table, dates, date_column = split_dates(whole)
    windows = _windows(cv, whole, dates)
    assets = column_labels(table) or list(range(table.shape[1]))
    missing_is_zero = template is not estimator or template.missing != "raise"
    market = _Market(dense_returns(table), assets, dates, missing_is_zero)
    mandate = Mandate.of(template, assets)
    # A start from cash is free of max_turnover.
    current = replace(mandate, max_turnover=None) if mandate.held is None else mandate

    if date_column is not None and not _drops_column(estimator, whole, windows[0][0], date_column):
        whole, date_column = table, None

    weights: list[Array] = []
    estimators, turnover, costs, gains = [], [], [], []
    stops = [test[0] for _, test in windows[1:]] + [windows[-1][1][-1] + 1]
    for (train, test), stop in zip(windows, stops, strict=True):
        last = weights[-1] if weights else None
        try:
            fitted, chosen = _refit(estimator, take_rows(whole, train), date_column, current, last)
        except ValueError as error:
            raise ValueError(f"In the fit for date {dates[test[0]]}: {error}") from error
        traded, cost = current.trade(chosen)
        daily, drifted = _hold(market, chosen, test[0], stop)
        daily[0] -= cost
        current = mandate.holding(drifted)
        estimators.append(fitted)
        weights.append(chosen)
        turnover.append(traded)
        costs.append(cost)
        gains.append(daily[test - test[0]])

    result = Bunch(
        returns=np.concatenate(gains),
        weights=np.array(weights),
        turnover=np.array(turnover),
        costs=np.array(costs),
        dates=dates[np.concatenate([test for _, test in windows])],
        trade_dates=dates[[test[0] for _, test in windows]],
        assets=assets,
        estimators=estimators,
    )
    return _labelled(result, table.columns) if hasattr(table, "iloc") else result


def _windows(cv: Any, table: Any, dates: Any) -> list[tuple[Indices, Indices]]:
    """Return the rows of each split, none of which trains on its future."""
    if isinstance(cv, Integral):
        check_count("cv", cv, 2)
    splitter = TimeSeriesSplit(cv) if isinstance(cv, Integral) else check_cv(cv)
    splits = split_positions(splitter.split(table), table.shape[0])
    ranks = check_chronological(dates)
    windows, latest = [], -1
    for number, (train, test) in enumerate(splits):
        train, test = np.sort(train), np.unique(test)
        if not (train.size and test.size and max(train[-1], latest) < test[0]):
            raise ValueError(
                f"Split {number} of cv does not test after all of its training dates and all "
                "earlier tests. Use a splitter such as TimeSeriesSplit."
            )
        if ranks[train[-1]] == ranks[test[0]]:
            warn(
                f"Split {number} of cv both trains and tests on rows dated {dates[test[0]]}. "
                "Unless those rows follow each other in time, it sees its future. Drop repeated "
                "dates, or split between dates.",
                cause="repeated dates",
            )
        windows.append((train, test))
        latest = test[-1]
    return windows


def _drops_column(estimator: Any, table: Any, rows: Indices, position: int) -> bool:
    """Whether a pipeline's steps expect a column of dates, and drop it themselves."""
    past = take_rows(table, rows)
    try:
        steps, seen, _ = fit_earlier_steps(estimator, past, None, {})
        return position not in trace_assets(steps.estimator, past, seen)
    except Exception:  # each library has its own error for dates; any other comes again
        return False


def _refit(
    estimator: Any, past: Any, date_column: int | None, mandate: Mandate, last: Array | None
) -> tuple[Any, Array]:
    """Fit on a window, starting at any ``last`` weights. Return the fit and all assets' weights."""
    steps, seen, _ = fit_earlier_steps(estimator, past, None, {})
    model: Any = steps.model
    kept = trace_assets(steps.estimator, past, seen)
    if date_column is not None:
        if date_column in kept:
            raise ValueError("the pipeline's steps must drop the dates in every window or in none.")
        kept = kept - (kept > date_column)
    own = mandate.after_steps(kept)
    relabelled = (column_labels(seen) or list(range(len(kept)))) != own.names
    model.set_params(**own.trading_params(), warm_start=True)
    if relabelled or own.names != mandate.names or model.unknown_assets == "ignore":
        model.set_params(**own.limit_params())
    # Where trades cost something or are limited, what is held is the nearer start.
    if last is not None and own.max_turnover is None and not own.cost.any():
        model.weights_ = last[kept]
    try:
        model.fit(seen)
    except ValueError as error:
        if "infeasible" in str(error) and (own.absent or relabelled):
            raise ValueError(f"{error}{_unseen_causes(own, model, seen)}") from error
        raise
    chosen = np.zeros(len(mandate.names))
    chosen[kept] = model.weights_
    return steps.ending_in(model), chosen


def _unseen_causes(mandate: Mandate, model: Any, seen: Any) -> str:
    """Describe the forced sales behind infeasible limits, which the last step cannot see."""
    cause = ""
    if mandate.sold and mandate.max_turnover is not None:
        left = mandate.free_turnover
        cause = f" Forced sales leave {left:.3g} of max_turnover={mandate.max_turnover}."
    if model.missing == "exclude":
        returns = dense_returns(seen)
        mandate = mandate.without_missing(without_gaps(returns, np.ones(len(returns)))[2])
    return f" There can be {mandate.absences}.{cause}" if mandate.absent else ""


def _hold(market: _Market, weights: Array, start: int, stop: int) -> tuple[Array, Array]:
    """Return the returns of a portfolio that is not rebalanced, and its weights at the end.

    ``wealth[t] = cash + sum(weights * prod(1 + returns[: t + 1]))``, from a wealth of 1.
    """
    held = np.flatnonzero(weights)
    returns = market.returns[start:stop, held].astype(float)
    if market.missing_is_zero:
        returns[np.isnan(returns)] = 0.0
    if not np.isfinite(returns).all():
        date, asset = np.argwhere(~np.isfinite(returns))[0]
        raise ValueError(
            f"Asset {market.assets[held[asset]]!r} is held on date "
            f"{market.dates[start + date]}, but its return is {returns[date, asset]}. "
            'missing="exclude" counts NaN as zero.'
        )
    positions = weights[held] * np.cumprod(1 + returns, axis=0)
    wealth = 1 - weights.sum() + positions.sum(axis=1)  # cash earns nothing
    if (wealth <= 0).any():
        date = np.argmax(wealth <= 0)
        raise ValueError(
            f"The portfolio has lost everything on date {market.dates[start + date]}. Returns must "
            "be fractions, not per cent; if they are, limit max_gross."
        )
    drifted = np.zeros_like(weights)
    drifted[held] = positions[-1] / wealth[-1]
    return wealth / np.append(1.0, wealth[:-1]) - 1, drifted


def _labelled(result: Bunch, columns: Any) -> Bunch:
    import pandas as pd

    result.weights = pd.DataFrame(result.weights, result.trade_dates, columns)
    result.returns = pd.Series(result.returns, result.dates, name="returns")
    for name in ("turnover", "costs"):
        result[name] = pd.Series(result[name], result.trade_dates, name=name)
    return result
