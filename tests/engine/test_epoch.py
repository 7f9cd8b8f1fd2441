from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_compose.engine.epoch import Iterates, run_epoch
from sklearn_compose.engine.line_search import LineSearch
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Plan
from sklearn_compose.engine.preconditioners.norms import DiagonalPreconditioner
from sklearn_compose.engine.schedule import Schedule, full_sum_schedule


@dataclass
class Snapshot:
    x: np.ndarray
    value: float
    gradient: np.ndarray
    scale: float = 1.0
    rounding: float = 0.0


@dataclass
class Quadratic:
    curvatures: np.ndarray
    oracle_calls: int = 0

    def gradient(self, x):
        return self.curvatures * x - 1

    def point(self, x, **penalty):
        return Point.at(self.snapshot(x), Penalty(**penalty))

    def snapshot(self, x):
        return Snapshot(x, self.curvatures @ x**2 / 2 - x.sum(), self.gradient(x))


def test_an_epoch_is_algorithm_1_written_out():
    problem, start = Quadratic(np.linspace(0, 9, 6)), np.linspace(-1, 1, 6)
    lipschitz, mu, l1, length, tau, theta = 9.0, 0.5, 0.3, 3, 1 / 6, 1.1
    alpha = 1 / (3 * tau * lipschitz)

    def prox(point, step):
        return np.sign(point) * np.maximum(np.abs(point) - step * l1, 0) / (1 + step * mu)

    y, z, ys = start + 0.1, start - 0.2, []
    iterates = Iterates(y, z)
    for _ in range(length):
        x = tau * z + tau * start + (1 - 2 * tau) * y
        z = prox(z - alpha * problem.gradient(x), alpha)
        y = prox(x - problem.gradient(x) / (3 * lipschitz), 1 / (3 * lipschitz))
        ys.append(y)

    steps = alpha / (1 + alpha * mu), 1 / (3 * lipschitz + mu)
    schedule = Schedule(length, tau, tau, *steps, theta, mu, (1,))
    plan = Plan(DiagonalPreconditioner(np.ones(6)), schedule, lipschitz, mu, np.inf)
    average, last = run_epoch(problem, problem.point(start, l1=l1, l2=mu), plan, iterates)
    assert_allclose(average, np.average(ys, axis=0, weights=theta ** np.arange(length)))
    assert_allclose([last.gradient, last.mirror], [y, z])


def test_the_tuned_schedule_accelerates():
    problem = Quadratic(np.geomspace(0.01, 1, 30))
    schedule = full_sum_schedule(1.0, 0.01, 1)
    plan, x = Plan(DiagonalPreconditioner(np.ones(30)), schedule, 1.0, 0.01, np.inf), np.zeros(30)
    for _ in range(5):
        x, _ = run_epoch(problem, problem.point(x), plan)
    gradient_descent = 0.99 ** (5 * schedule.epoch_length)
    assert np.abs(problem.gradient(x)).max() < gradient_descent / 50


@pytest.mark.parametrize(("target", "moves"), [(50.0, True), (-1.0, False)])
def test_the_line_search_never_goes_uphill(target, moves):
    problem, target = Quadratic(np.ones(1)), np.array([target])
    start = problem.point(np.zeros(1))
    search = LineSearch(start, target, start.slope_towards(target), 0.0, 40)
    while search and not search.accepts(point := problem.point(search.trial)):
        search = search.shortened(point)
    assert (0 < search.share < 1 and point.objective < 0) if moves else search is None
