"""The limits on a portfolio's weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.penalty import Penalty

_LONG_ONLY = (0.0, 1.0)


class UnboundedError(ValueError):
    """The limits let the objective fall without end."""


def check_limits(bounds: Any, budget: float | None, names: list[Any]) -> tuple[Array, Array]:
    """Return each asset's lower and upper bound, or name the conflict among them."""
    if isinstance(bounds, Mapping):
        try:
            bounds = [{name: pair[side] for name, pair in bounds.items()} for side in (0, 1)]
        except (TypeError, IndexError):
            raise ValueError(
                "A mapping of bounds must give a (lower, upper) pair for each name."
            ) from None
    sides: Any = (None, None) if bounds is None else bounds
    if isinstance(sides, str) or not np.iterable(sides) or len(sides := list(sides)) != 2:
        raise ValueError(
            f"bounds must be (lower, upper), a mapping to such pairs, or None; got {bounds!r}."
        )
    lower, upper = (_side(values, side, names) for side, values in enumerate(sides))

    for asset in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"The problem is infeasible: the bounds of asset {names[asset]!r} are "
            f"({lower[asset]:g}, {upper[asset]:g})."
        )
    if budget is not None:
        slack = 1e-13 * max(abs(budget), 1)
        for word, total, sign in (("lower", lower.sum(), 1), ("upper", upper.sum(), -1)):
            if sign * (total - budget) > slack:
                raise ValueError(
                    f"The problem is infeasible: the {word} bounds of the {len(names)} assets sum "
                    f"to {total:g}, {'above' if sign > 0 else 'below'} the budget of {budget:g}."
                )
    return lower, upper


def _side(values: Any, side: int, names: list[Any]) -> Array:
    if hasattr(values, "to_dict"):  # a Series is matched by name, not by position
        values = values.to_dict()
    if isinstance(values, Mapping):
        if unknown := [name for name in values if name not in names]:
            raise ValueError(f"bounds names {unknown}, which are not columns of X.")
        values = [values.get(name, _LONG_ONLY[side]) for name in names]
    try:
        entries = np.broadcast_to(np.array(values, dtype=object), len(names))
        return np.array([(-np.inf, np.inf)[side] if v is None else v for v in entries], dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"Each side of bounds must be a number, None, or one for each of the {len(names)} "
            f"assets; got {values!r}."
        ) from None


def concentrated(penalty: Penalty, size: int) -> Array:
    """Return feasible weights with few assets off their bounds, which makes early steps cheap."""
    if penalty.budget is None or not np.isfinite(penalty.lower).all():
        return penalty.project(np.zeros(size))
    weights = np.clip(0.0, penalty.lower, penalty.upper)
    missing = penalty.budget - weights.sum()
    room = np.minimum(
        np.abs((penalty.upper if missing > 0 else penalty.lower) - weights), abs(missing)
    )
    taken = np.clip(abs(missing) - (np.cumsum(room) - room), 0, room)
    return np.clip(weights + np.sign(missing) * taken, penalty.lower, penalty.upper)


def exactly_feasible(penalty: Penalty, weights: Array) -> Array:
    """Put the rounding error of the sum on one asset, sparing those at zero or at a bound."""
    weights = np.clip(weights, penalty.lower, penalty.upper)
    if penalty.budget is not None:
        error = penalty.budget - weights.sum()
        room = penalty.upper - weights if error > 0 else weights - penalty.lower
        able = np.flatnonzero((room >= abs(error)) & ~penalty.at_kink(weights))
        if able.size:
            weights[able[np.abs(weights[able]).argmax()]] += error
        elif abs(error) > 1e-13:
            return penalty.project(weights)
    return weights


def open_direction(penalty: Penalty, move: Array) -> Array | None:
    """Return the part of a move that could go on for ever, if that is nearly all of it."""
    direction = np.where(np.isinf(np.where(move > 0, penalty.upper, penalty.lower)), move, 0.0)
    size = np.abs(direction).sum()
    balanced = penalty.budget is None or abs(direction.sum()) <= 1e-9 * size
    return direction / size if size > 0 and balanced else None
