import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.datasets import make_correlated_returns
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import risk_path
from tests.support.conic import risk_of, risk_value
from tests.support.memory import peak_memory
from tests.support.paper_problem import MeanVariance, Quadratic
from tests.support.reference import elastic_net
from tests.support.tables import factor_returns

AVERSIONS = {"variance": 5, "std": 0.5, "semideviation": 1.5, "entropic": 30, "cvar": 0.6}
LIMITS = {
    "long only": {},
    "short": {"bounds": (-0.1, 0.3)},
    "sparse": {"bounds": (-1, 1), "alpha": 1e-3, "l1_ratio": 0.9},
    "neutral": {"bounds": (-0.2, 0.2), "budget": 0.0, "alpha": 1e-3},
    "no budget": {"bounds": (0.01, 0.5), "budget": None},
}
RETURNS = factor_returns(300, 12)


@pytest.mark.parametrize("shape", [(300, 12), (30, 50)])
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("risk", AVERSIONS)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_optimum_matches_cvxpy(risk, limits, shape):
    returns, weights = factor_returns(*shape), np.random.default_rng(0).dirichlet(np.ones(shape[0]))
    model = MeanVariancePortfolio(AVERSIONS[risk], risk=risk, **LIMITS[limits])
    model.fit(returns, sample_weight=weights)
    w = cp.Variable(shape[1])
    value, constraints = risk_of(risk, -returns @ w, weights, model.risk_aversion)
    value += model.alpha * (
        model.l1_ratio * cp.norm1(w) + (1 - model.l1_ratio) * cp.sum_squares(w) / 2
    )
    constraints += [w >= model.bounds[0], w <= model.bounds[1]]
    constraints += [] if model.budget is None else [cp.sum(w) == model.budget]
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    best = cp.Problem(cp.Minimize(1e3 * value), constraints).solve(cp.CLARABEL, **tight) / 1e3

    ours = risk_value(risk, -returns @ model.weights_, weights, model.risk_aversion)
    assert model.score(returns, sample_weight=weights) == pytest.approx(-ours)
    assert model.objective_ == pytest.approx(
        ours + elastic_net(model.weights_, model.alpha, model.l1_ratio)
    )
    assert model.objective_ == pytest.approx(best, rel=1e-5 if risk == "cvar" else 1e-7, abs=1e-10)


def test_with_no_limits_and_l1_it_is_the_paper_s_problem():
    data = make_correlated_returns(2000, n_assets=40, random_state=0)
    model = MeanVariancePortfolio(0.2, bounds=None, budget=None, alpha=0.1, l1_ratio=1).fit(-data)
    assert model.objective_ == pytest.approx(
        Quadratic(MeanVariance(data, l1=0.1)).optimum, rel=1e-9
    )
    assert (model.weights_ == 0).any()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("risk", AVERSIONS)
@pytest.mark.parametrize(("scale", "max_iter"), [(1e-4, 1000), (100, 1000), (1, 1)])
def test_weights_are_always_feasible(risk, scale, max_iter):
    model = MeanVariancePortfolio(0.9, risk=risk, bounds=(0.01, 0.2), max_iter=max_iter)
    weights = model.fit(scale * RETURNS).weights_
    assert model.converged_ or max_iter == 1
    assert 0.01 <= weights.min() <= weights.max() <= 0.2
    assert weights.sum() == pytest.approx(1, abs=1e-12)


def test_bounds_by_name():
    frame = pd.DataFrame(RETURNS[:, :3], columns=list("abc"))
    expected = MeanVariancePortfolio(bounds=([0, 0.5, 0.1], [1, 0.6, 0.2])).fit(frame).weights_
    lower = pd.Series({"c": 0.1, "b": 0.5})
    for bounds in [{"c": (0.1, 0.2), "b": (0.5, 0.6)}, (lower, {"b": 0.6, "c": 0.2})]:
        assert_allclose(MeanVariancePortfolio(bounds=bounds).fit(frame).weights_, expected)
    with pytest.raises(ValueError, match=r"bounds names \['z'\]"):
        MeanVariancePortfolio(bounds={"z": (0, 1)}).fit(frame)


@pytest.mark.parametrize(
    ("n_assets", "bounds", "message"),
    [
        (73, (0.15, 0.35), "lower bounds of the 73 assets sum to 10.95, above the budget of 1"),
        (3, (0, 0.2), "upper bounds of the 3 assets sum to 0.6, below the budget of 1"),
        (3, ([0, 0.5, 0], 0.4), "bounds of asset 1 are"),
        (3, (0, [1, 1]), "one for each of the 3 assets"),
        (3, 0.5, "bounds must be"),
    ],
)
def test_conflicting_limits_are_named(n_assets, bounds, message):
    with pytest.raises(ValueError, match=message):
        MeanVariancePortfolio(bounds=bounds).fit(factor_returns(100, n_assets))


@pytest.mark.parametrize("n_assets", [1, 5])
def test_a_single_feasible_point(n_assets):
    model = MeanVariancePortfolio(bounds=(0, 1 / n_assets)).fit(RETURNS[:, :n_assets])
    assert_allclose(model.weights_, 1 / n_assets)


@pytest.mark.parametrize("budget", [1.0, None])
@pytest.mark.parametrize("n_assets", [50, 600])
@pytest.mark.parametrize("risk", AVERSIONS)
def test_more_assets_than_dates_is_unbounded(risk, n_assets, budget):
    with pytest.raises(ValueError, match="unbounded"):
        MeanVariancePortfolio(risk=risk, bounds=None, budget=budget).fit(
            factor_returns(30, n_assets)
        )


def test_a_duplicate_asset_is_not_unbounded():
    model = MeanVariancePortfolio(bounds=None)
    expected = model.fit(RETURNS).objective_
    assert model.fit(RETURNS[:, [*range(12), 0]]).objective_ == pytest.approx(expected, rel=1e-9)


def test_prices_draw_a_warning():
    with pytest.warns(UserWarning, match="look like prices"):
        MeanVariancePortfolio().fit(100 * np.cumprod(1 + RETURNS, axis=0))


@pytest.mark.parametrize("limits", [{}, {"bounds": None, "alpha": 0.01}])
def test_a_wide_table_needs_no_covariance_matrix(limits):
    returns, model = factor_returns(250, 6000), MeanVariancePortfolio(20, **limits)
    model.fit(returns)
    assert peak_memory(lambda: model.fit(returns)) < 6 * returns.nbytes


@pytest.mark.parametrize("risk", AVERSIONS)
def test_the_path_is_an_efficient_frontier(risk):
    path = risk_path(MeanVariancePortfolio(risk=risk), RETURNS, n_points=6)
    assert_allclose(path.coefs.sum(axis=1), 1)
    assert np.all(np.diff(path.means) > -1e-9)
    deviations = (RETURNS @ path.coefs.T).std(axis=0)
    assert deviations[-1] < 0.6 * deviations[0]


def test_a_search_over_time():
    search = GridSearchCV(
        MeanVariancePortfolio(),
        {"risk_aversion": [0.01, 100]},
        scoring=make_risk_scorer("cvar", risk_aversion=1),
        cv=TimeSeriesSplit(3),
    ).fit(RETURNS)
    assert search.best_params_ == {"risk_aversion": 100}
    assert_allclose(search.predict(RETURNS), RETURNS @ search.best_estimator_.weights_)


def test_integer_column_labels_are_names():
    frame = pd.DataFrame(RETURNS[:, :3], columns=[2, 1, 0])
    assert MeanVariancePortfolio(bounds={0: (0.9, 1)}).fit(frame).weights_[2] >= 0.9


def test_the_default_path_skips_unbounded_points():
    path = risk_path(MeanVariancePortfolio(risk="std", bounds=None), RETURNS, n_points=6)
    assert 1 < len(path.risk_aversions) == len(path.coefs) < 6


def test_the_scorer_ignores_y_in_a_pipeline_too():
    pipeline = make_pipeline(MeanVariancePortfolio()).fit(RETURNS)
    scorer = make_risk_scorer("variance", risk_aversion=1)
    assert scorer(pipeline, RETURNS, RETURNS[:, 0]) == pipeline.score(RETURNS)


def test_only_the_assets_held_need_a_return():
    frame = pd.DataFrame(RETURNS).add_prefix("x")
    model = MeanVariancePortfolio().fit(frame)
    expected, idle = model.predict(frame), frame.columns[model.weights_ == 0]
    frame.loc[::3, idle] = np.nan
    assert len(idle)
    assert_allclose(model.predict(frame), expected)
    frame.iloc[4, model.weights_.argmax()] = np.nan
    with pytest.raises(ValueError, match=f"NaN in column 'x{model.weights_.argmax()}', at row 4"):
        model.predict(frame)


@pytest.mark.parametrize("scale", [1e-4, 1, 100])
@pytest.mark.parametrize("risk", AVERSIONS)
def test_a_perfect_hedge_converges(risk, scale):
    returns = scale * np.outer(RETURNS[:, 0], [1, -1])
    aversion = {"cvar": 1, "variance": 1e12, "entropic": 1e9}.get(risk, 5)
    assert_allclose(MeanVariancePortfolio(aversion, risk=risk).fit(returns).weights_, 0.5, 1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_dates", [6, 12, 300])
def test_columns_that_cannot_be_returns_are_named(n_dates):
    frame = pd.DataFrame(RETURNS[:n_dates]).add_prefix("x").assign(cash=1e-4)
    MeanVariancePortfolio().fit(frame)
    MeanVariancePortfolio().fit(100 * frame)
    for column in (20240101 + np.arange(n_dates), 50 * np.cumprod(1 + frame["x0"])):
        with pytest.warns(UserWarning, match="not returns: 'odd'\\."):
            MeanVariancePortfolio().fit(frame.assign(odd=column))
    with pytest.warns(UserWarning, match="look like prices"):
        MeanVariancePortfolio().fit(100 * np.cumprod(1 + frame))
