"""Leaving out the rows of zero weight, so that no split, step or score can depend on them."""

from numbers import Real
from typing import Any

from sklearn_compose._typing import Mask
from sklearn_compose.inputs.columns import to_array, to_numbers
from sklearn_compose.inputs.dask_collections import is_lazy
from sklearn_compose.inputs.pairing import (
    check_length,
    check_order,
    indexable_column,
    indexable_rows,
    n_rows,
    take_params,
    take_rows,
)
from sklearn_compose.inputs.targets import check_weights

#: These have an entry for each row. Any other parameter is cut only if it is as long as X.
_COLUMNS = ("y", "y_pred", "groups", "risk_groups", "sensitive_features", "sample_weight")


def drop_zero_weights(
    X: Any, params: dict[str, Any], weights: str = "sample_weight", lead: str = "X"
) -> tuple[Any, dict[str, Any], Mask | None]:
    """Return X and its parameters without the rows of zero weight, and a mask of those kept.

    ``weights`` is the key of the weights in ``params``, and ``lead`` the name of X in messages.
    The mask is None if nothing is dropped, which is always so for a Dask X.
    """
    given = params.get(weights)
    if given is None or isinstance(given, Real) or is_lazy(X):
        return X, params, None
    values = to_array(indexable_column(given), "sample_weight")
    kept = to_numbers(values, "sample_weight") != 0
    if kept.all():
        return X, params, None
    check_weights(values, len(values))
    X = indexable_rows(X)
    params = {name: indexable_column(v) for name, v in params.items()}
    for name, column in params.items():
        if column is not None and (name == weights or name.rpartition("__")[2] in _COLUMNS):
            check_length(name, column, n_rows(X), lead)
    check_order({lead: X, **params})
    return take_rows(X, kept), take_params(params, kept, len(kept)), kept
