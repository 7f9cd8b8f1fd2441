import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

from sklearn_compose.portfolio.tracing import trace_assets
from tests.support.tables import factor_returns

RETURNS = factor_returns(60, 4)
LABELS = [list("abcd"), [3, 2, 1, 0], [1, 2, 3, 4], pd.MultiIndex.from_product([["C"], [*"abcd"]])]


def on_array(function):
    return FunctionTransformer(lambda X: function(np.asarray(X)))


def prefixed(first="passthrough"):
    return ColumnTransformer([("one", first, [2]), ("out", "drop", [1])], remainder="passthrough")


def traced(steps, table):
    pipeline = make_pipeline(*steps, "passthrough")
    return trace_assets(pipeline, table, pipeline.fit_transform(table))


@pytest.mark.parametrize("labels", LABELS, ids=["text", "reversed", "from one", "levels"])
@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([SimpleImputer()], [0, 1, 2, 3]),
        ([prefixed()], [2, 0, 3]),
        ([SimpleImputer(), prefixed().set_output(transform="pandas")], [2, 0, 3]),
        ([prefixed(on_array(np.log1p))], [2, 0, 3]),
        ([make_pipeline(prefixed(), "passthrough", on_array(np.fliplr)), prefixed()], [2, 3]),
        ([on_array(lambda X: pd.DataFrame(X[:, [1, 0, 3, 2]]))], [1, 0, 3, 2]),
        ([on_array(lambda X: pd.DataFrame(X).iloc[:, 1:])], [1, 2, 3]),
        ([FunctionTransformer(np.fliplr, feature_names_out="one-to-one")], [3, 2, 1, 0]),
        ([on_array(lambda X: X[-30:, :0:-1])], [3, 2, 1]),
        ([on_array(lambda X: np.clip(X[:, ::-1], -0.01, 0.01))], [3, 2, 1, 0]),
        ([on_array(lambda X: 0.2 * X + 0.8 * X.mean(axis=1, keepdims=True))], [0, 1, 2, 3]),
        ([on_array(lambda X: X[::2] + X[1::2])], [0, 1, 2, 3]),
        ([FunctionTransformer(lambda X: X.iloc[:, [3, 1]] ** 2)], [3, 1]),
        ([FunctionTransformer(lambda X: X.iloc[:, [3, 1]].set_axis([*"pq"], axis=1))], [3, 1]),
    ],
)
def test_each_column_is_traced_to_its_asset(steps, expected, labels):
    assert_array_equal(traced(steps, pd.DataFrame(RETURNS, columns=labels)), expected)


@pytest.mark.parametrize(
    "step",
    [make_union(SimpleImputer(), SimpleImputer()), on_array(lambda X: X[:, :2] - X[:, 2:])],
)
def test_columns_that_are_not_one_asset_each_are_refused(step):
    with pytest.raises(ValueError, match="keep the assets' names"):
        traced([step], RETURNS)


@pytest.mark.parametrize("n_assets", [4, 70])
@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "change",
    [
        lambda X: X[np.abs(X[:, 0]) < 0.01],
        lambda X: X[::2] + X[1::2],
        lambda X: X[::-1],
        lambda X: X[10:-10].round(5),
        lambda X: 0.3 * X[:-5] + 0.7 * X[:-5].mean(axis=1, keepdims=True),
    ],
    ids=["some dates", "longer periods", "newest first", "rounded", "shrunk"],
)
def test_a_step_that_reorders_assets_and_changes_dates_is_followed(change, container, n_assets):
    returns = factor_returns(200, n_assets)
    step = on_array(lambda X: change(X)[:, np.argsort(X.std(axis=0))[:-1]])
    assert_array_equal(traced([step], container(returns)), np.argsort(returns.std(axis=0))[:-1])


@pytest.mark.filterwarnings("error")
def test_a_step_that_shows_nothing_draws_a_warning_until_it_declares_its_order():
    rng = np.random.default_rng(0)
    step = on_array(lambda X: X[rng.integers(len(X), size=100)])
    with pytest.warns(UserWarning, match=r"in their order, or in another.*one-to-one"):
        assert_array_equal(traced([step], RETURNS), range(4))
    with pytest.warns(UserWarning, match="taken to be its columns 3, 2, 1, 0"):
        assert_array_equal(traced([on_array(lambda X: np.sign(X)[:, ::-1])], RETURNS), [3, 2, 1, 0])
    assert_array_equal(traced([step.set_params(feature_names_out="one-to-one")], RETURNS), range(4))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("change", "n_dates", "n_assets", "seed"),
    [
        (lambda X: X[np.abs(X[:, 0]) < 0.01], 2500, 4, 0),
        (lambda X: X[np.abs(X[:, 0]) < 0.01].round(5), 250, 4, 1),
        (lambda X: X[np.abs(X[:, 0]) < 0.01].round(3), 250, 4, 6),
        (lambda X: X[5:-5].round(2), 200, 4, 0),
        (lambda X: 0.1 * X[:-5] + 0.9 * X[:-5].mean(axis=1, keepdims=True), 200, 70, 0),
    ],
    ids=["many dates", "five decimals", "three decimals", "whole per cent", "heavily shrunk"],
)
def test_a_step_that_needs_a_change_of_the_right_size_is_followed(change, n_dates, n_assets, seed):
    step = on_array(lambda X: change(X)[:, :0:-1])
    found = traced([step], factor_returns(n_dates, n_assets, seed))
    assert_array_equal(found, np.arange(n_assets)[:0:-1])


def test_a_thousand_assets_take_few_calls_of_a_step():
    calls = []

    def drop_last_dates(X):
        calls.append(len(X))
        return X[:-5]

    assert_array_equal(traced([on_array(drop_last_dates)], factor_returns(30, 1000)), range(1000))
    assert len(calls) < 70


def test_a_renamed_copy_is_an_asset_and_a_component_that_is_nearly_one_is_not():
    rescaled = FunctionTransformer(
        lambda X: (100 * X[:, [2, 0]]).astype(np.float32), feature_names_out=lambda *_: ["p", "q"]
    )
    assert_array_equal(traced([rescaled], RETURNS), [2, 0])
    one_volatile = RETURNS * [1, 10, 1, 1]
    components = PCA(1).fit(one_volatile)
    scores = components.transform(one_volatile)[:, 0]
    assert np.corrcoef(scores, one_volatile[:, 1])[0, 1] > 0.999
    with pytest.raises(ValueError, match="PCA gives 'pca0'"):
        traced([components], one_volatile)


@pytest.mark.filterwarnings("error")
def test_a_leveraged_fund_is_told_from_its_index():
    returns = factor_returns(60, 20)
    step = on_array(lambda X: X[:, 20:])
    assert_array_equal(traced([step], np.hstack([returns, 3 * returns])), range(20, 40))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("renames", [None, lambda *_: [*"pqrs"]], ids=["unnamed", "renamed"])
@pytest.mark.parametrize("order", [[1, 0, 2, 3], [0, 1, 2, 3]], ids=["swapped", "in order"])
@pytest.mark.parametrize(
    "first", [RETURNS[:, 0], np.full(len(RETURNS), 1e-4)], ids=["fund", "cash"]
)
def test_an_asset_is_told_from_an_exact_multiple_of_itself(first, order, renames):
    returns = np.column_stack([first, 3 * first, RETURNS[:, 2:]])
    step = FunctionTransformer(lambda X: 3 * X[:, order], feature_names_out=renames)
    assert_array_equal(traced([step], returns), order)


@pytest.mark.filterwarnings("error")
def test_equal_assets_keep_their_positions():
    returns = np.column_stack([RETURNS, RETURNS[:, 0], np.zeros((len(RETURNS), 2))])
    assert_array_equal(traced([on_array(lambda X: 100 * X)], returns), range(7))


def test_a_selection_that_only_correlation_shows_is_followed_with_a_warning():
    rng = np.random.default_rng(0)
    jittered = on_array(lambda X: X[:, [3, 1]] + rng.normal(0, 2e-3, (len(X), 2)))
    with pytest.warns(UserWarning, match="taken to be its columns 3, 1"):
        assert_array_equal(traced([jittered], factor_returns(1000, 4)), [3, 1])


def test_chance_does_not_swap_resampled_assets():
    rng = np.random.default_rng(0)
    resampled = on_array(lambda X: X[rng.integers(len(X), size=len(X))])
    for seed in range(20):
        with pytest.warns(UserWarning, match="taken to be its columns 0, 1"):
            assert_array_equal(traced([resampled], factor_returns(60, 2, seed)), [0, 1])


def test_a_change_that_alters_the_choice_of_dates_names_no_asset():
    step = on_array(lambda X: X[np.abs(X[:, 0]) < 0.01].round(3)[:, :0:-1])
    with pytest.raises(ValueError, match="does not say which assets"):
        traced([step], factor_returns(250, 4, 10))
