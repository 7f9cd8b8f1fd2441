"""Which asset each column stands for, after a pipeline has selected or reordered them.

A backtest needs this to apply the last step's weights to the right assets' returns.
"""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.portfolio.assets import listed, short_names
from sklearn_compose.inputs.portfolio.dates import split_dates
from sklearn_compose.inputs.portfolio.returns import dense_returns

#: The least correlation at which an output column is identified with an input column: where the
#: step keeps every column, where it drops some columns or rows, and where it renames them.
_PERMUTED, _SELECTED, _COPIED = 0.5, 0.95, 1 - 1e-6
_TIE = 1e-12  # of correlations that differ by rounding


def trace_assets(pipeline: Any, table: Any, transformed: Any) -> Indices:
    """Return the position in ``table`` of each column that reaches a fitted pipeline's last step.

    ``transformed`` is that step's input. Each earlier step's outputs are matched to its inputs by
    ``get_feature_names_out``. If that fails, the steps are applied to ``table`` again, and the
    columns are matched by their labels, or else by their correlations.
    """
    steps = [step for step in list(_leaves(pipeline))[:-1] if hasattr(step, "transform")]
    kept, tables = np.arange(table.shape[1]), [table]
    for number, step in enumerate(steps):
        given, reported = _reported_names(step, len(kept))
        # A FunctionTransformer repeats what it was told, whatever its function does.
        declared = getattr(step, "feature_names_out", None) == "one-to-one"
        if declared or (found := _by_name(given, reported)) is None:
            for k in range(len(tables) - 1, number + 1):
                tables.append(transformed if k == len(steps) - 1 else steps[k].transform(tables[k]))
            if declared:
                found = _by_value(_values(tables[-2]), _values(tables[-1]), renamed=False)
            else:
                found = _by_output(tables[-2], tables[-1], renamed=reported is not None)
            if found is None:
                gives = f"gives {listed(reported)}" if reported else "does not say which it returns"
                raise ValueError(
                    "the pipeline's steps must keep the assets' names, once each, but "
                    f"{type(step).__name__} {gives}."
                )
        kept = kept[found]
    if len(kept) != transformed.shape[1]:
        raise ValueError(
            f"the pipeline's steps name {len(kept)} assets, but return {transformed.shape[1]}."
        )
    return kept


def _leaves(estimator: Any) -> Iterator[Any]:
    """Yield a pipeline's steps in order, with nested pipelines flattened."""
    if hasattr(estimator, "steps"):
        for _, step in estimator.steps:
            yield from _leaves(step)
    else:
        yield estimator


def _reported_names(step: Any, size: int) -> tuple[list[Any], list[Any] | None]:
    """Return the names of a step's inputs, and those of its outputs if it reports them."""
    given = list(getattr(step, "feature_names_in_", [f"x{k}" for k in range(size)]))
    try:
        return given, list(step.get_feature_names_out(given))
    except AttributeError:
        return given, None


def _by_name(given: list[Any] | None, found: list[Any] | None) -> Indices | None:
    """Match outputs to inputs by name. Labels that count from 0 may be new, and say nothing."""
    if given is None or found is None or found == list(range(len(found))):
        return None
    positions = {name: k for k, name in enumerate(given)}
    matches = [
        next((positions[name] for name in (label, *short_names(label)) if name in positions), -1)
        for label in found
    ]
    distinct = len(positions) == len(given) and len(set(matches)) == len(matches)
    return np.array(matches, int) if distinct and -1 not in matches else None


def _by_output(before: Any, after: Any, renamed: bool) -> Indices | None:
    """Match the columns of a step's output to those of its input, by label or by value."""
    labels = column_labels(after)
    labelled = _by_name(column_labels(before), labels)
    if labelled is not None and not all(isinstance(label, Integral) for label in labels or ()):
        return labelled
    # Whole numbers may be positions in an array that the step made, so exact copies overrule them.
    found = _by_value(_values(before), _values(after), renamed or labelled is not None)
    return labelled if found is None else found


def _values(table: Any) -> Array:
    """Return a table as numbers, with NaN in place of a column of dates."""
    rest, _, position = split_dates(table)
    values = dense_returns(rest)
    return values if position is None else np.insert(values, position, np.nan, axis=1)


def _by_value(before: Array, after: Array, renamed: bool) -> Indices | None:
    """Match each output to the input that it is most correlated with.

    Without such evidence, a step that keeps the number of columns is taken to keep their order,
    unless it has ``renamed`` them.
    """
    same_width, own = before.shape[1] == after.shape[1], np.arange(after.shape[1])
    length = min(len(before), len(after))  # a step may keep only the latest dates
    inputs, outputs = _standardised(before[-length:]), _standardised(after[-length:])
    if same_width and np.all(np.einsum("ij,ij->j", inputs, outputs) >= 1 - _TIE):
        return own
    correlations = outputs.T @ inputs
    highest = correlations.max(axis=1)
    close = correlations >= highest[:, None] - _TIE
    best = np.where(close.diagonal(), own, close.argmax(axis=1)) if same_width else close.argmax(1)
    moved = best != own if same_width else np.ones(len(own), bool)
    least = _PERMUTED if same_width and len(before) == len(after) else _SELECTED
    distinct = len(set(best)) == len(best) and np.all(close[moved].sum(axis=1) == 1)
    if distinct and np.all(highest >= _COPIED if renamed else highest[moved] >= least):
        return best
    unmoved = same_width and not renamed and not np.any(highest[moved] >= _COPIED)
    return own if unmoved else None


def _standardised(returns: Array) -> Array:
    """Centre each column and scale it to length 1. Missing entries become zero.

    A constant column becomes one that is correlated with other constant columns alone.
    """
    present = np.isfinite(returns)
    filled = np.where(present, returns, 0.0).astype(float)
    centred = present * (filled - filled.sum(axis=0) / np.maximum(present.sum(axis=0), 1))
    constant = np.linalg.norm(centred, axis=0) <= _TIE * np.linalg.norm(filled, axis=0)
    centred[:, constant] = 1.0
    return centred / np.linalg.norm(centred, axis=0)
