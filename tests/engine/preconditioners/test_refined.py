import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_compose.data.loading import make_table
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.preconditioners.norms import DensePreconditioner
from sklearn_compose.engine.preconditioners.refined import least_ratio, refined_preconditioner
from sklearn_compose.training.hessians.rows import RowHessian

BASE = np.random.default_rng(0).standard_normal((200, 5))
ALL = np.arange(5)


def hessian_of(X, curvatures=None):
    ones = np.ones(len(X))
    table = make_table(X, ones, ones, intercept=False)
    curvatures = ones if curvatures is None else curvatures
    return RowHessian(table, [curvatures], np.empty((0, X.shape[1])), np.empty(0), True, True)


def nearly_equal(difference):
    X = BASE.copy()
    X[:, 3] = X[:, 1] + difference * X[:, 3]
    return X


@pytest.mark.parametrize("difference", [1, 1e-6, 1e-8, 1e-10])
def test_a_newton_step_solves_least_squares_on_nearly_equal_columns(difference):
    X, y = nearly_equal(difference), BASE.sum(axis=1)
    step = refined_preconditioner(hessian_of(X), Penalty()).solver(ALL)(X.T @ y)
    assert_allclose(X @ step, y, atol=1e-3)


@pytest.mark.parametrize(("difference", "held_back"), [(1, 0), (1e-4, 0), (1e-9, 1), (0, 0)])
def test_jitter_holds_a_step_back_only_against_a_real_slope(difference, held_back):
    X, y = nearly_equal(difference), BASE.sum(axis=1)
    metric, x = DensePreconditioner(hessian_of(X), 0.0), np.zeros(5)
    for _ in range(3):
        x += (step := metric.solver(ALL)(X.T @ (y - X @ x)))
    assert metric.holds_back(step, y @ y) == held_back


def test_copies_of_a_column_keep_their_jitter_and_share_their_coefficient():
    X = nearly_equal(0)
    metric = refined_preconditioner(hessian_of(X), Penalty())
    assert metric.singular
    assert_allclose(metric.solver(ALL)(X.T @ X[:, 1]), [0, 0.5, 0, 0.5, 0], atol=1e-2)


@pytest.mark.parametrize("difference", [1, 1e-9])
def test_the_least_ratio_does_not_depend_on_the_basis(difference):
    inflated = np.where(np.arange(200) < 3, 100.0, 1.0)
    expected = np.linalg.eigvals(np.linalg.solve((BASE.T * inflated) @ BASE, BASE.T @ BASE)).min()
    X = nearly_equal(difference)
    assert least_ratio(hessian_of(X), hessian_of(X, inflated), 0.0) == pytest.approx(expected, 1e-3)
