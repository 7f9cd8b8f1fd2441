import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn.linear_model import ElasticNet, Ridge
from threadpoolctl import threadpool_limits

from sklearn_compose import MeanVarianceRegressor
from tests.support.memory import peak_memory
from tests.support.paths import forced
from tests.support.reference import (
    make_regression,
    mean_variance_objective,
    mean_variance_optimum,
    regression_loss,
)
from tests.support.tables import read, regression_table, text_like


def real_table(name):
    """Every dummy is kept, so tables with categories are rank-deficient."""
    return tuple(map(np.asarray, regression_table(name, drop_first=False)))


def assert_optimal(model, X, y):
    objective = mean_variance_objective(model.fit(X, y), X, y)
    assert model.converged_
    assert model.objective_ == pytest.approx(objective, rel=1e-9)
    assert objective <= mean_variance_optimum(model, X, y) * (1 + 1e-7)


@pytest.mark.parametrize("strength", [0, 0.1, 1, 100])
@pytest.mark.parametrize(
    "name", ["longley", "mtcars", "hitters", "concrete", "meats", "cps", "diamonds"]
)
def test_optimum_on_raw_tables(name, strength):
    X, y = real_table(name)
    mean_loss = MeanVarianceRegressor(0, random_state=0).fit(X, y).objective_
    assert_optimal(MeanVarianceRegressor(strength / mean_loss, random_state=0), X, y)


@pytest.mark.parametrize("strength", [0, 0.1, 1, 100])
def test_optimum_on_a_wide_raw_table(strength):
    X, y = real_table("meats")
    X, y = np.column_stack([X**power for power in range(1, 6)])[:60], y[:60]
    mean_loss = np.mean((Ridge(60 * 1e-4, solver="svd").fit(X, y).predict(X) - y) ** 2) / 2
    assert_optimal(MeanVarianceRegressor(strength / mean_loss), X, y)


@pytest.mark.parametrize("strength", [0, 0.3])
@pytest.mark.parametrize("loss", ["huber", "log_cosh"])
@pytest.mark.parametrize("name", ["hitters", "concrete", "sacramento", "cps"])
def test_optimum_of_robust_losses(name, loss, strength):
    X, y = real_table(name)
    model = MeanVarianceRegressor(0, loss=loss, random_state=0)
    assert_optimal(model.set_params(risk_aversion=strength / model.fit(X, y).objective_), X, y)


@pytest.mark.parametrize("solver", ["sock", "nock"])
@pytest.mark.parametrize(
    ("n_rows", "path"), [(200, "plain"), (60_000, "plain"), (6000, "sampled, sampled steps")]
)
def test_each_solver_reaches_the_optimum(solver, n_rows, path):
    model = MeanVarianceRegressor(0.5, solver=solver, random_state=0)
    with forced(path):
        assert_optimal(model, *make_regression(n_rows, 12))
    assert model.solver_ == solver
    assert 0 < model.strong_convexity_ <= model.lipschitz_
    assert model.solver_params_["batch_sizes"][0] <= n_rows / 2


def test_auto_takes_nock_only_without_strong_convexity():
    X, y = make_regression()
    assert MeanVarianceRegressor(alpha=0).fit(X, y).solver_ == "sock"
    doubled = MeanVarianceRegressor(alpha=0).fit(np.hstack([X, X]), y)
    assert (doubled.solver_, doubled.strong_convexity_) == ("nock", 0)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("shape", [(200, 5), (20, 50), (40, 600)])
def test_no_risk_aversion_is_ridge(shape, fit_intercept):
    X, y = make_regression(*shape)
    weights = np.random.default_rng(0).random(len(y))
    ours = MeanVarianceRegressor(0, alpha=0.1, fit_intercept=fit_intercept).fit(X, y, weights)
    ridge = Ridge(0.1 * weights.sum(), fit_intercept=fit_intercept).fit(X, y, weights)
    assert_allclose(ours.coef_, ridge.coef_, atol=1e-10)
    assert ours.intercept_ == pytest.approx(ridge.intercept_)


@pytest.mark.parametrize("positive", [True, False])
@pytest.mark.parametrize("l1_ratio", [0.5, 1])
@pytest.mark.parametrize(
    ("shape", "atol"), [((200, 20), 1e-8), ((40, 600), 1e-7), ((40_000, 20), 2e-4)]
)
def test_no_risk_aversion_is_elastic_net(shape, atol, l1_ratio, positive):
    X, y = make_regression(*shape)
    shared = {"alpha": 0.4, "l1_ratio": l1_ratio, "positive": positive, "random_state": 0}
    ours = MeanVarianceRegressor(0, **shared).fit(X, y)
    theirs = ElasticNet(tol=1e-13, max_iter=100_000, **shared).fit(X, y)
    assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert (ours.coef_ == 0).any()


@pytest.mark.parametrize("loss", ["squared_error", "huber", "log_cosh"])
def test_optimality_conditions_with_l1(loss):
    X, y = make_regression(300, 12)
    model = MeanVarianceRegressor(0.3, loss=loss, alpha=0.2, l1_ratio=1).fit(X, y)
    losses, slopes, _ = regression_loss(model.predict(X) - y, loss)
    gradient = ((1 + 0.6 * (losses - losses.mean())) * slopes) @ X / len(y)
    zero = model.coef_ == 0
    assert_allclose(gradient[~zero], -0.2 * np.sign(model.coef_[~zero]), atol=1e-7)
    assert np.abs(gradient[zero]).max() <= 0.2


@pytest.mark.parametrize("seed", range(5))
def test_three_points_do_not_stop_at_zero(seed):
    model = MeanVarianceRegressor(0, alpha=0.5, l1_ratio=0.3, random_state=seed)
    assert model.fit([[-1], [0], [1]], [-1, 0, 1]).coef_[0] == pytest.approx(0.50820, abs=1e-5)


@pytest.mark.parametrize("n_rows", [300, 60_000])
def test_badly_scaled_columns_and_dollars(n_rows):
    X, y = make_regression(n_rows, 12)
    X = X * np.tile([1, 1e2, 1e5, 1], 3) + np.tile([0, 0, 0, 1e6], 3)
    assert_optimal(MeanVarianceRegressor(random_state=0), X, 1e5 * y + 3e5)


def test_the_optimum_and_the_epochs_do_not_depend_on_units():
    X, y = make_regression()
    plain = MeanVarianceRegressor(0.2, alpha=0).fit(X, y)
    scaled = MeanVarianceRegressor(0.2e12, alpha=0).fit(X * 1e7, y * 1e-6)
    assert_allclose(scaled.coef_ * 1e13, plain.coef_)
    assert scaled.n_iter_ == plain.n_iter_


def test_a_row_with_its_own_dummy_leaves_the_saddle():
    X, y = make_regression(400, 3)
    X = np.column_stack([X, np.arange(400) == 7])
    model = MeanVarianceRegressor(20, alpha=0).fit(X, y)
    losses = (model.predict(X) - y) ** 2 / 2
    assert losses[7] == pytest.approx(losses.mean() - 1 / 40)


def test_a_small_table_gets_the_deepest_minimum():
    X, y = real_table("mtcars")
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    design, rng = np.column_stack([X, np.ones(32)]), np.random.default_rng(0)

    def objective(x):
        residual = design @ x - y
        losses = residual**2 / 2
        slopes = (1 + 10 * (losses - losses.mean())) * residual
        return losses.mean() + 5 * losses.var(), slopes @ design / 32

    starts = np.linalg.lstsq(design, y[:, None] + 4 * rng.standard_normal((32, 40)), rcond=None)[0]
    minima = [optimize.minimize(objective, start, jac=True).fun for start in starts.T]
    model = MeanVarianceRegressor(5, alpha=0).fit(X, y)
    assert model.objective_ <= min(minima) * (1 + 1e-7) < 0.99 * max(minima)
    assert not model.certified_global_


@pytest.mark.parametrize("risk_aversion", [0, 0.3, 1.5, 3, 50])
def test_the_certificate_is_convexity_of_the_tangent_problem(risk_aversion):
    X, y = make_regression(300)
    model = MeanVarianceRegressor(risk_aversion, alpha=0).fit(X, y)
    losses, design = (model.predict(X) - y) ** 2 / 2, np.column_stack([X, np.ones(300)])
    tilt = 1 + 2 * risk_aversion * (losses - losses.mean())
    assert model.certified_global_ is bool(np.linalg.eigvalsh((design.T * tilt) @ design)[0] > 0)


def test_wide_sparse_input_matches_ridge():
    rng = np.random.default_rng(0)
    X = sparse.random_array((3000, 20_000), density=1e-3, format="csr", random_state=rng)
    y = X @ rng.standard_normal(20_000) + rng.standard_normal(3000)
    ours = MeanVarianceRegressor(0, alpha=1e-3, tol=1e-12).fit(X, y)
    assert_allclose(ours.coef_, Ridge(3.0, tol=1e-12).fit(X, y).coef_, atol=1e-5)


def test_the_seed_alone_decides_a_sampled_fit(kernels):
    X, y = make_regression(80_000, 12)
    fits = []
    for seed, threads in [(0, 1), (0, 2), (1, 2)]:
        with threadpool_limits(threads):
            fits.append(MeanVarianceRegressor(random_state=seed).fit(X, y).coef_)
    assert_array_equal(fits[0], fits[1])
    assert 0 < np.abs(fits[0] - fits[2]).max() < 1e-3


def test_sampled_fits_respect_uneven_weights():
    X, y = make_regression(60_000, 12)
    weights = np.random.default_rng(0).poisson(0.7, 60_000)
    weights[:3] = 20_000
    weighted = MeanVarianceRegressor(random_state=0).fit(X, y, weights)
    repeated = mean_variance_optimum(weighted, X.repeat(weights, axis=0), y.repeat(weights))
    assert mean_variance_objective(weighted, X, y, weights) == pytest.approx(repeated, rel=1e-7)


@pytest.mark.parametrize("risk_aversion", [0, 0.2])
def test_one_wild_row_that_no_sample_sees(risk_aversion):
    X, y = make_regression(100_000, 12)
    X[4321, 2] = 1e6
    assert_optimal(MeanVarianceRegressor(risk_aversion, random_state=0), X, y)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_text_like_input_takes_memory_in_proportion_to_its_entries(l1_ratio):
    X, y = text_like(20_000, 30_000)
    model = MeanVarianceRegressor(0, alpha=1e-3, l1_ratio=l1_ratio).fit(X, y)
    peer = ElasticNet(1e-3, l1_ratio=1, tol=1e-8) if l1_ratio else Ridge(20, tol=1e-10)
    assert_allclose(model.predict(X), peer.fit(X, y).predict(X), atol=1e-3)
    assert peak_memory(lambda: model.fit(X, y)) < 40 * X.nnz


def test_minima_that_a_descent_does_not_reach():
    rng = np.random.default_rng(218)
    X = rng.normal(size=(60, 2)).round(1)
    y = X[:, 0] + rng.normal(size=60).round(1) + 30 * (np.arange(60) == 0)
    farms = read("plm", "RiceFarms")
    rice = pd.get_dummies(farms.drop(columns="totlabor")), farms["totlabor"]
    # The bounds lie just above the lowest minima known, 194,330.82 and 2,538.87, which this
    # package's multi-start found. Neither is proven global.
    with pytest.warns(UserWarning, match="worse than a constant"):
        assert MeanVarianceRegressor().fit(X, 10 * y).objective_ < 194_332
        assert MeanVarianceRegressor(0.96007).fit(*rice).objective_ < 2544


def test_each_rare_category_of_a_large_table_is_in_its_deepest_well():
    X, y = make_regression(60_000, 4)
    dummies = np.arange(60_000)[:, None] // 3 == np.arange(12)
    X = np.column_stack([X, dummies])
    model = MeanVarianceRegressor(20, alpha=0, random_state=0).fit(X, y)
    residuals = model.predict(X) - y
    for column in dummies.T:
        losses = [(residuals + shift * column) ** 2 / 2 for shift in np.linspace(-4, 4, 33)]
        assert min(loss.mean() + 20 * loss.var() for loss in losses) > model.objective_ * (1 - 1e-8)
