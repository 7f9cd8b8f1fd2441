import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV, TimeSeriesSplit
from sklearn.pipeline import Pipeline

from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import RiskAversionCV, walk_forward
from tests.support.tables import factor_returns

RETURNS = pd.DataFrame(factor_returns(140, 4), pd.bdate_range("2020", periods=140), list("abcd"))
CV = TimeSeriesSplit(2, test_size=30, max_train_size=80)
MODEL = MeanVariancePortfolio(transaction_cost={"a": 1e-3, "d": 2e-4}, bounds={"b": (0.1, 0.3)})
GRID, SCORER = [1.0, 100.0], make_risk_scorer("cvar", risk_aversion=1)
SEARCHES = {
    "ours": lambda model, _: RiskAversionCV(model, risk_aversions=GRID, alphas=[0], cv=2),
    "grid": lambda model, name: GridSearchCV(model, {name: GRID}, scoring=SCORER, cv=2),
    "random": lambda model, name: RandomizedSearchCV(
        model, {name: GRID}, n_iter=2, scoring=SCORER, cv=2, random_state=0
    ),
}


def scores(search):
    return search.cv_results_["mean_test_score"]


@pytest.mark.parametrize("kind", SEARCHES)
def test_it_agrees_with_a_ledger_of_searches(kind):
    search, held = SEARCHES[kind](MODEL, "risk_aversion"), None
    result = pickle.loads(pickle.dumps(walk_forward(search, RETURNS, cv=CV)))
    for found, (train, test) in zip(result.estimators, CV.split(RETURNS), strict=True):
        own = clone(search).set_params(cv=TimeSeriesSplit(2), estimator__previous_weights=held)
        held = own.fit(RETURNS.iloc[train]).best_estimator_.weights_
        assert found.best_params_ == own.best_params_
        assert_allclose(scores(found), scores(own), rtol=1e-6)
        assert_allclose(found.predict(RETURNS), own.predict(RETURNS), atol=1e-9)
        for date, returns in RETURNS.iloc[test].iterrows():
            assert_allclose(result.daily_weights.loc[date], held, atol=1e-7)
            held = held * (1 + returns.to_numpy()) / (1 + held @ returns)
    gross = (result.daily_weights * RETURNS).dropna().sum(axis=1)
    assert_allclose(gross.sub(result.costs, fill_value=0), result.returns, atol=1e-14)
    assert search.cv == 2


@pytest.mark.parametrize("kind", ["ours", "grid"])
@pytest.mark.parametrize("labelled", [True, False])
def test_names_mean_the_same_wherever_the_search_is(kind, labelled):
    table = RETURNS if labelled else RETURNS.to_numpy()
    a, b, c, _ = "abcd" if labelled else range(4)
    model = MeanVariancePortfolio(transaction_cost={a: 1e-3}, bounds={b: (0.1, 0.3)})
    without_c = clone(model).set_params(bounds=model.bounds | {c: (0, 0)})
    expected = walk_forward(SEARCHES[kind](without_c, "risk_aversion"), table, cv=CV)
    step = "select", ColumnTransformer([("kept", "passthrough", [3, 0, 1])])
    around = SEARCHES[kind](Pipeline([step, ("model", model)]), "model__risk_aversion")
    within = Pipeline([step, ("search", SEARCHES[kind](model, "risk_aversion"))])
    for estimator in (around, within):
        result = walk_forward(estimator, table, cv=CV)
        last = result.estimators[-1] if estimator is around else result.estimators[-1][-1]
        assert_allclose(result.daily_weights, expected.daily_weights, atol=1e-7)
        assert_allclose(scores(last), scores(expected.estimators[-1]), rtol=1e-6)


def test_a_grid_may_change_the_limits_and_a_scorer_sees_the_portfolio():
    grid = {"bounds": [{"c": (0.2, 0.2)}, {"c": (0.6, 0.6)}]}
    search = GridSearchCV(MODEL, grid, scoring=lambda model, X: model.weights_[2], cv=2)
    assert_allclose(walk_forward(search, RETURNS, cv=CV).weights["c"], 0.6)


def test_no_choice_sees_its_future():
    search = RiskAversionCV(MODEL, alphas=[0], cv=2)
    # Both are copies, since a copy may have another memory layout, which BLAS rounds differently.
    kept, changed = RETURNS.copy(), RETURNS.copy()
    changed.iloc[110:] *= -3
    before, after = (walk_forward(search, table, cv=CV) for table in (kept, changed))
    assert_array_equal(before.weights, after.weights)
    assert_array_equal(scores(before.estimators[-1]), scores(after.estimators[-1]))


def test_what_cannot_be_traded_is_refused():
    for estimator, message in [
        (RiskAversionCV(MODEL, cv=KFold(3)), "search's cv .* sees its future"),
        (GridSearchCV(MODEL, {}, cv=[(range(40, 80), range(40))]), "sees its future"),
        (GridSearchCV(MODEL, {}, refit=False), "refit=True"),
        (
            MeanVariancePortfolio("max_ratio", risk_free_rate=0.1),
            "date 2020-04-22.*No portfolio.*give risk_aversion a number",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            walk_forward(estimator, RETURNS, cv=CV)
