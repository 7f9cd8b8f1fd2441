"""``QuantileRegressor``: its optimum, and the certificate of its coverage."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import sklearn
from scipy import sparse, stats
from sklearn import linear_model
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_compose import QuantileRegressor
from tests.support.paths import forced
from tests.support.promises import coverage, regression_sample
from tests.support.reference import elastic_net, make_regression
from tests.support.tables import regression_table


def objective(model, X, y, weights=None):
    loss = mean_pinball_loss(y, model.predict(X), sample_weight=weights, alpha=model.quantile)
    return loss + elastic_net(model.coef_, model.alpha, getattr(model, "l1_ratio", 1))


def counts(n_rows):
    """Three dummies and a small whole number, so that most residuals tie."""
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((n_rows, 3)) < 0.3)
    return X, 1.0 * rng.poisson(0.5 + X.sum(axis=1))


TABLES = {
    "raw": lambda: regression_table("hitters"),
    "ties": lambda: counts(2000),
    "sparse": lambda: (sparse.csr_array(counts(2000)[0]), counts(2000)[1]),
    "tall": lambda: make_regression(2000, 4),
    "wide": lambda: make_regression(30, 450),
}


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("quantile", "alpha"), [(0.5, 0), (0.95, 0.01), (0.02, 1e-4)])
@pytest.mark.parametrize("name", TABLES)
def test_the_objective_is_scikit_learn_s(name, quantile, alpha, intercept):
    X, y = TABLES[name]()
    weights = np.random.default_rng(0).integers(4, size=len(y))
    settings = {"quantile": quantile, "alpha": alpha, "fit_intercept": intercept}
    with forced("screened"):
        ours = QuantileRegressor(l1_ratio=1, random_state=0, **settings).fit(X, y, weights)
    theirs = linear_model.QuantileRegressor(**settings).fit(X, y, weights)
    assert ours.converged_
    assert ours.objective_ == pytest.approx(objective(ours, X, y, weights), rel=1e-9, abs=1e-12)
    assert ours.objective_ == pytest.approx(objective(theirs, X, y, weights), rel=1e-7, abs=1e-9)


def test_rare_levels_with_wide_targets_need_no_barrier_method():
    # Some subproblems on a sample have no minimum, and a barrier would follow them for seconds.
    rng = np.random.default_rng(3)
    levels = np.minimum(rng.geometric(0.12, 60_000), 60)
    y = rng.standard_exponential(len(levels)) * (1 + levels) ** 2
    X = np.eye(61)[levels][:, 2:]
    model = QuantileRegressor(0.9, alpha=0, random_state=0).fit(X, y)
    best = {k: np.quantile(y[levels == k], 0.9, method="inverted_cdf") for k in set(levels)}
    least = mean_pinball_loss(y, [best[k] for k in levels], alpha=0.9)
    assert model.objective_ == pytest.approx(least, rel=1e-8)
    assert model.method_["metric"] == "screened"
    assert not model.method_["epochs"]["newton"]


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_positive_elastic_net_is_cvxpy_s(on_dask):
    X, y = make_regression(300, 6)
    data = [da.from_array(a, chunks=110) for a in (X, y)] if on_dask else (X, y)
    model = QuantileRegressor(0.8, alpha=0.05, l1_ratio=0.3, positive=True).fit(*data)
    coef, intercept = cp.Variable(6, nonneg=True), cp.Variable()
    residuals = y - X @ coef - intercept
    loss = cp.sum(cp.maximum(0.8 * residuals, -0.2 * residuals)) / len(y)
    penalty = 0.05 * (0.3 * cp.sum(coef) + 0.35 * cp.sum_squares(coef))
    assert model.objective_ == pytest.approx(
        cp.Problem(cp.Minimize(loss + penalty)).solve(cp.CLARABEL)
    )
    assert model.coef_.min() == 0


@pytest.mark.parametrize("path", ["plain", "screened"])
def test_how_far_an_outlier_lies_changes_nothing(path):
    X, y = make_regression(2000, 4)
    with forced(path):
        near, far = (
            QuantileRegressor(0.7, random_state=0).fit(X, np.where(np.arange(2000) % 40, y, code))
            for code in (100, 99999999)
        )
    assert far.converged_
    np.testing.assert_allclose(far.predict(X), near.predict(X), atol=1e-3)


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_constant_target(value):
    X, _ = make_regression()
    model = QuantileRegressor(0.9).fit(X, np.full(len(X), value))
    assert model.converged_
    np.testing.assert_allclose(model.predict(X), value, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("quantile", [0.9, 0.1])
def test_the_promise_breaks_as_often_as_stated(quantile):
    rng, model = (
        np.random.default_rng(0),
        QuantileRegressor(quantile, confidence=0.8, random_state=0),
    )
    found = np.array([coverage(model.fit(*regression_sample(rng, 200))) for _ in range(500)])
    broken = np.sum(found < quantile if quantile > 0.5 else found > quantile)
    assert model.certified_
    assert 60 < broken <= stats.binom.ppf(0.99, 500, 0.2)


@pytest.mark.parametrize("quantile", [0.9, 0.1])
def test_rows_that_tie_with_a_certified_prediction_are_covered(quantile):
    X, y = counts(20_000)
    model = QuantileRegressor(quantile, confidence=0.95, random_state=0).fit(X[:4000], y[:4000])
    beyond = y > model.predict(X) if quantile > 0.5 else y < model.predict(X)
    assert model.certified_ and beyond.mean() <= 0.1


def test_held_out_rows_set_only_the_intercept():
    X, y = make_regression()
    model = QuantileRegressor(0.8, confidence=0.9, calibration_size=60, random_state=0)
    coef = model.fit(X, y).coef_
    assert model.n_calibration_ == 60
    unmoved = [
        np.array_equal(model.fit(X, y + 50.0 * row).coef_, coef) for row in np.eye(len(y))[:100]
    ]
    assert 15 < sum(unmoved) < 45


def test_too_few_rows_are_counted():
    X, y = make_regression(50)
    with pytest.warns(UserWarning, match=r"quantile=0.95 .* needs 59 held-out rows; but y has 50"):
        model = QuantileRegressor(0.95, confidence=0.95).fit(X, y)
    assert (model.certified_, model.n_calibration_) == (False, 0)
    assert model.objective_ == QuantileRegressor(0.95).fit(X, y).objective_


def test_a_group_counts_once():
    X, y = make_regression(1000)
    model = QuantileRegressor(0.9, confidence=0.9, calibration_size=0.5, random_state=0)
    assert model.fit(X, y, groups=np.arange(1000) // 10).n_calibration_ == 50
    with pytest.warns(UserWarning, match="groups like these 20 are needed"):
        assert not model.fit(X, y, groups=np.arange(1000) // 50).certified_


def test_weights_do_not_reach_a_certificate_in_silence():
    X, y = make_regression()
    with pytest.warns(UserWarning, match="unweighted"):
        QuantileRegressor(confidence=0.9).fit(X, y, np.arange(len(y)))


def test_a_certified_fit_on_dask_is_that_in_memory():
    X, y = make_regression(300)
    groups = np.arange(300) // 2
    model = QuantileRegressor(0.2, confidence=0.9, random_state=0)
    expected = model.fit(X, y, groups=groups).predict(X)
    lazy_X, lazy_y, lazy_groups = (da.from_array(a, chunks=110) for a in (X, y, groups))
    found = model.fit(lazy_X, lazy_y, groups=lazy_groups).predict(lazy_X).compute()
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_search_routes_groups_through_a_pipeline():
    X, y = make_regression(600)
    model = make_pipeline(StandardScaler(), QuantileRegressor(0.8, confidence=0.8, random_state=0))
    scorer = make_scorer(mean_pinball_loss, alpha=0.8, greater_is_better=False)
    grid = {"quantileregressor__alpha": [100, 1e-3]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(model, grid, scoring=scorer, cv=GroupKFold(2))
        best = search.fit(X, y, groups=np.arange(600) // 6).best_estimator_[-1]
    assert best.alpha == 1e-3 and best.certified_ and best.n_calibration_ < 100


@pytest.mark.parametrize(
    "settings",
    [
        {"quantile": 1},
        {"quantile": "median"},
        {"confidence": 95},
        {"calibration_size": 0},
        {"calibration_size": 200, "confidence": 0.9},
        {"fit_intercept": False, "confidence": 0.9},
    ],
)
def test_a_bad_argument_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        QuantileRegressor(**settings).fit(*make_regression())


def test_a_refused_refit_leaves_no_certificate():
    X, y = make_regression()
    model = QuantileRegressor(0.8, confidence=0.9, calibration_size=0.5, random_state=0)
    for row in range(6):
        flawed = X.copy()
        flawed[row, 0] = np.nan
        assert model.fit(X, y).certified_
        with pytest.raises(ValueError, match="NaN"):
            model.fit(flawed, y)
        assert not hasattr(model, "certified_") and not hasattr(model, "coef_")


@pytest.mark.parametrize("seed", range(4))
def test_an_extreme_quantile_of_nearly_equal_columns(seed):
    X, y = make_regression(400, seed=seed)
    raw = np.column_stack([X[:, 0] + 1e-7 * X[:, 1], X[:, [0, 2, 3, 4]]])
    X[:, 1] = 1e7 * (raw[:, 0] - raw[:, 1])
    best = objective(linear_model.QuantileRegressor(quantile=0.001, alpha=0).fit(X, y), X, y)
    model = QuantileRegressor(0.001, alpha=0).fit(raw, y)
    assert model.converged_ and objective(model, raw, y) == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("quantile", [1e-6, 1e-4, 0.9999])
@pytest.mark.parametrize("seed", range(4))
def test_start_and_end_times_in_milliseconds(seed, quantile):
    """The optimum is reached to within the rounding of one prediction, which is 2e-6."""
    rng = np.random.default_rng(seed)
    start = 1.7e12 + rng.uniform(0, 3e10, 4000).round()
    length = rng.exponential(600, 4000).round()
    y = length / 100 + rng.normal(size=4000)
    model = QuantileRegressor(quantile, alpha=0).fit(np.column_stack([start, start + length]), y)
    X = StandardScaler().fit_transform(np.column_stack([start, length]))
    best = objective(linear_model.QuantileRegressor(quantile=quantile, alpha=0).fit(X, y), X, y)
    assert model.converged_ and model.objective_ == pytest.approx(best, abs=3e-7)
