"""The splits of repeated trials."""

import copy
from collections.abc import Iterator
from itertools import count, islice
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import (
    GroupKFold,
    GroupShuffleSplit,
    KFold,
    ShuffleSplit,
    StratifiedGroupKFold,
    StratifiedKFold,
    StratifiedShuffleSplit,
    check_cv,
)

from sklearn_compose._arguments import check_count, check_number
from sklearn_compose._typing import Indices


class Trial(NamedTuple):
    """A split, and the seed for the estimators fitted on it."""

    train: Indices
    test: Indices
    seed: int


def make_trials(
    cv: Any, X: Any, y: Any, groups: Any, *, stratify: bool, n_trials: int, entropy: int
) -> list[Trial]:
    """Return the first trials of an endless sequence, so that more extend an earlier run."""
    splitter = _splitter(0.25 if cv is None else cv, stratify, groups is not None)
    reseed = getattr(splitter, "shuffle", True) and hasattr(splitter, "random_state")

    def seed(*key: int) -> int:
        return int(np.random.SeedSequence(entropy, spawn_key=key).generate_state(1)[0] >> 1)

    def splits() -> Iterator[tuple[Indices, Indices]]:
        for repeat in count():
            current = copy.copy(splitter)
            if reseed and (repeat or splitter.random_state is None):
                current.random_state = seed(0, repeat)
            found = False
            for split in current.split(X, y, groups):
                found = True
                yield split
            if not found:
                raise ValueError("cv yields no splits.")

    chosen = enumerate(islice(splits(), n_trials))
    return [Trial(np.asarray(train), np.asarray(test), seed(1, k)) for k, (train, test) in chosen]


def _splitter(cv: Any, stratify: bool, grouped: bool) -> Any:
    if isinstance(cv, Integral):
        check_count("cv", cv, 2)
        kinds = [[KFold, StratifiedKFold], [GroupKFold, StratifiedGroupKFold]]
        return kinds[grouped][stratify](int(cv), shuffle=True)
    if isinstance(cv, Real):
        check_number("cv", cv, 0, 1, ends="()")
        kind = (
            GroupShuffleSplit if grouped else StratifiedShuffleSplit if stratify else ShuffleSplit
        )
        return kind(1, test_size=cv)
    return check_cv(cv)
