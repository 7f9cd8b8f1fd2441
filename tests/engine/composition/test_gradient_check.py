import numpy as np
import pytest
from scipy import special

from sklearn_compose.engine import Level, check_gradient

pytestmark = pytest.mark.filterwarnings("error")

A = np.random.default_rng(0).standard_normal((200, 4))


def log_sum(point):
    return lambda u: np.log(u).sum(), lambda u: 1 / u, point


def softplus(scale, point):
    B = A * [1, 1, 1, scale]
    return lambda u: np.logaddexp(0, B @ u).sum(), lambda u: special.expit(B @ u) @ B, point


CASES = {
    "log near zero": log_sum(np.linspace(1e-4, 1, 100)),
    "log on all scales": log_sum(np.geomspace(1e-12, 1e3, 100)),
    "entropy": (lambda u: u @ np.log(u), lambda u: 1 + np.log(u), np.linspace(1e-8, 1, 100)),
    "edge at one": (lambda u: np.log1p(-u).sum(), lambda u: 1 / (u - 1), np.linspace(0, 0.9999)),
    "tiny by chance": (lambda u: (u - 1) @ (u - 1), lambda u: 2 * (u - 1), np.full(5, 1e-20)),
    "far from zero": (lambda u: np.sin(u).sum(), np.cos, 1e6 + np.arange(5)),
    "small column": softplus(1e-6, np.arange(1.0, 5)),
    "large column": softplus(1e6, np.zeros(4)),
}


def error(value, gradient, point, seed=0):
    level = Level(1, value=lambda u, _: value(u), vjp=lambda u, _, c: c * gradient(u))
    return check_gradient([level], point, random_state=seed)[0]


@pytest.mark.parametrize("case", CASES)
def test_exact_gradients_pass(case):
    assert max(error(*CASES[case], seed) for seed in range(3)) < 1e-6


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("entries", "factor"), [(slice(None), 1.01), (0, 2), (-1, 2), (-1, 0)])
def test_one_wrong_entry_is_caught_however_small(case, entries, factor):
    value, gradient, point = CASES[case]
    factors = np.ones(len(point))
    factors[entries] = factor
    assert error(value, lambda u: factors * gradient(u), point) > 1e-3
