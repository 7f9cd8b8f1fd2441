"""The set of weights that meet a portfolio's limits: points in it, and rays that stay in it."""

from dataclasses import replace
from itertools import compress

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.limits import TOLERABLE
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.proximal.feasibility import search_feasible
from sklearn_compose.engine.proximal.splitting import meet_budget
from sklearn_compose.engine.proximal.step import nearest_feasible

_SUM_ERROR = 1e-13  # a miss of the budget that is more than the rounding of a sum
_BALANCED = 1e-9  # the share of a move's size by which it may change the sum of the weights


def first_weights(penalty: Penalty, size: int) -> Array:
    """Return feasible weights, or raise an error that says "infeasible" only if that is proven.

    The assets take up the rest of the budget one after another. So few weights differ from those
    that are held, and the first steps of an active-set method are cheap.
    """
    held = penalty.anchor + np.zeros(size)
    weights = np.clip(held, penalty.lower, penalty.upper)
    if weights.any() or np.isfinite(penalty.lower).all():
        weights = meet_budget(penalty, weights)
    weights = nearest_feasible(penalty, weights, np.linspace(0.5, 1, size) * np.abs(weights).sum())
    if not np.isnan(weights).any():
        return weights

    found = search_feasible(penalty, held)
    if found.point is not None:
        return found.point
    if found.proven_infeasible:
        conflict = "; ".join(_conflict(penalty, held))
        raise ValueError(f"The problem is infeasible: no weights meet all of these: {conflict}.")
    raise ValueError(
        "The solver found neither weights that meet the limits nor a proof that there are none. "
        "Limits that nearly repeat each other, or that leave almost no room, can cause this: "
        "remove or loosen one."
    )


def _conflict(penalty: Penalty, held: Array) -> list[str]:
    """Name an irreducible infeasible subset: drop each limit if the rest provably conflict."""
    assert penalty.limits is not None
    names = [*penalty.limits.names, penalty.limits.bounds_name, f"budget={penalty.budget}"]
    kept = np.ones(len(names), bool)
    for position in range(len(kept)):
        kept[position] = False
        some = replace(
            penalty,
            limits=penalty.limits.only(kept[:-2]),
            budget=penalty.budget if kept[-1] else None,
        )
        some = some if kept[-2] else replace(some, lower=-np.inf, upper=np.inf)
        kept[position] = not search_feasible(some, held).proven_infeasible
    return list(compress(names, kept))


def exactly_feasible(penalty: Penalty, weights: Array) -> Array:
    """Remove rounding errors from nearly feasible weights.

    Bounds then hold exactly, and an asset that was all but not traded keeps exactly its weight.
    The error in the sum goes to the largest weight that is not at a bound or a kink of the penalty.
    """
    weights = np.clip(weights, penalty.lower, penalty.upper)
    untraded = np.abs(weights - penalty.anchor) <= TOLERABLE * np.abs(penalty.anchor).sum()
    weights = np.clip(np.where(untraded, penalty.anchor, weights), penalty.lower, penalty.upper)
    if penalty.budget is not None:
        error = penalty.budget - weights.sum()
        room = penalty.upper - weights if error > 0 else weights - penalty.lower
        able = np.flatnonzero((room >= abs(error)) & ~penalty.at_kink(weights))
        if able.size:
            weights[able[np.abs(weights[able]).argmax()]] += error
        elif abs(error) > _SUM_ERROR:
            return nearest_feasible(penalty, weights)
    return weights


def recession_direction(penalty: Penalty, move: Array) -> Array | None:
    """Return a direction ``d`` such that ``x + t * d`` is feasible for all ``t > 0``, or None.

    The candidate is the part of a move that heads for no bound, scaled to an L1 norm of 1.
    """
    direction = np.where(np.isinf(np.where(move > 0, penalty.upper, penalty.lower)), move, 0.0)
    size = np.abs(direction).sum()
    balanced = penalty.budget is None or abs(direction.sum()) <= _BALANCED * size
    allowed = size > 0 and (penalty.limits is None or penalty.limits.allow_ray(direction / size))
    return direction / size if allowed and balanced else None
