"""The signals that a fair decision is linear in, from models that have not seen the rows.

With ``e`` the chance of label 1, the most accurate rule that is fair and blind to the group
compares ``2 e - 1`` with a linear function of the chances of each group (Xian and Zhao, 2024).
Where rates are compared within a label, those are the chances of the group and that label.
"""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import PredefinedSplit, check_cv

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.certificates.fairness_gap import Parity
from sklearn_compose.inputs.groups import dealt_folds
from sklearn_compose.inputs.pairing import n_rows, take_params, take_rows

_LEAST_ROWS = 2  # of a group in a fold; a classifier that stratifies its own splits refuses fewer


def folds(
    cv: Any, X: Any, parity: Parity, kept: Mask, rng: np.random.Generator, params: dict[str, Any]
) -> list[tuple[Indices, Indices]]:
    """Split the rows that were ``kept`` of the user's. A number of folds shares out each cell."""
    rows = np.arange(len(parity.cells))
    if isinstance(cv, Integral):
        order = rng.permutation(rows)
        return dealt_folds(order[np.lexsort((parity.cells[order], parity.labels[order]))], int(cv))
    splitter = check_cv(cv, parity.labels, classifier=True)
    if hasattr(cv, "split") and not isinstance(cv, PredefinedSplit):
        splits = [(rows[a], rows[b]) for a, b in splitter.split(X, parity.labels, **params)]
    else:  # given by position among all of the user's rows
        places = np.where(kept, np.cumsum(kept) - 1, -1)
        splits = [(places[a][kept[a]], places[b][kept[b]]) for a, b in splitter.split()]
    if not splits or any(np.isin(test, train).any() for train, test in splits):
        raise ValueError("cv must yield splits whose test rows are not among their training rows.")
    return splits


def for_groups(estimator: Any) -> Any:
    """Return a classifier like this one that can learn the groups: thawed, and unweighted."""
    if isinstance(estimator, FrozenEstimator):
        return for_groups(estimator.estimator)
    changes = {}
    for name, value in estimator.get_params().items():
        if isinstance(value, FrozenEstimator) and is_classifier(value):
            changes[name] = for_groups(value)
        elif name.rpartition("__")[2] == "class_weight" and value is not None:
            changes[name] = None
    return clone(estimator).set_params(**changes) if changes else estimator


def group_rows(parity: Parity, train: Indices) -> Iterator[Indices]:
    """Yield, for each comparison, the rows of a fold from which to learn the groups."""
    for among in parity.among:
        rows = train[among[parity.labels[train]] * parity.weights[train] > 0]
        groups = parity.cells[rows] // 2
        yield rows[np.bincount(groups)[groups] >= _LEAST_ROWS]


def fitted(estimator: Any, X: Any, y: np.ndarray, rows: Indices, params: dict[str, Any]) -> Any:
    """Return a clone fitted on some rows, or None if they have only one class to tell."""
    if isinstance(estimator, FrozenEstimator):
        return estimator
    if not (y[rows] != y[rows[:1]]).any():
        return None
    return clone(estimator).fit(take_rows(X, rows), y[rows], **take_params(params, rows, n_rows(X)))


def fitted_to_groups(*arguments: Any) -> Any:
    try:
        return fitted(*arguments)
    except ValueError as error:
        raise ValueError(
            "The classifier cannot be fitted to the groups; pass a group_estimator that can. "
            f"{error}"
        ) from error


def signals(chances: Array, group_models: list[Any], X: Any, among: Mask, shares: Array) -> Array:
    """Return ``2 e - 1``, and the chances of each group over its ``shares`` of a comparison."""
    columns = [2 * chances[:, None] - 1]
    for model, labels, own in zip(group_models, among, shares, strict=True):
        lifts = np.zeros((len(chances), len(own)))
        if model is not None:
            known = np.asarray(model.classes_)
            lifts[:, known] = np.asarray(model.predict_proba(X)) / own[known] - 1
        columns.append(lifts * (labels @ np.array([1 - chances, chances]))[:, None])
    found = np.hstack(columns)
    if not np.isfinite(found).all():
        raise ValueError(
            "The probabilities of estimator or group_estimator contain NaN or infinity."
        )
    return found
