"""Groups of rows: where their labels come from, and each row's position among them."""

from numbers import Integral
from typing import Any

import numpy as np

from sklearn_compose._arguments import check_count
from sklearn_compose._typing import Array, Indices
from sklearn_compose.inputs.columns import to_array
from sklearn_compose.inputs.labels import check_category_count
from sklearn_compose.inputs.targets import collected

_MAX_SENSITIVE, _MAX_RISK_GROUPS = 500, 100_000


def column_positions(columns: Any, n_columns: int, names: list[Any]) -> Indices:
    """Return the positions of ``sensitive_columns``, given by position or by name."""
    positions = []
    for column in columns if np.iterable(columns) and not isinstance(columns, str) else [columns]:
        if isinstance(column, str) and column in names:
            positions.append(names.index(column))
        elif (
            type(column) is not bool
            and isinstance(column, Integral)
            and -n_columns <= int(column) < n_columns
        ):
            positions.append(int(column) % n_columns)
        else:
            listed = f"the names {names}" if names else "no names"
            raise ValueError(
                f"sensitive_columns has {column!r}, but X has {n_columns} feature(s) and {listed}."
            )
    if not 0 < len(set(positions)) < n_columns:
        raise ValueError(
            "sensitive_columns must name at least one column and leave at least one; "
            f"got {columns!r} for X with {n_columns} feature(s)."
        )
    return np.array(list(dict.fromkeys(positions)), dtype=np.intp)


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
    values, weights = collected(values), collected(weights)
    groups, codes = _with_weight(*_encode(values, "risk_groups", _MAX_RISK_GROUPS, None), weights)
    return groups, codes, weights / np.bincount(codes, weights)[codes] / len(groups)


def cluster_codes(values: Any, n_rows: int, name: str = "groups") -> Indices:
    """Number the labels of ``groups``, which mark the rows that depend on each other."""
    values = to_array(values, name)
    if len(values) != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {n_rows} rows, "
            f"but {name} has {len(values)}."
        )
    return _encode(values, name, n_rows, None)[1]


def dealt_folds(order: Indices, count: int) -> list[tuple[Indices, Indices]]:
    """Deal rows round the folds in this order, so that each run of them is shared evenly."""
    check_count("cv", count, 2)
    tests = [np.sort(order[k :: int(count)]) for k in range(min(count, len(order)))]
    return [(np.delete(np.arange(len(order)), test), test) for test in tests]


def _with_weight(groups: np.ndarray, codes: Indices, weights: Array) -> tuple[np.ndarray, Indices]:
    """A group with no weight does not exist, and its rows join another."""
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
