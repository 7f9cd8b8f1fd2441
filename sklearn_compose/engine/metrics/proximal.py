"""The proximal step in a metric, solved exactly by an active-set method."""

from dataclasses import dataclass

import numpy as np

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.engine.metrics.norms import DiagonalMetric, EuclideanMetric, Metric
from sklearn_compose.engine.penalty import Penalty

_FIRST_RELEASE = 16


class _Overflow(ArithmeticError):
    """The metric is so flat that a step is not finite."""


def proximal_step(
    metric: Metric, penalty: Penalty, centre: Array, gradient: Array, step: float, start: Array
) -> Array:
    """Minimise ``gradient @ u + |u - centre|^2 / (2 step) + h(u)`` in the metric's norm.

    Here ``h`` is the penalty less its L2 term, which ``gradient`` must account for.
    ``start`` is a feasible guess; the more kinks it shares with the answer, the fewer
    factorisations are needed.
    """
    if isinstance(metric, EuclideanMetric):
        return penalty.shrink(centre - step * gradient, step)
    if isinstance(metric, DiagonalMetric) and penalty.budget is None:
        steps = step / metric.diagonal
        return penalty.shrink(centre - steps * gradient, steps)
    if not penalty.has_kinks and penalty.budget is None:
        return centre - step * metric.solver(np.arange(len(centre)))(gradient)
    try:
        return _ActiveSet(metric, penalty, centre, step * gradient, step).solve(start)
    except _Overflow:
        return np.full_like(centre, np.nan)  # as without kinks; the safeguard then damps


def solve_on_face(metric: Metric, free: Indices, rhs: Array, total: float | None) -> Array:
    """Minimise ``u @ M @ u / 2 - rhs @ u`` over the free coordinates, summing to ``total``."""
    solve = metric.solver(free)
    if total is None:
        return solve(rhs)
    # A constant in ``rhs`` only changes the multiplier. Taking it out first keeps two
    # huge solutions from cancelling when the metric is nearly singular.
    spread = solve(np.ones(len(free)))
    solution = solve(rhs - spread @ rhs / spread.sum())
    return solution + spread * (total - solution.sum()) / spread.sum()


@dataclass
class _ActiveSet:
    """Minimises ``linear @ u + |u - centre|^2 / 2 + step * h(u)``.

    Kinks cut space into faces, and on each face the problem is a linear system. A round
    frees the coordinates that most want to leave their kinks, and descends to the
    minimum of a face. Every round lowers the objective, so no face is met twice.
    """

    metric: Metric
    penalty: Penalty
    centre: Array
    linear: Array
    step: float

    def __post_init__(self) -> None:
        self._l1 = np.broadcast_to(self.step * self.penalty.l1, self.centre.shape)

    def solve(self, start: Array) -> Array:
        point, slope = start, self._slope(start)
        push = np.zeros_like(start)  # the first round only settles the starting face
        allowance = _FIRST_RELEASE
        for round_ in range(10 * len(start) + 100):
            for one_at_a_time in (False, True):
                trial, trial_slope = self._descend(point, slope, push, one_at_a_time)
                change = (trial - point) @ (slope + trial_slope) / 2
                change += self._l1 @ (np.abs(trial) - np.abs(point))
                if change < 0:
                    point, slope = trial, trial_slope
                    allowance = max(allowance // 4, 1) if one_at_a_time else 2 * allowance
                    break
            else:
                # Coordinates that are freed together can block each other under a budget.
                # One each way cannot, so if that fails too, what is left is rounding.
                if round_ > 0 and allowance == 1:
                    break
                allowance = 1 if round_ else allowance
            push = self._strongest_pushes(point, slope, min(allowance, len(start)))
            if not push.any():
                break
        return point

    def _slope(self, point: Array) -> Array:
        offset = point - self.centre
        return self.linear + self.metric.matvec(offset) if offset.any() else self.linear

    def _strongest_pushes(self, point: Array, slope: Array, count: int) -> Array:
        """Return the sign in which each of the most violated kinks should be left."""
        penalty, l1 = self.penalty, self._l1
        up = np.where(point < penalty.upper, -slope - np.where(point >= 0, l1, -l1), -np.inf)
        down = np.where(point > penalty.lower, slope + np.where(point > 0, l1, -l1), -np.inf)
        held = penalty.at_kink(point)
        if penalty.budget is not None:
            if not held.all():
                multiplier = up[~held].mean()
            elif np.isfinite(up.max() + down.max()):
                multiplier = (up.max() - down.max()) / 2
            else:
                return np.zeros_like(point)  # the only feasible point
            up, down = up - multiplier, down + multiplier

        # Rounding and jitter blur the slope, enough to make a duplicate column look useful.
        size = np.sqrt(self.metric.diagonal)
        blur = 1e-12 * (np.abs(slope) + l1 + size * np.max(size * np.abs(point - self.centre)))
        push = np.zeros_like(point)
        # With a budget, one coordinate can only rise if another falls: free both kinds.
        for sign, gain in ((1.0, up), (-1.0, down)):
            violated = np.flatnonzero(held & (gain > blur))
            strength = gain[violated] / size[violated]
            push[violated[np.argsort(-strength)[:count]]] = sign
        return push

    def _descend(
        self, point: Array, slope: Array, push: Array, one_at_a_time: bool
    ) -> tuple[Array, Array]:
        """Go to the minimum of a face, holding each coordinate that meets a kink.

        Holding all that cross at once takes few factorisations, but may go uphill.
        Stopping at the first crossing never does.
        """
        penalty = self.penalty
        side = np.where(point != 0, np.sign(point), push)
        low = np.maximum(penalty.lower, np.where((self._l1 > 0) & (side > 0), 0.0, -np.inf))
        high = np.minimum(penalty.upper, np.where((self._l1 > 0) & (side < 0), 0.0, np.inf))
        moving: Mask = ~penalty.at_kink(point) | (push != 0)
        origin = point, slope
        point = point.copy()
        while (free := np.flatnonzero(moving)).size:
            total = None if penalty.budget is None else penalty.budget - point.sum()
            move = solve_on_face(self.metric, free, -(slope + self._l1 * side)[free], total)
            if not np.isfinite(move).all():
                raise _Overflow
            target = point[free] + move
            stop = np.clip(target, low[free], high[free])
            crossed = stop != target
            if not crossed.any():
                point[free] = target
                return point, self._slope(point)
            if one_at_a_time:
                reach = np.full(len(free), np.inf)
                reach[crossed] = (stop - point[free])[crossed] / move[crossed]
                crossed = reach == reach.min()
                point[free] = np.clip(point[free] + reach.min() * move, low[free], high[free])
            point[free[crossed]] = stop[crossed]
            moving[free[crossed]] = False
            slope = self._slope(point)
        # With nothing left to move, a jump to the kinks cannot restore the budget.
        return (point, slope) if one_at_a_time or penalty.budget is None else origin
