"""Dask collections as input. Dask itself is imported only when one arrives."""

import copy
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from sklearn_compose.data.chunks import map_rows

_Method = TypeVar("_Method", bound=Callable[..., Any])


def is_lazy(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and hasattr(X, "to_delayed")


def stand_in(X: Any) -> Any:
    """Return one row of zeros with the columns of a lazy X, or any other X itself."""
    if not is_lazy(X):
        return X
    if X.ndim != 2 or np.isnan(X.shape[1]):
        raise ValueError(f"X must be 2D, with a known number of columns; got shape {X.shape}.")
    row = np.zeros((1, X.shape[1]))
    if not hasattr(X, "columns"):
        return row
    import pandas as pd

    return pd.DataFrame(row, columns=X.columns)


def lazy_for_dask(method: _Method) -> _Method:
    """Make a prediction method return a lazy array for a Dask X."""

    @wraps(method)
    def predict(self: Any, X: Any) -> Any:
        if not is_lazy(X):
            return method(self, X)
        # A copy, so that a later fit does not change what is computed.
        of_chunk = getattr(copy.copy(self), method.__name__)
        return map_rows(of_chunk, X, example=method(self, stand_in(X)))

    return cast(_Method, predict)
