"""Which rows train each fold's models, and which are left for the threshold.

The mean of the folds' models predicts. It is less noisy than any one of them, so a threshold that
is fair for single models need not be fair for it. Some rows are therefore kept from every fold:
only on those does the mean score as it will on new rows.
"""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn import model_selection

from sklearn_compose._arguments import check_count
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.fairness_gap import Parity
from sklearn_compose.inputs.pairing import take_params, take_rows
from sklearn_compose.inputs.splits import Split, dealt_folds, split_positions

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


def by_first_appearance(codes: Indices) -> Indices:
    """Number some labels in the order in which they occur, which renaming them does not change."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def folds(
    cv: Any,
    X: Any,
    parity: Parity,
    clusters: Indices | None,
    kept: Mask,
    rng: np.random.Generator,
    params: dict[str, Any],
) -> tuple[list[Split], Indices]:
    """Return the folds, and the unseen rows, which are in none of them.

    X has the rows that were ``kept`` of the user's. ``clusters`` numbers the ``groups`` given to
    ``fit``, and ``params`` go to a splitter. A fold that lacks a class to train on is dropped.
    """
    cv = _DEFAULT_FOLDS if cv is None else cv
    if isinstance(cv, Integral):
        splits, unseen = _dealt(int(cv), parity, clusters, rng)
    elif type(cv) in _OF_INDEPENDENT_ROWS and cv.get_n_splits(X) > 1:
        units, order = _stratified_order(parity, clusters, rng)
        unseen = np.isin(units, order[::_ONE_IN])
        rest = np.flatnonzero(~unseen)
        own = take_params(params, rest, len(unseen))
        found = cv.split(take_rows(X, rest), parity.labels[rest], **own)
        splits = [(rest[train], rest[test]) for train, test in found]
    else:
        splits = _given(cv, X, parity.labels, kept, params)
        unseen = _last_test_sets(splits, parity.weights)

    if clusters is not None and any(np.isin(clusters[a], clusters[b]).any() for a, b in splits):
        warn(
            "cv puts rows of one of the groups given to fit on both sides of a split, so gap_ may "
            "be too low. Pass a number of folds or a GroupKFold, which keep them whole."
        )
    splits = [(train[~unseen[train]], test[~unseen[test]]) for train, test in splits]
    splits = [split for split in splits if len(np.unique(parity.labels[split[0]])) == 2]
    if not splits:
        raise ValueError(
            "Every training fold of cv has only one class of y, or none, once rows are set aside "
            "for the threshold; two are needed."
        )
    return splits, np.flatnonzero(unseen)


def _stratified_order(
    parity: Parity, clusters: Indices | None, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Return each row's unit (its cluster, or itself), and the units shuffled within strata.

    A unit's stratum is its size, and the label and group of its first row.
    """
    units = np.arange(len(parity.cells)) if clusters is None else by_first_appearance(clusters)
    _, first, sizes = np.unique(units, return_index=True, return_counts=True)
    if len(first) < 2:
        raise ValueError("groups has only one label, and whole groups are held out; it needs two.")
    cells, labels = (by_first_appearance(codes)[first] for codes in (parity.cells, parity.labels))
    return units, np.lexsort((rng.permutation(len(first)), sizes, cells, labels))


def _dealt(
    count: int, parity: Parity, clusters: Indices | None, rng: np.random.Generator
) -> tuple[list[Split], Mask]:
    """Share out each stratum among the unseen rows and ``count`` folds."""
    check_count("cv", count, 2)
    units, order = _stratified_order(parity, clusters, rng)
    unseen, rest = order[::_ONE_IN], np.delete(order, np.s_[::_ONE_IN])
    places = np.arange(len(rest))
    dealt = dealt_folds(places, count) if len(rest) > 1 else [(places, places[:0])]
    masks = [(np.isin(units, rest[train]), np.isin(units, rest[test])) for train, test in dealt]
    return split_positions(masks, len(units)), np.isin(units, unseen)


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
    marked, distance = np.zeros(len(weights), bool), np.inf
    for _, test in reversed(splits):
        more = marked.copy()
        more[test] = True
        if (further := round(abs(weights @ more - 1 / _ONE_IN), 9)) > distance:
            break
        marked, distance = more, further if more.any() else np.inf
    return marked
