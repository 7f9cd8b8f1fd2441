import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds

from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.engine import Level, minimize

pytestmark = pytest.mark.filterwarnings("error")


def portfolio(bounds, size):
    returns = np.random.default_rng(0).normal(0.005, 0.01, (50, size))
    return MeanVariancePortfolio(0, bounds=bounds, budget=None).fit(returns).weights_


def nearest_to_nine(bounds, size):
    level = Level(1, value=lambda x, _: (x - 9) @ (x - 9), vjp=lambda x, _, c: 2 * c * (x - 9))
    return minimize([level], np.zeros(size), bounds=bounds).x


upper_bounds = pytest.mark.parametrize("solve", [portfolio, nearest_to_nine])


@upper_bounds
@pytest.mark.parametrize(
    ("bounds", "upper"),
    [
        ([(0.1, 0.3), (0.5, 0.9), (None, 0.4)], [0.3, 0.9, 0.4]),
        ([(0.1, 0.3)], [0.3]),
        ([(0, 0.8), (0, 0.5)], [0.8, 0.5]),  # as sides, these would cross
        ([(0.3, 0.1), (0.5, 0.9)], [0.5, 0.9]),  # and as pairs, these
        (([0, 0], [1, 1]), [1, 1]),
        ((np.array([0.1, 0.3]), np.array([0.5, 0.9])), [0.5, 0.9]),
        (Bounds([0.1, 0.5], [0.3, 0.9]), [0.3, 0.9]),
        (Bounds(0, 2), [2, 2, 2]),
    ],
)
def test_every_way_of_writing_bounds(solve, bounds, upper):
    assert_allclose(solve(bounds, len(upper)), upper)


@upper_bounds
def test_two_pairs_for_two_variables_are_sides_with_a_warning(solve):
    with pytest.warns(UserWarning, match=r"read as \(lower bounds, upper bounds\)"):
        assert_allclose(solve([(0.1, 0.3), (0.5, 0.9)], 2), [0.5, 0.9])


@upper_bounds
def test_too_few_pairs_are_refused(solve):
    with pytest.raises(ValueError, match="a pair for each of the 4"):
        solve([(0, 1)] * 3, 4)


@upper_bounds
def test_one_pair_twice_does_not_fix_both_variables(solve):
    assert_allclose(solve([(0, 1), (0, 1)], 2), [1, 1])
