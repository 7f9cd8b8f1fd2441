"""The limits on a portfolio's weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sklearn_compose._bounds import read_bounds
from sklearn_compose._typing import Array

_LONG_ONLY = (0.0, 1.0)


def check_limits(bounds: Any, budget: float | None, names: list[Any]) -> tuple[Array, Array]:
    """Return each asset's lower and upper bound, or name the conflict among them."""
    if isinstance(bounds, Mapping):
        try:
            bounds = tuple({name: pair[side] for name, pair in bounds.items()} for side in (0, 1))
        except (TypeError, IndexError):
            raise ValueError(
                "A mapping of bounds must give a (lower, upper) pair for each name."
            ) from None
    if isinstance(bounds, list | tuple) and len(bounds) == 2:
        sides = [_in_order(values, side, names) for side, values in enumerate(bounds)]
        bounds = sides if isinstance(bounds, list) else tuple(sides)
    lower, upper = read_bounds(
        bounds, len(names), "assets", lambda low, up: not _budget_conflict(low, up, budget)
    )
    for asset in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"The problem is infeasible: the bounds of asset {names[asset]!r} are "
            f"({lower[asset]:g}, {upper[asset]:g})."
        )
    if conflict := _budget_conflict(lower, upper, budget):
        raise ValueError(f"The problem is infeasible: {conflict}.")
    return lower, upper


def _budget_conflict(lower: Array, upper: Array, budget: float | None) -> str | None:
    for word, total, sign in (("lower", lower.sum(), 1), ("upper", upper.sum(), -1)):
        if budget is not None and sign * (total - budget) > 1e-13 * max(abs(budget), 1):
            return (
                f"the {word} bounds of the {len(lower)} assets sum to {total:g}, "
                f"{'above' if sign > 0 else 'below'} the budget of {budget:g}"
            )
    return None


def _in_order(values: Any, side: int, names: list[Any]) -> Any:
    """Turn a side of the bounds that is given by name into an array."""
    if hasattr(values, "to_dict"):  # a Series is matched by name, not by position
        values = values.to_dict()
    if not isinstance(values, Mapping):
        return values
    if unknown := [name for name in values if name not in names]:
        raise ValueError(f"bounds names {unknown}, which are not columns of X.")
    return np.array([values.get(name, _LONG_ONLY[side]) for name in names], dtype=object)
