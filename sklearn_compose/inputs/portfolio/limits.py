"""The limits on a portfolio's weights."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sklearn_compose._arguments import check_number
from sklearn_compose._bounds import read_bounds
from sklearn_compose._typing import Array, Mask
from sklearn_compose.inputs.portfolio.assets import Assets, as_mapping

_LONG_ONLY = (0.0, 1.0)


class Limit(NamedTuple):
    """``lower <= coefficients @ weights <= upper``, and how a message names it."""

    name: str
    coefficients: Array
    lower: float
    upper: float


def linear_limits(limits: Any, assets: Assets) -> list[Limit]:
    """Read a list of ``(assets, lower, upper)``."""
    if limits is not None and not isinstance(limits, list | tuple):
        raise ValueError(f"limits must be a list of (assets, lower, upper); got {limits!r}.")
    found = []
    for number, limit in enumerate(limits or ()):
        argument = f"limits[{number}]"
        if not (isinstance(limit, list | tuple) and len(limit) == 3):
            raise ValueError(f"{argument} must be (assets, lower, upper); got {limit!r}.")
        members, *ends = limit
        for side, endless in enumerate((-np.inf, np.inf)):
            if ends[side] is None or (isinstance(ends[side], float) and ends[side] == endless):
                ends[side] = endless
            else:
                check_number(f"Each end of {argument}, if not None,", ends[side], -np.inf)
        coefficients = assets.coefficients(members, argument)
        shown = [assets.names[k] for k in np.flatnonzero(coefficients)[:4]]
        listed = ", ".join(map(repr, shown[:3])) + ", ..." * (len(shown) > 3)
        name = f"{argument} ({listed or 'no asset'} within {ends[0]:g} and {ends[1]:g})"
        if ends[0] > ends[1]:
            raise ValueError(f"The problem is infeasible: {name} is empty.")
        found.append(Limit(name, coefficients, *ends))
    return found


def check_bounds(
    bounds: Any, budget: float | None, assets: Assets, excluded: Mask
) -> tuple[Array, Array]:
    """Return each asset's lower and upper bound, or name the conflict among them."""
    names = assets.names
    if hasattr(bounds, "iloc") and all(np.shape(pair) == (2,) for pair in bounds.to_numpy()):
        bounds = as_mapping(bounds, "bounds")
    if isinstance(bounds, Mapping):
        try:
            bounds = tuple({name: pair[side] for name, pair in bounds.items()} for side in (0, 1))
        except (TypeError, IndexError):
            raise ValueError(
                "A mapping of bounds must give a (lower, upper) pair for each name."
            ) from None
    if isinstance(bounds, list | tuple) and len(bounds) == 2:
        sides = [_in_order(values, side, assets) for side, values in enumerate(bounds)]
        bounds = sides if isinstance(bounds, list) else tuple(sides)
    lower, upper = read_bounds(
        bounds, len(names), "assets", lambda low, up: not _budget_conflict(low, up, budget)
    )
    for asset in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"The problem is infeasible: the bounds of asset {names[asset]!r} are "
            f"({lower[asset]:g}, {upper[asset]:g})."
        )
    lower, upper = np.where(excluded, 0.0, lower), np.where(excluded, 0.0, upper)
    if conflict := _budget_conflict(lower, upper, budget):
        cause = f", with {excluded.sum()} left out for missing returns" * bool(excluded.any())
        raise ValueError(f"The problem is infeasible: {conflict}{cause}.")
    return lower, upper


def _budget_conflict(lower: Array, upper: Array, budget: float | None) -> str | None:
    for word, total, sign in (("lower", lower.sum(), 1), ("upper", upper.sum(), -1)):
        if budget is not None and sign * (total - budget) > 1e-13 * max(abs(budget), 1):
            return (
                f"the {word} bounds of the {len(lower)} assets sum to {total:g}, "
                f"{'above' if sign > 0 else 'below'} the budget of {budget:g}"
            )
    return None


def _in_order(values: Any, side: int, assets: Assets) -> Any:
    """Turn a side of the bounds that is given by name into an array."""
    if (given := as_mapping(values, "bounds")) is None:
        return values
    found = assets.by_position(given, "bounds")
    return np.array([found.get(k, _LONG_ONLY[side]) for k in range(len(assets.names))], object)
