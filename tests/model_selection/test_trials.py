import functools
import os
import pickle
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor, StackingRegressor, VotingRegressor
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import get_scorer, make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_compose import FairClassifier, MeanVarianceRegressor, _version
from sklearn_compose.model_selection import run_trials
from tests.support.reference import make_classification, make_regression

X, Y = make_regression()


class Counted(DummyRegressor):
    """Counts its fits, and fails on one. The count is kept where the cache does not look."""

    def fit(self, X, y):
        os.environ["FITS"] = str(int(os.environ["FITS"]) + 1)
        if os.environ["FITS"] == os.environ.get("FAILING_FIT"):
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


def test_a_run_survives_a_failure_and_resumes(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("FITS", "0")
    monkeypatch.setenv("FAILING_FIT", "2")
    settings = {"memory": str(tmp_path), "verbose": 1}
    with pytest.warns(FitFailedWarning, match="1 of 3 trials failed.*out of luck"):
        first = run_trials({"c": Counted()}, X, Y, n_trials=3, **settings)
    assert np.isnan(first.results["test_score"]).tolist() == [False, True, False]
    assert first.summary()["n_trials"] == [2]
    assert "[3/3] c, trial 2" in capsys.readouterr().out

    second = run_trials({"c": Counted()}, X, Y, n_trials=4, **settings).results
    assert os.environ["FITS"] == "5"
    assert_array_equal(second["test_score"][[0, 2]], first.results["test_score"][[0, 2]])
    run_trials({"c": Counted()}, X, Y + 1, n_trials=1, **settings)
    assert os.environ["FITS"] == "6"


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


class Forwarding(RegressorMixin, BaseEstimator):
    def __init__(self, model):
        self.model = model

    def fit(self, X, y, **params):
        self.model_ = clone(self.model).fit(X, y, **params)
        return self

    def predict(self, X):
        return self.model_.predict(X)


class Overriding(Ridge):
    def fit(self, X, y, **params):
        return super().fit(X, y, **params)


@pytest.mark.filterwarnings("error")
def test_weights_pass_through_wrappers():
    piped = make_pipeline(Ridge())
    estimators = [
        Ridge(),
        piped,
        Overriding(),
        GridSearchCV(piped, {}, cv=2),
        TransformedTargetRegressor(Ridge(), transformer=StandardScaler()),
        make_pipeline(TransformedTargetRegressor(Forwarding(piped))),
        VotingRegressor([("a", Ridge()), ("b", Forwarding(Ridge())), ("c", "drop")]),
        RFE(Ridge(), n_features_to_select=X.shape[1]),
    ]
    named = {str(k): estimator for k, estimator in enumerate(estimators)}
    trials = run_trials(named, X, Y, n_trials=1, params={"sample_weight": np.arange(200.0)})
    assert_allclose(trials.results["test_score"], trials.results["test_score"][0])


@pytest.mark.parametrize(
    ("estimator", "weighted"),
    [
        (TransformedTargetRegressor(), True),
        (CalibratedClassifierCV(), True),
        (StackingRegressor([("a", Ridge())]), True),
        (KNeighborsClassifier(), False),
        (TransformedTargetRegressor(KNeighborsRegressor()), False),
        (VotingRegressor([("a", Ridge()), ("b", make_pipeline(Ridge()))]), False),
        (OneVsRestClassifier(LogisticRegression()), False),
    ],
)
def test_an_estimator_is_weighted_or_named_in_one_warning(estimator, weighted):
    X, y, _ = make_classification()
    estimators, params = {"ridge": Ridge(), "other": estimator}, {"sample_weight": np.ones(400)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run_trials(estimators, X, y, n_trials=2, params=params)
    assert len(caught) == (not weighted)
    assert all("['other'] are fitted without sample_weight" in str(w.message) for w in caught)


def test_going_without_routed_weights_warns_too():
    with sklearn.config_context(enable_metadata_routing=True):
        weighted = TransformedTargetRegressor(Ridge().set_fit_request(sample_weight=True))
        near = KNeighborsRegressor().set_score_request(sample_weight=False)
        estimators = {"ridge": weighted.set_score_request(sample_weight=False), "near": near}
        with pytest.warns(UserWarning, match=r"\['near'\] are fitted without"):
            run_trials(estimators, X, Y, n_trials=1, params={"sample_weight": np.ones(200)})


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_backend_that_cannot_stream_results_runs(tmp_path):
    with joblib.parallel_config("multiprocessing"):
        trials = run_trials({"ridge": Ridge()}, X, Y, n_trials=2, n_jobs=2, memory=str(tmp_path))
    expected = run_trials({"ridge": Ridge()}, X, Y, n_trials=2)
    assert_array_equal(trials.results["test_score"], expected.results["test_score"])


NOTEBOOK = """
from functools import partial
import sklearn
from sklearn.linear_model import Ridge
from sklearn.metrics import make_scorer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

POWER = 2
def helper(errors): return abs(errors).mean()
def metric(y, predicted, scale): return scale * helper((y - predicted) ** POWER)
def squash(X): return X.clip(-1, 1)
class Model(Ridge):
    shift = 0.0
    def predict(self, X): return super().predict(X) + self.shift
class Scorer:
    def __call__(self, model, X, y): return model.predict(X).max()

scaled = partial(metric, scale=1.0)
if sklearn.__version__.startswith("1.6"):  # it needs a name
    scaled.__name__ = "scaled"
estimators = {"model": make_pipeline(FunctionTransformer(squash), Model())}
scoring = {
    "made": make_scorer(scaled),
    "object": Scorer(),
    "lambda": lambda model, X, y: model.predict(X).min(),
}
"""


def run_notebook(source, **settings):
    cells = {"__name__": "__main__"}
    exec(source, cells)
    settings |= {"scoring": cells["scoring"], "n_trials": 1}
    return pd.DataFrame(run_trials(cells["estimators"], X, Y, **settings).results)


@pytest.mark.parametrize(
    "edit",
    [
        ("POWER = 2", "POWER = 4"),
        (".mean()", ".sum()"),
        ("scale * ", "scale + "),
        ("scale=1.0", "scale=2.0"),
        ("clip(-1, 1)", "clip(0, 1)"),
        ("shift = 0.0", "shift = 1.0"),
        ("+ self.shift", "* self.shift"),
        (".max()", ".std()"),
        (".min()", ".std()"),
    ],
)
def test_redefined_code_is_run_again(edit, tmp_path):
    run_notebook(NOTEBOOK, memory=str(tmp_path))
    edited = NOTEBOOK.replace(*edit)
    resumed = run_notebook(edited, memory=str(tmp_path))
    assert resumed.filter(like="test_").equals(run_notebook(edited).filter(like="test_"))


@pytest.mark.skipif(
    sklearn.__version__.startswith("1.6"), reason="it needs a partial's name, which loky drops"
)
def test_unchanged_code_resumes_in_other_processes(tmp_path):
    first = run_notebook(NOTEBOOK, memory=str(tmp_path))
    assert run_notebook("\n\n" + NOTEBOOK, memory=str(tmp_path), n_jobs=2).equals(first)


@pytest.mark.parametrize("library", [sklearn, _version])
def test_another_version_runs_again(library, tmp_path, monkeypatch):
    monkeypatch.setenv("FITS", "0")
    run_trials({"c": Counted()}, X, Y, n_trials=1, memory=str(tmp_path))
    monkeypatch.setattr(library, "__version__", "99.0")
    run_trials({"c": Counted()}, X, Y, n_trials=1, memory=str(tmp_path))
    assert os.environ["FITS"] == "2"


def named_partial(size):
    metric = functools.partial(mean_pinball_loss, alpha=size)
    return {"scoring": make_scorer(functools.update_wrapper(metric, mean_pinball_loss))}


def named_closure(size):
    @functools.wraps(mean_pinball_loss)
    def metric(y, predicted):
        return mean_pinball_loss(y, predicted, alpha=size)

    return {"scoring": make_scorer(metric)}


def attribute_of_a_helper(size):
    def helper():
        pass

    helper.size = size
    return {"scoring": lambda model, X, y: helper.size}


class Unpicklable:
    def __init__(self, size):
        self.size, self.lock = size, threading.Lock()

    def __getstate__(self):
        raise TypeError("holds a lock")

    def __call__(self, model, X, y):
        return self.size


def container_of_a_step(size):
    scaler = StandardScaler().set_output(transform="pandas" if size > 0.5 else "default")
    picker = FunctionTransformer(lambda X: np.asarray(X)[:, : 1 + hasattr(X, "columns")])
    return {"estimators": {"model": make_pipeline(scaler, picker, Ridge())}}


def masked_table(size):
    return {"X": np.ma.array(X, mask=size < X), "scoring": lambda model, X, y: X.mask.mean()}


def column_names(size):
    frame = pd.DataFrame(X).add_prefix(f"{size}")
    return {"X": frame, "scoring": lambda model, X, y: float(X.columns[0])}


@pytest.mark.parametrize(
    "settings",
    [
        named_partial,
        named_closure,
        attribute_of_a_helper,
        container_of_a_step,
        masked_table,
        column_names,
        lambda size: {"scoring": Unpicklable(size)},
        lambda size: {"estimators": {"model": FrozenEstimator(Ridge().fit(X, size * Y))}},
    ],
)
def test_a_kept_trial_answers_only_its_own_input(settings, tmp_path):
    def run(size, memory):
        arguments = {"estimators": {"model": Ridge()}, "X": X, "y": Y} | settings(size)
        results = run_trials(**arguments, n_trials=1, memory=memory).results
        return results["test_score"][0], results["fit_time"][0]

    first, second = run(0.2, str(tmp_path)), run(0.7, str(tmp_path))
    assert first[0] != second[0] == run(0.7, None)[0]
    assert run(0.2, str(tmp_path)) == first


@pytest.mark.parametrize("pattern", ["*.pkl", "*.json", "*.py"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:12],
        lambda data: bytes(range(255, 0, -1)),
        lambda data: data.replace(b"G?", b"G@"),
    ],
    ids=["empty", "truncated", "garbage", "other numbers"],
)
def test_a_damaged_trial_is_run_and_kept_again(pattern, damage, tmp_path):
    def run():
        return pd.DataFrame(
            run_trials({"r": Ridge()}, X, Y, n_trials=1, memory=str(tmp_path)).results
        )

    first, files = run(), list(tmp_path.rglob(pattern))
    assert files
    for file in files:
        file.write_bytes(damage(file.read_bytes()))
    second = run()
    assert second["test_score"].equals(first["test_score"])
    assert run().equals(second)
