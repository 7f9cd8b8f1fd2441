import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.preprocessing import OneHotEncoder

from sklearn_compose import MeanVarianceRegressor, _costs
from sklearn_compose.data.loading import make_table
from sklearn_compose.training.hessians.rows import gram_inverse
from tests.support.reference import mean_variance_objective, mean_variance_optimum


def one_hot(n_rows, *levels):
    rng = np.random.default_rng(0)
    X = OneHotEncoder().fit_transform(rng.integers(levels, size=(n_rows, len(levels))))
    return X, X @ rng.normal(size=X.shape[1]) + rng.exponential(size=n_rows)


@pytest.mark.parametrize("intercept", [False, True])
def test_the_inverse_is_that_of_the_centred_design(intercept, monkeypatch):
    monkeypatch.setattr(_costs, "SMALL_ENTRIES", 0)  # or else the table is made dense
    X, y = one_hot(300, 3, 40, 5)
    centre, weights = intercept * np.linspace(0, 0.3, 48), np.linspace(0.01, 2, 300) / 300
    table = make_table(X, y, weights, intercept=intercept).centred(centre)
    design = np.column_stack([X.toarray() - centre, np.ones(300)])[:, : table.width]
    shift, rhs = np.append(np.full(48, 1e-3), 0)[: table.width], np.cos(np.arange(table.width))
    assert table.exclusive_columns == slice(3, 43)
    expected = np.linalg.solve((design.T * weights) @ design + np.diag(shift), rhs)
    assert_allclose(gram_inverse(table, [weights], shift)(rhs), expected, rtol=1e-6)


def test_crossed_categories_reach_the_optimum():
    X, y = one_hot(2000, 4, 380, 20)
    assert_allclose(
        MeanVarianceRegressor(0).fit(X, y).coef_, Ridge(0.2, tol=1e-12).fit(X, y).coef_, atol=1e-7
    )
    model, X = MeanVarianceRegressor(0.6).fit(X, y), X.toarray()
    assert mean_variance_objective(model, X, y) <= mean_variance_optimum(model, X, y) * (1 + 1e-7)
