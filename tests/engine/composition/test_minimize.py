"""The paper's estimates and theorems, on nonlinear maps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from sklearn_compose.engine import Level, Status, check_gradient, minimize
from sklearn_compose.engine.composition.levels import Composition
from sklearn_compose.engine.composition.paper import theorem_batches

SIZE = 600
START = np.array([1.0, -2.0, 0.5])


def softplus_level(inputs, outputs, seed, nonnegative=False, size=SIZE, spread=1.0):
    """Maps ``softplus(W @ u)``, which are convex, and increasing if W is non-negative."""
    maps = spread * np.random.default_rng(seed).standard_normal((size, outputs or 1, inputs))
    maps = np.abs(maps) if nonnegative else maps
    bound = np.linalg.norm(maps, 2, axis=(1, 2)).max()

    def value(u, batch):
        mean = np.logaddexp(0, maps[batch] @ u).mean(axis=0)
        return mean if outputs else mean[0]

    def vjp(u, batch, c):
        return np.einsum("jk,jki->i", special.expit(maps[batch] @ u) * c, maps[batch]) / len(batch)

    return Level(size, value=value, vjp=vjp, jacobian_bound=bound, smoothness=bound**2 / 4)


TWO = [softplus_level(3, 2, 0), softplus_level(2, 0, 1, True)]
THREE = [softplus_level(3, 4, 0), softplus_level(4, 2, 2, True), softplus_level(2, 0, 1, True)]


def value(levels, x):
    for level in levels:
        x = level.value(x, np.arange(level.size))
    return x


def optimum(levels, l2, l1=0.0, bounds=(None, None)):
    def objective(parts):
        x = parts[:3] - parts[3:]
        return value(levels, x) + l2 * x @ x / 2 + l1 * parts.sum()

    box = [(0, bounds[1])] * 3 + [(0, bounds[0] and -bounds[0])] * 3
    return optimize.minimize(objective, np.zeros(6), bounds=box, jac="3-point", tol=1e-15).fun


def jacobian(level, u, batch, outputs):
    return np.array([level.vjp(u, batch, row) for row in np.eye(outputs)])


@pytest.mark.parametrize("levels", [TWO[1:], TWO, THREE])
def test_estimates_are_exact_at_the_snapshot_and_on_full_sums(levels):
    problem, start = Composition(levels, np.random.default_rng(0)), START[: 2 + (len(levels) > 1)]
    snapshot, slots = problem.snapshot(start), len(problem.sum_sizes)
    assert_allclose(
        snapshot.gradient, optimize.approx_fprime(start, lambda x: value(levels, x)), 1e-5
    )
    (sampled,) = problem.estimates(snapshot, (3,) * slots, 1)
    assert_allclose(sampled(start), snapshot.gradient, rtol=1e-12)
    (full,) = problem.estimates(snapshot, (10**6,) * slots, 1)
    assert_allclose(full(start + 1), problem.snapshot(start + 1).gradient, rtol=1e-12)


@pytest.mark.parametrize("outer_batch", [7, SIZE], ids=["option II", "option I"])
def test_two_levels_are_the_paper_s_options_written_out(outer_batch):
    problem = Composition(TWO, np.random.default_rng(0), keeps_jacobians=True)
    (inner, outer), x = TWO, START + 0.7
    snapshot, (a, b, c), full = (
        problem.snapshot(START),
        problem.draw([5, 6, outer_batch]),
        np.arange(SIZE),
    )
    old_value, old_jacobian = inner.value(START, full), jacobian(inner, START, full, 2)
    new_value = inner.value(x, a) - inner.value(START, a) + old_value
    new_jacobian = jacobian(inner, x, b, 2) - jacobian(inner, START, b, 2) + old_jacobian
    expected = outer.vjp(new_value, c, 1.0) @ new_jacobian
    if outer_batch < SIZE:
        expected += (outer.vjp(old_value, full, 1.0) - outer.vjp(old_value, c, 1.0)) @ old_jacobian
    assert_allclose(problem.anchored(snapshot, [a, b, c])(x), expected, rtol=1e-12)
    step = 2 * (5 + 6 + 7) if outer_batch < SIZE else 2 * (5 + 6) + SIZE
    assert problem.oracle_calls == 3 * SIZE + step


def test_three_levels_are_appendix_b_written_out():
    problem = Composition(THREE, np.random.default_rng(0), keeps_jacobians=True)
    x, full = START + 0.7, np.arange(SIZE)
    batches = problem.draw([3, 4, 5, 6, 7])
    u, v, old_u, old_v = x, np.eye(3), START, np.eye(3)
    for level, outputs, a, b in zip(
        THREE, (4, 2, 1), [*batches[:2], full], batches[2:], strict=True
    ):
        exact = jacobian(level, old_u, full, outputs) @ old_v
        v = jacobian(level, u, b, outputs) @ v - jacobian(level, old_u, b, outputs) @ old_v + exact
        u = level.value(u, a) - level.value(old_u, a) + level.value(old_u, full)
        old_u, old_v = level.value(old_u, full), exact
    assert_allclose(problem.anchored(problem.snapshot(START), batches)(x), v[0], rtol=1e-12)


@pytest.mark.parametrize(("levels", "option"), [(TWO, "I"), (TWO, "II"), (THREE, "II")])
def test_the_squared_error_is_within_the_lemmas_and_falls_with_the_batch(levels, option):
    problem, x = Composition(levels, np.random.default_rng(0)), START + 0.3
    snapshot, truth, errors = problem.snapshot(START), problem.snapshot(x).gradient, []
    (bg, lg), (bf, lf) = ((k.jacobian_bound, k.smoothness) for k in (levels[0], levels[-1]))
    if levels is TWO:
        joint = bf * lg + bg**2 * lf
        constant = 2 * (bg**4 * lf**2 + bf**2 * lg**2)
        constant = constant if option == "I" else 2 * constant + 2 * joint**2
    else:  # the theorem's batches are the lemma's terms times 180 (2p - 1) / mu^2
        constant = sum(theorem_batches(levels, "II", 1.0, 1.0)) / 900
    for batch in (2, 32):
        sizes = (batch,) * (2 * len(levels) - 2) + (SIZE if option == "I" else batch,)
        draws = [estimate(x) for estimate in problem.estimates(snapshot, sizes, 300)]
        errors.append(np.mean(np.sum((draws - truth) ** 2, axis=1)))
        assert errors[-1] <= constant / batch * 0.27
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.5)


@pytest.mark.filterwarnings("ignore:minimize did not converge")
@pytest.mark.parametrize("option", ["I", "II"])
def test_the_theorems_rate_holds_over_seeds(option):
    levels = [softplus_level(3, 2, 0, False, 5000, 0.2), softplus_level(2, 0, 1, True, 5000, 0.2)]
    (bg, lg), (bf, lf) = ((level.jacobian_bound, level.smoothness) for level in levels)
    lipschitz, mu = bf * lg + bg**2 * lf, 0.25
    best, gaps = optimum(levels, mu), []
    for seed in range(4):
        settings = {"schedule": "theorem", "option": option, "lipschitz": lipschitz, "l2": mu}
        result = minimize(levels, START, tol=0, max_iter=40, random_state=seed, **settings)
        gaps.append(result.history["objective"][:35] - best)
    assert max(result.schedule.batch_sizes[:2]) < 5000
    first = value(levels, START) + mu * START @ START / 2 - best
    assert np.all(np.mean(gaps, axis=0) <= 11 * (12 / 13) ** np.arange(1, 36) * first)


@pytest.mark.parametrize("method", ["sock", "nock"])
@pytest.mark.parametrize("option", ["I", "II"])
@pytest.mark.parametrize("schedule", ["auto", "experiment"])
@pytest.mark.parametrize("levels", [TWO, THREE], ids=["two", "three"])
def test_the_optimum_matches_scipy(levels, schedule, option, method):
    given = {"lipschitz": 3.0, "batch_sizes": [40] * (2 * len(levels) - 1)}
    settings = {"schedule": schedule, "option": option, "method": method, "random_state": 0}
    settings |= given if schedule == "experiment" else {}
    result = minimize(levels, START, l1=0.002, l2=0.1, bounds=(-0.01, 1), **settings)
    assert (result.converged, result.method) == (True, method)
    assert result.objective == pytest.approx(optimum(levels, 0.1, 0.002, (-0.01, 1)), rel=1e-7)
    assert (result.schedule.batch_sizes[-1] == SIZE) == (option == "I")


def test_a_flat_direction_calls_for_nock():
    level = Level(
        1, value=lambda x, _: (x[0] - 1) ** 2 + 1, vjp=lambda x, _, c: [2 * (x[0] - 1), 0]
    )
    result = minimize([level], [5.0, 5.0], schedule="experiment", lipschitz=2.0)
    assert (result.method, result.converged) == ("nock", True)
    assert_allclose(result.x, [1, 5], atol=1e-3)


@pytest.mark.filterwarnings("ignore:minimize did not converge")
@pytest.mark.parametrize(("kappa", "sampled"), [(20, True), (90, False)])
def test_the_outer_sum_is_sampled_only_if_far_longer_than_the_inner_batches(kappa, sampled):
    result = minimize(TWO, START, schedule="experiment", lipschitz=kappa, l2=1.0, max_iter=1)
    assert (result.schedule.batch_sizes[-1] < SIZE) == sampled


def test_failures_are_reported():
    with pytest.warns(RuntimeWarning, match="max_iter"):
        assert minimize(TWO, START, max_iter=1).status is Status.MAX_ITER
    square = Level(1, value=lambda x, _: x @ x, vjp=lambda x, _, c: 2 * x)
    with pytest.warns(RuntimeWarning, match="steps are too long"):
        result = minimize(
            [square], START, schedule="experiment", lipschitz=1e-3, strong_convexity=1e-3
        )
    assert result.objective <= START @ START


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"levels": TWO[:1]}, "value of level 0 has shape"),
        ({"x0": [[1, 2, 3]]}, "x0"),
        ({"l1": -1}, "l1"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"lipschitz": 1}, "estimates lipschitz"),
        ({"schedule": "theorem"}, "lipschitz"),
        ({"schedule": "experiment", "lipschitz": 1, "batch_sizes": [1]}, "batch_sizes"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"levels": TWO, "x0": START} | arguments)


def test_the_checker_finds_the_faulty_level():
    good = THREE[1]
    assert check_gradient(THREE, START).max() < 1e-7
    for faulty in [
        {"vjp": lambda u, batch, c: 1.01 * good.vjp(u, batch, c)},
        {"jacobian": lambda u, batch: np.ones((2, 4))},
        {
            "value": lambda u, b: len(b) * good.value(u, b),
            "vjp": lambda u, b, c: len(b) * good.vjp(u, b, c),
        },
    ]:
        level = Level(SIZE, **{"value": good.value, "vjp": good.vjp} | faulty)
        errors = check_gradient([THREE[0], level, THREE[2]], START)
        assert errors[0] < 1e-7 < 1e-3 < errors[1]
