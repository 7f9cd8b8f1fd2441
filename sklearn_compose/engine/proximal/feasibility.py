"""Whether bounds, a budget and limits can all be met: a feasible point, or a proof of none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.limits import TOLERABLE
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.preconditioners.norms import DiagonalPreconditioner
from sklearn_compose.engine.proximal.active_set import ActiveSet, Face, Unsolved

_MAX_PROJECTIONS = 8  # one or two are the rule
#: Each projection multiplies the penalty parameter by this. Limits that differ by a share ``d``
#: need a parameter of order ``1 / d**2``, which costs only the accuracy of the distance term.
_GROWTH = 100.0
#: The relative error allowed for in a sum: some hundreds of roundings, and far below `TOLERABLE`,
#: so that a conflict too small to be proven is small enough to be accepted.
_ROUNDING = 1e-13


class Feasibility(NamedTuple):
    """What a search found. With neither a point nor a proof, the question is still open."""

    point: Array | None = None
    proven_infeasible: bool = False


def projection(penalty: Penalty, x: Array, move_cost: Array | float = 0.0) -> ActiveSet:
    """Return the problem ``|u - x|^2 / 2 + sum(move_cost * |u - anchor|)`` on the feasible set."""
    region = replace(penalty, l1=0.0, cost=move_cost)
    return ActiveSet(DiagonalPreconditioner(np.ones(len(x))), region, x, np.zeros(len(x)), 1.0)


def search_feasible(penalty: Penalty, x: Array) -> Feasibility:
    """Look for a feasible point near ``x``, or for multipliers that `proves_infeasible` accepts.

    This is the proximal point method on the squared violation of the limits. Each projection starts
    from the last, so its distance term fades, and the multipliers turn towards a certificate.
    The bounds and the budget alone must be feasible.
    """
    x = penalty.project(x)
    limits = penalty.limits
    if limits is None or limits.violation(x) <= TOLERABLE:
        return Feasibility(x)
    for number in range(_MAX_PROJECTIONS):
        problem = projection(penalty, x)
        try:
            x, lagrangian = problem.solve_with_limits(x, _GROWTH**number * limits.size(x) / len(x))
        except Unsolved:
            break
        if limits.violation(x) <= TOLERABLE:
            return Feasibility(x)
        if proves_infeasible(penalty, *_certificate(problem.penalty, x, lagrangian.multipliers)):
            return Feasibility(proven_infeasible=True)
    return Feasibility()


def proves_infeasible(penalty: Penalty, multipliers: Array, shift: float) -> bool:
    """Check a Farkas certificate: that, everywhere within the bounds, ::

        multipliers @ (limits.values(x) - ends) + shift * (sum(x) - budget) > 0

    A limit's end is the upper one if its multiplier is positive, and otherwise the lower one.
    ``shift`` is the budget's multiplier, which may have either sign. At a feasible point
    no term is positive, so there is no such point. The left side is a sum of convex, piecewise
    linear functions of one coordinate each, and each has its minimum at a bound or a kink, unless
    it falls without end. Slopes and sums within rounding of zero count as zero.
    """
    limits = penalty.limits
    used = multipliers != 0
    assert limits is not None
    ends = np.where(multipliers > 0, limits.upper, limits.lower)[used]
    if np.isinf(ends).any() or (penalty.budget is None and shift != 0):
        return False
    slope = multipliers[:-2] @ limits.rows + shift
    gross, turnover = multipliers[-2:]
    slope_size = np.abs(multipliers[:-2]) @ np.abs(limits.rows) + abs(shift) + gross + turnover
    lower, upper, anchor, zero = np.broadcast_arrays(
        penalty.lower, penalty.upper, limits.anchor, 0 * slope
    )
    downhill_bound = np.where(slope > 0, lower, upper)
    falls = np.abs(slope) - gross - turnover > _ROUNDING * slope_size
    if np.isinf(downhill_bound[falls]).any():
        return False
    corners = np.clip([zero, anchor, np.where(falls, downhill_bound, 0.0)], lower, upper)
    terms = slope * corners + gross * np.abs(corners) + turnover * np.abs(corners - anchor)
    lowest = corners[terms.argmin(axis=0), np.arange(len(slope))]
    constants = np.append(multipliers[used] * ends, shift * (penalty.budget or 0.0))
    size = slope_size @ np.abs(lowest) + turnover * np.abs(anchor).sum() + np.abs(constants).sum()
    return bool(terms.min(axis=0).sum() - constants.sum() > _ROUNDING * size)


def _certificate(penalty: Penalty, x: Array, multipliers: Array) -> tuple[Array, float]:
    """Turn the multipliers at a point of least violation into arguments for `proves_infeasible`.

    A certificate has no slope along a free coordinate. The multipliers have a small one, from the
    projection's distance term and from rounding, so they are projected on those that have none.
    """
    assert penalty.limits is not None
    budgeted = penalty.budget is not None
    free = ~penalty.at_kink(x)
    normals = np.vstack([Face(penalty, x, 0 * x).normals, np.ones(len(x))])
    found = np.append(multipliers, 0.0)
    if budgeted:
        found[-1] = _budget_multiplier(penalty, x, multipliers)
    used = np.append(multipliers != 0, budgeted)
    while free.any() and used.any():
        rows = normals[used][:, free]
        found[used] -= np.linalg.lstsq(rows.T, found[used] @ rows, rcond=_ROUNDING)[0]
        ends = np.where(found[:-1] > 0, penalty.limits.upper, penalty.limits.lower)
        negligible = np.abs(found) <= _ROUNDING * np.abs(found).max()
        dropped = used & (np.append(np.isinf(ends), False) | negligible)
        if not dropped.any():
            break
        found[dropped] = 0.0
        used[dropped] = False
    return found[:-1], float(found[-1])


def _budget_multiplier(penalty: Penalty, x: Array, multipliers: Array) -> float:
    """Return the constant to add to the slopes so that no coordinate gains by rising or falling."""
    rising, falling = (multipliers @ Face(penalty, x, sign + 0 * x).normals for sign in (1, -1))
    ends = np.r_[
        np.min(rising, where=x < penalty.upper, initial=np.inf),
        np.max(falling, where=x > penalty.lower, initial=-np.inf),
    ]
    ends = ends[np.isfinite(ends)]
    return -float(ends.mean()) if ends.size else 0.0
