"""A fitted model's loss on each row of some data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.chunks import Chunks
from sklearn_compose.inputs.groups import balanced_groups
from sklearn_compose.inputs.labels import label_positions
from sklearn_compose.inputs.pairing import pair_rows
from sklearn_compose.inputs.targets import check_target, check_weights, collected
from sklearn_compose.objectives.row_losses import RowLosses


def predicted(method: Callable[[Any], Any], X: Any, **columns: Any) -> list[Any]:
    """Return what a prediction method gives for X, with the columns that go with its rows."""
    return pair_rows(X, lambda rows: np.asarray(method(rows)), keep=True, **columns)


def weighted(
    loss: Callable[..., Array], sample_weight: Any, first: Any, *rest: Any, groups: Any = None
) -> RowLosses:
    """Return ``loss(first, *rest)`` with its weights, or its mean in each of some ``groups``.

    Without groups, chunks stay where they are.
    """
    weights = check_weights(sample_weight, len(first))
    if groups is not None:
        _, codes, weights = balanced_groups(groups, weights)
        return RowLosses.of_groups(
            np.bincount(codes, weights * loss(*map(collected, (first, *rest))))
        )
    if not isinstance(first, Chunks):
        return RowLosses.of(loss(first, *map(collected, rest)), collected(weights))
    losses = first.apply(loss, *rest)
    return RowLosses(lambda task: losses.map(task, weights), local=False)


def regression_losses(
    model: Any,
    loss: Callable[[Array, Array], Array],
    X: Any,
    y: Any,
    sample_weight: Any,
    risk_groups: Any,
) -> RowLosses:
    """Return ``loss(prediction, target)`` for each row or group."""
    columns = {"y": y, "sample_weight": sample_weight, "risk_groups": risk_groups}
    predictions, y, weights, groups = predicted(model.predict, X, **columns)
    y = check_target(y, numeric=True)
    return weighted(
        lambda p, t: loss(p.astype(float).reshape(len(t)), t),
        weights,
        predictions,
        y,
        groups=groups,
    )


def true_class_values(
    model: Any, method: Callable[[Any], Any], X: Any, y: Any, **columns: Any
) -> list[Any]:
    """Return a method's value for each row's own class, that class's position, and the columns."""
    values, y, *others = map(collected, predicted(method, X, y=y, **columns))
    codes = label_positions(model.classes_, check_target(y, numeric=False))
    return [values[np.arange(len(codes)), codes].astype(float), codes, *others]
