import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_compose import FairClassifier, MeanVarianceRegressor
from sklearn_compose.model_selection import run_trials
from tests.reference import make_classification, make_regression

X, Y = make_regression()


class Counted(DummyRegressor):
    """Counts its fits, and fails on those that are listed."""

    fits, failures = 0, ()

    def fit(self, X, y):
        Counted.fits += 1
        if Counted.fits in Counted.failures:
            raise RuntimeError("out of luck")
        return super().fit(X, y)


def test_scores_match_cross_validation():
    results = run_trials({"ridge": Ridge()}, X, Y, n_trials=4, cv=KFold(4)).results
    assert_array_equal(results["test_score"], cross_val_score(Ridge(), X, Y, cv=KFold(4)))


@pytest.mark.parametrize("cv", [None, 3, KFold(2, shuffle=True, random_state=1)])
def test_trials_are_paired_and_do_not_depend_on_n_jobs(cv):
    trees = make_pipeline(StandardScaler(), ExtraTreesRegressor(2))
    estimators = {"a": trees, "b": clone(trees), "ours": MeanVarianceRegressor()}
    one, two = (run_trials(estimators, X, Y, n_trials=5, cv=cv, n_jobs=k).results for k in (1, 2))
    assert_array_equal(one["test_score"], two["test_score"])
    scores = one["test_score"].reshape(3, 5)
    assert_array_equal(scores[0], scores[1])
    assert len(set(scores[2])) == 5
    assert trees[-1].random_state is None


def test_the_summary_is_the_corrected_resampled_t_test():
    estimators = {"ridge": Ridge(), "shrunk": Ridge(30)}
    trials = run_trials(estimators, X, Y, n_trials=8, scoring=["r2", "neg_max_error"])
    summary = pd.DataFrame(trials.summary()).set_index(["metric", "estimator"]).loc["r2", "shrunk"]
    first, second = trials.results["test_r2"].reshape(2, 8)
    inflation = np.sqrt(1 + 8 * 50 / 150)
    statistic = stats.ttest_rel(second, first).statistic / inflation
    assert summary["p_value"] == pytest.approx(2 * stats.t.sf(abs(statistic), 7))
    interval = stats.t.interval(0.95, 7, second.mean(), stats.sem(second) * inflation)
    assert_allclose(summary[["mean_low", "mean_high"]].tolist(), interval)
    assert "shrunk" in repr(pickle.loads(pickle.dumps(trials)))


def test_repeating_a_split_does_not_narrow_the_interval():
    few, many = (
        run_trials({"ridge": Ridge()}, X, Y, n_trials=k, cv=TimeSeriesSplit(3)).summary()
        for k in (3, 9)
    )
    assert_allclose(many["mean_low"], few["mean_low"])


def test_groups_stay_whole():
    groups = np.arange(200) // 10

    def shared_groups(model, X_test, y_test):
        return np.sum(np.unique(y_test, return_counts=True)[1] < 10)

    results = run_trials({"r": Ridge()}, X, groups, groups=groups, scoring=shared_groups).results
    assert_array_equal(results["test_score"], 0)


@pytest.mark.parametrize("routing", [True, False])
def test_each_estimator_gets_the_metadata_that_it_takes(routing):
    X, y, groups = make_classification()
    estimators, split = (
        {"plain": LogisticRegression(), "fair": FairClassifier()},
        [np.arange(400).reshape(2, -1)],
    )
    with sklearn.config_context(enable_metadata_routing=routing):
        trials = run_trials(
            estimators, X, y, n_trials=1, cv=split, params={"sensitive_features": groups}
        )
        with pytest.raises(ValueError, match="colour"):
            run_trials(estimators, X, y, params={"colour": groups})
    fair = FairClassifier().fit(X[:200], y[:200], sensitive_features=groups[:200])
    assert trials.results["test_score"][1] == fair.score(X[200:], y[200:])


def test_a_scorer_gets_routed_weights_in_workers():
    weights, split = np.arange(200.0), [np.arange(200).reshape(2, -1)]
    with sklearn.config_context(enable_metadata_routing=True):
        scoring = {"r2": get_scorer("r2").set_score_request(sample_weight=True)}
        estimators = {"ridge": Ridge().set_fit_request(sample_weight=False)}
        settings = {"cv": split, "scoring": scoring, "params": {"sample_weight": weights}}
        results = run_trials(estimators, X, Y, n_trials=2, n_jobs=2, **settings).results
    assert_allclose(
        results["test_r2"], Ridge().fit(X[:100], Y[:100]).score(X[100:], Y[100:], weights[100:])
    )


def test_a_run_survives_a_failure_and_resumes(tmp_path, capsys):
    Counted.fits, Counted.failures = 0, (2,)
    settings = {"memory": str(tmp_path), "verbose": 1}
    with pytest.warns(FitFailedWarning, match="1 of 3 trials failed.*out of luck"):
        first = run_trials({"c": Counted()}, X, Y, n_trials=3, **settings)
    assert np.isnan(first.results["test_score"]).tolist() == [False, True, False]
    assert first.summary()["n_trials"] == [2]
    assert "[3/3] c, trial 2" in capsys.readouterr().out

    second = run_trials({"c": Counted()}, X, Y, n_trials=4, **settings).results
    assert Counted.fits == 5
    assert_array_equal(second["test_score"][[0, 2]], first.results["test_score"][[0, 2]])
    run_trials({"c": Counted()}, X, Y + 1, n_trials=1, **settings)
    assert Counted.fits == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimators": [Ridge()]}, "estimators"),
        ({"n_trials": 0}, "n_trials"),
        ({"cv": 1.5}, "cv"),
        ({"cv": []}, "no splits"),
        ({"scoring": "luck"}, "scoring"),
        ({"y": Y[1:]}, "inconsistent"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        run_trials(**{"estimators": {"ridge": Ridge()}, "X": X, "y": Y} | arguments)


def test_weights_reach_the_end_of_pipelines_and_searches():
    nested = make_pipeline(Ridge())
    estimators = {"plain": Ridge(), "piped": nested, "searched": GridSearchCV(nested, {}, cv=2)}
    trials = run_trials(estimators, X, Y, n_trials=2, params={"sample_weight": np.arange(200.0)})
    scores = trials.results["test_score"].reshape(3, 2)
    assert_array_equal(scores[1:], scores[[0, 0]])
