"""X as a matrix, with errors that name the column at fault."""

from collections import Counter
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from sklearn_compose._typing import Indices, Matrix
from sklearn_compose._warnings import warn
from sklearn_compose.data.block import find_non_finite, has_duplicates, read_only
from sklearn_compose.data.chunks import in_chunks
from sklearn_compose.inputs.columns import (
    batch_as_table,
    column_labels,
    frame_columns,
    is_frame,
    to_feature,
)
from sklearn_compose.inputs.dask_collections import is_lazy, stand_in

_MOST_LISTED = 10  # labels in a message
_FLOATS = (np.float64, np.float32)  # any other dtype is converted to the first


def as_matrix(X: Any) -> Matrix:
    """Return X as a dense or CSR matrix of floats, copying only if need be.

    No entry of a CSR matrix is stored twice, but a row's entries may be in any order, as those of
    ``TfidfVectorizer`` are. Finiteness is not checked: see `non_finite_error`.
    """
    X = as_table(X)
    if is_frame(X, "X"):
        columns = None if _is_plain(X) else frame_columns(X)
    else:
        plain = sparse.issparse(X) or (X.dtype.kind not in "OUST" and not np.ma.is_masked(X))
        columns = None if plain else enumerate(X.T)
    if columns is not None and X.shape[1]:
        parts = [to_feature(column, label) for label, column in columns]
        narrow = all(part.dtype == np.float32 for part in parts)
        X = np.array(parts, np.float32 if narrow else float).T
    if not (type(X) is np.ndarray and X.dtype in _FLOATS and X.size):
        X = check_array(X, "csr", dtype=_FLOATS, ensure_all_finite=False)
    return _without_duplicates(X) if sparse.issparse(X) else X


def _without_duplicates(X: Any) -> sparse.csr_array:
    X = sparse.csr_array(X)  # shares the entries, but not the flags
    if not X.has_canonical_format and has_duplicates(X):
        X = X.copy()
        X.sum_duplicates()
    # Some of SciPy's methods sort a matrix in place, which must fail and not change the user's.
    X.data = read_only(X.data)
    X.indices = read_only(X.indices)
    return X


def _is_plain(frame: Any) -> bool:
    """Whether a frame is pandas' wrapping of an array or a sparse matrix, and so needs no copy."""
    if not nw.dependencies.is_pandas_like_dataframe(frame):
        return False
    dtypes = set(frame.dtypes)
    return all(isinstance(d, np.dtype) and d.kind in "biuf" for d in dtypes) or all(
        getattr(d, "fill_value", None) == 0 for d in dtypes
    )


def as_table(X: Any) -> Any:
    """Return X as something whose columns can be taken, with text and numbers kept apart."""
    X = batch_as_table(X)
    if not (is_lazy(X) or is_frame(X, "X") or sparse.issparse(X) or isinstance(X, np.ndarray)):
        try:
            plain = np.asarray(X)
        except ValueError as error:
            raise ValueError(f"X must have rows of one length: {error}") from error
        X = np.asarray(X, dtype=object) if plain.dtype.kind in "US" else plain
    if len(X.shape) != 2:
        raise ValueError(
            f"Expected a 2D array for X, got shape {X.shape}. Reshape your data with "
            "X.reshape(-1, 1) if it has one feature, or X.reshape(1, -1) if it is one row."
        )
    return X


def take_columns(table: Any, positions: Indices) -> Any:
    """Select columns by position, and keep the kind of table."""
    if hasattr(table, "iloc"):
        return table.iloc[:, positions]
    if sparse.issparse(table):
        return table.tocsr()[:, positions]
    if not is_lazy(table) and is_frame(table, "X"):
        return nw.from_native(table)[:, positions.tolist()].to_native()
    return table[:, positions.tolist()]


def record_columns(estimator: Any, table: Any) -> None:
    """Record the number and the labels of the columns in ``fit``, as scikit-learn does."""
    if isinstance(table, np.ndarray) and table.ndim == 2:  # spares a slow search for labels
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_ = table.shape[1]
    else:
        validate_data(estimator, stand_in(batch_as_table(table)), reset=True, skip_check_array=True)
    record_labels(estimator, table)


def record_labels(estimator: Any, table: Any) -> None:
    """Record the labels that ``feature_names_in_`` lacks, such as numbers, for `align_columns`."""
    vars(estimator).pop("_column_labels", None)
    labels = _printed(column_labels(table) or [])
    if labels and not hasattr(estimator, "feature_names_in_"):
        estimator._column_labels = np.array(labels)


def fitted_columns(estimator: Any, table: Any) -> Any:
    """Return a table to predict from: checked as by scikit-learn, and its other labels matched."""
    validate_data(estimator, stand_in(batch_as_table(table)), reset=False, skip_check_array=True)
    return align_columns(estimator, table)


def align_columns(estimator: Any, table: Any) -> Any:
    """Return the columns that a fitted estimator has seen, in that order, if a frame has them all.

    Any other table is returned as it is, to be read by position or refused. It may lack a column
    that a wrapped ``ColumnTransformer`` does not need.
    """
    table = batch_as_table(table)
    given = column_labels(table) or []
    known = _known_labels(estimator)
    if not given or not known or (labels := _printed(given)) == known:
        return table
    positions = {label: position for position, label in enumerate(labels)}
    if not positions.keys() >= set(known):
        moved = [label for at, label in enumerate(known) if positions.get(label, at) != at]
        if moved and len(labels) == len(known):
            warn(
                f"X has other column labels than in fit, and {_listed(moved)} in other positions. "
                f"They cannot all be matched, so none is moved. fit saw {_listed(known)}."
            )
        return table
    repeated = [k for k, n in (Counter(labels) | Counter(known)).items() if n > 1 and k in known]
    if repeated:
        raise ValueError(
            f"The columns of X are not as in fit, and cannot be matched by label because "
            f"{repeated[0]} is repeated. fit saw {_listed(known)}."
        )
    order = np.array([positions[label] for label in known])
    if (np.diff(order) < 0).any() and not all(isinstance(label, str) for label in given):
        # scikit-learn reads such labels by position, so the user may have meant that.
        warn(
            "X has the column labels seen in fit, but in another order. They are matched by "
            "label; to read them by position, pass an array."
        )
    return take_columns(table, order)


def column_names(estimator: Any) -> list[str]:
    """Return how messages name each column that a fitted estimator has seen."""
    return _known_labels(estimator) or _printed(range(estimator.n_features_in_))


def _known_labels(estimator: Any) -> list[str]:
    if hasattr(estimator, "_column_labels"):
        return estimator._column_labels.tolist()
    return _printed(getattr(estimator, "feature_names_in_", []))


def abridged(names: list[str], most: int) -> str:
    """Join at most so many names with commas, and show by dots that there are more."""
    return ", ".join(names if len(names) <= most else [*names[:most], "..."])


def _listed(labels: list[str]) -> str:
    return f"[{abridged(labels, _MOST_LISTED)}]"


def _printed(labels: Any) -> list[str]:
    return [repr(label.item() if isinstance(label, np.generic) else label) for label in labels]


def non_finite_error(estimator: Any, X: Matrix, columns: Indices) -> ValueError:
    """Explain a NaN or an infinity from arithmetic on X, which is these columns of the user's."""
    chunks = in_chunks(X)
    names = column_names(estimator)
    for start, found in zip(chunks.starts, chunks.map(find_non_finite), strict=True):
        if found is not None:
            row, column, value = found
            return ValueError(
                f"Input X contains {'NaN' if np.isnan(value) else 'infinity'} in column "
                f"{names[columns[column]]}, at row {start + row}. {type(estimator).__name__} needs "
                "finite values: impute them, or drop those rows."
            )
    return ValueError("The data overflow float64 arithmetic; express them in larger units.")
