"""Checks of the data, with errors that name the column at fault."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import column_or_1d, validate_data

from sklearn_compose._typing import Array, Matrix
from sklearn_compose.data.block import find_non_finite
from sklearn_compose.estimators.lazy import in_memory, is_lazy, stand_in

_MATRIX = {
    "accept_sparse": "csr",
    "dtype": [np.float64, np.float32],
    "ensure_all_finite": False,
}


def check_features(estimator: BaseEstimator, X: Any, *, reset: bool) -> Matrix:
    """Return `as_matrix` of X, and record or check its columns' number and names."""
    if is_lazy(X):
        check_features(estimator, stand_in(X), reset=reset)
        return as_matrix(X)
    with _naming_text_columns(X):
        return _canonical(validate_data(estimator, X, reset=reset, **_MATRIX))


def as_matrix(X: Any) -> Matrix:
    """Return X as a dense or canonical CSR matrix of floats, copying only if need be.

    Finiteness is not checked: see `non_finite_error`.
    """
    if is_lazy(X):
        from sklearn_compose.data.distributed import RemoteMatrix

        return RemoteMatrix(X, as_matrix)
    with _naming_text_columns(X):
        return _canonical(check_array(X, **_MATRIX))


def _canonical(X: Matrix) -> Matrix:
    if sparse.issparse(X):
        X = sparse.csr_array(X)  # shares the entries, but not the flags that are set below
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
    return X


def non_finite_error(estimator: BaseEstimator, X: Matrix, names: np.ndarray) -> ValueError:
    """Explain why arithmetic on X gave a NaN or an infinity."""
    found = X.find_non_finite() if hasattr(X, "find_non_finite") else find_non_finite(X)
    if found is None:
        return ValueError("The data overflow float64 arithmetic; express them in larger units.")
    row, column, value = found
    return ValueError(
        f"Input X contains {'NaN' if np.isnan(value) else 'infinity'} in column "
        f"{names.tolist()[column]!r}, at row {row}. {type(estimator).__name__} needs finite "
        "values: impute them, or drop those rows."
    )


def check_target(estimator: BaseEstimator, y: Any, n_rows: int, *, numeric: bool) -> np.ndarray:
    """Return y as a vector with an entry for each row."""
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    y = in_memory(y)
    if hasattr(y, "isna") and np.any(y.isna().to_numpy()):
        raise ValueError("Input y contains NaN or missing values.")
    if hasattr(getattr(y, "dtype", None), "numpy_dtype"):  # a nullable type would become float
        y = np.asarray(y, dtype=y.dtype.numpy_dtype)
    try:
        y = check_array(y, ensure_2d=False, dtype=np.float64 if numeric else None, input_name="y")
    except (TypeError, ValueError) as error:
        raise ValueError(f"The target y is not usable: {error}") from error
    y = column_or_1d(y, warn=True)
    check_length("y", y, n_rows)
    return np.ascontiguousarray(y)


def check_length(name: str, values: Any, n_rows: int) -> None:
    """Require an entry for each row of X."""
    if len(values) != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {n_rows} "
            f"rows, but {name} has {len(values)}."
        )


def check_weights(sample_weight: Any, n_rows: int) -> Array:
    """Return weights that sum to 1."""
    if sample_weight is None:
        return np.broadcast_to(1 / n_rows, n_rows)  # takes no memory
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    try:
        weights = check_array(
            in_memory(sample_weight), ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight is not usable: {error}") from error
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must be one-dimensional; got shape {weights.shape}.")
    check_length("sample_weight", weights, n_rows)
    if weights.min() < 0:
        row = weights.argmin()
        raise ValueError(f"sample_weight must not be negative; row {row} has {weights[row]:g}.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero; at least one weight must be non-zero.")
    weights = weights / weights.max()  # so that the sum cannot overflow
    return weights / weights.sum()


def make_generator(random_state: Any) -> np.random.Generator:
    """Return a generator seeded from scikit-learn's ``random_state``, or from a generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    try:
        return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ValueError(f"random_state is not usable: {error}") from error


@contextmanager
def _naming_text_columns(X: Any) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        # scikit-learn wants a TypeError for objects in an array, so those pass through.
        is_frame = hasattr(X, "columns")
        if is_frame or "could not convert string" in str(error):
            names = X.columns if is_frame else range(np.shape(X)[-1])
            for name in names:
                column = X[name] if is_frame else np.asarray(X, dtype=object)[..., name]
                if not _is_numeric(column):
                    raise ValueError(
                        f"Column {name!r} of X is not numeric. Encode it, for example with "
                        f"OneHotEncoder, or drop it. ({error})"
                    ) from error
        raise


def _is_numeric(column: Any) -> bool:
    values = np.asarray(column)
    try:
        values.astype(float)
    except (TypeError, ValueError):
        return False
    return values.dtype.kind not in "mM"
