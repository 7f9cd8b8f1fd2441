"""A step that promises less than nothing is no sign of an optimum."""

import math

import numpy as np
import pytest

from sklearn_compose.engine import Level
from sklearn_compose.engine.composition.levels import Composition
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import gap_estimate
from sklearn_compose.engine.preconditioners.triangular import TriangularPreconditioner


class Miscalculating(TriangularPreconditioner):
    """The identity, with solves that are off by a factor."""

    def __init__(self, error):
        super().__init__(np.eye(2))
        self.error = error

    def solver(self, free, rows=None):
        return lambda rhs: self.error * rhs


@pytest.mark.parametrize(
    ("x", "error", "decrease"),
    [(1, 1, 1), (1, 3, math.inf), (1, -1, math.inf), (1, math.nan, math.inf), (1e-9, 3, 0)],
)
def test_only_a_decrease_within_rounding_of_zero_counts_as_zero(x, error, decrease):
    level = Level(1, value=lambda x, _: 1 + x @ x / 2, vjp=lambda x, _, c: c * x)
    problem = Composition([level], np.random.default_rng(0))
    point = Point.at(problem.snapshot(np.full(2, float(x))), Penalty())
    gap = gap_estimate(point, Miscalculating(error), 1.0, 1.0)
    assert (gap.decrease, gap.relative) == pytest.approx((decrease, decrease / 2), rel=1e-9, abs=0)
