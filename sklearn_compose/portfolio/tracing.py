"""Which asset each column stands for, after a pipeline has selected or reordered them.

A backtest needs this to apply the last step's weights to the right assets' returns.
"""

from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import silenced, warn
from sklearn_compose.inputs.columns import column_labels, is_frame
from sklearn_compose.portfolio.assets import labels_are_lost, listed, short_names
from sklearn_compose.portfolio.dates import split_dates
from sklearn_compose.portfolio.mandate import depends_on_labels
from sklearn_compose.portfolio.returns import dense_returns

_COPIED = 1 - 1e-6  # an output with this correlation to an input is that input, rescaled
#: The least correlation that makes an input likely: where a step keeps the table's shape, or not.
_PERMUTED = 0.5
_SELECTED = 0.95
_TIE = 1e-12  # of correlations that differ by rounding
#: Relative changes to an input. The first leaves a step's choice of rows and columns as it is, and
#: the larger ones get through a step that rounds or ranks.
_NUDGES = (1e-7, 1e-3, 1e-2, 1e-1)
#: Inputs are changed in so many sets at a time, so that a thousand assets take 64 calls of a step.
_SETS = 32
_CLEARLY = 1.2  # an output stands for the input that moves it so many times as far as any other


def trace_assets(pipeline: Any, table: Any, transformed: Any) -> Indices:
    """Return the position in ``table`` of each column that reaches a fitted pipeline's last step.

    ``transformed`` is that step's input. Each earlier step's outputs are matched to its inputs by
    ``get_feature_names_out``. If that fails, the steps are applied to ``table`` again, and the
    columns are matched by their labels, or else by their values, or else by experiment.
    """
    steps = [step for step in list(_leaves(pipeline))[:-1] if hasattr(step, "transform")]
    kept = np.arange(table.shape[1])
    tables = [table]
    for number, step in enumerate(steps):
        given, reported = _reported_names(step, len(kept))
        # A FunctionTransformer repeats what it was told, whatever its function does.
        declared = getattr(step, "feature_names_out", None) == "one-to-one"
        found = None if declared else _by_name(given, reported)
        if found is None:
            for k in range(len(tables) - 1, number + 1):
                tables.append(transformed if k == len(steps) - 1 else steps[k].transform(tables[k]))
            found = _by_output(step, tables[-2], tables[-1], declared, reported)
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


def _by_output(
    step: Any, before: Any, after: Any, declared: bool, reported: list[Any] | None
) -> Indices:
    """Match the columns of a step's output to those of its input, or raise.

    A step that has ``reported`` other names for its outputs than its inputs' must only copy them.
    One that has ``declared`` that it keeps their order is believed, unless its output shows
    another.
    """
    labels = column_labels(after)
    claimed = _by_name(column_labels(before), labels)
    # Whole numbers may be positions in an array that the step made, so evidence overrules them.
    is_numbered = all(isinstance(label, Integral) for label in labels or ())
    if claimed is not None and not (declared or is_numbered):
        return claimed
    if declared and after.shape[1] == before.shape[1]:
        claimed = np.arange(after.shape[1])
    found, only_copies = _copied_columns(_values(before), _values(after))
    if (found < 0).any() and (only_copies or declared or reported is None):
        found = _moved_columns(step, before, found)
    if (found >= 0).all() and len(set(found)) == len(found):
        return found
    if claimed is not None and _agrees(claimed, found):
        return claimed
    finding = (
        f"{type(step).__name__} does not say which assets it returns, and its output does not show "
        "it. They could be in their order, or in another. Have it return a dataframe with their "
        'labels, or if it keeps their order, give it feature_names_out="one-to-one".'
    )
    likeliest = _likeliest_columns(_values(before), _values(after)) if reported is None else None
    if likeliest is None or not _agrees(likeliest, found):
        finding = f"{type(step).__name__} gives {listed(reported)}." if reported else finding
        raise ValueError(
            f"the pipeline's steps must keep the assets' names, once each, but {finding}"
        )
    warn(
        f"The pipeline's {finding} Until then they are taken to be its columns "
        f"{listed(likeliest, 5)}, and so on."
    )
    return likeliest


def _agrees(positions: Indices, known: Indices) -> bool:
    return bool(np.all((known < 0) | (known == positions)))


def _likeliest_columns(before: Array, after: Array) -> Indices | None:
    """Return the inputs that the outputs are most correlated with, or else their own positions."""
    correlations = _correlations(before, after)
    best = correlations.argmax(axis=1)
    least = _PERMUTED if before.shape == after.shape else _SELECTED
    if len(set(best)) == len(best) and correlations.max(axis=1).min() >= least:
        return best
    return np.arange(after.shape[1]) if before.shape[1] == after.shape[1] else None


def _correlations(before: Array, after: Array) -> Array:
    """Return those of each output with each input. A step may keep only the latest dates."""
    length = min(len(before), len(after))
    return _standardised(after[-length:]).T @ _standardised(before[-length:])


def _values(table: Any) -> Array:
    """Return a table as numbers, with NaN in place of a column of dates."""
    rest, _, position = split_dates(table)
    values = dense_returns(rest)
    if position is None:
        return values
    return np.insert(values, position, np.nan, axis=1)


def _copied_columns(before: Array, after: Array) -> tuple[Indices, bool]:
    """Return the input of which each output is a rescaled copy, or -1, and whether all are copies.

    A copy of a fund is also one of its leveraged twin, so its values name neither. Of inputs that
    are equal, one that has kept its position is taken.
    """
    if before.shape == after.shape and np.array_equal(before, after, equal_nan=True):
        return np.arange(after.shape[1]), True
    correlations = _correlations(before, after)
    highest = correlations.max(axis=1)
    close = (correlations >= highest[:, None] - _TIE) & (correlations >= _COPIED)
    found = np.where(close.sum(axis=1) == 1, close.argmax(axis=1), -1)
    if before.shape[1] == after.shape[1]:
        for column in np.flatnonzero(close.diagonal() & (found < 0)):
            rivals = np.nan_to_num(before[:, close[column]])
            if not np.ptp(rivals, axis=1).any():
                found[column] = column
    return found, bool(close.any(axis=1).all())


def _moved_columns(step: Any, before: Any, found: Indices) -> Indices:
    """Replace each -1 in ``found`` by the input whose small change moves that output most, if any.

    Ever larger changes are tried. A random step, such as a bootstrap, moves its outputs whatever
    is changed, so it shows nothing.
    """
    baseline = _values(step.transform(before))
    again = _values(step.transform(before))
    is_repeatable = again.shape == baseline.shape and np.allclose(again, baseline, equal_nan=True)
    if not is_repeatable or baseline.shape[1] != len(found):
        return found
    for nudge in _NUDGES:
        if (found >= 0).all():
            break
        responses = _responses(step, before, baseline, nudge)
        # A change that alters a step's choice of dates moves every output, known ones included.
        is_clear = responses >= 0
        if _agrees(responses[is_clear], found[is_clear]):
            found = np.where(is_clear, responses, found)
    return found


def _responses(step: Any, before: Any, baseline: Array, nudge: float) -> Indices:
    """Find each output's input, one digit of its position at a time, in the base `_SETS`."""
    values = _values(before)
    rng = np.random.default_rng(0)
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    # A constant column stays constant, since a step may drop those.
    factors = nudge * np.where(varies, rng.choice([-1.0, 1.0], values.shape), 1.0)
    # Each input moves equally far, so that one of little risk is not drowned by the others.
    sizes = np.sqrt(np.nansum(values**2, axis=0))
    movable = sizes > 0
    least = sizes[varies if varies.any() else movable].min(initial=np.inf)
    factors *= np.divide(least, sizes, where=movable, out=0 * sizes)

    positions = np.arange(values.shape[1])
    place = 1
    found = np.zeros(baseline.shape[1], int)
    is_clear = np.ones(baseline.shape[1], bool)
    while place == 1 or place < len(positions):
        digits = positions // place % _SETS
        moves = np.zeros((_SETS, baseline.shape[1]))
        for digit in np.unique(digits):
            output = _values(step.transform(_scaled(before, 1 + factors * (digits == digit))))
            if output.shape != baseline.shape:
                return np.full(baseline.shape[1], -1)
            moves[digit] = np.sqrt(np.nansum((output - baseline) ** 2, axis=0))
        second, first = np.sort(moves, axis=0)[-2:]
        is_clear &= first > _CLEARLY * second
        found += place * moves.argmax(axis=0)
        place *= _SETS
    return np.where(is_clear & (found < len(positions)), found, -1)


def _scaled(table: Any, factors: Array) -> Any:
    """Return a table of the same kind, with each entry multiplied by its factor."""
    if sparse.issparse(table):
        return table.multiply(factors).asformat(table.format)
    if not is_frame(table, "returns"):
        return dense_returns(table) * factors
    changed = np.flatnonzero((factors != 1).any(axis=0)).tolist()
    values = _values(table) * factors
    if hasattr(table, "iloc"):
        table = table.copy()
        for position in changed:
            table.isetitem(position, values[:, position])
        return table
    frame = nw.from_native(table)
    backend = frame.implementation
    columns = [nw.new_series(frame.columns[k], values[:, k], backend=backend) for k in changed]
    return frame.with_columns(columns).to_native()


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


def check_lost_labels(portfolio: Any, pipeline: Any, given: Any, seen: Any) -> None:
    """Speak up if a portfolio's arguments name other assets in ``given`` than in ``seen``.

    These are the inputs of a pipeline and of the portfolio within it.
    """
    labels = column_labels(given)
    if not labels or not labels_are_lost(labels, column_labels(seen)):
        return
    message = (
        "The portfolio's arguments name assets by whole numbers. Those could be labels of the "
        f"pipeline's columns ({listed(labels)}), which its steps do not pass on, or positions "
        "in what the steps return. For labels, make them strings in both places and call "
        'set_output(transform="pandas"). For positions, give the pipeline an array.'
    )
    numbers = [_number_in(label) for label in labels]
    if any(isinstance(number, int) for number in numbers) and depends_on_labels(portfolio, numbers):
        raise ValueError(message)
    # An argument names assets by number if renumbering them changes its meaning.
    renumbered = np.roll(np.arange(seen.shape[1]), 1).tolist()
    # These are the labels of a dataframe that was given none, so positions may well be meant.
    if labels == list(range(len(labels))) and depends_on_labels(portfolio, renumbered):
        kept = labels
        with suppress(ValueError), silenced():  # columns that are no assets have only positions
            kept = trace_assets(pipeline, given, seen).tolist()
        if kept != labels:
            warn(f"{message} Until then they are read as positions.")


def _number_in(label: Any) -> Any:
    """Return the whole number that would name a column, or failing one its label."""
    spellings = [str(name) for name in (label, *short_names(label))]
    return next((int(text) for text in spellings if text.isdecimal()), label)
