"""Nearly dependent columns: ``minimize`` reaches the optimum, or does not claim to."""

import numpy as np
import pytest
from scipy import sparse

from sklearn_compose.engine import minimize
from sklearn_compose.engine.composition import planner
from sklearn_compose.engine.composition.newton_check import check_by_newton
from tests.engine.composition.test_automatic_schedule import (
    data,
    function,
    least_squares,
    linear_model,
)
from tests.support.raw_problems import raw_columns

pytestmark = pytest.mark.filterwarnings("error")


def assert_reaches(levels, width, best, **settings):
    result = minimize(levels, np.zeros(width), random_state=0, max_iter=100, **settings)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-6)


def polynomial(degree):
    """Return the powers of a raw year, a target, and the optimum from a centred year."""
    year, noise = np.arange(1990.0, 2025).repeat(6), data(210, 1)[1]
    centred = np.vander((year - 2007) / 10, degree + 1)
    y = centred[:, 0] + noise
    return np.vander(year, degree + 1), y, least_squares(centred, y)


def timestamps(width):
    """Return a start and an end that matter by their difference, beside sparse indicators."""
    rng, n = np.random.default_rng(0), 3 * width
    start, seconds = 1.6e9 + 1e7 * rng.random(n), rng.integers(60, size=n)
    cell = np.arange(n) % (width - 2)
    y = seconds / 20 + np.sin(cell) + rng.standard_normal(n)
    indicators = sparse.csr_array((np.ones(n), (np.arange(n), cell)))
    # The indicators only take out each cell's mean.
    plain = np.column_stack([start / 1e7, seconds, y])
    plain -= (indicators.T @ plain / np.bincount(cell)[:, None])[cell]
    A = sparse.hstack([np.column_stack([start, start + seconds]), indicators], format="csr")
    return A, y, least_squares(plain[:, :2], plain[:, 2])


@pytest.mark.parametrize(("degree", "repeat"), [(2, False), (3, False), (3, True), (4, False)])
def test_a_polynomial_in_the_raw_year(degree, repeat):
    A, y, best = polynomial(degree)
    A = np.column_stack([A, A[:, 1]]) if repeat else A
    assert_reaches(linear_model(A, y), A.shape[1], best)


@pytest.mark.parametrize("width", [10, 160, 2050])
def test_two_timestamps(width):
    A, y, best = timestamps(width)
    assert_reaches(linear_model(A, y), width, best)


def test_a_check_that_runs_out_of_steps_confirms_nothing(monkeypatch):
    weights = np.linspace(1, 2, 2050)
    levels = function(lambda x: 1 + weights @ (x - 1) ** 2, lambda x: 2 * weights * (x - 1))
    checks = []

    def unfinished(*arguments):
        checks.append(check_by_newton(*arguments))
        return checks[-1]._replace(complete=False)

    monkeypatch.setattr(planner, "check_by_newton", unfinished)
    with pytest.warns(RuntimeWarning, match="could not confirm"):
        minimize(levels, np.zeros(2050))
    assert len(checks) == 1


@pytest.mark.parametrize("seed", [*range(12), 21, 31, 530])
def test_losses_penalties_and_far_starts(seed):
    assert raw_columns(seed) == "optimal"


@pytest.mark.parametrize("start", [0.0, 1.0, 1e6])
def test_a_degree_beyond_double_precision_is_reported(start):
    A, y, _ = polynomial(7)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        minimize(linear_model(A, y), np.full(8, start), max_iter=40)


def test_a_start_far_along_a_null_space_is_reported():
    A, y = data(100, 2)
    with pytest.warns(RuntimeWarning, match="could not confirm"):
        minimize(linear_model(A[:, [0, 0, 1]], y), [1e17, -1e17, 0])


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_a_column_of_extreme_scale(scale):
    A, y = data(100, 3)
    assert_reaches(linear_model(A * [scale, 1, 1], y), 3, least_squares(A, y))


def test_the_paper_s_nock_does_not_converge_short_of_a_flat_direction():
    A, y = data(100, 2)
    near = np.column_stack([A[:, 0], A[:, 0] + 1e-7 * A[:, 1]])
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = minimize(
            linear_model(near, y), np.zeros(2), schedule="experiment", lipschitz=3.0, max_iter=30
        )
    assert result.objective > 1.05 * least_squares(A, y)


def test_the_paper_s_schedule_returns_its_best_snapshot_and_keeps_its_iterates():
    # L is too small for the second variable, which starts near its optimum and is thrown out.
    weights = np.array([1.0, 9.0])
    levels = function(lambda x: 1 + weights @ x**2 / 2, lambda x: weights * x)
    settings = {"schedule": "experiment", "lipschitz": 1.0, "strong_convexity": 1.0}
    with pytest.warns(RuntimeWarning, match="max_iter"):
        result = minimize(levels, [1.0, 1e-3], max_iter=30, **settings)
    objectives = result.history["objective"]
    assert objectives[-1] > objectives[0] > objectives.min() == result.objective
    assert 1 + weights @ result.x**2 / 2 == result.objective
