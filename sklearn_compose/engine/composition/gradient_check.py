"""A check of a user's derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.composition.levels import Level, mean_jacobian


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
    rng, point, errors = np.random.default_rng(random_state), np.array(x, dtype=float), []
    for level in levels:
        everything = np.arange(level.size)
        output = np.asarray(level.value(point, everything), dtype=float)
        pairs: list[tuple[Any, Any]] = []
        for batch in (everything, rng.integers(level.size, size=min(level.size - 1, 5) or 1)):
            cotangent = rng.standard_normal(output.shape)[()]
            product = np.asarray(level.vjp(point, batch, cotangent))
            steps = 1e-5 * (np.abs(point) + (np.abs(point).mean() or 1))
            steps = steps * rng.standard_normal((4, len(point)))
            changes = [level.value(point + s, batch) - level.value(point - s, batch) for s in steps]
            pairs.append((np.dot(changes, cotangent), 2 * steps @ product))
            jacobian = mean_jacobian(level, point, batch, output)
            pairs.append((jacobian.T @ np.atleast_1d(cotangent), product))
        singles = [level.value(point, batch[k : k + 1]) for k in range(len(batch))]
        pairs.append((level.value(point, batch), np.mean(singles, axis=0)))
        errors.append(np.max([_relative_error(*pair) for pair in pairs]))
        point = output
    return np.array(errors)


def _relative_error(first: Array, second: Array) -> float:
    size = np.maximum(np.linalg.norm(first), np.linalg.norm(second))
    return float(np.linalg.norm(first - second) / size) if size else 0.0
