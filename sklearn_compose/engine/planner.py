"""What the driver asks of whatever chooses each epoch's constants, and how that judges a point."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.oracle import Estimates, Point
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.preconditioners.linalg import Forcing
from sklearn_compose.engine.preconditioners.norms import Preconditioner
from sklearn_compose.engine.proximal.step import proximal_step
from sklearn_compose.engine.schedule import ProximalTerm, Schedule

# Relative errors that can make a step look uphill. A step holds a budget to rounding, and limits to
# `limits.TOLERABLE`, with multipliers that are some tens of times the slopes where limits overlap.
_STEP_ROUNDING = 1e-15
_BUDGET_ERROR = 1e-13
_LIMITS_ERROR = 1e-9
#: The rounding error of a slope, where the curvature and the objective are both 1.
SLOPE_ROUNDING = 1e-15


class Iterates(NamedTuple):
    """The gradient iterate (the paper's ``y``) and the mirror iterate (``z``)."""

    gradient: Array
    mirror: Array


@dataclass(frozen=True)
class Plan:
    """How to run the epoch that starts at a point, and how good that point is."""

    metric: Preconditioner
    schedule: Schedule
    #: The largest and the smallest curvature relative to the metric (``L`` and ``mu``).
    lipschitz: float
    strong_convexity: float
    #: An estimate of the gap to the optimum, relative to the size of the objective.
    optimality: float
    #: NoCK's extra term. SoCK has none.
    proximal_term: ProximalTerm | None = None
    #: The proximal step of length 1 from the point, if it is known.
    unit_step: Array | None = None
    #: Where the steps get their gradients from. By default they are exact.
    estimates: Estimates | None = None
    #: Does what `run_epoch` does, for steps that are too short to be taken from Python.
    compiled_epoch: Callable[[Iterates | None], tuple[Array, Iterates]] | None = None
    #: The names of the metric and of the kind of epoch, for the log.
    label: tuple[str, str] = ("", "")
    #: A direction of negative curvature, if one was seen.
    downhill: Array | None = None
    #: Whether one more epoch is worth its cost even when the point is good enough.
    polish: bool = False
    #: Whether a worse snapshot is refused. The paper accepts any.
    safeguarded: bool = True
    #: Whether the iterates go on from the last epoch, or restart at the snapshot.
    continues: bool = False
    #: A step so many times as long as the first ends the epoch.
    max_step_ratio: float = 3.0
    #: The rounding error of the objective, if it is so large as to hide the step's gain.
    noise: float = 0.0
    #: The change that is predicted for the epoch's move, where a kink makes the gradient mislead.
    slope: float | None = None
    #: How many times the line search may cut the epoch's move.
    max_cuts: int = 40
    #: Whether the epoch is progress even if the objective does not show it.
    saturates: bool = False
    #: Whether the planner can do no more, so that the run ends here.
    gives_up: bool = False


class Planner(Protocol):
    """Chooses the metric and the schedule, and learns from the outcome."""

    def plan(self, point: Point, tol: float) -> Plan: ...

    def observe(self, share: float, end: Point | None) -> None:
        """Learn from the last epoch: the share of its move that was accepted, and where it ended.

        ``end`` is None if the epoch overflowed.
        """


class Gap(NamedTuple):
    """An exact proximal step, the decrease that it promises, and the gap that this implies."""

    target: Array
    decrease: float
    relative: float

    def above(self, tol: float) -> "Gap":
        """Return the gap of a step that cannot show convergence, however little it promises."""
        return self._replace(relative=max(self.relative, math.nextafter(tol, math.inf)))


def gap_estimate(
    point: Point, metric: Preconditioner, lipschitz: float, mu: float, guess: Array | None = None
) -> Gap:
    """Estimate the relative gap by ``(L / mu) * decrease / scale``.

    ``decrease`` is what the quadratic model ``g @ d + L / 2 * d @ M @ d``, with the penalty, gains
    at its best step ``d``. If the curvature is at least ``mu * M`` everywhere, this is a bound.

    Staying put gains nothing, so an exact step cannot promise less. One that does by more than
    rounding, or whose promise is not finite, has failed, and leaves the gap unknown: infinite.
    The search for the step starts at ``guess``, or else at the point.
    """
    start = point.x if guess is None else guess
    target = proximal_step(metric, point.penalty, point.x, point.gradient, 1 / lipschitz, start)
    curvature = lipschitz * metric.squared_norm(target - point.x)
    decrease = -point.slope_towards(target) - curvature / 2
    if not math.isfinite(decrease) or (decrease < 0 and -decrease > _decrease_rounding(point)):
        return Gap(target, math.inf, math.inf)
    if decrease <= 0:
        return Gap(target, 0.0, 0.0)
    return Gap(target, decrease, point.relative(lipschitz * decrease / mu))


def inexact_gap(point: Point, metric: Preconditioner, mu: float, tol: float) -> Gap:
    """Return `gap_estimate` for a unit step, with a `Forcing` term on the metric's solves.

    A gap above ``tol`` may be underestimated. One within ``tol`` includes a bound on what the
    solves have left, so it is as sure as an exact solve's.
    """
    # A budget or a limit is held by combining solves, each of which must be exact.
    if not point.penalty.has_sums and tol * point.scale > 0:
        metric.forcing = Forcing(point.scale, tol * mu * point.scale)
    gap = gap_estimate(point, metric, 1.0, mu)
    if metric.forcing and gap.relative <= tol:
        gap = gap._replace(relative=gap.relative + point.relative(metric.neglected / mu))
    # With kinks a step is made of many solves, and a bound on each is none on the whole.
    if metric.forcing and metric.iterative and point.penalty.has_kinks and gap.relative <= tol:
        metric.forcing = None
        gap = gap_estimate(point, metric, 1.0, mu, gap.target)
    return gap


def _decrease_rounding(point: Point) -> float:
    """Return how far below zero rounding can take the decrease of a step from an optimal point."""
    penalty = point.penalty
    sizes = np.abs(point.x)
    slopes = np.abs(point.gradient) + sum(kink.weight for kink in penalty.kinks)
    rounding = point.rounding + _STEP_ROUNDING * float(slopes @ sizes)
    if penalty.limits is not None:
        return rounding + _LIMITS_ERROR * slopes.max() * penalty.limits.size(point.x)
    if penalty.budget is not None:
        return rounding + _BUDGET_ERROR * slopes.max() * sizes.sum()
    return rounding


def leaving_slopes(penalty: Penalty, x: Array, gradient: Array) -> Array:
    """Return the slope of each variable that would gain by leaving its bound or kink, else zero."""
    slopes = gradient + penalty.l1 * np.sign(x)
    slopes = np.sign(slopes) * np.maximum(np.abs(slopes) - penalty.l1 * (x == 0), 0.0)
    has_room = np.where(slopes > 0, x > penalty.lower, x < penalty.upper)
    return slopes * (penalty.at_kink(x) & has_room)


def with_small_slopes(point: Point, metric: Preconditioner, gap: Gap) -> Gap:
    """Return a better step, if a variable is left at its kink against a barely visible slope.

    A proximal step takes such a slope for rounding. Along a flat direction it can gain much.
    """
    target = gap.target
    gradient = point.gradient + metric.matvec(target - point.x)
    free = np.flatnonzero(~point.penalty.at_kink(target))
    if free.size:
        # Rounding the target leaves slopes on its free variables, which spill into the others.
        kinks = point.penalty.l1 * np.sign(target)
        correction = np.zeros_like(target)
        correction[free] = metric.solver(free)((gradient + kinks)[free])
        gradient -= metric.matvec(correction)
    slopes = leaving_slopes(point.penalty, target, gradient)
    real = slopes**2 > SLOPE_ROUNDING**2 * point.scale * metric.diagonal
    if not real.any():
        return gap
    freed = np.where(real, np.nextafter(target, np.copysign(np.inf, -slopes)), target)
    other = gap_estimate(point, metric, 1.0, 1.0, freed)
    return other if gap.decrease < other.decrease < math.inf else gap
