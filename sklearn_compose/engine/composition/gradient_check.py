"""A check of a user's derivatives against central differences along random directions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.engine.composition.levels import Level, mean_jacobian

_DIRECTIONS = 4  # too many for a wrong gradient to pass by chance
#: Relative step lengths, with those that most often work first.
_LENGTHS = 10.0 ** -np.array([5, 6, 7, 8, 9, 10, 11, 12, 4, 3, 2])
_FLOORS = 1.0, 1e-4, 1e-8, 0.0  # a variable's step is in proportion to |x| + floor * mean(|x|)
_AGREED = 1e-8  # a relative error below this ends the search for a better step
#: The gradient is wrong if its error is this many times the disagreement between two step lengths.
_CONCLUSIVE = 100
_MAX_STRETCH = 1e6  # the most that a step is lengthened for a small slope, which may be rounding


def check_gradient(levels: Sequence[Level], x: Any, *, random_state: Any = 0) -> Array:
    """Compare each level's derivatives with central differences of its value.

    Parameters
    ----------
    levels : sequence of Level
        The composition, innermost first.
    x : array-like of shape (n,)
        Where to check. Choose a point with no special structure, such as a random one.
    random_state : int, Generator or None, default=0
        Seeds the batches and the directions.

    Returns
    -------
    errors : ndarray of shape (n_levels,)
        The largest relative error of each level, in ``vjp``, in ``jacobian``, or in being
        a mean over the batch. Correct levels are below about 1e-6.
    """
    rng = np.random.default_rng(random_state)
    point = np.array(x, dtype=float)
    errors = []
    for level in levels:
        everything = np.arange(level.size)
        output = np.asarray(level.value(point, everything), dtype=float)
        found = []
        for batch in (everything, rng.integers(level.size, size=min(level.size - 1, 5) or 1)):
            cotangent = rng.standard_normal(output.shape)[()]
            product = np.asarray(level.vjp(point, batch, cotangent))
            along = partial(_projected_value, level, batch, cotangent)
            found.append(_gradient_error(along, point, product, rng))
            jacobian = mean_jacobian(level, point, batch, output)
            found.append(_relative_error(jacobian.T @ np.atleast_1d(cotangent), product))
        singles = [level.value(point, batch[k : k + 1]) for k in range(len(batch))]
        found.append(_relative_error(level.value(point, batch), np.mean(singles, axis=0)))
        errors.append(np.max(found))
        point = output
    return np.array(errors)


def _projected_value(level: Level, batch: Indices, cotangent: Any, point: Array) -> float:
    return float(np.dot(level.value(point, batch), cotangent))


def _gradient_error(
    function: Callable[[Array], float], point: Array, gradient: Array, rng: np.random.Generator
) -> float:
    """Compare a gradient with differences, in steps that suit the size of each variable.

    A small variable may be near the edge of the domain, where it needs a step to match, or near
    zero by chance, where such a step would hide its slope. So long steps are tried first.
    """
    directions = rng.standard_normal((_DIRECTIONS, len(point)))
    magnitudes = np.abs(point)
    least = math.nan
    for floor in [*((magnitudes.mean() or 1.0) * share for share in _FLOORS), 1.0]:
        sizes = magnitudes + floor
        error, fault = _slope_error(function, point, sizes * directions, gradient)
        least = error if fault else np.fmin(least, error)
        if fault or least < _AGREED:
            break

    # Large slopes mask an error in a small one, so scale the steps to equal |gradient * step|.
    effects = np.abs(gradient) * sizes
    if effects.any():
        typical = np.median(effects[effects > 0])
        sizes = sizes * typical / np.maximum(effects, typical / _MAX_STRETCH)
        error, fault = _slope_error(function, point, sizes * directions, gradient)
        if fault:
            return max(error, least)
    return least


def _slope_error(
    function: Callable[[Array], float], point: Array, directions: Array, gradient: Array
) -> tuple[float, bool]:
    """Return the least error of central differences, and whether the gradient is to blame.

    No one length suits all functions. Truncation or rounding spoils the wrong ones, but neither
    brings a wrong gradient into agreement along several random directions at once.
    """
    least = math.nan
    disagreement = math.nan
    last = None
    for length in _LENGTHS:
        ahead = point + length * directions
        behind = point - length * directions
        with np.errstate(all="ignore"):  # a long step may leave the domain
            pairs = zip(ahead, behind, strict=True)
            slopes = np.array([function(a) - function(b) for a, b in pairs]) / length
            if (ahead != behind).any():
                least = np.fmin(
                    least, _relative_error(slopes, (ahead - behind) @ gradient / length)
                )
            if last is not None and slopes.any():
                disagreement = np.fmin(disagreement, _relative_error(slopes, last))
        last = slopes
        if least < _AGREED:
            return least, False
    return least, bool(least > _CONCLUSIVE * disagreement)


def _relative_error(first: Array, second: Array) -> float:
    """Return ``|first - second| / max(|first|, |second|)``, or 0 if both are zero."""
    size = np.maximum(np.linalg.norm(first), np.linalg.norm(second))
    return float(np.linalg.norm(first - second) / size) if size else 0.0
