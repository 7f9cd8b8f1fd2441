"""A portfolio that is refitted as time goes on, and traded."""

from collections import defaultdict
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import Bunch

from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import once, warn
from sklearn_compose._wrappers import final_step
from sklearn_compose.estimators.pipelines import fit_earlier_steps, pipeline_end
from sklearn_compose.inputs.dask_collections import is_lazy
from sklearn_compose.inputs.features import as_table
from sklearn_compose.inputs.pairing import take_rows
from sklearn_compose.portfolio.assets import asset_labels, listed
from sklearn_compose.portfolio.dates import check_chronological, split_dates
from sklearn_compose.portfolio.estimator import MeanVariancePortfolio
from sklearn_compose.portfolio.mandate import Mandate
from sklearn_compose.portfolio.rebalancing import (
    Account,
    rebalance,
    splitter_in_time,
    without_searches,
)
from sklearn_compose.portfolio.returns import FRACTIONS, dense_returns, warn_unless_returns
from sklearn_compose.portfolio.tracing import trace_assets
from sklearn_compose.splits.positions import split_positions


class _Market(NamedTuple):
    """The returns as they were, whatever a pipeline makes of them."""

    returns: Array
    assets: list[Any]
    dates: Any


@once()
def walk_forward(estimator: Any, returns: Any, *, cv: Any) -> Bunch:
    """Refit a portfolio on each training window, and hold it through the dates that follow.

    Between trades the weights drift with the returns. Each fit gets the drifted weights as its
    ``previous_weights``, and its ``transaction_cost`` is taken from the next date's return. The
    first starts from the estimator's own; without any, from cash and free of ``max_turnover``.

    Parameters
    ----------
    estimator : MeanVariancePortfolio, Pipeline or search
        A pipeline's other steps are fitted to each window. They may reorder or rename assets,
        drop them, so that they are sold, or change the returns that the fit sees. The results
        always use the raw ones, and names and positions in the arguments are always those of
        the assets of ``returns``.

        A :class:`RiskAversionCV`, ``GridSearchCV`` or ``RandomizedSearchCV`` may wrap the
        portfolio or its pipeline, or end a pipeline. It is run on each training window, and all
        its candidates trade from the drifted weights. Its own ``cv`` must test after it trains,
        and there too a number stands for ``TimeSeriesSplit``.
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
        For a pandas ``returns``, the first five are labelled by date and by asset.

        ``returns``
            The return on each test date, after costs.
        ``weights``
            The weights after each trade, of shape (n_windows, n_assets).
        ``daily_weights``
            The weights at the start of each test date, after any trade, which earn its return.
        ``turnover``, ``costs``
            Each trade's ``sum(abs(change))``, and its cost.
        ``dates``, ``trade_dates``, ``assets``
            The labels or positions of the test dates, each window's first, and the assets.
        ``estimators``
            The fitted estimator of each window. A search has its choice in ``best_params_``.
            Its arguments are restated for the assets that it saw, so a refit pays for no others.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_compose import MeanVariancePortfolio
    >>> returns = np.random.default_rng(0).normal(5e-4, 0.01, size=(400, 5))
    >>> model = MeanVariancePortfolio(20, max_turnover=0.1)
    >>> walk_forward(model, returns, cv=3).turnover.round(3)
    array([1. , 0.1, 0.1])
    """
    untuned = without_searches(estimator)
    template = pipeline_end(untuned)
    if not isinstance(template, MeanVariancePortfolio):
        raise ValueError(
            "estimator must be or end in a MeanVariancePortfolio, or a search around one; got "
            f"{template!r}."
        )
    whole = as_table(returns.compute() if is_lazy(returns) else returns)
    table, dates, date_column = split_dates(whole)
    windows = _windows(cv, whole, dates)
    assets = asset_labels(table)
    market = _Market(dense_returns(table), assets, dates)
    columns = np.arange(len(assets))
    if date_column is not None and _drops_column(untuned, whole, windows[0][0], date_column):
        columns = np.insert(columns, date_column, -1)
    else:
        whole = table
    mandate = Mandate.of(template, assets) if untuned is estimator else None
    account = Account(assets, columns, mandate)

    log: dict[str, list[Any]] = defaultdict(list)
    fitted_to = np.zeros(len(assets), bool)
    stops = [test[0] for _, test in windows[1:]] + [windows[-1][1][-1] + 1]
    for (train, test), stop in zip(windows, stops, strict=True):
        try:
            fitted, chosen, mandate, kept = rebalance(estimator, take_rows(whole, train), account)
        except ValueError as error:
            raise ValueError(f"In the fit for date {dates[test[0]]}: {error}") from error
        fitted_to[kept] = True
        traded, cost = mandate.trade(chosen)
        missing_is_zero = template is not untuned or final_step(fitted).missing != "raise"
        daily, drifting = _hold(market, chosen, test[0], stop, missing_is_zero)
        daily[0] -= cost
        account = replace(account, last=chosen, drifted=drifting[-1].copy())
        log["estimators"].append(fitted)
        log["weights"].append(chosen)
        log["turnover"].append(traded)
        log["costs"].append(cost)
        log["returns"].extend(daily[test - test[0]])
        log["daily_weights"].extend(drifting[test - test[0]])

    if template is not untuned:  # the steps may have disguised what they were given
        names = [listed([asset]) for asset in compress(assets, fitted_to)]
        warn_unless_returns(market.returns[:, fitted_to], names)
    result = Bunch(assets=assets, estimators=log.pop("estimators"))
    result.update({name: np.array(entries) for name, entries in log.items()})
    result.dates = dates[np.concatenate([test for _, test in windows])]
    result.trade_dates = dates[[test[0] for _, test in windows]]
    return _labelled(result, table.columns) if hasattr(table, "iloc") else result


def _windows(cv: Any, table: Any, dates: Any) -> list[tuple[Indices, Indices]]:
    """Return the rows of each split, none of which trains on its future."""
    splits = split_positions(splitter_in_time(cv).split(table), table.shape[0])
    ranks = check_chronological(dates)
    windows = []
    latest = -1
    for number, (train, test) in enumerate(splits):
        train = np.sort(train)
        test = np.unique(test)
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


def _hold(
    market: _Market, weights: Array, start: int, stop: int, missing_is_zero: bool
) -> tuple[Array, Array]:
    """Return a portfolio's returns, and its weights before each date and after the last.

    It is not rebalanced, so
    ``wealth[t] = cash + sum(weights * prod(1 + returns[: t + 1]))``, from a wealth of 1.
    """
    held = np.flatnonzero(weights)
    returns = market.returns[start:stop, held].astype(float)
    if missing_is_zero:
        returns[np.isnan(returns)] = 0.0
    lowest, highest = FRACTIONS
    possible = (lowest <= returns) & (returns <= highest)
    if not possible.all():
        date, asset = np.argwhere(~possible)[0]
        advice = 'missing="exclude" counts NaN as zero.'
        if np.isfinite(returns[date, asset]):
            advice = (
                "Returns must be simple ones, as fractions, not per cent, prices or dates. "
                "Replace any code for a missing value with NaN."
            )
        raise ValueError(
            f"Asset {market.assets[held[asset]]!r} is held on date "
            f"{market.dates[start + date]}, but its return is {returns[date, asset]}. {advice}"
        )
    positions = weights[held] * np.cumprod(1 + returns, axis=0)
    wealth = 1 - weights.sum() + positions.sum(axis=1)  # cash earns nothing
    if (wealth <= 0).any():
        date = np.argmax(wealth <= 0)
        raise ValueError(
            f"The portfolio has lost everything on date {market.dates[start + date]}. Returns must "
            "be fractions, not per cent; if they are, limit max_gross."
        )
    drifting = np.zeros((len(wealth) + 1, len(weights)))
    drifting[0] = weights
    drifting[1:, held] = positions / wealth[:, None]
    return wealth / np.append(1.0, wealth[:-1]) - 1, drifting


def _labelled(result: Bunch, columns: Any) -> Bunch:
    import pandas as pd

    result.weights = pd.DataFrame(result.weights, result.trade_dates, columns)
    result.daily_weights = pd.DataFrame(result.daily_weights, result.dates, columns)
    result.returns = pd.Series(result.returns, result.dates, name="returns")
    for name in ("turnover", "costs"):
        result[name] = pd.Series(result[name], result.trade_dates, name=name)
    return result
