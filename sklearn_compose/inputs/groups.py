"""Groups of rows: where their labels come from, and each row's position among them."""

from numbers import Integral
from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.inputs.labels import check_category_count

MAX_FAIR_GROUPS = 500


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


def encode_groups(values: np.ndarray, name: str, limit: int) -> tuple[np.ndarray, Indices]:
    """Return the groups, and each row's position among them.

    With several columns a group is a combination that occurs, and has a row of labels.
    """
    if np.ndim(values) not in (1, 2) or not values.size:
        raise ValueError(f"{name} must have one or more columns; got shape {np.shape(values)}.")
    values = values.reshape(len(values), -1)
    codes = np.zeros(len(values), np.intp)
    for column in values.T:
        count, positions = _factorise(column, name, limit)
        _, first, codes = np.unique(
            codes * count + positions, return_index=True, return_inverse=True
        )
        check_category_count(name, "groups", len(first), len(values), limit)
    return values[first, 0] if values.shape[1] == 1 else values[first], codes


def weighted_groups(
    values: np.ndarray, weights: Array, name: str, limit: int
) -> tuple[np.ndarray, Indices]:
    """Return `encode_groups` without those that have no weight, whose rows join another."""
    groups, codes = encode_groups(values, name, limit)
    present = np.bincount(codes, weights) > 0
    return groups[present], np.maximum(np.cumsum(present) - 1, 0)[codes]


def _factorise(column: np.ndarray, name: str, limit: int) -> tuple[int, Indices]:
    """Return the number of labels, and each row's position among them in order."""
    if column.dtype.kind == "f" and np.isinf(column).any():
        raise ValueError(f"Input {name} contains infinity. Give those rows a label.")
    entries = column.tolist() if column.dtype == object else None
    try:  # hashing is many times faster than sorting every row's string
        labels: Any = np.unique(column) if entries is None else dict.fromkeys(entries)
    except TypeError as error:
        raise ValueError(f"{name} must hold labels, such as numbers or text: {error}") from error
    check_category_count(name, "groups", len(labels), len(column), limit)
    if entries is None:
        return len(labels), np.searchsorted(labels, column)
    try:
        ordered = sorted(labels, key=lambda label: (isinstance(label, str), label))
    except TypeError:  # such as members of an Enum
        ordered = sorted(labels, key=repr)
    position = {label: index for index, label in enumerate(ordered)}
    return len(labels), np.fromiter(map(position.__getitem__, entries), np.intp, len(entries))
