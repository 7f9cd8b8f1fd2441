"""The limits on a portfolio's weights."""

from typing import Any, NamedTuple

import numpy as np

from sklearn_compose._arguments import check_number
from sklearn_compose._bounds import read_bounds, read_sides
from sklearn_compose._typing import Array
from sklearn_compose.inputs.portfolio.assets import Assets, listed

_LONG_ONLY = (0.0, 1.0)  # the bounds of an asset that a mapping leaves out
_SUM_ROUNDING = 1e-13  # by which the bounds' sum may miss the budget, as ten times 0.1 misses 1


class LinearLimit(NamedTuple):
    """``lower <= coefficients @ weights <= upper``, and how a message names it."""

    name: str
    coefficients: Array
    lower: float
    upper: float


def linear_limits(limits: Any, assets: Assets) -> tuple[list[LinearLimit], list[Any]]:
    """Read a list of ``(assets, lower, upper)``. Return it, and the keys that name assets."""
    if limits is not None and not isinstance(limits, list | tuple):
        raise ValueError(f"limits must be a list of (assets, lower, upper); got {limits!r}.")
    found: list[LinearLimit] = []
    keys: list[Any] = []
    for number, limit in enumerate(limits or ()):
        argument = f"limits[{number}]"
        if isinstance(limit, LinearLimit):  # already read, by `Mandate.limit_params`
            found.append(limit._replace(coefficients=assets.numbers(limit.coefficients, argument)))
            continue
        if not (isinstance(limit, list | tuple) and len(limit) == 3):
            raise ValueError(f"{argument} must be (assets, lower, upper); got {limit!r}.")
        members, *ends = limit
        for side, infinite in enumerate((-np.inf, np.inf)):
            if ends[side] is None or (isinstance(ends[side], float) and ends[side] == infinite):
                ends[side] = infinite
            else:
                check_number(f"Each end of {argument}, if not None,", ends[side], -np.inf)
        members = assets.members(members, argument)
        coefficients = assets.numbers(members, argument)
        keys += assets.as_mapping(members, argument) or ()
        shown = listed(assets.names[k] for k in np.flatnonzero(coefficients)[:4])
        name = f"{argument} ({shown or 'no asset'} within {ends[0]:g} and {ends[1]:g})"
        if others := assets.unmatched(members, argument):
            name += f" without {listed(others)}, which X does not have"
        if ends[0] > ends[1]:
            raise ValueError(f"The problem is infeasible: {name} is empty.")
        found.append(LinearLimit(name, coefficients, *ends))
    return found, keys


def asset_bounds(
    bounds: Any, budget: float | None, assets: Assets
) -> tuple[Array, Array, list[Any]]:
    """Return each asset's lower and upper bound, and the keys that name assets."""
    size, sides = len(assets.names), _as_sides(bounds, assets)
    named = [assets.as_mapping(side, "bounds") for side in sides]
    if any(given is not None for given in named):
        for side, given in enumerate(named):
            if given is not None:
                found = assets.by_position(given, "bounds")
                sides[side] = [found.get(k, _LONG_ONLY[side]) for k in range(size)]
        lower, upper = read_sides(sides, size, "assets")
    else:
        lower, upper = read_bounds(
            bounds, size, "assets", lambda low, up: not budget_conflict(low, up, budget)
        )
    if (empty := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        asset = empty.argmax()
        raise ValueError(
            f"The problem is infeasible: the bounds of asset {assets.names[asset]!r} are "
            f"({lower[asset]:g}, {upper[asset]:g})."
        )
    return lower, upper, [key for given in named for key in given or ()]


def _as_sides(bounds: Any, assets: Assets) -> list[Any]:
    """Return the two sides of bounds that may be given by name, and nothing for other bounds."""
    two_numbers = hasattr(bounds, "iloc") and bounds.shape == (2,) and np.ndim(bounds.iloc[0]) == 0
    if two_numbers and not any(key in assets.names for key in bounds.index):
        return []  # a Series of the lower and the upper bound of all assets
    if (given := assets.as_mapping(bounds, "bounds")) is None:
        return list(bounds) if isinstance(bounds, list | tuple) and len(bounds) == 2 else []
    if not all(np.shape(np.array(pair, object)) == (2,) for pair in given.values()):
        raise ValueError("A mapping of bounds must give a (lower, upper) pair for each name.")
    return [{name: list(pair)[side] for name, pair in given.items()} for side in (0, 1)]


def budget_conflict(lower: Array, upper: Array, budget: float | None) -> str | None:
    """Say why no weights within the bounds sum to the budget, if none do."""
    for word, total, sign in (("lower", lower.sum(), 1), ("upper", upper.sum(), -1)):
        if budget is not None and sign * (total - budget) > _SUM_ROUNDING * max(abs(budget), 1):
            return (
                f"the {word} bounds of the {len(lower)} assets sum to {total:g}, "
                f"{'above' if sign > 0 else 'below'} the budget of {budget:g}"
            )
    return None
