"""The one place where a column, in any container, becomes an array."""

import re
from collections.abc import Iterator
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array, Mask

#: Types of no dataframe library. Asking narwhals takes as long as a pass over a small table.
_BUILT_IN = (np.ndarray, list, tuple, range, dict, str, int, float, type(None))

_SIGN = r"[-+\N{MINUS SIGN}(]?"
#: Ways of writing a number that `float` refuses, and the remedy for each.
_WRITTEN_NUMBERS = (
    (
        rf"{_SIGN}[\d.,]+\s*%\)?",
        'It holds percentages as text: remove the "%", convert to float, and divide by 100.',
    ),
    (
        rf"{_SIGN}(\d*|\d{{1,3}}(\.\d{{3}})+),\d+([eE][-+]?\d+)?\s*%?\)?",
        'If its commas are decimal commas, read the file with decimal=",".',
    ),
    (
        rf"{_SIGN}[1-9]\d{{0,2}}(,\d{{3}})+(\.\d*)?\)?",
        'If its commas separate thousands, read the file with thousands=",".',
    ),
)
#: The entries that are searched for such a number. A whole column of text would delay the error.
_ADVISED_ROWS = 1000


class NotNumericError(ValueError, TypeError):
    """A ValueError like our others, and the TypeError that scikit-learn expects for objects."""


def is_frame(values: Any, name: str) -> bool:
    """Whether this is a dataframe in memory. One that has yet to be computed is refused."""
    if isinstance(values, _BUILT_IN):
        return False
    if nw.dependencies.is_pandas_like_dataframe(values):  # narwhals refuses repeated labels
        return True
    wrapped = nw.from_native(values, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise ValueError(f"{name} is a lazy {type(values).__name__}; collect it first.")
    return isinstance(wrapped, nw.DataFrame)


def batch_as_table(values: Any) -> Any:
    """Return Arrow's RecordBatch as a Table, which other libraries know, and all else as it is."""
    pyarrow = nw.dependencies.get_pyarrow()
    if pyarrow and isinstance(values, pyarrow.RecordBatch):
        return pyarrow.table(values)
    return values


def frame_columns(frame: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the label and the values of each column."""
    if nw.dependencies.is_pandas_like_dataframe(frame):
        return frame.items()
    return ((column.name, column.to_native()) for column in nw.from_native(frame).iter_columns())


def column_labels(table: Any) -> list[Any] | None:
    """Return the labels of a dataframe, lazy or not, and None for any other table."""
    labels = getattr(
        table, "column_names" if hasattr(type(table), "column_names") else "columns", None
    )
    return None if labels is None else list(labels)


def to_array(values: Any, name: str) -> np.ndarray:
    """Return one column or several in their plainest dtype, and refuse missing values."""
    if nw.dependencies.is_pandas_like_index(values) and values.nlevels > 1:
        values = values.to_frame()
    values = batch_as_table(values)
    if is_frame(values, name):
        parts = [
            to_array(part, f"{name}, column {label!r},") for label, part in frame_columns(values)
        ]
        alike = len({part.dtype.kind for part in parts}) == 1
        parts = [part if alike else part.astype(object) for part in parts]
        return np.column_stack(parts) if parts else np.empty((len(values), 0))
    array, missing = _unwrap(values, name)
    if missing is not None:
        raise ValueError(f"Input {name} contains NaN or missing values. Fill or drop those rows.")
    return array


def to_feature(values: Any, label: Any) -> Array:
    """Return a column of X as numbers, with NaN for the missing ones."""
    present, missing = _unwrap(values, f"Column {label!r} of X")
    try:
        if present.dtype.kind in "mM" or present.ndim != 1:
            raise TypeError(f"it holds {present.dtype if present.ndim == 1 else 'sequences'}")
        present = present if present.dtype.kind in "biuf" else _floats(present)
    except (TypeError, ValueError) as error:
        advice = _first_advice(present) or (
            "Encode it, for example with OneHotEncoder, or drop it. In a table of returns, dates "
            "belong in the index."
        )
        raise NotNumericError(
            f"Column {label!r} of X is not numeric. {advice} ({error})"
        ) from error
    if missing is None:
        return present
    column = np.full(len(missing), np.nan)
    column[~missing] = present
    return column


def to_numbers(values: np.ndarray, name: str) -> Array:
    """Return a result of `to_array` as finite floats."""
    try:
        numbers = _floats(values)
    except (TypeError, ValueError) as error:
        raise NotNumericError(
            f"{name} must hold numbers: {error}. {_first_advice(values)}".strip()
        ) from error
    if not np.isfinite(numbers).all():
        raise ValueError(f"Input {name} contains infinity, or text that reads as NaN.")
    return numbers


def number_advice(entry: Any) -> str:
    """Say how to convert a number that is written for people. Any other entry gives no text."""
    if not isinstance(entry, str):
        return ""
    advice = [text for pattern, text in _WRITTEN_NUMBERS if re.fullmatch(pattern, entry.strip())]
    return " ".join(advice)


def _first_advice(values: np.ndarray) -> str:
    return next(filter(None, map(number_advice, values.ravel()[:_ADVISED_ROWS].tolist())), "")


def _is_series(values: Any) -> bool:
    return not isinstance(values, _BUILT_IN) and nw.dependencies.is_into_series(values)


def _floats(values: np.ndarray) -> Array:
    if values.dtype.kind == "c":
        raise TypeError("Complex data not supported")
    return np.ascontiguousarray(values, dtype=float)


def _unwrap(values: Any, name: str) -> tuple[np.ndarray, Mask | None]:
    """Return the entries that are present, and a mask of the missing ones if there are any."""
    pyarrow = nw.dependencies.get_pyarrow()
    if pyarrow and isinstance(values, pyarrow.Array):
        values = pyarrow.chunked_array([values])
    if hasattr(values, "isna"):  # pandas' series, indexes and arrays
        missing = np.asarray(values.isna())
        array = np.asarray(values[~missing] if missing.any() else values)
    elif _is_series(values):
        series = nw.from_native(values, series_only=True)
        missing = series.is_null().to_numpy()
        array = series.drop_nulls().to_numpy()
    elif np.ma.is_masked(values):
        missing = np.ma.getmaskarray(values)
        array = values.compressed()
    else:
        missing = None
        array = _plain_array(values, name)

    array = array.astype(object) if array.dtype.kind == "T" else array
    absent = _absent(array)
    if absent.any():
        if missing is None or not missing.any():
            missing = np.zeros(array.shape, bool)
        else:
            missing = missing.copy()
        missing[~missing] = absent.ravel()
        array = array[~absent]
    return _narrowed(array), missing if missing is not None and missing.any() else None


def _plain_array(values: Any, name: str) -> np.ndarray:
    try:
        array = values.toarray() if sparse.issparse(values) else np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of one length: {error}") from error
    if array.ndim == 0:
        raise ValueError(f"{name} must have an entry for each row; got a {type(values).__name__}.")
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        entries = np.asarray(values, dtype=object)  # NumPy would turn NaN and 1 into text too
        return array if _types(entries) <= {str, np.str_} else entries
    return array


def _types(array: np.ndarray) -> set[type]:
    return set(map(type, array.ravel().tolist()))


def _absent(array: np.ndarray) -> Mask:
    """Mark None, and whatever is not equal to itself: NaN, NaT and pandas' NA."""
    if array.dtype.kind in "fmM":
        return np.isnan(array)
    if array.dtype != object or _types(array) <= {str}:
        return np.broadcast_to(False, array.shape)

    def is_absent(entry: Any) -> bool:
        same = True if isinstance(entry, np.ndarray) else entry == entry
        return entry is None or not (isinstance(same, bool | np.bool_) and same)

    return np.vectorize(is_absent, otypes=[bool])(array)


def _narrowed(array: np.ndarray) -> np.ndarray:
    """Give objects that are all numbers the dtype of those numbers."""
    if array.dtype != object or not array.size:
        return array
    types = _types(array)
    if all(issubclass(t, Real | Decimal | np.bool_) and not issubclass(t, Enum) for t in types):
        return array.astype(float) if Decimal in types else np.array(array.tolist())
    return array
