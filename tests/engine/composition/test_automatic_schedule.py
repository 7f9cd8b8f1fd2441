"""The automatic schedule, on problems whose scales and shapes should not matter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats

from sklearn_compose.engine import Level, minimize
from sklearn_compose.engine.composition.levels import Composition
from tests.engine.composition.test_minimize import START, THREE, TWO, value

pytestmark = pytest.mark.filterwarnings("error")


def data(n, width, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, width))
    return A, A @ rng.standard_normal(width) / width**0.5 + rng.standard_normal(n)


def rotation(width):
    return stats.ortho_group.rvs(width, random_state=0)


def linear_model(A, y, loss=lambda r: r**2 / 2, slope=lambda r: r):
    def rows(batch):
        return (A, y) if len(batch) == len(y) else (A[batch], y[batch])

    def mean(x, batch):
        drawn, targets = rows(batch)
        return loss(drawn @ x - targets).mean()

    def vjp(x, batch, c):
        drawn, targets = rows(batch)
        return c * slope(drawn @ x - targets) @ drawn / len(batch)

    return [Level(len(y), value=mean, vjp=vjp)]


def function(value, gradient):
    return [Level(1, value=lambda x, _: value(x), vjp=lambda x, _, c: c * gradient(x))]


def least_squares(A, y):
    return np.mean((A @ np.linalg.lstsq(A, y, rcond=None)[0] - y) ** 2) / 2


def solve(levels, start, best, epochs=1000, seed=0, **settings):
    result = minimize(levels, start, random_state=seed, max_iter=epochs, **settings)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-8, abs=0)
    return result


@pytest.mark.parametrize("levels", [TWO, THREE], ids=["two", "three"])
def test_estimates_are_exact_at_the_snapshot_and_improve_with_the_batch(levels):
    problem, x = Composition(levels, np.random.default_rng(0)), START + 0.3
    snapshot, slots = problem.snapshot(START), len(problem.sum_sizes)
    truth = optimize.approx_fprime(x, lambda x: value(levels, x))

    def estimates(size, count):
        return problem.estimates(snapshot, (size,) * slots, count)

    assert_allclose(next(estimates(3, 1))(START), snapshot.gradient, rtol=1e-12)
    assert_allclose(next(estimates(10**6, 1))(x), truth, rtol=1e-5)
    errors = [np.mean([(f(x) - truth) ** 2 for f in estimates(size, 200)]) for size in (4, 64)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.5)


def test_a_snapshot_takes_one_product_for_each_level_and_no_jacobian():
    calls = []
    inner = Level(
        5,
        value=lambda x, _: np.repeat(x, 100),
        vjp=lambda x, _, c: calls.append("vjp") or c.reshape(3, 100).sum(axis=1),
        jacobian=lambda x, _: calls.append("jacobian"),
    )
    levels = [inner, *function(lambda u: u @ u, lambda u: 2 * u)]
    snapshot = Composition(levels, np.random.default_rng(0)).snapshot(START)
    assert_allclose(snapshot.gradient, 200 * START)
    assert calls == ["vjp"]


@pytest.mark.parametrize("scale", [1e-2, 1e-5, 1e-12, 1e8])
def test_the_scale_of_a_column_does_not_matter(scale):
    A, y = data(5000, 3)
    solve(linear_model(A * [1, 1, scale], y), np.zeros(3), least_squares(A, y), epochs=5)


@pytest.mark.parametrize("width", [8, 150], ids=["hessian", "scales"])
def test_scales_do_not_matter_under_bounds_or_l1(width):
    A, y = data(2000, width)
    scales = np.geomspace(1e-6, 1e6, width)
    levels, start = linear_model(A * scales, y), np.zeros(width)
    solve(levels, start, optimize.nnls(A, y)[1] ** 2 / 2 / len(y), epochs=40, bounds=(0, None))

    # The lasso's dual is least squares over a box.
    root = np.linalg.inv(np.linalg.cholesky(A.T @ A / len(y)))
    dual = optimize.lsq_linear(root, root @ A.T @ y / len(y), (-0.05, 0.05), method="bvls")
    result = solve(levels, start, np.mean(y**2) / 2 - dual.cost, epochs=40, l1=0.05 * scales)
    assert np.array_equal(result.x != 0, dual.active_mask != 0)


def test_thousands_of_variables_on_any_scales():
    weights = np.geomspace(1e-12, 1e6, 3000)
    centre = weights**-0.5
    levels = function(
        lambda x: 1 + weights @ (x - centre) ** 2, lambda x: 2 * weights * (x - centre)
    )
    solve(levels, np.zeros(3000), 1.0, epochs=10)


@pytest.mark.parametrize(
    ("n", "width", "epochs"), [(5000, 6, 10), (400_000, 3, 10), (600, 140, 60)]
)
@pytest.mark.parametrize("flatness", [1e-3, 1e-6])
def test_a_small_gap_is_found_along_a_flat_oblique_direction(n, width, epochs, flatness):
    A, y = data(n, width)
    y -= A[:, -1] * (np.linalg.lstsq(A, y, rcond=None)[0][-1] - 0.003)
    flat = A * np.append(np.ones(width - 1), flatness) @ rotation(width)
    solve(linear_model(flat, y), np.zeros(width), least_squares(A, y), epochs)


def test_a_direction_too_flat_for_double_precision_is_not_called_converged():
    A, y = data(500, 4)
    flat = A * [1, 1, 1, 1e-13] @ rotation(4)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        minimize(linear_model(flat, y), np.zeros(4), max_iter=30)


@pytest.mark.parametrize("seed", range(6))
def test_the_noise_of_inner_maps_does_not_pass_for_curvature(seed):
    maps = np.tile(np.diag([1, 1, 1e-6]) @ rotation(3), (10_000, 1, 1))
    noise = np.random.default_rng(seed).standard_normal((len(maps), 3))
    maps[:, -1] += noise - noise.mean(axis=0)
    inner = Level(
        len(maps),
        value=lambda x, batch: maps[batch].mean(axis=0) @ x,
        vjp=lambda x, batch, c: c @ maps[batch].mean(axis=0),
    )
    outer = function(lambda u: 1 + (u - 1) @ (u - 1), lambda u: 2 * (u - 1))
    solve([inner, *outer], np.zeros(3), 1.0, seed=seed)


def test_repeated_and_unused_variables():
    A, y = data(5000, 4)
    levels = linear_model(np.column_stack([A, A[:, :2], 0 * y]), y)
    result = solve(levels, np.zeros(7), least_squares(A, y), epochs=10)
    assert (result.method, result.x[-1]) == ("nock", pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize("width", [10, 140], ids=["hessian", "scales"])
def test_variables_that_most_batches_miss(width):
    A, y = data(10_000, width)
    A[3:, :3] = 0
    A[:, 3:] *= np.abs(A[:, 3:]) > 2
    solve(linear_model(sparse.csr_array(A), y), np.zeros(width), least_squares(A, y))


def test_long_sums_are_sampled():
    A = data(200_000, 5)[0] + 0.2
    levels = [
        Level(
            len(A),
            value=lambda x, batch: np.exp(A[batch] @ x).mean(keepdims=True),
            vjp=lambda x, batch, c: c * np.exp(A[batch] @ x) @ A[batch] / len(batch),
        ),
        Level(1, value=lambda u, _: np.log(u[0]), vjp=lambda u, _, c: c / u),
    ]
    best = optimize.root(lambda x: special.softmax(A @ x) @ A, np.full(5, -0.2)).x
    result = solve(levels, np.zeros(5), special.logsumexp(A @ best) - np.log(len(A)), epochs=6)
    assert result.schedule.epoch_length > 1
    assert result.history["oracle_calls"][-1] < 10 * 2 * len(A)


def test_a_start_far_uphill_excuses_no_gap():
    solve(function(lambda x: np.cosh(x).sum(), np.sinh), [60.0, 1, -3], 3.0)


def test_a_start_without_curvature():
    A, y = data(500, 3)
    levels = linear_model(A, y, lambda r: special.huber(1, r), lambda r: r.clip(-1, 1))
    best = optimize.least_squares(lambda x: A @ x - y, np.zeros(3), loss="huber", ftol=1e-15).cost
    solve(levels, np.full(3, 1e5), best / len(y), epochs=100)


def test_curvature_that_is_gone_a_moment_later_does_not_stop_the_run():
    costs = np.array([0, 5, 15])
    levels = function(lambda x: x @ (np.log(x) + costs), lambda x: 1 + np.log(x) + costs)
    solve(levels, np.ones(3), -np.exp(-1 - costs).sum(), bounds=(1e-300, None))


def test_a_function_that_ends_at_its_bounds():
    tilt = np.array([1, -1.5])
    levels = function(lambda x: (x**1.5).sum() + tilt @ x, lambda x: 1.5 * x**0.5 + tilt)
    solve(levels, np.zeros(2), -0.5, bounds=(0, None))


def test_a_linear_function_ends_at_a_corner():
    slope = np.array([1e-6, -2, 3e6])
    result = minimize(function(lambda x: slope @ x, lambda x: slope), np.zeros(3), bounds=(-1, 1))
    assert (result.converged, result.x.tolist()) == (True, [-1, 1, -1])


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_a_minimum_of_zero(size):
    A, _ = data(5000, 4)
    result = minimize(linear_model(A, A @ np.full(4, size)), np.zeros(4), random_state=0)
    assert result.converged
    assert_allclose(result.x, size, rtol=1e-8)


def test_an_unbounded_problem_does_not_converge():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not minimize(function(np.sum, np.ones_like), np.ones(2), max_iter=200).converged


def test_a_vjp_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="vjp of level 0 has shape"):
        minimize(function(np.sum, lambda x: np.ones(3)), np.ones(2))
