import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import VarianceThreshold
from sklearn.impute import SimpleImputer
from sklearn.model_selection import KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MaxAbsScaler

from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.model_selection import walk_forward
from sklearn_compose.plotting import WalkForwardDisplay
from tests.support.tables import factor_returns

RETURNS = pd.DataFrame(factor_returns(200, 5), pd.bdate_range("2020", periods=200), list("abcde"))
CV = TimeSeriesSplit(4, test_size=30, max_train_size=60)
MODEL = MeanVariancePortfolio(
    20, transaction_cost=2e-4, max_turnover=0.4, bounds=(-0.2, 1), budget=0.9
)


def test_it_agrees_with_a_ledger_of_cold_fits():
    result, held, expected = walk_forward(MODEL, RETURNS, cv=CV), None, []
    for k, (train, test) in enumerate(CV.split(RETURNS)):
        model = clone(MODEL).set_params(previous_weights=held, max_turnover=0.4 if k else None)
        weights = model.fit(RETURNS.iloc[train]).weights_
        traded = np.abs(weights - (held if k else 0)).sum()
        assert_allclose(result.weights.iloc[k], weights, atol=1e-8)
        assert_allclose(
            [result.turnover.iloc[k], result.costs.iloc[k]], [traded, 2e-4 * traded], 1e-7
        )
        held = weights
        for date, returns in zip(test, RETURNS.to_numpy()[test], strict=True):
            expected.append(held @ returns - 2e-4 * traded * (date == test[0]))
            held = held * (1 + returns) / (1 + held @ returns)
    assert_allclose(result.returns, expected, atol=1e-9)
    assert result.returns.index.equals(RETURNS.index[80:])
    assert result.weights.index.equals(RETURNS.index[80::30])
    assert result.weights.columns.tolist() == result.assets == list("abcde")
    assert MODEL.previous_weights is None


@pytest.mark.parametrize(
    "model",
    [MODEL, MeanVariancePortfolio(0.3, risk="cvar"), make_pipeline(MaxAbsScaler(), MODEL)],
    ids=["costs", "warm", "pipeline"],
)
def test_no_window_sees_its_future(model):
    before = walk_forward(model, RETURNS.to_numpy(), cv=CV)
    for k, start in enumerate(before.trade_dates[:-1]):
        changed = RETURNS.to_numpy(copy=True)
        changed[start:] = 3 * changed[start:, ::-1]
        after = walk_forward(model, changed, cv=CV)
        assert_array_equal(after.weights[: k + 1], before.weights[: k + 1])
        assert_array_equal(after.returns[: 30 * k], before.returns[: 30 * k])
        assert not np.allclose(after.weights[k + 1], before.weights[k + 1])


def test_assets_are_listed_and_delisted():
    history = RETURNS.copy()
    history.iloc[:75, 0], history.iloc[120:, 1] = np.nan, np.nan
    model = MeanVariancePortfolio(bounds=(0.1, 1), missing="exclude")
    result = walk_forward(model, history, cv=CV)
    assert (result.weights[["a", "b"]] > 0).T.to_numpy().tolist() == [[0, 0, 1, 1], [1, 1, 0, 0]]
    assert np.isfinite(result.returns).all()
    with pytest.raises(ValueError, match="Asset 'b' is held on date 2020-06-17"):
        walk_forward(model.set_params(missing="raise"), history.iloc[:, 1:], cv=CV)


def test_an_asset_that_a_pipeline_drops_is_sold_within_the_turnover():
    history = RETURNS.copy()
    history.iloc[75:, 2] = 0.0
    model = MeanVariancePortfolio(
        5, bounds=(0.05, 1), previous_weights=dict.fromkeys("abcde", 0.2), max_turnover=0.6
    )
    result = walk_forward(make_pipeline(VarianceThreshold(), model), history, cv=CV)
    assert (result.weights["c"] > 0).tolist() == [True, True, False, False]
    assert result.turnover.max() == pytest.approx(0.6, abs=1e-9)
    with pytest.raises(ValueError, match="keep the assets' names"):
        walk_forward(make_pipeline(PCA(2), MODEL), history, cv=CV)


def test_what_would_look_ahead_or_mislead_is_refused():
    for returns, cv, message in [
        (RETURNS, KFold(3), "Split 0 of cv"),
        (RETURNS.iloc[::-1], 3, "not in order"),
        (RETURNS.set_axis(RETURNS.index.date).iloc[::-1], 3, "not in order"),
        (RETURNS.set_axis(RETURNS.index.astype(str)).iloc[::-1], 3, "not in order"),
        (100 * RETURNS, CV, "fractions, not per cent"),
    ]:
        with pytest.raises(ValueError, match=message):
            walk_forward(MODEL, returns, cv=cv)


def test_the_display_compounds_the_returns():
    display = WalkForwardDisplay.from_estimator(
        {"ours": MODEL, "equal": MeanVariancePortfolio(bounds=(0.2, 0.2))},
        RETURNS,
        cv=CV.split(RETURNS),
    )
    holdings = (1 + RETURNS.to_numpy()[80:].reshape(4, 30, 5)).prod(axis=1)
    assert display.lines_[1].get_ydata()[-1] == pytest.approx(holdings.mean(axis=1).prod())
    assert display.lines_[0].get_label().startswith("ours (turnover")


def test_limits_stay_on_their_assets_when_others_are_dropped():
    history = RETURNS.to_numpy(copy=True)
    history[:120, 0] = 0
    model = MeanVariancePortfolio(20, limits=[([1], 0.3, 0.3)], bounds=(0, [1, 1, 1, 1, 0]))
    weights = walk_forward(make_pipeline(VarianceThreshold(), model), history, cv=CV).weights
    assert_allclose(weights[:, [1, 4]], [[0.3, 0]] * 4, atol=1e-9)


def test_a_holding_outside_the_table_is_sold_first():
    model = MeanVariancePortfolio(
        previous_weights={"a": 0.8, "z": 0.2}, max_turnover=0.5, unknown_assets="ignore"
    )
    result = walk_forward(model, RETURNS, cv=CV)
    assert result.turnover.iloc[0] == pytest.approx(0.5)
    assert_allclose(result.weights.iloc[0], model.fit(RETURNS.iloc[20:80]).weights_, atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "labels", [list("abcde"), [1, 2, 3, 4, 0], pd.MultiIndex.from_product([["C"], list("abcde")])]
)
def test_names_mean_the_same_behind_any_step(labels):
    a, b, c, d, e = labels
    model = MeanVariancePortfolio(
        20,
        bounds={a: (0.1, 0.15), d: (0.3, 0.4)},
        limits=[([b, e], 0.2, 0.25)],
        previous_weights={c: 0.6, a: 0.4},
        transaction_cost={c: 1e-3},
    )
    table = RETURNS.set_axis(labels, axis=1)
    expected = walk_forward(model, table, cv=2)
    moved = ColumnTransformer([("last", "passthrough", [4, 2])], remainder="passthrough")
    for pipeline in [
        make_pipeline(SimpleImputer(), model),
        make_pipeline(SimpleImputer(), clone(moved), model).set_output(transform="pandas"),
        make_pipeline(moved, make_pipeline(FunctionTransformer(np.fliplr), model)),
    ]:
        result = walk_forward(pipeline, table, cv=2)
        assert_allclose(result.weights, expected.weights, atol=1e-7)
        assert_allclose(result.costs, expected.costs, atol=1e-9)


@pytest.mark.parametrize(
    ("cost", "expected"), [({"old": 0.02, "a": 0.01}, 0.03), (np.array(0.01), 0.02), ({"a": 0}, 0)]
)
def test_a_departed_holding_is_sold_at_its_own_cost(cost, expected):
    model = MeanVariancePortfolio(
        bounds={"a": (1, 1)},
        previous_weights={"old": 1},
        transaction_cost=cost,
        unknown_assets="ignore",
    )
    assert_allclose(walk_forward(model, RETURNS, cv=2).costs, [expected, 0], atol=1e-12)


@pytest.mark.parametrize("most", [0.1, 0.3], ids=["the sale alone", "with its reinvestment"])
@pytest.mark.parametrize(
    ("steps", "reason"),
    [
        ([], "missing returns"),
        ([MaxAbsScaler()], "missing returns"),
        ([FunctionTransformer(lambda X: X.dropna(axis=1))], "steps drop"),
        (None, "X does not have"),
    ],
)
def test_a_conflict_names_the_forced_sale(steps, reason, most):
    model = MeanVariancePortfolio(
        previous_weights=dict.fromkeys("abcde", 0.2),
        max_turnover=most,
        missing="exclude",
        unknown_assets="ignore",
    )
    table = RETURNS.assign(c=RETURNS["c"].shift())
    table = table.drop(columns="c") if steps is None else table
    with pytest.raises(ValueError, match=rf"infeasible.*'c', .*{reason} \(a forced sale of 0.2\)"):
        walk_forward(make_pipeline(*steps or (), model), table, cv=2)


def test_every_container_and_spelling_of_a_split_gives_one_result():
    array, columns = RETURNS.to_numpy(), RETURNS.to_dict("list")
    expected, rows = walk_forward(MODEL, array, cv=[(range(100), range(100, 200))]), np.arange(200)
    dated = pl.DataFrame({"date": RETURNS.index.date.tolist()} | columns)
    for table in [
        *(array.tolist(), sparse.coo_array(array), np.ma.array(array), array.astype(object)),
        *(dated, dated.to_arrow(), pa.record_batch(columns), RETURNS.reset_index()),
        *(RETURNS.astype("Float64"), RETURNS.astype(str), dd.from_pandas(RETURNS, npartitions=2)),
    ]:
        result = walk_forward(MODEL, table, cv=[(rows < 100, rows[100:] - 200)])
        assert_allclose(result.returns, expected.returns, atol=1e-10)
        assert len(walk_forward(MODEL, table, cv=2).weights) == 2
    for split in [(rows[-50:] - 200, rows[:50]), (rows >= 100, rows < 100)]:
        with pytest.raises(ValueError, match="Split 0 of cv"):
            walk_forward(MODEL, array, cv=[split])
    with pytest.raises(ValueError, match="position 200, but there are 200 rows"):
        walk_forward(MODEL, array, cv=[(rows[:9], [200])])


def test_a_date_on_both_sides_of_a_split_draws_a_warning():
    table = RETURNS.set_axis(RETURNS.index[::2].repeat(2))
    with pytest.warns(UserWarning, match="both trains and tests on rows dated 2020-05-20"):
        walk_forward(MODEL, table, cv=[(range(101), range(101, 200))])


def test_the_display_finds_the_dates_in_a_multiindex():
    table = pd.concat({"fund": RETURNS})
    (line,) = WalkForwardDisplay.from_estimator(MODEL, table, cv=CV).lines_
    assert_array_equal(line.get_xdata(), RETURNS.index[80:])


@pytest.mark.parametrize(
    "step",
    [
        SimpleImputer(),
        ColumnTransformer([("dates", "drop", ["index"])], remainder="passthrough"),
        ColumnTransformer([("assets", "passthrough", [5, 4, 3, 2, 1])]),
        FunctionTransformer(lambda X: X.drop("index").to_numpy()),
    ],
)
def test_steps_may_drop_a_column_of_dates_or_never_see_it(step):
    model = MeanVariancePortfolio(20, bounds={"b": (0.3, 0.3)})
    result = walk_forward(make_pipeline(step, model), pl.DataFrame(RETURNS.reset_index()), cv=2)
    expected = walk_forward(model, RETURNS, cv=2)
    assert_allclose(result.weights, expected.weights, atol=1e-7)
    assert_array_equal(result.dates, expected.dates)
