"""The signals that a fair decision is linear in, from models that have not seen the rows.

With ``e`` the chance of label 1, the most accurate rule that is fair and blind to the group
compares ``2 e - 1`` with a linear function of the chances of each group (Xian and Zhao, 2024).
Where rates are compared within a label, those are the chances of the group and that label.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.certificates.fairness_gap import Parity
from sklearn_compose.estimators.fairness.group_model import SomeGroups
from sklearn_compose.estimators.wrapping import fitted_on

_LEAST_ROWS = 2  # of a group in a fold; a classifier that stratifies its own splits refuses fewer


def group_rows(parity: Parity, train: Indices) -> Iterator[Indices]:
    """Yield, for each comparison, the rows of a fold from which to learn the groups."""
    for among in parity.among:
        rows = train[among[parity.labels[train]] > 0]
        groups = parity.cells[rows] // 2
        yield rows[np.bincount(groups)[groups] >= _LEAST_ROWS]


def fitted_to_groups(
    estimator: Any, X: Any, groups: Indices, rows: Indices, params: dict[str, Any]
) -> Any:
    """Return a clone that is fitted to the groups of some rows, or None if they have only one."""
    if len(np.unique(groups[rows])) < 2:
        return None
    if not np.bincount(groups[rows]).all():
        estimator = SomeGroups(estimator)
    try:
        return fitted_on(estimator, X, groups, rows, params)
    except (MemoryError, Warning):
        raise
    except Exception as error:  # each library has errors of its own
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
