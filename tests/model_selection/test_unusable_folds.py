"""Folds that lack a class, or on which a portfolio is infeasible."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_compose import MeanVariancePortfolio, RiskAverseClassifier
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import RiskAversionCV, walk_forward
from tests.support.paths import forced

GRIDS = {"risk_aversions": [0, 0.3], "alphas": [1e-4, 1e-2, 1e-1]}
TAIL = make_risk_scorer("cvar", risk_aversion=1)
RNG = np.random.default_rng(0)
LABELS = np.append(RNG.integers(3, size=149), 3)  # the last row is a class of its own
X = RNG.normal(size=(150, 20)) + 2.5 * np.eye(20)[LABELS]
#: It tests on the rare class, and so does not train on it.
SPLIT = np.arange(100), np.arange(100, 150)


@pytest.mark.parametrize("path", ["plain", "large"])
@pytest.mark.parametrize("scoring", [None, "neg_log_loss", TAIL], ids=repr)
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("class_weight", [None, {3: 5}, {0: 2, 3: 0}], ids=repr)
def test_a_class_that_a_fold_lacks_changes_no_score(class_weight, grouped, scoring, path):
    grouped = grouped and scoring != "neg_log_loss"

    def scores(n_rows, class_weight):
        model = RiskAverseClassifier("variance", class_weight=class_weight, alpha=0.1)
        split = SPLIT[0], np.arange(100, n_rows)
        search = RiskAversionCV(model, scoring=scoring, cv=[split], **GRIDS)
        groups = {"risk_groups": LABELS[:n_rows]} if grouped else {}
        with forced(path):
            return search.fit(X[:n_rows], LABELS[:n_rows], **groups).cv_results_["mean_test_score"]

    expected = scores(149, {0: 2} if class_weight == {0: 2, 3: 0} else None)
    with pytest.warns(UserWarning, match=r"do not train on the classes \[3\]"):
        assert_allclose(scores(150, class_weight), expected, rtol=1e-4)


def test_a_class_without_weight_does_not_fill_the_tail():
    model = make_pipeline(StandardScaler(), RiskAverseClassifier(class_weight={0: 0}))
    with pytest.warns(UserWarning, match=r"classes \[0\]"):
        search = RiskAversionCV(model, cv=KFold(3), **GRIDS).fit(X[:-1], LABELS[:-1])
    assert search.best_score_ > -3


def test_the_risk_scorer_lets_a_grid_search_choose_despite_an_unseen_class():
    grid = {"alpha": GRIDS["alphas"]}
    search = GridSearchCV(RiskAverseClassifier(), grid, scoring=TAIL, cv=[SPLIT])
    with pytest.warns(UserWarning, match="has not learned, such as 3"):
        found = search.fit(X, LABELS).cv_results_["mean_test_score"]
    search.set_params(cv=[(SPLIT[0], SPLIT[1][:-1])])
    assert_allclose(found, search.fit(X, LABELS).cv_results_["mean_test_score"])
    with pytest.raises(ValueError, match="labels other than"):
        TAIL(search, X, LABELS + 10)


def test_a_fold_with_one_class_is_named_and_left_out():
    search = RiskAversionCV(RiskAverseClassifier(), cv=KFold(3), **GRIDS)
    with pytest.warns(FitFailedWarning, match="Fold 2 of the search: y has only one class"):
        results = search.fit(X, LABELS == 3).cv_results_
    assert np.isnan(results["split2_test_score"]).all()
    assert np.isfinite(results["mean_test_score"]).all()


def slow_start(n_dates):
    """Return a table on whose first dates no portfolio has a mean return of 0.001."""
    returns = np.random.default_rng(0).normal(5e-3, 0.01, (300, 4))
    returns[:n_dates] -= returns[:n_dates].mean(axis=0) + 1e-3
    return returns


MODEL = MeanVariancePortfolio(min_return=1e-3)
WINDOW = [(np.arange(240), np.arange(240, 300))]
SEARCHES = {
    "ours": RiskAversionCV(MODEL, risk_aversions=[1, 1000], alphas=[0], cv=3),
    "grid": GridSearchCV(MODEL, {"risk_aversion": [1, 1000]}, scoring=TAIL, cv=3),
}


@pytest.mark.parametrize("kind", SEARCHES)
@pytest.mark.parametrize("n_dates", [60, 120])
def test_an_infeasible_fold_does_not_end_a_walk(n_dates, kind):
    with pytest.warns() as caught:
        result = walk_forward(SEARCHES[kind], slow_start(n_dates), cv=WINDOW)
    assert any("fold 0 of the search" in str(warning.message).lower() for warning in caught)
    assert result.estimators[0].best_params_["risk_aversion"] == 1000


@pytest.mark.parametrize("kind", SEARCHES)
def test_a_walk_goes_on_even_if_no_fold_is_feasible(kind):
    returns = slow_start(180)
    returns[180:] += 0.01
    with pytest.warns(UserWarning, match="no fold of the search could be used.*infeasible"):
        result = walk_forward(SEARCHES[kind], returns, cv=WINDOW)
    assert returns[:240].mean(axis=0) @ result.weights[0] >= 1e-3 - 1e-9


def test_an_error_says_whether_the_folds_or_all_rows_are_infeasible():
    search = RiskAversionCV(MODEL, risk_aversions=[1], alphas=[0], cv=TimeSeriesSplit(2))
    with pytest.raises(ValueError, match=r"no fold can be used. Fold 0 .*infeasible"):
        search.fit(slow_start(200) + np.outer(np.arange(300) >= 200, np.full(4, 0.01)))
    with pytest.raises(ValueError, match=r"^The problem is infeasible"):
        search.fit(slow_start(300))
    with pytest.raises(ValueError, match=r"^In the fit for date 240: The problem is infeasible"):
        walk_forward(search, slow_start(240), cv=WINDOW)


def test_the_risk_scorer_leaves_out_a_class_without_weight():
    model = make_pipeline(RiskAverseClassifier(class_weight={0: 0})).fit(X, LABELS)
    with pytest.warns(UserWarning, match="has not learned, such as 0"):
        assert TAIL(model, X, LABELS) == TAIL(model, X[LABELS > 0], LABELS[LABELS > 0])


@pytest.mark.filterwarnings("ignore:Some folds of the search do not train")
def test_a_metric_that_needs_every_class_loses_only_the_folds_without_one():
    search = RiskAversionCV(RiskAverseClassifier(), scoring="neg_log_loss", cv=KFold(3), **GRIDS)
    with pytest.warns(FitFailedWarning, match=r"Fold 0 .* lack the classes \[3\]"):
        assert search.fit(X, LABELS).best_params_["alpha"] > 1e-4


def test_a_walk_respects_a_search_s_error_score():
    search = clone(SEARCHES["grid"])
    with pytest.raises(ValueError, match=r"in a fold of the search.*infeasible"):
        walk_forward(search.set_params(error_score="raise"), slow_start(60), cv=WINDOW)
    with pytest.warns():
        result = walk_forward(search.set_params(error_score=-np.inf), slow_start(60), cv=WINDOW)
    assert np.isfinite(result.estimators[0].best_score_)


@pytest.mark.filterwarnings("ignore:The least populated class", "ignore:Only one class is present")
def test_a_metric_that_is_nan_without_a_class_loses_only_that_fold():
    rare = np.isin(np.arange(len(X)), np.flatnonzero(LABELS == 0)[:4])
    search = RiskAversionCV(RiskAverseClassifier(), scoring="roc_auc", **GRIDS)
    with pytest.warns(FitFailedWarning, match=r"1 of the search's 5 .* lack the classes \[True\]"):
        results = search.fit(X, rare).cv_results_
    splits = [results[f"split{k}_test_score"] for k in range(5)]
    assert_allclose(results["mean_test_score"], np.nanmean(splits, axis=0))


def test_a_walk_goes_on_if_no_fold_tests_on_a_date_with_returns():
    returns = np.random.default_rng(0).normal(5e-3, 0.01, (300, 4))
    returns[50:240] = np.nan
    model = MeanVariancePortfolio(missing="exclude")
    search = RiskAversionCV(model, risk_aversions=[100], alphas=[0], cv=3)
    with pytest.warns(UserWarning, match="no fold of the search could be used.*has returns"):
        result = walk_forward(search, returns, cv=WINDOW)
    expected = MeanVariancePortfolio(100).fit(returns[:50]).weights_
    assert_allclose(result.weights[0], expected, atol=1e-6)
