"""A quadratic with kinks, a budget and limits, minimised exactly by an active-set method.

A coordinate is *held* if it is at a bound or a kink, and otherwise *free*. A *face* is a choice of
the held coordinates, and of the side of each kink that the free ones are on. On a face the absolute
values are linear, so its minimum solves a linear system. Throughout, ``slope`` is the gradient of
the quadratic alone, and ``gradient`` includes the kinks and the limits.
"""

import math
from dataclasses import dataclass

import numpy as np

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.engine.limits import TOLERABLE, LimitLagrangian
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.preconditioners.norms import DensePreconditioner, Preconditioner
from sklearn_compose.engine.proximal.splitting import rough_step

_FIRST_RELEASE = 16  # coordinates freed in each direction at first; it doubles while rounds succeed
#: The kinks at zero and at the anchor are so close that a step takes nearly all coordinates across
#: one of them. Only this share of those coordinates, the earliest to cross, are then held at once.
_EARLIEST = 0.5
_MANY_RELEASES = 6  # with fewer kinks to leave or cross, faces cost less than a `rough_step`
_MAX_UPDATES = 30  # of the limits' multipliers; two or three are the rule
_MAX_SWITCHES = 6  # of the active limits, in a row, before a descent by full steps gives up


class Unsolved(ArithmeticError):
    """A step was not finite, or the iteration did not converge. The limits may yet be feasible."""


def solve_on_face(
    metric: Preconditioner,
    free: Indices,
    rhs: Array,
    total: float | None,
    rows: Array | None = None,
) -> Array:
    """Minimise ``(u @ M @ u + |rows @ u|^2) / 2 - rhs @ u`` over the ``free`` coordinates.

    Unless ``total`` is None, the minimum is subject to ``sum(u) == total``.
    """
    solve = metric.solver(free, rows)
    if total is None:
        return solve(rhs)
    # A constant in ``rhs`` only changes the multiplier. Taking it out first keeps two
    # huge solutions from cancelling when the metric is nearly singular.
    spread = solve(np.ones(len(free)))
    spread = spread / spread.sum()
    solution = solve(rhs - spread @ rhs)
    return solution + spread * (total - solution.sum())


@dataclass
class ActiveSet:
    """Minimises ``linear @ u + |u - centre|^2 / 2 + step * h(u)``, in the metric's norm.

    ``h`` is the penalty without its smooth terms. A round frees the held coordinates that most
    violate the optimality conditions, and descends to the minimum of a face. Every round lowers the
    objective, so no face is met twice.

    Limits enter through a `LimitLagrangian`, which is minimised again after each update of its
    multipliers. The multiplier of a limit on an L1 distance adds to the weight of that kink.
    """

    metric: Preconditioner
    penalty: Penalty
    centre: Array
    linear: Array
    step: float
    #: Whether the start is known to be so near the minimum that a `rough_step` would not pay.
    near: bool = False

    def __post_init__(self) -> None:
        self._kinks = [k._replace(weight=self.step * k.weight) for k in self.penalty.kinks]
        self._lagrangian: LimitLagrangian | None = None
        self._kinks_are_close = self.penalty.limits is not None or np.any(self.penalty.cost)
        #: Whether a `rough_step` may still be tried. It factors the whole metric, so only once.
        self._may_jump = self._kinks_are_close and isinstance(self.metric, DensePreconditioner)
        self._may_jump &= not self.near

    def solve(self, start: Array, least_slope: float = 0.0) -> Array:
        """Return the minimum. The penalty parameter suits a slope of at least ``least_slope``."""
        if self.penalty.limits is None:
            return self._minimise(start)
        point, lagrangian = self.solve_with_limits(start, least_slope)
        if not lagrangian.converged:
            raise Unsolved
        return point

    def solve_with_limits(self, start: Array, least_slope: float) -> tuple[Array, LimitLagrangian]:
        """Return the last point and multipliers of the method of multipliers, converged or not."""
        assert self.penalty.limits is not None
        slope = self._slope(start)
        free = ~self.penalty.at_kink(start)
        slopes = np.abs(slope) + sum(kink.weight for kink in self._kinks)
        self._lagrangian = LimitLagrangian(
            self.penalty.limits, max(slopes.max(), least_slope), start
        )
        face = Face(self.penalty, start, 0 * start)
        gradient = self._gradient(slope, face.sides, None)
        self._lagrangian.estimate_multipliers(
            start, gradient[free], face.normals[:, free], self.penalty.budget is None
        )
        for _ in range(_MAX_UPDATES):
            start = self._minimise(start)
            if not self._lagrangian.update(start):
                break
        return start, self._lagrangian

    def _minimise(self, start: Array) -> Array:
        """Run rounds until no held coordinate gains by moving, at the present multipliers."""
        point = start
        slope = self._slope(start)
        release = np.zeros(len(start))  # the first round only settles the starting face
        n_releases = _FIRST_RELEASE
        seen: set[bytes] = set()
        for round_ in range(10 * len(start) + 100):
            for one_at_a_time in (False, True):
                found = self._descend(point, slope, release, one_at_a_time)
                if found is None:
                    return self._minimise(self._jump(point, slope))
                trial, trial_slope = found
                if self._is_better(point, slope, trial, trial_slope, settling=not round_) or (
                    one_at_a_time and self._reaches_new_kinks(point, trial, seen)
                ):
                    point = trial
                    slope = trial_slope
                    n_releases = max(n_releases // 4, 1) if one_at_a_time else 2 * n_releases
                    break
            else:
                # Coordinates that are freed together can block each other under a budget.
                # One each way cannot, so if that fails too, what is left is rounding.
                if round_ > 0 and n_releases == 1:
                    return point
                n_releases = 1 if round_ else n_releases
            release = self._choose_releases(point, slope, min(n_releases, len(start)))
            if not release.any():
                return point
            far = self._may_jump and np.count_nonzero(release) >= _MANY_RELEASES
            jumped = self._jump(point, slope) if far else point
            if jumped is not point:
                return self._minimise(jumped)
        raise Unsolved

    def _jump(self, point: Array, slope: Array) -> Array:
        """Return a `rough_step` and adopt its multipliers, or else the point if that is better."""
        self._may_jump = False
        trial, multipliers = rough_step(self.metric, self.penalty, self._kinks, point, slope)
        lagrangian = self._lagrangian
        if lagrangian:
            before = lagrangian.multipliers
            lagrangian.multipliers = multipliers
        if self._is_better(point, slope, trial, self._slope(trial), settling=False):
            return trial
        if lagrangian:
            lagrangian.multipliers = before
        return point

    def _slope(self, point: Array) -> Array:
        offset = point - self.centre
        if offset.any():
            return self.linear + self.metric.matvec(offset)
        return self.linear

    def _is_better(
        self, point: Array, slope: Array, trial: Array, trial_slope: Array, settling: bool
    ) -> bool:
        """Whether ``trial`` has the lower objective. ``settling`` marks the first round."""
        if trial is point:
            return False
        lagrangian = self._lagrangian
        at_kink = self.penalty.at_kink
        # The last corrections of a face's minimum gain less than rounding can show.
        if lagrangian and settling and (at_kink(point) == at_kink(trial)).all():
            return True
        change = (trial - point) @ (slope + trial_slope) / 2 + self.step * self.penalty.kinks_rise(
            point, trial
        )
        if lagrangian:
            change = change + lagrangian.value(trial) - lagrangian.value(point)
        return bool(change < 0)

    def _reaches_new_kinks(self, point: Array, trial: Array, seen: set[bytes]) -> bool:
        """Whether a descent has moved a coordinate onto a kink, on a face not yet in ``seen``.

        A coordinate within rounding of a kink blocks a descent before any gain can be measured.
        As with a degenerate pivot of the simplex method, the step must be taken all the same, for
        the next round to look beyond that kink. Recording the face in ``seen`` prevents cycling.
        """
        held = self.penalty.at_kink(trial)
        face = np.where(held, trial, np.inf).tobytes()
        if face in seen or not np.any(held & (trial != point)):
            return False
        seen.add(face)
        return True

    def _gradient(self, slope: Array, sides: list[Array], multipliers: Array | None) -> Array:
        """Return the whole gradient, on these sides of the kinks."""
        if multipliers is not None and self._lagrangian:
            slope = slope + multipliers[:-2] @ self._lagrangian.limits.rows
        for kink, side in zip(self._kinks, sides, strict=True):
            slope = slope + side * (
                kink.weight if multipliers is None else kink.weight + multipliers[kink.limit]
            )
        return slope

    def _choose_releases(self, point: Array, slope: Array, count: int) -> Array:
        """Return +1 or -1 for each held coordinate to free upwards or downwards, and else 0.

        In each direction, they are the ``count`` whose one-sided derivative is most negative,
        relative to ``sqrt(diag(M))`` and net of the budget's multiplier.
        """
        penalty = self.penalty
        lagrangian = self._lagrangian
        if lagrangian:
            multipliers = lagrangian.next_multipliers(lagrangian.shifted_values(point))
        else:
            multipliers = None
        above, below = (
            self._gradient(
                slope, [2.0 * beyond(point, kink.at) - 1 for kink in self._kinks], multipliers
            )
            for beyond in (np.greater_equal, np.greater)
        )
        up = np.where(point < penalty.upper, -above, -np.inf)
        down = np.where(point > penalty.lower, below, -np.inf)
        held = penalty.at_kink(point)
        if penalty.budget is not None:
            if not held.all():
                multiplier = up[~held].sum() / np.count_nonzero(~held)
            elif np.isfinite(up.max() + down.max()):
                multiplier = (up.max() - down.max()) / 2
            else:
                return np.zeros_like(point)  # the only feasible point
            up = up - multiplier
            down = down + multiplier

        # Rounding and jitter perturb the slope, enough to make a duplicate column look useful.
        size = np.sqrt(self.metric.diagonal)
        weights = sum(kink.weight for kink in self._kinks)
        noise = 1e-12 * (
            np.abs(slope) + weights + size * (size * np.abs(point - self.centre)).max()
        )
        if lagrangian and multipliers is not None and multipliers.any():
            noise += 1e-15 * lagrangian.rho * np.abs(point).sum()
        release = np.zeros(len(point))
        # With a budget, one coordinate can only rise if another falls: free both kinds.
        for sign, gain in ((1.0, up), (-1.0, down)):
            violated = (held & (gain > noise)).nonzero()[0]
            if violated.size:
                strength = gain[violated] / size[violated]
                release[violated[np.argsort(-strength)[:count]]] = sign
        return release

    def _descend(
        self, point: Array, slope: Array, release: Array, one_at_a_time: bool
    ) -> tuple[Array, Array] | None:
        """Go to the minimum of a face, holding each coordinate that meets a kink.

        Holding all that cross at once, and activating the limits that a full step would, takes few
        factorisations but may go uphill. Stopping at the first of either never does, and nor does
        a `_projected_length`, which needs coordinates that no sum ties together.
        Return None if so many cross that a `rough_step` should be tried first.
        """
        penalty = self.penalty
        lagrangian = self._lagrangian
        origin = (point, slope)
        moving: Mask = ~penalty.at_kink(point) | (release != 0)
        if not moving.any():
            return origin
        face = Face(penalty, point, release)
        point = point.copy()
        switches = 0
        shifted = active = np.empty(0)
        if lagrangian:
            shifted = lagrangian.shifted_values(point)
            if one_at_a_time:
                active = lagrangian.active(shifted)
            else:
                active = lagrangian.active(shifted, TOLERABLE * lagrangian.limits.size(point))
                if not release.any():  # after an update, the multipliers are the better guess
                    active = np.where(active, active, np.sign(lagrangian.multipliers))
        while moving.any():
            free = moving.nonzero()[0]
            move, gradient = self._newton(point, slope, free, face, shifted, active)
            target = point[free] + move
            stop = np.minimum(np.maximum(target, face.low[free]), face.high[free])
            crossed = stop != target
            length = 1.0
            switched = False
            if self._may_jump and np.count_nonzero(crossed) >= _MANY_RELEASES:
                return None
            if crossed.any() and (one_at_a_time or self._kinks_are_close):
                reach = np.full(len(free), np.inf)
                reach[crossed] = (stop - point[free])[crossed] / move[crossed]
                rank = 0 if one_at_a_time else int(_EARLIEST * (crossed.sum() - 1))
                first = np.partition(reach, rank)[rank]
                if one_at_a_time and not penalty.has_sums:
                    first = self._projected_length(free, gradient, move, reach)
                crossed = reach <= first
                length = first if one_at_a_time else 1.0
            if lagrangian:
                normals = face.normals.take(free, axis=1)
                rates = normals @ move
                predicted = lagrangian.active(shifted + length * rates)
                # A limit on held coordinates alone has no part in the step, active or not.
                switched = bool(normals[predicted != active].any())
                if switched:
                    switches += 1
                    most_switches = _MAX_SWITCHES
                    if one_at_a_time:  # more, and some limit is entering and leaving in a cycle
                        most_switches = 4 * len(active) + len(free)
                    if switches > most_switches:
                        return (point, slope) if one_at_a_time else origin
                    if one_at_a_time:
                        whole = np.zeros_like(point)
                        whole[free] = move
                        shape = float(gradient @ move), self.metric.squared_norm(whole)
                        shorter = lagrangian.best_length(shifted, rates, *shape, length)
                        crossed = crossed & (shorter == length)
                        length = shorter
                        predicted = lagrangian.active(shifted + length * rates)
                    elif normals[(predicted != active) & (predicted != 0)].any():
                        crossed[:] = False  # the step ignored a limit, so its crossings mean little
                    active = predicted
            if not (crossed.any() or switched):
                point[free] = target
                return point, self._slope(point)
            if one_at_a_time:
                point[free] = np.clip(point[free] + length * move, face.low[free], face.high[free])
            elif not crossed.any():  # only the active limits have changed
                continue
            point[free[crossed]] = stop[crossed]
            moving[free[crossed]] = False
            slope = self._slope(point)
            switches = 0 if crossed.any() else switches
            shifted = lagrangian.shifted_values(point) if lagrangian else shifted
        # With nothing left to move, a jump to the kinks cannot restore the budget.
        return (point, slope) if one_at_a_time or penalty.budget is None else origin

    def _projected_length(self, free: Indices, gradient: Array, move: Array, reach: Array) -> float:
        """Return a ``t`` at which ``minimum(t, reach) * move`` gains as much as at the first kink.

        ``reach`` is the length at which each coordinate meets a kink, and stays there. Passing many
        kinks costs a product with the metric, where stopping at each costs a solve. This is a
        projected search, as of Moré and Toraldo. Each trial passes half as many kinks as the last.
        """
        kinks = np.unique(reach[np.isfinite(reach)])
        at_first = (gradient @ move) * kinks[0] * (1 - kinks[0] / 2)
        whole = np.zeros_like(self.centre)
        while len(kinks) > 1:
            whole[free] = np.minimum(kinks[-1], reach) * move
            if gradient @ whole[free] + self.metric.squared_norm(whole) / 2 < at_first:
                break
            kinks = kinks[: len(kinks) // 2]
        return float(kinks[-1])

    def _newton(
        self, point: Array, slope: Array, free: Indices, face: "Face", shifted: Array, active: Array
    ) -> tuple[Array, Array]:
        """Return the free coordinates' move to the minimum of a face, and their gradient."""
        budget = self.penalty.budget
        multipliers = None
        rows = None
        lagrangian = self._lagrangian
        if lagrangian:
            multipliers = lagrangian.next_multipliers(shifted, active)
            rows = math.sqrt(lagrangian.rho) * face.normals[active != 0].take(free, axis=1)
        gradient = self._gradient(slope, face.sides, multipliers)[free]
        move = solve_on_face(
            self.metric, free, -gradient, None if budget is None else budget - point.sum(), rows
        )
        # Conjugate gradients return zero for a right-hand side that is not finite.
        if not (np.isfinite(move).all() and np.isfinite(gradient).all()):
            raise Unsolved
        return move, gradient


class Face:
    """The side of each kink that every coordinate is on, and its range ``[low, high]`` there.

    A coordinate that is exactly at a kink takes the side that ``release`` gives it.
    """

    def __init__(self, penalty: Penalty, point: Array, release: Array) -> None:
        self.sides = [
            np.where(point != k.at, np.sign(point - k.at), release) for k in penalty.kinks
        ]
        self.low = penalty.lower + 0 * point
        self.high = penalty.upper + 0 * point
        for kink, side in zip(penalty.kinks, self.sides, strict=True):
            np.maximum(self.low, kink.at, out=self.low, where=kink.holds & (side > 0))
            np.minimum(self.high, kink.at, out=self.high, where=kink.holds & (side < 0))
        if penalty.limits is not None:
            #: The gradient of each limit's value.
            self.normals = np.concatenate([penalty.limits.rows, np.zeros((2, len(point)))])
            for kink, side in zip(penalty.kinks, self.sides, strict=True):
                self.normals[kink.limit] = side
