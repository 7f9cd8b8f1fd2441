"""Splits of the rows into training and test rows, as arrays of positions."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit, check_cv

from sklearn_compose._arguments import check_count
from sklearn_compose._typing import Indices, Mask
from sklearn_compose._warnings import warn

Split = tuple[Indices, Indices]

_DEFAULT_FOLDS = 5  # what cv=None means in scikit-learn


def split_positions(splits: Iterable[Any], n_rows: int, kept: Mask | None = None) -> list[Split]:
    """Return the (train, test) pairs of a ``cv`` as positions from 0, in the order given.

    Each side may be a mask, a slice, or positions, of which negative ones count from the end.
    With ``kept``, a mask of all ``n_rows``, the other rows are left out and the positions are
    those among the kept rows. A side may then be empty.
    """
    found = [(_positions(train, n_rows), _positions(test, n_rows)) for train, test in splits]
    if not found:
        raise ValueError("cv yields no splits.")
    if kept is None:
        return found
    among_kept = np.cumsum(kept) - 1
    return [(among_kept[train[kept[train]]], among_kept[test[kept[test]]]) for train, test in found]


def fold_count(cv: Any) -> int:
    """Return the number of folds for a ``cv`` that is a whole number or None."""
    if cv is None:
        return _DEFAULT_FOLDS
    check_count("cv", cv, 2)
    return int(cv)


def dealt_folds(order: Indices, count: int) -> list[Split]:
    """Return ``count`` splits, of which the k-th tests on the rows ``order[k::count]``.

    Rows that are neighbours in ``order``, such as those of one class, are thus spread evenly.
    """
    tests = [np.sort(order[k::count]) for k in range(min(count, len(order)))]
    return [(np.delete(np.arange(len(order)), test), test) for test in tests]


def _positions(side: Any, n_rows: int) -> Indices:
    if isinstance(side, slice):
        return np.arange(n_rows)[side]
    rows = np.asarray(side)
    if rows.dtype == bool and rows.shape == (n_rows,):
        return np.flatnonzero(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(
            f"cv must yield positions of rows, or masks of all {n_rows} rows; got an array of "
            f"{rows.dtype} with shape {rows.shape}."
        )
    outside = rows[(rows < -n_rows) | (rows >= n_rows)]
    if outside.size:
        raise ValueError(f"cv yields the position {outside[0]}, but there are {n_rows} rows.")
    return rows.astype(np.intp) % n_rows


def holds_positions(cv: Any) -> bool:
    """Whether a ``cv`` lists its splits, by position among the rows that the user has."""
    is_listed = isinstance(cv, Collection) and not (isinstance(cv, str) or hasattr(cv, "split"))
    return is_listed or isinstance(cv, PredefinedSplit | type(check_cv([])))


def for_rows(estimator: Any, rows: Mask | Indices, n_rows: int) -> Any:
    """Return a clone to be fitted to some of ``n_rows`` rows. Splits that it lists follow them."""
    estimator = clone(estimator)
    chosen = np.arange(n_rows)[rows]
    if np.array_equal(chosen, np.arange(n_rows)):
        return estimator
    splitters = _splitters(estimator)
    for name, cv in splitters.items():
        # What lies within a cross-validation is fitted to its folds, and counts their rows.
        is_nested = any(name != other and name.startswith(other[:-2]) for other in splitters)
        if holds_positions(cv) and is_nested:
            _warn_of_moved_splits(name)
        elif holds_positions(cv):
            estimator.set_params(**{name: _among(cv, chosen, n_rows)})
    return estimator


def warn_if_splits_move(estimator: Any) -> None:
    """Warn of listed splits in an estimator whose training folds have lost some rows."""
    for name, cv in _splitters(estimator).items():
        if holds_positions(cv):
            _warn_of_moved_splits(name)


def _splitters(estimator: Any) -> dict[str, Any]:
    """Return each parameter that is called ``cv``, at any depth."""
    params = estimator.get_params() if hasattr(estimator, "get_params") else {}
    return {name: cv for name, cv in params.items() if name.rpartition("__")[2] == "cv"}


def _warn_of_moved_splits(name: str) -> None:
    warn(
        f"The estimator's {name} lists splits by position within a fold. Rows of zero weight and "
        "held-out rows are set aside first, so those positions are now other rows. Give it a "
        "splitter, such as KFold."
    )


def _among(cv: Any, chosen: Indices, n_rows: int) -> list[Split]:
    """Return the listed splits that have chosen rows on both sides, by position among those."""
    splits = [
        (np.flatnonzero(np.isin(chosen, train)), np.flatnonzero(np.isin(chosen, test)))
        for train, test in split_positions(check_cv(cv).split(), n_rows)
    ]
    splits = [(train, test) for train, test in splits if train.size and test.size]
    if not splits:
        raise ValueError(
            "The splits that are listed in the estimator's own cv have no training rows or no test "
            "rows, once rows of zero weight and held-out rows are set aside. Give it a splitter."
        )
    return splits


def warn_if_groups_are_cut(groups: Indices | None, splits: list[Split]) -> None:
    """Warn if some group has both training rows and test rows in one split."""
    if groups is not None and any(np.isin(groups[a], groups[b]).any() for a, b in splits):
        warn(
            "The groups parameter is ignored by this cv: some groups have rows on both sides of a "
            "split, so the results may be too good for new groups. To keep groups whole, give cv a "
            "number, or a splitter such as GroupKFold."
        )
