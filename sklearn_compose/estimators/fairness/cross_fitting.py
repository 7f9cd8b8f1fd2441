"""The signals that a fair decision is linear in, from models that have not seen the rows.

With ``e`` the chance of label 1, the most accurate rule that is fair and blind to the group
compares ``2 e - 1`` with a linear function of the chances of each group (Xian and Zhao, 2024).
Where rates are compared within a label, those are the chances of the group and that label.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.fairness_gap import Parity
from sklearn_compose.estimators.fairness.group_model import SomeGroups
from sklearn_compose.estimators.wrapping import fitted_on
from sklearn_compose.splits.for_wrappers import Rows

_LEAST_ROWS = 2  # of a group in a fold; a classifier that stratifies its own splits refuses fewer
#: How often a fold may decide otherwise than the mean, as a share of how often an unrelated model
#: would. Linear models reach about 0.1 on 1,500 rows, boosted trees 0.25 and single trees 0.5.
_MAX_DISAGREEMENT = 0.15
#: How far that may move the rates, in standard errors on the unseen rows. Chance alone moves a
#: linear model's by about 0.2.
_MAX_CHANGE = 0.6
#: Rows behind a rate. With under the first number, its sampling error is above the few points by
#: which single models misjudge their mean; with over the second, it is below them.
_FEW_ROWS = 30
_MANY_ROWS = 300


def group_rows(parity: Parity, train: Indices) -> Iterator[Indices]:
    """Yield, for each comparison, the rows of a fold from which to learn the groups."""
    for among in parity.among:
        rows = train[among[parity.labels[train]] > 0]
        groups = parity.cells[rows] // 2
        yield rows[np.bincount(groups)[groups] >= _LEAST_ROWS]


def fitted_to_groups(estimator: Any, rows: Rows, chosen: Indices) -> Any:
    """Return a clone that is fitted to the groups in ``rows.y``, or None if only one is chosen."""
    counts = np.bincount(rows.y[chosen])
    if np.count_nonzero(counts) < 2:
        return None
    try:
        return fitted_on(estimator if counts.all() else SomeGroups(estimator), rows, chosen)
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


def _folds_act_as_their_mean(unseen: Parity, by_fold: Array, correction: Array) -> bool:
    """Whether single folds' models decide as their mean does, and give the same rates.

    If so, out-of-fold rows tell the truth about the mean too. ``by_fold`` has the signals of the
    unseen rows, with shape (fold, row, signal).
    """
    scores = by_fold @ correction[:-1] + correction[-1]
    single = np.mean([unseen.rates(own) for own in scores], axis=0)
    decisions = scores.mean(axis=0) > 0
    share = unseen.weights @ decisions
    disagreement = np.mean((scores > 0) != decisions, axis=0) @ unseen.weights
    if np.isnan(single).any() or disagreement > _MAX_DISAGREEMENT * 2 * share * (1 - share):
        return False
    effective_rows = unseen.sizes / unseen.means(unseen.totals(unseen.weights))
    squared_changes = (unseen.rates(scores.mean(axis=0)) - single) ** 2
    variances = single * (1 - single) / effective_rows
    ratios = np.divide(squared_changes, variances, out=np.zeros_like(single), where=variances > 0)
    return bool(ratios.mean() <= _MAX_CHANGE**2)


def trusted_rows(parity: Parity, by_fold: Array, correction: Array, groups: np.ndarray) -> Mask:
    """Mark the rows that the threshold may be fitted to. The unseen ones, which come first, count.

    The out-of-fold rows count if the folds act as their mean, or behind a rate with few others.
    """
    unseen = np.arange(len(parity.cells)) < by_fold.shape[1]
    if unseen.all() or _folds_act_as_their_mean(parity.subset(unseen), by_fold, correction):
        return np.ones_like(unseen)

    def counts(rows: Mask) -> Array:
        return replace(parity, weights=1.0 * rows).sizes

    scarce = counts(unseen) < _FEW_ROWS
    misplaced = scarce & (counts(~unseen) > _MANY_ROWS)
    if misplaced.any():
        group = np.argwhere(misplaced)[0, 1]
        warn(
            f"Few of the rows that no fold trains on are of group {groups.tolist()[group]!r}, so "
            "its rate is measured on single folds' models, and may differ for their mean. Pass a "
            "cv that mixes the groups."
        )
    return unseen | ((scarce.T @ parity.among).ravel() > 0)[parity.cells]
