"""The ways of writing a lower and an upper bound for each of some variables."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose._warnings import warn

_Box = tuple[Array, Array]


def read_bounds(
    bounds: Any, size: int, noun: str, feasible: Callable[[Array, Array], bool] | None = None
) -> tuple[Array, Array]:
    """Read ``(lower, upper)``, a pair for each variable, or SciPy's ``Bounds``.

    Two pairs for two variables are ``(lower, upper)``, unless only the other reading leaves
    a point that is within the bounds and ``feasible``. A tuple of two arrays is not turned
    round to make it ``feasible``.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return read_sides((bounds.lb, bounds.ub), size, noun)
    items = [None, None] if bounds is None else bounds
    items = list(items) if np.iterable(items) and not isinstance(items, str) else []
    paired = len(items) == size and all(map(_is_pair, items))
    if len(items) != 2:
        if paired:
            return read_sides(zip(*items, strict=True), size, noun)
        raise ValueError(
            f"bounds must be (lower, upper), a pair for each of the {size} {noun}, or None; "
            f"got {bounds!r}."
        )
    sides = read_sides(items, size, noun)
    if not paired:
        return sides
    return _either(bounds, sides, read_sides(zip(*items, strict=True), size, noun), noun, feasible)


def _either(
    bounds: Any, sides: _Box, pairs: _Box, noun: str, feasible: Callable[..., bool] | None
) -> _Box:
    """Choose between the two readings of a 2 x 2 table, and warn if the other is plausible."""
    if not np.all(pairs[0] <= pairs[1]) or np.array_equal(sides, pairs):
        return sides
    in_tuple = isinstance(bounds, tuple)
    two_arrays = in_tuple and not any(isinstance(item, Sequence) for item in bounds)
    like_sides = in_tuple and not any(isinstance(item, tuple) for item in bounds)
    like_pairs = isinstance(bounds, list) and all(isinstance(item, tuple) for item in bounds)
    sides_work, pairs_work = (feasible is None or feasible(*box) for box in (sides, pairs))
    # A reading is seldom meant if it fixes both variables, or fixes one and is infeasible.
    sides_fix = np.sum(sides[0] == sides[1]) > sides_work
    pairs_fix = np.sum(pairs[0] == pairs[1]) > pairs_work
    if not np.all(sides[0] <= sides[1]):
        as_pairs = True
        clear = not two_arrays
    elif two_arrays:
        as_pairs = False
        clear = True
    elif (pairs_work and not sides_work) or (sides_fix and like_pairs):
        as_pairs = True
        clear = like_pairs or bool(sides_fix)
    else:
        as_pairs = False
        clear = bool(pairs_fix) or not sides_work or (like_sides and not pairs_work)
    if not clear:
        readings = ["(lower bounds, upper bounds)", f"a pair for each of the two {noun}"]
        warn(
            f"bounds={bounds!r} is read as {readings[as_pairs]}, not as {readings[not as_pairs]}. "
            "To leave no doubt, pass scipy.optimize.Bounds(lower, upper)."
        )
    return pairs if as_pairs else sides


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple | np.ndarray) and np.shape(np.array(item, object)) == (2,)


def read_sides(sides: Iterable[Any], size: int, noun: str) -> _Box:
    """Read what is known to be ``(lower, upper)``."""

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
