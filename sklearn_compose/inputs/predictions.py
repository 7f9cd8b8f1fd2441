"""A fitted model's predictions and losses, paired with the rows' targets and weights."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import r2_score

from sklearn_compose._typing import Array
from sklearn_compose._warnings import warn
from sklearn_compose.data.chunks import in_chunks
from sklearn_compose.inputs.dask_collections import is_lazy
from sklearn_compose.inputs.groups import balanced_groups
from sklearn_compose.inputs.labels import label_positions
from sklearn_compose.inputs.pairing import drop_zero_weights, pair_rows
from sklearn_compose.inputs.targets import check_target, check_weights, collected
from sklearn_compose.objectives.row_losses import RowLosses


def predicted(method: Callable[[Any], Any], X: Any, **columns: Any) -> list[Any]:
    """Return what a prediction method gives for X, with the columns that go with its rows.

    Rows of zero weight are left out, unless X is a Dask collection.
    """
    X, columns, _ = drop_zero_weights(X, columns)
    return pair_rows(X, lambda rows: np.asarray(method(rows)), keep=True, **columns)


def weighted(
    loss: Callable[..., Array], sample_weight: Any, first: Any, *rest: Any, groups: Any = None
) -> RowLosses:
    """Return ``loss(first, *rest)`` with its weights, or its mean in each of some ``groups``.

    Without groups, chunks stay where they are.
    """
    weights = check_weights(sample_weight, len(first))

    def counted(own: Array, *columns: Any) -> Array:
        """A loss that has no weight counts as zero, even if it would overflow."""
        if own.all():
            return loss(*columns)
        losses = np.zeros(len(own))
        rows = own > 0
        if rows.any():
            losses[rows] = loss(*(column[rows] for column in columns))
        return losses

    if groups is not None:
        _, codes, weights = balanced_groups(groups, weights)
        losses = counted(weights, *map(collected, (first, *rest)))
        return RowLosses.of_groups(np.bincount(codes, weights * losses))
    chunks = in_chunks(first)
    weights = chunks.align(weights)
    pieces = chunks.apply(lambda piece, own, *others: counted(own, piece, *others), weights, *rest)
    return RowLosses(lambda task: in_chunks(pieces).map(task, weights), chunks.local)


def r_squared(predict: Callable[[Any], Any], X: Any, y: Any, sample_weight: Any) -> float:
    """Return ``1 - mean((predict(X) - y)**2) / var(y)``, leaving any chunks where they are."""
    predictions, y, weights = predicted(predict, X, y=y, sample_weight=sample_weight)
    if not is_lazy(X):  # scikit-learn's own function, for its warnings and its edge cases
        return r2_score(y, predictions, sample_weight=weights)
    y = check_target(y, numeric=True)
    error = weighted(lambda p, t: np.square(p - t), weights, predictions, y).mean
    variance = weighted(lambda _, t: t, weights, predictions, y).variance
    return 1 - error / variance if variance else float(error == 0)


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
    model: Any, method: Callable[[Any], Any], X: Any, y: Any, learned: Any = None, **columns: Any
) -> list[Any]:
    """Return a method's value for each row's own class, that class's position, and the columns.

    Rows of a class that the model has not ``learned`` are left out: they would fill any tail, and
    score all models alike. By default it has learned all of its classes.
    """
    values, y, *others = map(collected, predicted(method, X, y=y, **columns))
    y = check_target(y, numeric=False)
    learned = np.asarray(model.classes_ if learned is None else learned)
    known = (y[:, None] == learned).any(axis=1)
    if known.any() and not known.all():
        warn(
            f"y has labels that the model has not learned, such as {y[~known].tolist()[0]!r}; it "
            f"knows {learned.tolist()}. Those rows are not scored.",
            cause="unseen labels",
        )
        values = values[known]
        y = y[known]
        others = [column[known] if np.ndim(column) else column for column in others]
    codes = label_positions(model.classes_, y)
    return [values[np.arange(len(codes)), codes].astype(float), codes, *others]
