"""One trade of a walk forward: a portfolio, pipeline or search, fitted to a window's past."""

from dataclasses import dataclass, replace
from itertools import compress
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV, TimeSeriesSplit, check_cv

from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import warn
from sklearn_compose.estimators.pipelines import (
    NoUsableFoldError,
    PathSearch,
    Prepared,
    Steps,
    fit_earlier_steps,
    pipeline_end,
    with_last_step,
)
from sklearn_compose.portfolio.mandate import Mandate
from sklearn_compose.portfolio.tracing import trace_assets
from sklearn_compose.splits.positions import Split, fold_count, split_positions

_SEARCHES = (PathSearch, GridSearchCV, RandomizedSearchCV)


class Trade(NamedTuple):
    """A fitted estimator, its weight for every asset, and the mandate that it traded under."""

    estimator: Any
    weights: Array
    mandate: Mandate
    #: The assets that the portfolio was fitted to.
    kept: Indices


@dataclass(frozen=True, eq=False)
class Account:
    """What a window's fits need to know of the walk."""

    assets: list[Any]
    #: The position among ``assets`` of each column of the fit's X, or -1 for a column of dates.
    columns: Indices
    #: The portfolio's arguments, unless a search may change them, so that each fit reads its own.
    mandate: Mandate | None
    #: The weights after the last trade, and what they have drifted to. At first there are none.
    last: Array | None = None
    drifted: Array | None = None

    def hand_over(self, portfolio: Any, X: Any, kept: Indices) -> Mandate:
        """Ready a clone for a fit to X, which has the ``kept`` assets. Return the whole mandate."""
        if (kept < 0).any():
            raise ValueError("the pipeline's steps must drop the dates in every window or in none.")
        mandate = self.mandate or Mandate.of(portfolio, self.assets)
        if self.drifted is not None:
            mandate = replace(mandate, held=self.drifted, absent=())
        elif mandate.held is None:  # a start from cash is free of max_turnover
            mandate = replace(mandate, max_turnover=None)
        mandate.subset(kept).impose(portfolio, X)
        # Where trades cost something or are limited, what is held is the nearer start. But it may
        # have drifted past limits, which the last weights still meet.
        portfolio.warm_start = True
        is_free = mandate.max_turnover is None and (mandate.limits or not mandate.cost.any())
        if self.last is not None and is_free:
            portfolio.weights_ = self.last[kept]
        return mandate


def without_searches(estimator: Any) -> Any:
    """Return a portfolio or pipeline, with each search replaced by the estimator that it tunes."""
    end = pipeline_end(estimator)
    if isinstance(end, _SEARCHES):
        return with_last_step(estimator, without_searches(end.estimator))
    return estimator


def splitter_in_time(cv: Any) -> Any:
    """Return the splitter for a ``cv``, where a number stands for ``TimeSeriesSplit``."""
    if cv is not None and not isinstance(cv, Integral):
        return check_cv(cv)
    return TimeSeriesSplit(fold_count(cv))


def rebalance(estimator: Any, past: Any, account: Account) -> Trade:
    """Fit a clone on a window, tuned on that window alone if it is or ends in a search."""
    steps, seen, _ = fit_earlier_steps(estimator, past, None, {})
    kept = account.columns[trace_assets(steps.estimator, past, seen)]
    model: Any = steps.model
    if isinstance(model, _SEARCHES):
        trade = _tune(model, seen, replace(account, columns=kept))
        return trade._replace(estimator=steps.ending_in(model))
    mandate = account.hand_over(model, seen, kept)
    model.fit(seen)
    weights = np.zeros(len(account.assets))
    weights[kept] = model.weights_
    return Trade(steps.ending_in(model), weights, mandate, kept)


def _tune(search: Any, past: Any, account: Account) -> Trade:
    """Fit a search whose every candidate trades from the account. Return its choice's trade."""
    if not getattr(search, "refit", True):
        raise ValueError("the search must refit its choice, to have weights: set refit=True.")
    estimator = search.estimator
    splitter = splitter_in_time(search.cv)
    search.estimator = _Candidate(estimator, account)
    _fit_on_usable_folds(search, past, _past_splits(splitter, past))
    trade = search.best_estimator_.trade_
    search.estimator = estimator
    search.cv = splitter
    search.best_estimator_ = trade.estimator
    return trade


def _fit_on_usable_folds(search: Any, past: Any, splits: list[Split]) -> None:
    """Fit a search on the folds that some candidate can be fitted to, or failing any, in sample.

    A fold is a shorter history than its window, so it can be infeasible where the window is not.
    """
    search.cv = splits
    try:
        search.fit(past)
    except ValueError as error:
        # The second is how scikit-learn's searches say the same.
        if isinstance(error, NoUsableFoldError) or "fits failed" in str(error):
            _fit_in_sample(search, past, str(error).strip().splitlines()[-1])
            return
        if getattr(search, "error_score", None) == "raise" and not hasattr(search, "best_index_"):
            raise ValueError(
                f'in a fold of the search, with error_score="raise": {error}'
            ) from error
        raise
    usable = _usable_folds(search, len(splits))
    if any(usable) and not all(usable):
        warn(
            f"In some window every candidate failed on fold {usable.index(False)} of the search, "
            "so the other folds have chosen among them.",
            cause="unusable fold",
        )
        search.cv = list(compress(splits, usable))
        search.fit(past)


def _usable_folds(search: Any, count: int) -> list[bool]:
    """Mark the folds to keep. scikit-learn's searches average a failed fold's ``error_score``."""
    if isinstance(search, PathSearch):
        return [True] * count
    results = search.cv_results_
    name = next(key for key in results if key.startswith("split0_test_")).removeprefix("split0")
    scores = np.array([results[f"split{k}{name}"] for k in range(count)])
    failure = np.nan if search.error_score == "raise" else search.error_score
    return np.any(~np.isnan(scores) & (scores != failure), axis=1).tolist()


def _fit_in_sample(search: Any, past: Any, reason: str) -> None:
    dates = np.arange(past.shape[0])
    search.cv = [(dates, dates)]
    search.fit(past)  # an error here is the window's own
    warn(
        "In some window no fold of the search could be used, so its candidates were compared on "
        f"the window that they were fitted to. {reason}",
        cause="no usable fold",
    )


def _past_splits(splitter: Any, past: Any) -> list[Split]:
    splits = split_positions(splitter.split(past), past.shape[0])
    for number, (train, test) in enumerate(splits):
        if not (train.size and test.size and train.max() < test.min()):
            raise ValueError(
                f"split {number} of the search's cv does not test after all of its training "
                "dates, so it sees its future. Give the search a number, or TimeSeriesSplit."
            )
    return splits


class _Candidate(Prepared):
    """What a search tunes in a walk. It takes its estimator's parameters, and acts as its fit."""

    def __init__(self, estimator: Any, account: Account) -> None:
        self.estimator = estimator
        self.account = account

    def __sklearn_clone__(self) -> "_Candidate":
        return _Candidate(clone(self.estimator), self.account)

    def set_params(self, **params: Any) -> "_Candidate":
        self.estimator.set_params(**params)
        return self

    def prepare(self, steps: Steps, X: Any, seen: Any) -> None:
        kept = self.account.columns[trace_assets(steps.estimator, X, seen)]
        self.account.hand_over(steps.model, seen, kept)

    def fit(self, X: Any, y: Any = None) -> "_Candidate":
        self.trade_ = rebalance(self.estimator, X, self.account)
        self.best_estimator_ = self.trade_.estimator  # where scorers look for the portfolio
        return self

    def score(self, X: Any, y: Any = None) -> float:
        return self.best_estimator_.score(X)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "estimator" not in vars(self):
            raise AttributeError(name)
        return getattr(vars(self).get("best_estimator_", self.estimator), name)

    def __getitem__(self, step: Any) -> Any:
        return self.best_estimator_[step]
