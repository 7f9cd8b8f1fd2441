"""The tools give one answer, whatever the names, the containers and the rows of zero weight."""

import array
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sklearn_compose as sc
from sklearn_compose.metrics import fairness_gap, make_risk_scorer, neyman_pearson_score
from sklearn_compose.model_selection import RiskAversionCV, risk_path, run_trials
from sklearn_compose.plotting import RiskFrontierDisplay

N = 60
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 3))
Y = X[:, 0] + RNG.normal(size=N)
LABELS, SITES, WEIGHTS = np.digitize(Y, [-0.5, 0.5]), RNG.integers(7, size=N), 1 + RNG.random(N)
GRIDS = {"risk_aversions": [0, 0.1], "alphas": [0.1]}
SCORER = make_risk_scorer("variance", risk_aversion=0.5)
HALVES = [(np.arange(N) < 30, np.arange(N) >= 30)]


def search(X, y, model=None, cv=3, grids=GRIDS, **params):
    model = sc.MeanVarianceRegressor() if model is None else model
    results = RiskAversionCV(model, cv=cv, **grids).fit(X, y, **params).cv_results_
    return results["mean_test_score"]


def trials(X, y, model=None, cv=None, groups=None, **params):
    models = {"model": sc.MeanVarianceRegressor() if model is None else model}
    found = run_trials(models, X, y, n_trials=2, cv=cv, groups=groups, params=params).results
    assert found["error"].tolist() == ["", ""]
    return found["test_score"]


def rows_of_cut_sites(model, X, y):
    """A scorer, for a y that is the site."""
    return np.sum(np.isin(SITES, y)) - len(y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("risk_groups", [None, LABELS], ids=["rows", "risk_groups"])
@pytest.mark.parametrize("model", [sc.MeanVarianceRegressor(), sc.RiskAverseClassifier()], ids=repr)
def test_a_number_of_folds_keeps_groups_whole(model, risk_groups, routing):
    def cut(model, X, y):
        return rows_of_cut_sites(model, X, X[:, -1])

    params = {} if risk_groups is None else {"risk_groups": risk_groups}
    with sklearn.config_context(enable_metadata_routing=routing), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The scorer takes no")
        found = RiskAversionCV(model, cv=3, scoring=cut, **GRIDS)
        found.fit(np.c_[X, SITES], LABELS, groups=SITES, **params)
    assert_array_equal(found.cv_results_["mean_test_score"], 0)


@pytest.mark.parametrize("routing", [False, True])
def test_trials_keep_whole_the_groups_that_come_as_metadata(routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        settings = {"scoring": rows_of_cut_sites, "params": {"groups": SITES}}
        results = run_trials({"ridge": Ridge()}, X, SITES, **settings).results
    assert_array_equal(results["test_score"], 0)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("tool", [search, trials])
@pytest.mark.parametrize("cv", [KFold(2), HALVES, PredefinedSplit(np.arange(N) % 2)])
def test_a_cv_that_cuts_groups_warns_once(tool, cv, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        with pytest.warns(UserWarning, match="groups parameter is ignored") as caught:
            tool(X, Y, cv=cv, groups=SITES)
        assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("tool", [search, trials])
def test_given_splits_that_keep_groups_whole_are_the_splitter_s(tool):
    listed = list(GroupKFold(2).split(X, groups=SITES))
    assert_allclose(tool(X, Y, cv=listed, groups=SITES), tool(X, Y, cv=GroupKFold(2), groups=SITES))


@pytest.mark.parametrize(
    ("tool", "cv", "key"),
    [
        (search, 3, "groups"),
        (search, 3, "risk_groups"),
        (trials, 3, "groups"),
        (trials, None, "groups"),
        (trials, None, "risk_groups"),
    ],
)
def test_the_names_of_groups_and_classes_do_not_matter(tool, cv, key):
    model, names = sc.RiskAverseClassifier(risk_aversion=0.1), np.array(list("gbfdaec"))
    renamed = tool(X, names[LABELS], model, cv, **{key: names[SITES]})
    assert_allclose(renamed, tool(X, LABELS, model, cv, **{key: SITES}), rtol=1e-5)


def test_masks_slices_and_negative_positions_are_the_same_split():
    expected = cross_val_score(Ridge(), X, Y, cv=[(np.arange(30), np.arange(30, N))])
    for cv in (HALVES, [(slice(30), slice(30, None))], [(list(range(30)), range(-30, 0))]):
        found = run_trials({"ridge": Ridge()}, X, Y, n_trials=1, cv=cv).results
        assert (found["test_score"], found["n_test"]) == (expected, 30)
    for cv in ([([0, 1], [N])], [([0.5], [1])], [([True], [False])]):
        with pytest.raises(ValueError, match=r"cv (must )?yield"):
            search(X, Y, cv=cv)


AT = [0, 0, 17, 31, N]
WILD_X, WILD_Y = np.insert(X, AT, 1e200, axis=0), np.insert(Y, AT, -1e300)
WILD_WEIGHTS, WILD_SITES = np.insert(WEIGHTS, AT, 0), np.insert(SITES, AT, 99)


def path(X, y, model, sample_weight):
    return risk_path(model, X, y, n_points=3, sample_weight=sample_weight).coefs


@pytest.mark.parametrize("tool", [search, trials, path])
def test_rows_of_zero_weight_reach_no_step_split_or_grid(tool):
    model = make_pipeline(StandardScaler(), sc.MeanVarianceRegressor())
    settings = {"grids": {}} if tool is search else {}
    wild = tool(WILD_X, WILD_Y, model, sample_weight=WILD_WEIGHTS, **settings)
    assert_allclose(wild, tool(X, Y, model, sample_weight=WEIGHTS, **settings))


@pytest.mark.parametrize("tool", [search, trials])
def test_given_splits_and_groups_still_match_their_rows(tool):
    fold = np.arange(N) % 2
    for plain, wild in [
        ({"cv": PredefinedSplit(fold)}, {"cv": PredefinedSplit(np.insert(fold, AT, 2))}),
        ({"cv": HALVES}, {"cv": [tuple(np.insert(side, AT, True) for side in HALVES[0])]}),
        ({"cv": KFold(2)}, {"cv": KFold(2)}),
        ({"cv": 2, "groups": SITES}, {"cv": 2, "groups": WILD_SITES}),
    ]:
        found = tool(WILD_X, WILD_Y, sample_weight=WILD_WEIGHTS, **wild)
        assert_allclose(found, tool(X, Y, sample_weight=WEIGHTS, **plain))
    with pytest.raises(ValueError, match="inconsistent"):
        tool(WILD_X, Y, sample_weight=WILD_WEIGHTS)


@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline], ids=["alone", "pipeline"])
def test_routed_weights_of_zero_are_found_under_an_alias(wrap):
    with sklearn.config_context(enable_metadata_routing=True):
        model = wrap(sc.MeanVarianceRegressor().set_fit_request(sample_weight="w"))
        wild = search(WILD_X, WILD_Y, model, w=WILD_WEIGHTS)
        assert_allclose(wild, search(X, Y, model, w=WEIGHTS))


@pytest.mark.parametrize("container", [np.asarray, da.from_array])
@pytest.mark.parametrize("grouped", [False, True])
def test_rows_of_zero_weight_reach_no_scorer(container, grouped):
    model = sc.MeanVarianceRegressor().fit(X, Y)
    wild = SCORER(model, container(WILD_X), WILD_Y, WILD_WEIGHTS, WILD_SITES if grouped else None)
    assert wild == pytest.approx(SCORER(model, X, Y, WEIGHTS, SITES if grouped else None))


def test_labels_of_zero_weight_reach_no_metric():
    y, guess = (Y > 0) * 1, (X[:, 0] > 0) * 1
    wild_y, wild_guess = np.insert(y, AT, 7), np.insert(guess, AT, 8)
    model = LogisticRegression().fit(X, y)
    assert SCORER(model, WILD_X, wild_y, WILD_WEIGHTS) == SCORER(model, X, y, WEIGHTS)
    assert neyman_pearson_score(
        wild_y, wild_guess, sample_weight=WILD_WEIGHTS
    ) == neyman_pearson_score(y, guess, sample_weight=WEIGHTS)
    assert fairness_gap(
        wild_y, wild_guess, sensitive_features=WILD_SITES, sample_weight=WILD_WEIGHTS
    ) == fairness_gap(y, guess, sensitive_features=SITES, sample_weight=WEIGHTS)


@pytest.mark.parametrize("labels", [list("abc"), [1, 2, 3]], ids=["text", "numbers"])
@pytest.mark.parametrize(
    "step",
    [
        SimpleImputer(),
        SimpleImputer().set_output(transform="pandas"),
        FunctionTransformer(lambda X: np.asarray(X)[:, ::-1]),
    ],
    ids=["array", "frame", "reversed"],
)
def test_a_named_asset_is_the_same_behind_a_step(step, labels):
    returns = pd.DataFrame(0.01 * X + [0.02, 0, 0], columns=labels)
    alone = sc.MeanVariancePortfolio(bounds={labels[0]: (0, 0.2)})
    found = []
    for model in (alone, make_pipeline(step, alone)):
        fitted = RiskAversionCV(model, cv=2, risk_aversions=[1, 9], alphas=[0]).fit(returns)
        first = risk_path(model, returns, risk_aversions=[1]).estimators[0]
        scores = fitted.cv_results_["mean_test_score"]
        found.append(np.r_[scores, fitted.predict(returns), first.predict(returns)])
    assert_allclose(*found, rtol=1e-5)


class OnlyArray:
    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return self._values


def by_name(X):
    return dict(zip("abc", X.T, strict=True))


CONTAINERS = {
    "batch": (lambda X: pa.record_batch(by_name(X)), pa.array),
    "table": (lambda X: pa.table(by_name(X)), lambda v: pa.chunked_array([v[:9], v[9:]])),
    "polars": (lambda X: pl.DataFrame(by_name(X)), pl.Series),
    "nullable": (lambda X: pd.DataFrame(X, dtype="Float64"), pd.array),
    "arrow pandas": (
        lambda X: pd.DataFrame(X, dtype="double[pyarrow]"),
        lambda v: pd.Series(v).convert_dtypes(dtype_backend="pyarrow"),
    ),
    "tuples": (lambda X: tuple(map(tuple, X)), tuple),
    "coo": (sparse.coo_matrix, pd.Index),
    "dok": (sparse.dok_array, lambda v: array.array("d", v)),
    "only __array__": (OnlyArray, OnlyArray),
    "buffer": (memoryview, memoryview),
    "lazy columns": (np.ma.array, da.from_array),
}


def through_every_tool(X, y, weights, groups):
    model = sc.MeanVarianceRegressor()
    fitted = RiskAversionCV(model, cv=2, scoring=SCORER, **GRIDS)
    fitted.fit(X, y, sample_weight=weights, groups=groups, risk_groups=groups)
    display = RiskFrontierDisplay.from_estimator(
        model, X, y, X_test=X, y_test=y, risk_aversions=[0.1], sample_weight=weights
    )
    return np.r_[
        fitted.cv_results_["mean_test_loss"],
        fitted.best_score_,
        SCORER(fitted, X, y, weights, groups),
        display.test_risks,
        trials(X, y, groups=groups, sample_weight=weights, risk_groups=groups),
    ]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("weights", [WEIGHTS, WEIGHTS * (np.arange(N) > 2)], ids=["all", "some"])
@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_tool_takes_what_fit_takes(kind, weights):
    table, column = CONTAINERS[kind]
    found = through_every_tool(table(X), column(Y), column(weights), column(SITES))
    assert_allclose(found, through_every_tool(X, Y, weights, SITES), rtol=1e-5)


@pytest.mark.parametrize("tool", [search, trials])
@pytest.mark.parametrize("column", [pa.array, pl.Series, pd.Categorical, pd.Series, OnlyArray])
def test_text_labels_in_any_container(tool, column):
    model, names = sc.RiskAverseClassifier(risk_aversion=0.1), np.array(list("abcdefg"))
    found = tool(X, column(names[LABELS]), model, 2, groups=column(names[SITES]))
    assert_allclose(found, tool(X, LABELS, model, 2, groups=SITES))


@pytest.mark.parametrize("tool", [search, trials])
@pytest.mark.parametrize("cv", [2, GroupKFold(2)])
def test_groups_in_several_columns_are_their_combinations(tool, cv):
    sites = np.arange(N) % 6
    columns = pd.DataFrame({"region": sites // 2, "town": np.array(["a", "b"])[sites % 2]})
    assert_allclose(tool(X, Y, cv=cv, groups=columns), tool(X, Y, cv=cv, groups=sites))


def test_one_weight_for_all_rows_changes_no_score():
    found = RiskAversionCV(sc.MeanVarianceRegressor(), cv=2, scoring="r2", **GRIDS)
    weighted = found.fit(X, Y, sample_weight=2).best_score_
    assert weighted == pytest.approx(found.fit(X, Y).best_score_)


@pytest.mark.parametrize("tool", [search, trials])
def test_a_dask_table_is_refused_by_name(tool):
    with pytest.raises(ValueError, match="Dask collection"):
        tool(da.from_array(X), Y)
