"""Groups of rows: where their labels come from, and each row's position among them."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import warn
from sklearn_compose.inputs.columns import to_array
from sklearn_compose.inputs.labels import check_category_count
from sklearn_compose.inputs.pairing import check_length, n_rows
from sklearn_compose.inputs.targets import collected

#: Limits on the number of groups. Labels with more values are measurements or identifiers.
_MAX_SENSITIVE = 500
_MAX_RISK_GROUPS = 100_000
_KEEPING_NAMES = 'The steps of a pipeline pass names on only after set_output(transform="pandas").'


def column_positions(columns: Any, n_columns: int, names: list[Any]) -> Indices:
    """Return the positions of ``sensitive_columns``, given by position or by label.

    Whole numbers are positions, since a pipeline step may drop the labels. They are labels only
    if they cannot all be positions.
    """
    is_label = isinstance(columns, str) or (isinstance(columns, tuple) and _found(columns, names))
    wanted = list(columns) if np.iterable(columns) and not is_label else [columns]
    numbers = [int(column) for column in wanted if _is_number(column)]
    outside = [number for number in numbers if not -n_columns <= number < n_columns]
    by_position = not outside or not all(_found(number, names) for number in outside)
    positions = [
        _numbered_column(int(column), n_columns, names)
        if by_position and _is_number(column) and column not in outside
        else _labelled_column(column, n_columns, names)
        for column in wanted
    ]
    if not 0 < len(set(positions)) < n_columns:
        raise ValueError(
            "sensitive_columns must name at least one column and leave at least one; "
            f"got {columns!r} for X with {n_columns} feature(s)."
        )
    return np.array(list(dict.fromkeys(positions)), dtype=np.intp)


def _is_number(column: Any) -> bool:
    return isinstance(column, Integral) and not isinstance(column, bool)


def _found(label: Any, names: list[Any]) -> list[int]:
    """Return the positions of a label. True and False are a mask's entries, and never 1 and 0."""
    if not isinstance(label, Hashable) or isinstance(label, bool | np.bool_):
        return []
    return [position for position, name in enumerate(names) if name in {label}]


def _numbered_column(number: int, n_columns: int, names: list[Any]) -> int:
    position = number % n_columns
    labelled = _found(number, names)
    if labelled and position not in labelled:
        warn(
            f"sensitive_columns has {number}, which may mean the column at position {number}, "
            f"labelled {names[position]}, or the column labelled {number}, at position "
            f"{labelled[0]}. It is read as a position. To leave no doubt, label the columns with "
            "strings, or pass sensitive_features."
        )
    return position


def _labelled_column(label: Any, n_columns: int, names: list[Any]) -> int:
    found = _found(label, names)
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"sensitive_columns has {label!r}, which labels the columns at positions {found}. "
            "Give the positions that are meant."
        )
    listed = f"the names {names}." if names else f"no names. {_KEEPING_NAMES}"
    raise ValueError(
        f"sensitive_columns has {label!r}, but X has {n_columns} feature(s) and {listed}"
    )


def _encode(
    values: np.ndarray, name: str, limit: int, rows: int | None
) -> tuple[np.ndarray, Indices]:
    """Return the groups, and each row's position among them.

    With several columns a group is a combination that occurs, and has a row of labels.
    """
    if np.ndim(values) not in (1, 2) or not values.size:
        raise ValueError(f"{name} must have one or more columns; got shape {np.shape(values)}.")
    values = values.reshape(len(values), -1)
    codes = np.zeros(len(values), np.intp)
    for column in values.T:
        count, positions = _factorise(column, name, limit, rows)
        _, first, codes = np.unique(
            codes * count + positions, return_index=True, return_inverse=True
        )
        check_category_count(name, "groups", len(first), rows, limit)
    return values[first, 0] if values.shape[1] == 1 else values[first], codes


def sensitive_groups(values: np.ndarray, weights: Array, name: str) -> tuple[np.ndarray, Indices]:
    """Return the groups whose rates are to be compared, and each row's position among them."""
    return _with_weight(*_encode(values, name, _MAX_SENSITIVE, len(values)), weights)


def balanced_groups(values: Any, weights: Any) -> tuple[np.ndarray, Indices, Array]:
    """Return ``risk_groups``, each row's position among them, and weights that make them equal."""
    values = collected(values)
    weights = collected(weights)
    groups, codes = _with_weight(*_encode(values, "risk_groups", _MAX_RISK_GROUPS, None), weights)
    return groups, codes, weights / np.bincount(codes, weights)[codes] / len(groups)


def cluster_codes(values: Any, length: int, name: str = "groups") -> Indices:
    """Number the labels of ``groups``, which mark the rows that depend on each other."""
    values = to_array(values, name)
    check_length(name, values, length)
    return _encode(values, name, length, None)[1]


def _with_weight(groups: np.ndarray, codes: Indices, weights: Array) -> tuple[np.ndarray, Indices]:
    """Drop the groups of zero weight. Their rows, which count for nothing, join another group."""
    present = np.bincount(codes, weights) > 0
    return groups[present], np.maximum(np.cumsum(present) - 1, 0)[codes]


def _factorise(column: np.ndarray, name: str, limit: int, rows: int | None) -> tuple[int, Indices]:
    """Return the number of labels, and each row's position among them in order."""
    if column.dtype.kind == "f" and np.isinf(column).any():
        raise ValueError(f"Input {name} contains infinity. Give those rows a label.")
    entries = column.tolist() if column.dtype == object else None
    try:  # hashing is many times faster than sorting every row's string
        labels: Any = np.unique(column) if entries is None else dict.fromkeys(entries)
    except TypeError as error:
        raise ValueError(f"{name} must hold labels, such as numbers or text: {error}") from error
    check_category_count(name, "groups", len(labels), rows, limit)
    if entries is None:
        return len(labels), np.searchsorted(labels, column)
    try:
        ordered = sorted(labels, key=lambda label: (isinstance(label, str), label))
    except TypeError:  # such as members of an Enum
        ordered = sorted(labels, key=repr)
    position = {label: index for index, label in enumerate(ordered)}
    return len(labels), np.fromiter(map(position.__getitem__, entries), np.intp, len(entries))


def by_appearance(labels: Any, name: str = "groups") -> Indices:
    """Number labels, or rows of several columns of them, in the order in which they first occur.

    Renaming the labels does not change the result.
    """
    codes = cluster_codes(labels, n_rows(labels), name)
    _, firsts = np.unique(codes, return_index=True)
    return np.argsort(np.argsort(firsts))[codes]
