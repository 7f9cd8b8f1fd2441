"""Which rows train each fold's models, and which are left for the threshold.

The mean of the folds' models is less noisy than any one of them, so a threshold that meets a limit
for single models need not meet it for the mean. Where the mean predicts, `folds` therefore keeps
some rows from every fold: only on those does it score as it will on new rows. Where a single
refitted model predicts, `folds_of_all_rows` keeps none.
"""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn import model_selection

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.inputs.groups import by_appearance
from sklearn_compose.inputs.pairing import take_params, take_rows
from sklearn_compose.splits.positions import (
    Split,
    dealt_folds,
    fold_count,
    split_positions,
    warn_if_groups_are_cut,
)

#: One row in this many is kept from every fold. Fewer make the gap noisier, and more the models.
_ONE_IN = 3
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
class Rows:
    """Some of the rows that a wrapper's ``fit`` was given, with all that must follow them."""

    X: Any
    y: np.ndarray
    weights: Array
    #: Keywords for a ``fit`` or a ``split``. Those with an entry for each row follow the rows.
    params: dict[str, Any]
    #: Where the rows are among the ``n_given`` that the user passed, which listed splits count.
    positions: Indices
    n_given: int
    #: The ``groups`` that were given to ``fit``, numbered from 0. Each stays whole.
    clusters: Indices | None = None

    @classmethod
    def with_weight(cls, X: Any, y: np.ndarray, weights: Array, params: dict[str, Any]) -> Self:
        """Return those of the user's rows whose weight is not zero."""
        return cls(X, y, weights, params, np.arange(len(y)), len(y)).take(weights > 0)

    def take(self, chosen: Mask | Indices) -> Self:
        return replace(
            self,
            X=take_rows(self.X, chosen),
            y=self.y[chosen],
            weights=self.weights[chosen],
            params=take_params(self.params, chosen, len(self.y)),
            positions=self.positions[chosen],
            clusters=take_rows(self.clusters, chosen),
        )


def folds(
    cv: Any, rows: Rows, strata: Indices, rng: np.random.Generator
) -> tuple[list[Split], Indices]:
    """Return the folds, and the unseen rows, which are in none of them.

    ``rows.y`` numbers the classes from 0, and ``rows.params`` go to a splitter. The ``strata`` are
    the classes or parts of them, and each is spread evenly. A fold that lacks a class to train on
    is dropped.
    """
    is_dealt = isinstance(cv, Integral | None)
    if is_dealt or (type(cv) in _OF_INDEPENDENT_ROWS and cv.get_n_splits(rows.X) > 1):
        units, order = _stratified_order(rows, strata, rng)
        unseen = np.isin(units, order[::_ONE_IN])
        if is_dealt:
            splits = _dealt(cv, units, np.delete(order, np.s_[::_ONE_IN]))
        else:
            rest = np.flatnonzero(~unseen)
            splits = [(rest[train], rest[test]) for train, test in _given(cv, rows.take(rest))]
    else:
        splits = _given(cv, rows)
        unseen = _last_test_sets(splits, rows.weights / rows.weights.sum())

    warn_if_groups_are_cut(rows.clusters, splits)
    splits = [(train[~unseen[train]], test[~unseen[test]]) for train, test in splits]
    n_classes = rows.y.max(initial=1) + 1
    splits = [split for split in splits if len(np.unique(rows.y[split[0]])) == n_classes]
    if not splits:
        few = "only one class" if n_classes == 2 else "only some classes"
        raise ValueError(
            f"Every training fold of cv has {few} of y, or none, once rows are set aside for the "
            "threshold; every class is needed."
        )
    return splits, np.flatnonzero(unseen)


def folds_of_all_rows(cv: Any, rows: Rows, rng: np.random.Generator) -> list[Split]:
    """Return folds as `folds` does, but with no unseen rows.

    A fold that would lack a class, such as one with a single row, trains on all of that class.
    """
    if isinstance(cv, Integral | None):
        splits = _dealt(cv, *_stratified_order(rows, rows.y, rng))
    else:
        splits = _given(cv, rows)
    warn_if_groups_are_cut(rows.clusters, splits)
    complete = []
    for train, test in splits:
        lacking = ~np.isin(rows.y, rows.y[train])
        complete.append((np.r_[train, np.flatnonzero(lacking)], test[~lacking[test]]))
    return [(train, test) for train, test in complete if len(test)]


def _stratified_order(
    rows: Rows, strata: Indices, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Return each row's unit (its cluster, or itself), and the units shuffled within strata.

    A unit's stratum is its size, and the stratum of its first row.
    """
    units = np.arange(len(strata))
    if rows.clusters is not None:
        units = by_appearance(rows.clusters)
    _, first, sizes = np.unique(units, return_index=True, return_counts=True)
    if len(first) < 2:
        raise ValueError("groups has only one label, and whole groups are held out; it needs two.")
    cells, labels = (by_appearance(codes)[first] for codes in (strata, rows.y))
    return units, np.lexsort((rng.permutation(len(first)), sizes, cells, labels))


def _dealt(cv: Any, units: Indices, order: Indices) -> list[Split]:
    """Deal the units that are in ``order`` to ``cv`` folds, and return the splits of rows."""
    dealt = dealt_folds(np.arange(len(order)), fold_count(cv))
    if len(order) == 1:  # the only unit trains
        dealt = [(test, train) for train, test in dealt]
    masks = [(np.isin(units, order[train]), np.isin(units, order[test])) for train, test in dealt]
    return split_positions(masks, len(units))


def _given(cv: Any, rows: Rows) -> list[Split]:
    """Return the splits of a splitter, or of a list that counts all of the user's rows."""
    splitter = model_selection.check_cv(cv, rows.y, classifier=True)
    if hasattr(cv, "split") and not isinstance(cv, model_selection.PredefinedSplit):
        splits = split_positions(splitter.split(rows.X, rows.y, **rows.params), len(rows.y))
    else:
        kept = np.isin(np.arange(rows.n_given), rows.positions)
        splits = split_positions(splitter.split(), rows.n_given, kept)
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
