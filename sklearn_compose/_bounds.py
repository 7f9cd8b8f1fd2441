"""The ways of writing a lower and an upper bound for each of some variables."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose._warnings import warn


def read_bounds(
    bounds: Any, size: int, noun: str, feasible: Callable[[Array, Array], bool] | None = None
) -> tuple[Array, Array]:
    """Read ``(lower, upper)``, a pair for each variable, or SciPy's ``Bounds``.

    Two pairs for two variables are ``(lower, upper)``, unless only the other reading leaves
    a point that is within the bounds and ``feasible``.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _sides((bounds.lb, bounds.ub), size, noun)
    items = [None, None] if bounds is None else bounds
    items = list(items) if np.iterable(items) and not isinstance(items, str) else []
    paired = len(items) == size and all(map(_is_pair, items))
    if len(items) != 2:
        if paired:
            return _sides(zip(*items, strict=True), size, noun)
        raise ValueError(
            f"bounds must be (lower, upper), a pair for each of the {size} {noun}, or None; "
            f"got {bounds!r}."
        )
    sides = _sides(items, size, noun)
    if not paired:
        return sides

    def possible(lower: Array, upper: Array) -> bool:
        return bool(np.all(lower <= upper)) and (feasible is None or feasible(lower, upper))

    pairs = _sides(zip(*items, strict=True), size, noun)
    if not possible(*pairs):
        return sides
    if not possible(*sides):
        return pairs
    two_arrays = isinstance(bounds, tuple) and not isinstance(items[0], Sequence)
    if not (two_arrays or np.array_equal(*pairs) or np.array_equal(sides, pairs)):
        warn(
            f"bounds={bounds!r} is read as (lower bounds, upper bounds), not as a pair for each "
            f"of the two {noun}. To leave no doubt, pass scipy.optimize.Bounds(lower, upper)."
        )
    return sides


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple | np.ndarray) and np.shape(np.array(item, object)) == (2,)


def _sides(sides: Iterable[Any], size: int, noun: str) -> tuple[Array, Array]:
    def side(values: Any, default: float) -> Array:
        try:
            entries = np.broadcast_to(np.array(values, dtype=object), size)
            return np.array([default if entry is None else entry for entry in entries], float)
        except (TypeError, ValueError):
            raise ValueError(
                f"Each side of bounds must be a number, None, or one for each of the {size} "
                f"{noun}; got {values!r}."
            ) from None

    lower, upper = sides
    return side(lower, -np.inf), side(upper, np.inf)
