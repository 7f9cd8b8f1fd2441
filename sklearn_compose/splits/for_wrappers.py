"""Which rows train each fold's models, and which are left for the threshold.

The mean of the folds' models is less noisy than any one of them, so a threshold that meets a limit
for single models need not meet it for the mean. Where the mean predicts, `folds` therefore keeps
some rows from every fold: only on those does it score as it will on new rows. Where a single
refitted model predicts, `folds_of_all_rows` keeps none.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import model_selection

from sklearn_compose._arguments import check_count
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.inputs.groups import by_appearance
from sklearn_compose.inputs.pairing import take_params, take_rows
from sklearn_compose.splits.positions import (
    Split,
    dealt_folds,
    split_positions,
    warn_if_groups_are_cut,
)

#: One row in this many is kept from every fold. Fewer make the gap noisier, and more the models.
_ONE_IN = 3
_DEFAULT_FOLDS = 5  # what cv=None means in scikit-learn
#: These treat rows as interchangeable, so any rows may be kept from them. Other splitters may
#: follow time or groups, and only their own test sets are known to be safe.
_OF_INDEPENDENT_ROWS = (
    model_selection.KFold,
    model_selection.LeaveOneOut,
    model_selection.RepeatedKFold,
    model_selection.RepeatedStratifiedKFold,
    model_selection.ShuffleSplit,
    model_selection.StratifiedKFold,
    model_selection.StratifiedShuffleSplit,
)


@dataclass(frozen=True, eq=False)
class RowLabels:
    """What the folds must respect. Each array has an entry for each row."""

    #: The classes, numbered from 0.
    labels: Indices
    #: The classes or finer strata, each of which is spread evenly over the folds.
    strata: Indices
    #: `folds` needs them to sum to 1.
    weights: Array
    #: The ``groups`` that were given to ``fit``, numbered from 0. Each stays whole.
    clusters: Indices | None


def folds(
    cv: Any,
    X: Any,
    rows: RowLabels,
    kept: Mask,
    rng: np.random.Generator,
    params: dict[str, Any],
) -> tuple[list[Split], Indices]:
    """Return the folds, and the unseen rows, which are in none of them.

    X has the rows that were ``kept`` of the user's. ``params`` go to a splitter.
    A fold that lacks a class to train on is dropped.
    """
    cv = _DEFAULT_FOLDS if cv is None else cv
    if isinstance(cv, Integral):
        splits, unseen = _dealt(int(cv), rows, rng)
    elif type(cv) in _OF_INDEPENDENT_ROWS and cv.get_n_splits(X) > 1:
        units, order = _stratified_order(rows, rng)
        unseen = np.isin(units, order[::_ONE_IN])
        rest = np.flatnonzero(~unseen)
        own = take_params(params, rest, len(unseen))
        found = cv.split(take_rows(X, rest), rows.labels[rest], **own)
        splits = [(rest[train], rest[test]) for train, test in split_positions(found, len(rest))]
    else:
        splits = _given(cv, X, rows.labels, kept, params)
        unseen = _last_test_sets(splits, rows.weights)

    warn_if_groups_are_cut(rows.clusters, splits)
    splits = [(train[~unseen[train]], test[~unseen[test]]) for train, test in splits]
    n_classes = rows.labels.max(initial=1) + 1
    splits = [split for split in splits if len(np.unique(rows.labels[split[0]])) == n_classes]
    if not splits:
        few = "only one class" if n_classes == 2 else "only some classes"
        raise ValueError(
            f"Every training fold of cv has {few} "
            "of y, or none, once rows are set aside for the threshold; every class is needed."
        )
    return splits, np.flatnonzero(unseen)


def folds_of_all_rows(
    cv: Any,
    X: Any,
    rows: RowLabels,
    kept: Mask,
    rng: np.random.Generator,
    params: dict[str, Any],
) -> list[Split]:
    """Return folds as `folds` does, but with no unseen rows.

    A fold that would lack a class, such as one with a single row, trains on all of that class.
    """
    cv = _DEFAULT_FOLDS if cv is None else cv
    if isinstance(cv, Integral):
        splits = _deal(int(cv), *_stratified_order(rows, rng))
    else:
        splits = _given(cv, X, rows.labels, kept, params)
    warn_if_groups_are_cut(rows.clusters, splits)
    complete = []
    for train, test in splits:
        lacking = ~np.isin(rows.labels, rows.labels[train])
        complete.append((np.r_[train, np.flatnonzero(lacking)], test[~lacking[test]]))
    return [(train, test) for train, test in complete if len(test)]


def _stratified_order(rows: RowLabels, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """Return each row's unit (its cluster, or itself), and the units shuffled within strata.

    A unit's stratum is its size, and the stratum of its first row.
    """
    units = np.arange(len(rows.strata))
    if rows.clusters is not None:
        units = by_appearance(rows.clusters)
    _, first, sizes = np.unique(units, return_index=True, return_counts=True)
    if len(first) < 2:
        raise ValueError("groups has only one label, and whole groups are held out; it needs two.")
    cells, labels = (by_appearance(codes)[first] for codes in (rows.strata, rows.labels))
    return units, np.lexsort((rng.permutation(len(first)), sizes, cells, labels))


def _dealt(count: int, rows: RowLabels, rng: np.random.Generator) -> tuple[list[Split], Mask]:
    """Share out each stratum among the unseen rows and ``count`` folds."""
    units, order = _stratified_order(rows, rng)
    unseen = order[::_ONE_IN]
    rest = np.delete(order, np.s_[::_ONE_IN])
    return _deal(count, units, rest), np.isin(units, unseen)


def _deal(count: int, units: Indices, order: Indices) -> list[Split]:
    """Deal the units that are in ``order`` to ``count`` folds, and return the splits of rows."""
    check_count("cv", count, 2)
    places = np.arange(len(order))
    dealt = dealt_folds(places, count) if len(order) > 1 else [(places, places[:0])]
    masks = [(np.isin(units, order[train]), np.isin(units, order[test])) for train, test in dealt]
    return split_positions(masks, len(units))


def _given(cv: Any, X: Any, labels: Indices, kept: Mask, params: dict[str, Any]) -> list[Split]:
    """Return the splits of a splitter, or of a list that counts all of the user's rows."""
    splitter = model_selection.check_cv(cv, labels, classifier=True)
    if hasattr(cv, "split") and not isinstance(cv, model_selection.PredefinedSplit):
        splits = split_positions(splitter.split(X, labels, **params), len(labels))
    else:
        splits = split_positions(splitter.split(), len(kept), kept)
    overlap = any(np.isin(test, train).any() for train, test in splits)
    if overlap or not any(len(test) for _, test in splits):
        raise ValueError(
            "cv must yield test rows of positive weight that are not among their training rows."
        )
    return splits


def _last_test_sets(splits: list[Split], weights: Array) -> Mask:
    """Mark the test rows of the last few splits, whose share is nearest to one in `_ONE_IN`."""
    marked = np.zeros(len(weights), bool)
    distance = np.inf
    for _, test in reversed(splits):
        more = marked.copy()
        more[test] = True
        further = round(abs(weights @ more - 1 / _ONE_IN), 9)
        if further > distance:
            break
        marked = more
        distance = further if more.any() else np.inf
    return marked
