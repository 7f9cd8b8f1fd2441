"""Sensitive features: where they come from, and the groups that they form."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Indices
from sklearn_compose.estimators.inputs import check_length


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


def as_table(X: Any) -> Any:
    """Return X as something whose columns can be taken, with text and numbers kept apart."""
    if sparse.issparse(X):
        return X.tocsr()
    if not hasattr(X, "shape"):
        plain = np.asarray(X)
        X = np.asarray(X, dtype=object) if plain.dtype.kind in "US" else plain
    if len(X.shape) != 2:
        raise ValueError(f"Expected a 2D array, got shape {X.shape}. Reshape your data.")
    return X


def take_columns(table: Any, positions: Indices) -> Any:
    """Select columns by position, and keep the kind of table."""
    return table.iloc[:, positions] if hasattr(table, "iloc") else table[:, positions.tolist()]


def encode_groups(features: Any, n_rows: int) -> tuple[np.ndarray, Indices]:
    """Return the groups, and each row's position among them.

    With several columns a group is a combination that occurs, and has a row of labels.
    """
    if sparse.issparse(features):
        features = features.toarray()
    values = np.asarray(features, dtype=None if hasattr(features, "shape") else object)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(
            f"sensitive_features must have one or more columns; got shape {values.shape}."
        )
    check_length("sensitive_features", values, n_rows)
    values = values.reshape(n_rows, -1)

    codes = np.zeros(n_rows, np.intp)
    for column in values.T:
        labels, positions = _factorise(column)
        _, first, codes = np.unique(
            codes * len(labels) + positions, return_index=True, return_inverse=True
        )
    return values[first, 0] if values.shape[1] == 1 else values[first], codes


def _factorise(column: np.ndarray) -> tuple[Any, Indices]:
    problem = "A sensitive feature contains NaN, infinity or missing values; give them a label."
    if column.dtype != object:
        labels, positions = np.unique(column, return_inverse=True)
        if labels.dtype.kind == "f" and not np.isfinite(labels).all():
            raise ValueError(problem)
        return labels, positions
    # Hashing is many times faster than sorting every row's string.
    distinct = set(entries := column.tolist())
    if any(
        label is None or (label == label) not in (True, np.True_) for label in map(_plain, distinct)
    ):
        raise ValueError(problem)
    ordered = sorted(distinct, key=lambda label: (isinstance(label, str), label))
    position = {label: index for index, label in enumerate(ordered)}
    return ordered, np.fromiter(map(position.__getitem__, entries), np.intp, len(entries))


def _plain(label: Any) -> Any:
    """Turn pandas' missing value, which refuses comparison, into None."""
    return None if type(label).__name__ == "NAType" else label
