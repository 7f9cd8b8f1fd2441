"""The splits of a search and of repeated trials.

Where ``cv`` is a number, groups and classes are numbered in order of appearance before they are
split, so that renaming them does not change the splits.
"""

import copy
import itertools
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from sklearn import model_selection
from sklearn.utils.metadata_routing import get_routing_for_object

from sklearn_compose._arguments import check_number
from sklearn_compose._typing import Indices, Mask
from sklearn_compose.inputs.groups import by_appearance
from sklearn_compose.inputs.pairing import check_length, n_rows, take_params, take_rows
from sklearn_compose.splits.positions import (
    Split,
    dealt_folds,
    fold_count,
    holds_positions,
    split_positions,
    warn_if_groups_are_cut,
)


class Rows(NamedTuple):
    """What a splitter is shown: X, y, and its own parameters, such as ``groups``."""

    X: Any
    y: Any
    params: dict[str, Any]
    #: A mask of the rows that have weight, or None for all. Splits are by position among those.
    kept: Mask | None = None

    @property
    def groups(self) -> Any:
        return self.params.get("groups")

    def only_kept(self) -> "Rows":
        """Return the kept rows. Of X only their number is left, which is all that is used."""
        length = n_rows(self.X)
        if self.groups is not None:
            check_length("groups", self.groups, length)
        kept = np.ones(length, bool) if self.kept is None else self.kept
        no_columns = np.empty((kept.sum(), 0))
        return Rows(no_columns, take_rows(self.y, kept), take_params(self.params, kept, length))


class Trial(NamedTuple):
    """A split, and the seed for the estimators fitted on it."""

    train: Indices
    test: Indices
    seed: int


def make_folds(cv: Any, rows: Rows, risk_groups: Indices | None, *, stratify: bool) -> list[Split]:
    """Return a search's folds. A number keeps ``groups`` whole, or shares out ``risk_groups``."""
    if cv is not None and not isinstance(cv, Integral):
        return _split(model_selection.check_cv(cv), rows)
    count = fold_count(cv)
    rows = _numbered(rows, stratify)
    if rows.groups is None and risk_groups is not None:
        cells = by_appearance(risk_groups, "risk_groups")
        return dealt_folds(np.lexsort((cells, rows.y if stratify else cells)), count)
    return _split(_k_fold(count, stratify, rows, shuffle=False), rows)


def make_trials(cv: Any, rows: Rows, *, stratify: bool, n_trials: int, entropy: int) -> list[Trial]:
    """Return the first trials of an endless sequence, so that more extend an earlier run."""
    if cv is None or isinstance(cv, Real):
        rows = _numbered(rows, stratify)
        splitter = _shuffled(0.25 if cv is None else cv, stratify, rows)
    else:
        splitter = model_selection.check_cv(cv)
    reseed = getattr(splitter, "shuffle", True) and hasattr(splitter, "random_state")

    def seed(*key: int) -> int:
        return int(np.random.SeedSequence(entropy, spawn_key=key).generate_state(1)[0] >> 1)

    splits: list[Split] = []
    repeat = 0
    while len(splits) < n_trials:
        current = copy.copy(splitter)
        if reseed and (repeat or splitter.random_state is None):
            current.random_state = seed(0, repeat)
        splits += _split(current, rows, at_most=n_trials - len(splits))
        repeat += 1
    return [Trial(train, test, seed(1, k)) for k, (train, test) in enumerate(splits)]


def _shuffled(cv: Any, stratify: bool, rows: Rows) -> Any:
    """Return the random splitter for a number of folds, or for a share of test rows."""
    if isinstance(cv, Integral):
        return _k_fold(fold_count(cv), stratify, rows, shuffle=True)
    check_number("cv", cv, 0, 1, ends="()")
    if rows.groups is not None:
        return model_selection.GroupShuffleSplit(1, test_size=cv)
    kind = model_selection.StratifiedShuffleSplit if stratify else model_selection.ShuffleSplit
    return kind(1, test_size=cv)


def _k_fold(count: int, stratify: bool, rows: Rows, shuffle: bool) -> Any:
    if rows.groups is None:
        kind = model_selection.StratifiedKFold if stratify else model_selection.KFold
        return kind(count, shuffle=shuffle)
    n_groups = rows.groups.max() + 1
    if n_groups < count:
        raise ValueError(
            f"cv={count} folds cannot keep only {n_groups} groups whole. Ask for fewer folds, or "
            "leave out groups."
        )
    kind = model_selection.StratifiedGroupKFold if stratify else model_selection.GroupKFold
    return kind(count, shuffle=shuffle)


def _split(splitter: Any, rows: Rows, at_most: int | None = None) -> list[Split]:
    """Return a splitter's splits of the kept rows, and warn if it ignores their groups."""
    from_sklearn = type(splitter).__module__.startswith("sklearn.")
    takes_groups = get_routing_for_object(splitter).consumes("split", ["groups"])
    weighted = rows.only_kept()
    # A user's own splitter is shown every row, since it may hold something for each.
    shown = weighted if from_sklearn and not holds_positions(splitter) else rows
    params = dict(shown.params)
    if from_sklearn and not takes_groups:  # it would warn even of groups that stay whole
        params.pop("groups", None)
    elif from_sklearn and len(getattr(shown.groups, "shape", ())) == 2:  # it takes only a vector
        params["groups"] = by_appearance(shown.groups)
    # All splits are read if some may have to be passed over, for testing no row that has weight.
    given = splitter.split(shown.X, shown.y, **params)
    given = itertools.islice(given, at_most if shown.kept is None else None)
    splits = split_positions(given, n_rows(shown.X), shown.kept)
    splits = [(train, test) for train, test in splits if test.size][:at_most]
    if not splits or not all(train.size for train, _ in splits):
        raise ValueError("The splits of cv need training rows and test rows that have weight.")
    if weighted.groups is not None and not takes_groups:
        warn_if_groups_are_cut(by_appearance(weighted.groups), splits)
    return splits


def _numbered(rows: Rows, stratify: bool) -> Rows:
    """Return the kept rows, with numbers for the names of groups and classes."""
    rows = rows.only_kept()
    params = {} if rows.groups is None else {"groups": by_appearance(rows.groups)}
    return Rows(rows.X, by_appearance(rows.y, "y") if stratify else None, params)
