"""Moves between snapshots that never raise the objective."""

import math

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.problem import Problem
from sklearn_compose.engine.proximal.step import nearest_feasible

_SUFFICIENT_DECREASE = 1e-2
_MAX_RETREATS = 40


def advance(problem: Problem, current: Point, target: Array) -> tuple[Point, float]:
    """Move towards an epoch's result, and return the share of the way that was taken.

    The share is 0 if no point on the way is better than ``current``.
    """
    penalty, slope = current.penalty, current.slope_towards(target)
    share, x = 1.0, target
    for _ in range(_MAX_RETREATS if np.isfinite(target).all() else 0):
        candidate = Point.evaluate(problem, penalty, x)
        rise = candidate.objective - current.objective
        if rise <= _SUFFICIENT_DECREASE * share * min(slope, 0.0) + current.rounding:
            return candidate, share
        if -share * slope <= current.rounding:
            break
        parabola = -share * slope / (2 * (rise - share * slope))
        share *= min(max(parabola, 0.1), 0.5)
        x = np.clip(current.x + share * (target - current.x), penalty.lower, penalty.upper)
    return current, 0.0


def leave_saddle(problem: Problem, current: Point, downhill: Array, tol: float) -> Point | None:
    """Find a clearly better point along a unit direction of negative curvature."""
    sign = -1.0 if current.slope_towards(current.x + downhill) > 0 else 1.0
    gain = max(tol * current.scale, 4 * current.rounding)
    best, length = None, math.sqrt(current.scale)
    while length**2 > gain:
        x = nearest_feasible(current.penalty, current.x + sign * length * downhill)
        candidate = Point.evaluate(problem, current.penalty, x)
        if candidate.objective < (best or current).objective - gain:
            best = candidate
        elif best is not None:
            break
        length /= 4
    return best
