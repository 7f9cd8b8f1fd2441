"""Differences of gradients confirm a metric only if they are those of one convex quadratic."""

import numpy as np
import pytest

from sklearn_compose.engine.composition.learned_metric import CONFIRMED
from sklearn_compose.engine.composition.levels import Composition
from sklearn_compose.engine.composition.probing import Probe
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.preconditioners.triangular import TriangularPreconditioner
from tests.engine.composition.test_automatic_schedule import function


@pytest.mark.parametrize(
    ("changes", "confirms"),
    [([[1, 0.3], [0.3, 1]], True), ([[1, 2], [2, 1]], False), ([[1, 1.3], [-1.3, 1]], False)],
    ids=["convex", "indefinite", "asymmetric"],
)
def test_differences_that_no_convex_quadratic_has_confirm_nothing(changes, confirms):
    problem = Composition(function(lambda x: 1 + x @ x / 2, lambda x: x), np.random.default_rng(0))
    point = Point.at(problem.snapshot(np.zeros(2)), Penalty())
    found = Probe(point, TriangularPreconditioner(np.eye(2))).hessian(lambda x: changes @ x)
    assert found.is_clear() == confirms
    assert (found.least_ratio(False) >= CONFIRMED) == confirms
