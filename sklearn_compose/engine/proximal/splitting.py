"""A rough proximal step by ADMM, as a start for the active-set method.

Where costs and limits make the step nearly a linear program, an active-set method factors a
matrix for every few coordinates that change sides. ADMM factors one, and its iterations are so
cheap that it finds nearly the right face far sooner. It never decides the result.
"""

from collections.abc import Sequence

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.penalty import Kink, Penalty
from sklearn_compose.engine.preconditioners.norms import Preconditioner

_ITERATIONS = 40  # leave about ten faces to solve for 100 assets; twice as many spare only three
#: The part of ``rho`` that is not curvature, in units of the slopes' spread over a typical
#: coordinate. From 0.3 to 1.2 it makes little difference, and 0.03 leaves twice the faces.
_STIFFNESS = 0.5
#: The usual range is 1.5 to 1.8. With none, a walk with costs solves 30% more faces.
_RELAXATION = 1.7


def rough_step(
    metric: Preconditioner, penalty: Penalty, kinks: Sequence[Kink], start: Array, slope: Array
) -> tuple[Array, Array]:
    """Roughly minimise ``slope @ d + d @ M @ d / 2 + kinks(start + d)`` over the feasible points.

    With ``C`` the identity stacked on the rows of the linear limits and the budget, an iteration
    of the alternating direction method of multipliers is::

        z = the proximal map at v of the kinks, the bounds and the ends of the limits
        u = argmin quadratic(u) + rho / 2 * |C @ u - (2 z - v)|^2
        v = v + relaxation * (C @ u - z)

    Return a point that meets the bounds and the budget, and a multiplier for each of the `Limits`.
    """
    size = len(start)
    rows, lower, upper = _linear_constraints(penalty, size)
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    rows = rows / norms[:, None]
    lower = lower / norms
    upper = upper / norms

    rho = metric.diagonal.mean() + _STIFFNESS * slope.std() / (np.abs(start).mean() or 1 / size)
    solve = metric.solver(np.arange(size), np.sqrt(rho) * np.vstack([np.eye(size), rows]))
    shrink = _Shrinkage(penalty, kinks, size, 1 / rho)
    constant = (metric.matvec(start) - slope) / rho
    v = start
    v_rows = rows @ start
    for _ in range(_ITERATIONS):
        z = shrink(v)
        z_rows = np.minimum(np.maximum(v_rows, lower), upper)
        duals = v_rows - z_rows
        u = rho * solve(constant + (z + z - v) + (z_rows - duals) @ rows)
        v = v + _RELAXATION * (u - z)
        v_rows = v_rows + _RELAXATION * (rows @ u - z_rows)
    of_limits = (duals / norms)[: len(rows) - (penalty.budget is not None)]
    return meet_budget(penalty, z), rho * np.concatenate([of_limits, shrink.multipliers])


def meet_budget(penalty: Penalty, x: Array) -> Array:
    """Let one coordinate after another take up what the sum lacks, the free ones first."""
    if penalty.budget is None:
        return x
    missing = penalty.budget - x.sum()
    order = np.argsort(penalty.at_kink(x), kind="stable")
    bound = penalty.upper if missing > 0 else penalty.lower
    room = np.minimum(np.abs(bound - x), abs(missing))[order]
    taken = np.empty_like(x)
    taken[order] = np.clip(abs(missing) - (np.cumsum(room) - room), 0, room)
    return np.clip(x + np.sign(missing) * taken, penalty.lower, penalty.upper)


def _linear_constraints(penalty: Penalty, size: int) -> tuple[Array, Array, Array]:
    """Return the rows of the linear limits and then of the budget, with their two ends."""
    rows = np.empty((0, size))
    lower = np.empty(0)
    upper = np.empty(0)
    limits = penalty.limits
    if limits is not None:
        rows = limits.rows
        lower = limits.lower[:-2]
        upper = limits.upper[:-2]
    budget = penalty.budget
    if budget is not None:
        return np.vstack([rows, np.ones(size)]), np.append(lower, budget), np.append(upper, budget)
    return rows, lower, upper


class _Shrinkage:
    """The proximal map of ``step * sum(weight * |x - at|)`` within the bounds.

    It moves a coordinate by the weights of the kinks above it, less those of the kinks below it, or
    exactly onto a kink. The multiplier of a limit on ``sum(|x - at|)`` adds to that kink's weight,
    and each call corrects it by a Newton step.
    """

    def __init__(self, penalty: Penalty, kinks: Sequence[Kink], size: int, step: float) -> None:
        self._penalty = penalty
        self._indices = [kink.limit for kink in kinks]
        places, self._weights = np.empty((2, len(kinks), size))
        for row, kink in enumerate(kinks):
            places[row] = kink.at
            self._weights[row] = step * kink.weight
        self._places = np.sort(places, axis=0)
        #: Whether each kink is above (1) or below (-1) each of the pieces between the kinks.
        starts = np.vstack([np.full(size, -np.inf), self._places])
        self._signs = np.where(places > starts[:, None], 1.0, -1.0)
        ends = penalty.limits.upper if penalty.limits else np.full(2, np.inf)
        self._limited = [(kink, ends[kink.limit]) for kink in kinks if ends[kink.limit] < np.inf]
        #: Those of the two limits on L1 distances, times ``step``.
        self.multipliers = np.zeros(2)
        self._update_shifts()

    def __call__(self, x: Array) -> Array:
        moved = x + self._first_shift
        for place, shift in self._pieces:
            moved = np.maximum(np.minimum(moved, place), x + shift)
        moved = np.minimum(np.maximum(moved, self._penalty.lower), self._penalty.upper)
        if self._limited:
            self._correct_multipliers(moved)
        return moved

    def _correct_multipliers(self, x: Array) -> None:
        for kink, end in self._limited:
            excess = (np.abs(x - kink.at).sum() - end) / (np.count_nonzero(x != kink.at) or len(x))
            self.multipliers[kink.limit] = max(self.multipliers[kink.limit] + excess, 0.0)
        self._update_shifts()

    def _update_shifts(self) -> None:
        weights = self._weights + self.multipliers[self._indices, None]
        self._first_shift, *shifts = (self._signs * weights).sum(axis=1)
        self._pieces = list(zip(self._places, shifts, strict=True))
