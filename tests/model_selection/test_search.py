import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.metrics import check_scoring
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sklearn_compose as sc
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import RiskAversionCV
from tests.support.conic import risk_value
from tests.support.reference import make_classification, make_regression
from tests.support.tables import factor_returns

X, Y = make_regression(300)
GRIDS = {"risk_aversions": [0, 0.1, 0.4], "alphas": [1e-3, 0.3]}
TAIL = make_risk_scorer("cvar", risk_aversion=1)
_, LABELS, GROUPS = make_classification(300)
WEIGHTS = 1.0 + np.arange(300) % 4


@pytest.mark.parametrize(
    ("model", "data", "cv", "scoring"),
    [
        (sc.MeanVarianceRegressor(), (sparse.csr_array(X), Y), 3, "neg_max_error"),
        (sc.RiskAverseRegressor(loss="huber"), (X, Y), ShuffleSplit(2, random_state=0), TAIL),
        (sc.RiskAverseClassifier("entropic"), (X, LABELS + GROUPS), 3, "neg_log_loss"),
        (sc.MeanVariancePortfolio(risk="std"), (factor_returns(300, 6),), TimeSeriesSplit(3), TAIL),
    ],
    ids=repr,
)
def test_it_equals_a_grid_search(model, data, cv, scoring):
    ours = RiskAversionCV(model, cv=cv, scoring=scoring, rule="best", **GRIDS).fit(*data)
    grid = {name[:-1]: values for name, values in GRIDS.items()}
    theirs = GridSearchCV(model, grid, cv=cv, scoring=scoring).fit(*data)
    assert set(theirs.cv_results_) <= set(ours.cv_results_)
    assert ours.cv_results_["params"] == theirs.cv_results_["params"]
    for key in ("split1_test_score", "mean_test_score", "std_test_score", "rank_test_score"):
        assert_allclose(ours.cv_results_[key], theirs.cv_results_[key], rtol=1e-4)
    assert (ours.best_params_, ours.best_index_) == (theirs.best_params_, theirs.best_index_)
    assert ours.score(*data) == pytest.approx(theirs.score(*data))
    assert hasattr(ours, "predict_proba") == hasattr(model, "predict_proba")


@pytest.mark.parametrize("n_rows", [300, 80_000])
def test_the_default_score_is_the_pooled_weighted_tail(n_rows):
    X, y = make_regression(n_rows, 14)
    model, weights = sc.MeanVarianceRegressor(random_state=0), 1.0 + np.arange(n_rows) % 4
    search = RiskAversionCV(model, risk_aversions=[0, 0.01, 0.1, 0.3], alphas=[1e-3], cv=3)
    results, losses = search.fit(X, y, sample_weight=weights).cv_results_, np.empty(n_rows)
    for train, test in KFold(3).split(X):
        fit = (
            clone(model).set_params(**results["params"][2]).fit(X[train], y[train], weights[train])
        )
        losses[test] = (fit.predict(X[test]) - y[test]) ** 2 / 2
    assert -results["mean_test_score"][2] == pytest.approx(
        risk_value("cvar", losses, weights, 1), 2e-4
    )
    assert results["mean_test_loss"][2] == pytest.approx(np.average(losses, weights=weights), 2e-4)


def test_the_pooled_log_loss_is_the_classifier_s():
    X, y, groups = make_classification(300)
    for labels in (np.array(["no", "yes"])[y], y + groups):
        search = RiskAversionCV(
            sc.RiskAverseClassifier(), cv=KFold(3), scoring="neg_log_loss", **GRIDS
        )
        results = search.fit(X, labels).cv_results_
        assert_allclose(results["mean_test_loss"], -results["mean_test_score"], rtol=1e-6)


def test_the_standard_error_is_the_bootstrap_s():
    X, y = make_regression(2000)
    search = RiskAversionCV(sc.MeanVarianceRegressor(), risk_aversions=[0, 0.1], alphas=[0], cv=2)
    losses = np.empty((2, 2000))
    for train, test in KFold(2).split(X):
        fits = [sc.MeanVarianceRegressor(a, alpha=0).fit(X[train], y[train]) for a in (0, 0.1)]
        losses[:, test] = [(fit.predict(X[test]) - y[test]) ** 2 / 2 for fit in fits]
    draws = np.sort(losses[:, np.random.default_rng(0).integers(2000, size=(400, 2000))])
    tails = draws[..., -200:].mean(axis=-1)
    results = search.fit(X, y).cv_results_
    assert results["se_test_difference"].max() == pytest.approx(np.std(tails[0] - tails[1]), 0.15)
    assert_allclose(results["se_test_tail"], tails.std(axis=1), rtol=0.15)


def test_one_standard_error_takes_the_least_aversion_that_is_close():
    search = RiskAversionCV(sc.MeanVarianceRegressor()).fit(X, Y)
    results = pd.DataFrame(search.cv_results_)
    close = results.query("mean_test_score + se_test_difference >= mean_test_score.max()")
    assert 0 < search.best_params_["risk_aversion"] == close["param_risk_aversion"].min()
    assert search.best_score_ < results["mean_test_score"].max()
    dollars = clone(search).fit(X, 1e4 * Y)
    assert_allclose(dollars.predict(X), 1e4 * search.predict(X), rtol=1e-5)


def test_a_weak_classifier_is_not_searched_into_even_odds():
    y = X[:, 0] + 3 * np.random.default_rng(1).normal(size=300) > 0
    assert RiskAversionCV(sc.RiskAverseClassifier(), cv=3).fit(X, y).predict_proba(X).std() > 0.02


@pytest.mark.parametrize("n_rows", [300, 80_000])
def test_a_fold_s_fits_know_nothing_of_its_test_targets(n_rows):
    X, y = make_regression(n_rows, 14)
    seen, split = [], [np.split(np.arange(n_rows), [n_rows * 3 // 4])]
    search = RiskAversionCV(
        sc.MeanVarianceRegressor(random_state=0),
        risk_aversions=[0, 0.1, 1, 10],
        alphas=[1e-4],
        cv=split,
        scoring=lambda model, X, y: seen.append(model.coef_) or 0.0,
    )
    search.fit(X, y).fit(X, np.where(np.arange(n_rows) < n_rows * 3 // 4, y, 50))
    assert_array_equal(seen[:4], seen[4:])


@pytest.mark.parametrize("routing", [False, True])
def test_a_pipeline_with_groups_and_weights(routing):
    frame = pd.DataFrame(X).add_prefix("x").assign(kind=np.array(["a", "b"])[GROUPS])
    groups, scaler, model = np.arange(300) // 30, StandardScaler(), sc.MeanVarianceRegressor()
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            scaler.set_fit_request(sample_weight=False)
            model.set_fit_request(sample_weight=True)
        encoder = make_column_transformer((OneHotEncoder(), ["kind"]), remainder=scaler)
        search = RiskAversionCV(make_pipeline(encoder, model), cv=GroupKFold(2), n_jobs=2, **GRIDS)
        search.fit(frame, Y, groups=groups, sample_weight=WEIGHTS)
    plain = make_pipeline(encoder, model).set_params(**search.best_params_)
    train, test = next(GroupKFold(2).split(X, groups=groups))
    plain.fit(frame.iloc[train], Y[train], meanvarianceregressor__sample_weight=WEIGHTS[train])
    expected = TAIL(plain, frame.iloc[test], Y[test], WEIGHTS[test])
    assert search.cv_results_["split0_test_score"][search.best_index_] == pytest.approx(expected)
    plain.fit(frame, Y, meanvarianceregressor__sample_weight=WEIGHTS)
    assert_allclose(search.predict(frame), plain.predict(frame))


def test_progress_and_one_warning_for_fits_that_stop_short(capsys):
    search = RiskAversionCV(sc.RiskAverseRegressor("cvar", max_iter=3), cv=2, verbose=1, **GRIDS)
    with pytest.warns(ConvergenceWarning) as caught:
        search.fit(X, Y)
    assert sum("of the search's 12 fits" in str(warning.message) for warning in caught) == 1
    assert "fold 2/2: 6 candidates" in capsys.readouterr().out


def test_unbounded_portfolios_are_passed_over():
    model = sc.MeanVariancePortfolio(risk="std", bounds=None)
    search = RiskAversionCV(model, risk_aversions=[1e-3, 5], alphas=[0]).fit(factor_returns(300, 6))
    assert np.isnan(search.cv_results_["mean_test_score"]).tolist() == [True, False]
    assert search.best_params_["risk_aversion"] == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimator": Ridge()}, "got Ridge"),
        ({"risk_aversions": [0, -1]}, "risk_aversion must"),
        ({"alphas": "many"}, "alphas"),
        ({"alphas": [-1]}, "alpha must"),
        ({"rule": "luck"}, "rule"),
        ({"scoring": ["r2"]}, "one scorer"),
        ({"cv": []}, "no splits"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        RiskAversionCV(**{"estimator": sc.MeanVarianceRegressor()} | arguments).fit(X, Y)


def test_a_metric_that_takes_no_weights_scores_without_them():
    search = RiskAversionCV(sc.MeanVarianceRegressor(), scoring="neg_max_error", cv=2, **GRIDS)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        found = search.fit(X, Y, sample_weight=WEIGHTS).cv_results_["split0_test_score"][0]
    model = sc.MeanVarianceRegressor(0, alpha=1e-3).fit(X[150:], Y[150:], WEIGHTS[150:])
    assert found == pytest.approx(-np.abs(model.predict(X[:150]) - Y[:150]).max())


def test_the_estimator_s_own_score_gets_the_weights():
    model = sc.MeanVarianceRegressor()
    own, named = (
        RiskAversionCV(model, scoring=scoring, **GRIDS).fit(X, Y, sample_weight=WEIGHTS).best_score_
        for scoring in (check_scoring(model), "r2")
    )
    assert own == pytest.approx(named)
