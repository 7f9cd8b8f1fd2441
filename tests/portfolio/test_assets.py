import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.feature_selection import VarianceThreshold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import RiskAversionCV, risk_path, walk_forward
from sklearn_compose.portfolio.mandate import Mandate
from tests.support.tables import factor_returns

RETURNS = factor_returns(100, 4)
FRAME = pd.DataFrame(RETURNS, columns=list("abcd"))
SPLIT = range(100), range(100, 200)


@pytest.mark.parametrize(
    "table",
    [FRAME, pl.DataFrame(FRAME), FRAME.set_axis([3, 2, 1, 0], axis=1)],
    ids=["pandas", "polars", "numbered"],
)
def test_names_stand_for_positions(table):
    a, b, c, d = table.columns
    by_name = MeanVariancePortfolio(
        9,
        limits=[([d, a], 0.6, None), (b, 0.1, 0.1), (pd.Series({c: 2.0, a: -1.0}), 0, None)],
        previous_weights=pd.Series({d: 0.3, a: 0.7}),
        transaction_cost={a: 1e-3},
    )
    by_position = MeanVariancePortfolio(
        9,
        limits=[([True, False, False, True], 0.6, None), ([1], 0.1, 0.1), ({2: 2, 0: -1}, 0, None)],
        previous_weights=[0.7, 0, 0, 0.3],
        transaction_cost=[1e-3, 0, 0, 0],
    )
    weights = by_name.fit(table).weights_
    assert_allclose(weights, by_position.fit(RETURNS).weights_, atol=1e-12)
    assert weights[1] == pytest.approx(0.1)
    assert 2 * weights[2] >= weights[0] - 1e-9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"limits": [(["a", "z"], 0, 1)]}, r"limits\[0\] names \['z'\]"),
        ({"limits": ["a", 0, 1]}, r"limits\[0\] must be \(assets"),
        ({"limits": [([0.5, 1.0, 2.0, 0.0], 0, 1)]}, "mapping to coefficients"),
        ({"limits": [("a", np.nan, 1)]}, "Each end of limits"),
        ({"limits": [("a", 0.6, 0.4)]}, "is empty"),
        ({"previous_weights": [0.5, 0.5]}, "previous_weights must be"),
        ({"previous_weights": {"a": np.nan}}, "previous_weights must be"),
        ({"previous_weights": pd.Series([0.5, 0.5], ["a", "a"])}, "names 'a' twice"),
        ({"previous_weights": {"z": np.nan}, "unknown_assets": "ignore"}, "previous_weights must"),
        ({"limits": [(pd.Series([2, 3]), 0, 1)]}, "a list for positions"),
        ({"transaction_cost": -1}, "must not be negative"),
        ({"max_turnover": -1}, "max_turnover must"),
        ({"missing": "zero"}, "missing must"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        MeanVariancePortfolio(**settings).fit(FRAME)


def test_names_that_a_step_drops_can_be_ignored_and_count_as_sold():
    model = MeanVariancePortfolio(
        bounds={"cash": (0, 0.1)},
        limits=[(["cash", "a"], 0.4, None)],
        previous_weights={"cash": 0.1, "a": 0.4, "b": 0.5},
        max_turnover=0.3,
    )
    pipeline, table = make_pipeline(VarianceThreshold(), model), FRAME.assign(cash=0.0)
    with pytest.raises(ValueError, match="return a dataframe"):
        pipeline.set_params(meanvarianceportfolio__unknown_assets="ignore").fit(table)
    weights = pipeline.set_output(transform="pandas").fit(table)[-1].weights_
    assert np.abs(weights - [0.4, 0.5, 0, 0]).sum() + 0.1 == pytest.approx(0.3)
    with pytest.raises(ValueError, match="unknown_assets"):
        pipeline.set_params(meanvarianceportfolio__unknown_assets="raise").fit(table)


def test_an_asset_with_a_gap_is_left_out_and_a_later_gap_earns_nothing():
    table = FRAME.copy()
    table.iloc[0], table.iloc[:30, 1] = np.nan, np.nan
    given, model = table.copy(), MeanVariancePortfolio(50, bounds=(0.1, 1), missing="exclude")
    expected = MeanVariancePortfolio(50, bounds=(0.1, 1)).fit(RETURNS[1:, [0, 2, 3]]).weights_
    assert_allclose(model.fit(table).weights_, np.insert(expected, 1, 0), atol=1e-10)
    assert_array_equal(table, given)
    assert_allclose(model.predict(FRAME.assign(a=np.nan)), RETURNS[:, 2:] @ expected[1:])
    assert np.isfinite(
        RiskAversionCV(model, risk_aversions=[1, 50], alphas=[0], cv=2).fit(table).best_score_
    )
    with pytest.raises(ValueError, match="NaN in column 'a', at row 0"):
        MeanVariancePortfolio(min_return=0).fit(table)
    with pytest.raises(ValueError, match="leaves none"):
        model.fit(FRAME.mask(np.eye(100, 4, dtype=bool)))


def test_pandas_objects_are_read_by_their_labels():
    caps = {"d": (0, 0.4), "c": (0, 0.3), "b": (0, 0.2), "a": (0, 0.1)}
    for bounds in (pd.Series(caps), pd.DataFrame(caps).T):
        assert_allclose(
            MeanVariancePortfolio(bounds=bounds).fit(FRAME).weights_, [0.1, 0.2, 0.3, 0.4]
        )
    model = MeanVariancePortfolio(limits=[(pd.Series(["d", "b"], [7, 7]), 0.9, 0.9)])
    assert model.fit(FRAME).weights_[[1, 3]].sum() == pytest.approx(0.9)


def read(labels, **settings):
    return Mandate.of(MeanVariancePortfolio(**settings), list(labels))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [2, 3])
def test_bounds_by_name_are_never_transposed(size):
    names, lower, upper = list("abc")[:size], [0.2, 0.5, 0][:size], [0.3, 0.6, 0.01][:size]
    frame = pd.DataFrame({"lower": lower, "upper": upper}, names)[::-1]
    pairs = {name: tuple(row) for name, row in frame.iterrows()}
    for bounds in [
        *(pairs, pd.Series(pairs), pd.DataFrame(pairs), pl.DataFrame(pairs)),
        *(frame, frame.T, frame[["upper", "lower"]], frame.reset_index()),
        pl.DataFrame(frame.reset_index()),
        [frame["lower"], dict(frame["upper"])],
        (lower, frame["upper"]),
        (np.array(lower), np.array(upper)),
    ]:
        mandate = read(names, bounds=bounds)
        assert_array_equal([mandate.lower, mandate.upper], [lower, upper])


def test_numbers_by_name_in_any_container():
    held = {"c": 0.7, "a": 0.3}
    series = pd.Series(held)
    long = pl.DataFrame({"asset": ["c", "a"], "weight": [0.7, 0.3]})
    for given in (series.to_frame(), series.to_frame().T, pl.DataFrame(held), long):
        assert_array_equal(read("abc", previous_weights=given).held, [0.3, 0, 0.7])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("labels", ["abcd", range(4), [1, 2, 3, 4]])
@pytest.mark.parametrize("container", [list, tuple, np.array, np.float32, pl.Series])
def test_zeros_and_ones_are_a_mask(labels, container):
    (limit,) = read(labels, limits=[(container([0, 0, 1, 1]), 0, 1)]).limits
    assert_array_equal(limit.coefficients, [0, 0, 1, 1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unknown_assets", ["raise", "ignore"])
@pytest.mark.parametrize(
    ("labels", "key"),
    [
        ([("Close", "a"), ("Close", "b"), ("Close", "c")], "c"),
        ([("Close", "a"), ("Close", "b"), ("Close", "c")], ("Close", "c")),
        (["one__a", "remainder__b", "outer__inner__c"], "c"),
        (["one__c", "b", "c"], "c"),
        (["10", "20", "30"], 30),
        ([10, 20, 30], "30"),
    ],
)
def test_a_name_finds_its_column_under_a_longer_label(labels, key, unknown_assets):
    mandate = read(
        labels, bounds={key: (0, 0.1)}, limits=[(key, 0, 1)], unknown_assets=unknown_assets
    )
    assert_array_equal([mandate.upper, mandate.limits[0].coefficients], [[1, 1, 0.1], [0, 0, 1]])


@pytest.mark.parametrize(
    ("labels", "settings", "message"),
    [
        ("aab", {"bounds": {"a": (0, 1)}}, "at position 0 or column 'a' at position 1"),
        ([("Open", "a"), ("Close", "a")], {"bounds": {"a": (0, 1)}}, "Open.* or .*Close"),
        ("123", {"bounds": {1: (0, 1)}}, "column '2' at position 1 or column '1'"),
        ("ab", {"transaction_cost": {"a": 0.1, 0: 0.2}}, "twice, as 'a' and as 0"),
        ("abcd", {"limits": [([0, 1, 1], 0, 1)]}, "As a mask .* as positions"),
        ("abc", {"limits": [([1, -1, 0], 0, 1)]}, "positions or a coefficient"),
        ([1, 2], {"previous_weights": pd.Series([0.4, 0.6])}, "positions, or labels"),
        (["x0", "x1"], {"bounds": {7: (0, 1)}}, "label them with strings"),
    ],
)
def test_what_has_two_readings_is_refused(labels, settings, message):
    with pytest.raises(ValueError, match=message):
        read(labels, **settings, unknown_assets="ignore")


@pytest.mark.parametrize(
    ("labels", "settings", "message"),
    [
        ("ab", {"limits": [([0, 1], 0, 1)]}, "as both assets, not as a mask"),
        (["x0", "x1"], {"bounds": {1: (0, 1)}}, "as positions in X, not as labels"),
        ("ab", {"bounds": {"A": (0, 1)}}, "No name in bounds"),
        ("ab", {"limits": [(["A", "B"], 0, 1)], "previous_weights": {"a": 1}}, "No name in limits"),
        ("ab", {"bounds": [(0.2, 0.3), (0.5, 0.6)]}, "not as a pair for each"),
        ("ab", {"bounds": ([0.2, 0.5], [0.3, 0.6])}, r"not as \(lower bounds"),
    ],
)
def test_a_doubtful_reading_draws_a_warning(labels, settings, message):
    with pytest.warns(UserWarning, match=message):
        read(labels, **settings, unknown_assets="ignore")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("container", [list, tuple])
def test_two_long_only_caps_are_clear_either_way_round(container):
    for rows in ([(0, 0), (0.6, 0.7)], [(0, 0.6), (0, 0.7)]):
        assert_array_equal(read("ab", bounds=container(map(container, rows))).upper, [0.6, 0.7])


META = pd.DataFrame({"cap": [0.9, 0.8, 0.7, 0.6], "oil": [False, False, True, False]})


@pytest.mark.parametrize("index", [[2, 3, 1, 0], [7, 2, 5, 9]], ids=["sorted", "filtered"])
@pytest.mark.parametrize(
    "settings",
    [
        lambda meta: {"limits": [(meta["oil"], None, 0.2)]},
        lambda meta: {"bounds": (0, meta["cap"])},
        lambda meta: {"bounds": meta.assign(lower=0)[["lower", "cap"]]},
        lambda meta: {"previous_weights": meta["cap"]},
        lambda meta: {"transaction_cost": meta[["cap"]]},
    ],
)
def test_row_numbers_are_not_taken_for_positions(settings, index):
    with pytest.raises(ValueError, match=r"positions in X, or .* in the order of X's columns"):
        read("abcd", **settings(META.set_axis(index)), unknown_assets="ignore")


def test_row_numbers_that_can_only_be_positions_draw_a_warning():
    with pytest.warns(UserWarning, match="row numbers of another table"):
        assert read("abcd", previous_weights=META["cap"][[2]]).held[2] == 0.7
    with pytest.warns(UserWarning, match="in the order of X's columns"):
        assert read(range(4), previous_weights=META["cap"][::-1]).held[0] == 0.9


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize("labels", [[1, 2, 3, 4], [3, 2, 1, 0], [("C", k) for k in (1, 2, 3, 4)]])
@pytest.mark.parametrize("searched", [False, True])
def test_numbers_that_a_pipeline_turns_from_labels_to_positions_are_refused(
    labels, output, searched
):
    model = MeanVariancePortfolio(bounds={1: (0.1, 0.1)})
    last = RiskAversionCV(model, risk_aversions=[1], alphas=[0], cv=2) if searched else model
    pipeline = make_pipeline(VarianceThreshold(), last).set_output(transform=output)
    with pytest.raises(ValueError, match=r"labels of the pipeline's columns .* or positions"):
        pipeline.fit(FRAME.set_axis(pd.Index(labels), axis=1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("table", [RETURNS, FRAME, pd.DataFrame(RETURNS)])
def test_positions_behind_a_pipeline_are_clear_unless_the_labels_are_numbers(table):
    pipeline = make_pipeline(VarianceThreshold(), MeanVariancePortfolio(bounds={1: (0.1, 0.1)}))
    assert pipeline.fit(table)[-1].weights_[1] == 0.1


@pytest.mark.parametrize("aversion", [5, np.inf, "max_ratio"])
def test_a_forced_sale_costs_the_same_however_the_asset_is_lost(aversion):
    held, table = {"a": 0.3, "b": 0.3, "e": 0.4}, FRAME + 2e-3
    model = MeanVariancePortfolio(aversion, previous_weights=held, transaction_cost=1e-3)
    expected = clone(model).set_params(missing="exclude").fit(table.assign(e=np.nan))
    pipeline, flat = make_pipeline(VarianceThreshold(), model), table.assign(e=0.0)
    fits = [
        clone(model).set_params(unknown_assets="ignore").fit(table),
        walk_forward(pipeline, pd.concat([flat, flat], ignore_index=True), cv=[SPLIT]).estimators[
            0
        ][-1],
    ]
    if aversion == 5:
        fits += [risk_path(pipeline, flat, risk_aversions=[5]).estimators[0][-1]]
    for fit in fits:
        assert_allclose(fit.weights_, expected.weights_[:4], atol=1e-6)
        assert fit.objective_ == pytest.approx(expected.objective_, rel=1e-7)


@pytest.mark.parametrize("aversion", [5, "max_ratio"])
def test_every_score_skips_the_empty_dates_that_fit_skips(aversion):
    table = FRAME + 2e-3
    padded = table.set_axis(2 * table.index).reindex(range(200))
    model, scorer = (
        MeanVariancePortfolio(aversion, missing="exclude"),
        make_risk_scorer("cvar", risk_aversion=1),
    )
    for fitted in (model.fit(padded), make_pipeline(FunctionTransformer(), model).fit(padded)):
        assert fitted.score(padded) == pytest.approx(fitted.score(table))
        assert scorer(fitted, padded) == pytest.approx(scorer(fitted, table))
    assert model.score(da.from_array(np.asarray(padded), 64)) == pytest.approx(model.score(table))
    for scoring in (None, scorer):
        search = RiskAversionCV(model, risk_aversions=[1, 9], alphas=[0], cv=2, scoring=scoring)
        assert search.fit(padded).best_score_ == pytest.approx(search.fit(table).best_score_)


def test_row_numbers_that_only_overlap_the_labels_are_refused():
    with pytest.raises(ValueError, match="has whole numbers"):
        read([1, 2, 3, 4], previous_weights=META["cap"][::-1], unknown_assets="ignore")


@pytest.mark.parametrize("step", [VarianceThreshold(), FunctionTransformer(np.fliplr)])
def test_labels_that_count_from_zero_draw_a_warning_if_a_step_moves_them(step):
    table = pd.DataFrame(np.column_stack([np.zeros(100), RETURNS]))
    with pytest.warns(UserWarning, match="labels of the pipeline's columns .* read as positions"):
        make_pipeline(step, MeanVariancePortfolio(bounds={2: (0.3, 1)})).fit(table)
