"""A portfolio that is refitted as time goes on, and traded."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.model_selection import TimeSeriesSplit, check_cv
from sklearn.utils import Bunch

from sklearn_compose._arguments import check_count
from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import once
from sklearn_compose.estimators.portfolio import MeanVariancePortfolio
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.features import as_matrix, as_table
from sklearn_compose.inputs.pairing import indexable_rows, take_rows
from sklearn_compose.inputs.portfolio.assets import Assets
from sklearn_compose.inputs.portfolio.limits import check_bounds, linear_limits
from sklearn_compose.model_selection.pipelines import Front, fit_front, last_step


class _Market(NamedTuple):
    """The returns as they were, whatever a pipeline makes of them."""

    returns: Array
    assets: Assets
    dates: Any
    #: Whether a missing return of an asset that is held counts as zero.
    forgiving: bool


@once()
def walk_forward(estimator: Any, returns: Any, *, cv: Any) -> Bunch:
    """Refit a portfolio on each training window, and hold it through the dates that follow.

    Between trades the weights drift with the returns. Each fit gets the drifted weights as its
    ``previous_weights``, and its ``transaction_cost`` is taken from the next date's return. The
    first starts from the estimator's own; without any, from cash and free of ``max_turnover``.

    Parameters
    ----------
    estimator : MeanVariancePortfolio or Pipeline
        A pipeline's other steps are fitted to each window. They may drop assets, which are then
        sold, or change the returns that the fit sees. The results always use the raw ones,
        and names and positions in the arguments are always those of ``returns``.
    returns : array-like of shape (n_dates, n_assets)
        Simple returns as fractions, the oldest first. A held asset's missing return counts as
        zero in a pipeline or under ``missing="exclude"``, and is otherwise an error.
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
    template._check_arguments()
    table = as_table(indexable_rows(returns))
    market = _read_market(
        table, template, forgiving=template is not estimator or template.missing != "raise"
    )
    windows, assets = _windows(cv, table), market.assets
    prices = assets.numbers(template.transaction_cost, "transaction_cost")
    held = (
        None
        if template.previous_weights is None
        else assets.numbers(template.previous_weights, "previous_weights")
    )

    weights: list[Array] = []
    estimators, turnover, costs, gains = [], [], [], []
    # Holdings in assets that the table does not have are sold in the first trade.
    gone = assets.passed_over(template.previous_weights, "previous_weights")
    fee = template.transaction_cost if isinstance(template.transaction_cost, Real) else 0.0
    stops = [test[0] for _, test in windows[1:]] + [windows[-1][1][-1] + 1]
    for (train, test), stop in zip(windows, stops, strict=True):
        try:
            fitted, chosen = _refit(
                estimator, take_rows(table, train), assets, held, gone, prices, weights[-1:]
            )
        except ValueError as error:
            raise ValueError(f"In the fit for date {market.dates[test[0]]}: {error}") from error
        estimators.append(fitted)
        weights.append(chosen)
        change = np.abs(chosen if held is None else chosen - held)
        turnover.append(change.sum() + gone)
        costs.append(prices @ change + fee * gone)
        daily, held = _hold(market, chosen, test[0], stop)
        daily[0], gone = daily[0] - costs[-1], 0.0
        gains.append(daily[test - test[0]])

    result = Bunch(
        returns=np.concatenate(gains),
        weights=np.array(weights),
        turnover=np.array(turnover),
        costs=np.array(costs),
        dates=market.dates[np.concatenate([test for _, test in windows])],
        trade_dates=market.dates[[test[0] for _, test in windows]],
        assets=assets.names,
        estimators=estimators,
    )
    return _labelled(result, table.columns) if hasattr(table, "iloc") else result


def _read_market(table: Any, template: MeanVariancePortfolio, forgiving: bool) -> _Market:
    matrix = as_matrix(table)
    dates: Any = table.index if hasattr(table, "iloc") else np.arange(matrix.shape[0])
    if not _in_order(dates):
        raise ValueError(
            "The dates of returns are not in order, so a window would see its future. Sort them."
        )
    assets = Assets(
        column_labels(table) or list(range(matrix.shape[1])), template.unknown_assets == "ignore"
    )
    return _Market(
        matrix.toarray() if sparse.issparse(matrix) else matrix, assets, dates, forgiving
    )


def _in_order(dates: Any) -> bool:
    """Whether labels never fall, if they are dates: of any type, or as ISO text."""
    if dates.dtype.kind == "M" or hasattr(dates, "to_timestamp"):
        return dates.is_monotonic_increasing
    try:
        times = np.array(
            [str(label)[:19] for label in dates if not isinstance(label, Real)], "datetime64[s]"
        )
    except ValueError:
        return True
    return not np.any(times[1:] < times[:-1])


def _windows(cv: Any, table: Any) -> list[tuple[Indices, Indices]]:
    if isinstance(cv, Integral):
        check_count("cv", cv, 2)
    splitter, rows = (
        TimeSeriesSplit(cv) if isinstance(cv, Integral) else check_cv(cv),
        np.arange(table.shape[0]),
    )
    windows, latest = [(np.sort(rows[a]), np.unique(rows[b])) for a, b in splitter.split(table)], -1
    for number, (train, test) in enumerate(windows):
        if not (train.size and test.size and max(train[-1], latest) < test[0]):
            raise ValueError(
                f"Split {number} of cv does not test after all of its training dates and all "
                "earlier tests. Use a splitter such as TimeSeriesSplit."
            )
        latest = test[-1]
    if not windows:
        raise ValueError("cv yields no splits.")
    return windows


def _refit(
    estimator: Any,
    past: Any,
    assets: Assets,
    held: Array | None,
    gone: float,
    prices: Array,
    last: list[Array],
) -> tuple[Any, Array]:
    """Fit on the past, from the ``last`` weights if there are any. Return every asset's weight."""
    front, past, _ = fit_front(estimator, past, None, {})
    model, kept = front.model, _kept_assets(front, past, assets)
    most = None if held is None else model.max_turnover
    if held is not None and most is not None:
        sold = np.abs(np.delete(held, kept)).sum() + gone
        if (most := most - sold) < 0:
            raise ValueError(
                f"selling the assets that are left out takes a turnover of {sold:.3g}, "
                "above max_turnover."
            )
    if not np.array_equal(kept, np.arange(len(assets.names))):
        model.set_params(**_limits_on(model, assets, kept, column_labels(past) or range(len(kept))))
    previous = None if held is None else held[kept]
    model.set_params(
        previous_weights=previous, transaction_cost=prices[kept], max_turnover=most, warm_start=True
    )
    # Where trades cost something or are limited, what is held is the nearer start.
    for weights in last if most is None and not prices.any() else ():
        model.weights_ = weights[kept]
    chosen = np.zeros(len(assets.names))
    chosen[kept] = model.fit(past).weights_
    return front.ending_in(model), chosen


def _limits_on(model: Any, assets: Assets, kept: Indices, labels: Any) -> dict[str, Any]:
    """Restate limits on all assets for those that are kept, whose positions differ."""
    lower, upper = check_bounds(model.bounds, None, assets, np.zeros(len(assets.names), bool))
    limits = [
        (dict(zip(labels, row[kept], strict=True)), *ends)
        for _, row, *ends in linear_limits(model.limits, assets)
    ]
    return {"bounds": (lower[kept], upper[kept]), "limits": limits}


def _kept_assets(front: Front, transformed: Any, assets: Assets) -> Indices:
    """Return the position among all assets of each column that reaches the portfolio."""
    names, everything = assets.names, np.arange(len(assets.names))
    if not front.has_steps or len(front.estimator) == 1:
        return everything
    given = [name if isinstance(name, str) else f"x{k}" for k, name in enumerate(names)]
    try:
        found = list(front.estimator[:-1].get_feature_names_out(given))
    except AttributeError:  # a step that does not name its columns
        given, found = names, column_labels(transformed) or names
    positions = {name: k for k, name in enumerate(given)}
    if len(found) != transformed.shape[1] or not all(name in positions for name in found):
        raise ValueError(
            f"the pipeline's steps must keep the assets' names, but they give {found[:3]}."
        )
    return everything[[positions[name] for name in found]]


def _hold(market: _Market, weights: Array, start: int, stop: int) -> tuple[Array, Array]:
    """Return the returns of positions that are left alone, and their weights at the end."""
    held = np.flatnonzero(weights)
    returns = market.returns[start:stop, held].astype(float)
    if market.forgiving:
        returns[np.isnan(returns)] = 0.0
    for date, asset in np.argwhere(~np.isfinite(returns)):
        raise ValueError(
            f"Asset {market.assets.names[held[asset]]!r} is held on date "
            f"{market.dates[start + date]}, but its return is {returns[date, asset]}. "
            'missing="exclude" counts NaN as zero.'
        )
    positions = weights[held] * np.cumprod(1 + returns, axis=0)
    wealth = 1 - weights.sum() + positions.sum(axis=1)  # cash earns nothing
    for date in np.flatnonzero(wealth <= 0):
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
