"""The proximal step in a metric."""

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.limits import TOLERABLE
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.preconditioners.norms import DiagonalPreconditioner, Preconditioner
from sklearn_compose.engine.proximal.active_set import ActiveSet, Unsolved
from sklearn_compose.engine.proximal.feasibility import projection, search_feasible


def proximal_step(
    metric: Preconditioner,
    penalty: Penalty,
    centre: Array,
    gradient: Array,
    step: float,
    start: Array,
) -> Array:
    """Minimise ``gradient @ u + |u - centre|^2 / (2 step) + h(u)`` in the metric's norm.

    Here ``h`` is the penalty less its L2 term, which ``gradient`` must account for.
    ``start`` is a feasible guess; the more kinks it shares with the answer, the fewer
    factorisations are needed.
    """
    if isinstance(metric, DiagonalPreconditioner) and penalty.budget is None:
        steps = step / metric.diagonal
        return penalty.shrink(centre - steps * gradient, steps)
    if not penalty.has_kinks and penalty.budget is None:
        return centre - step * metric.solver(np.arange(len(centre)))(gradient)
    try:
        return ActiveSet(metric, penalty, centre, step * gradient, step).solve(start)
    except Unsolved:
        return np.full_like(centre, np.nan)  # like an overflow, which the line search refuses


def nearest_feasible(penalty: Penalty, x: Array, move_cost: Array | float = 0.0) -> Array:
    """Minimise ``|u - x|^2 / 2 + sum(move_cost * |u - anchor|)`` over the feasible points ``u``.

    A ``move_cost`` that differs among coordinates makes few of them move. If the solve fails, the
    result is another feasible point nearby, or NaN if none is found. NaN is no proof that there is
    none: see `search_feasible`.
    """
    x = penalty.project(x)
    limits = penalty.limits
    if limits is None or limits.violation(x) <= TOLERABLE:
        return x
    try:
        return projection(penalty, x, move_cost).solve(x, limits.size(x) / len(x))
    except Unsolved:
        found = search_feasible(penalty, x).point
        return np.full_like(x, np.nan) if found is None else found
