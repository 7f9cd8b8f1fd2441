"""Tables of returns as people load them."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_compose import MeanVariancePortfolio, MeanVarianceRegressor
from sklearn_compose.model_selection import risk_path, walk_forward
from tests.support.memory import peak_memory
from tests.support.tables import factor_returns

pytestmark = pytest.mark.filterwarnings("error")

N_DATES = 120
DAYS = pd.bdate_range("2019-11-20", periods=N_DATES, name="Date")
MONTH_ENDS = pd.date_range("2010-01-31", periods=N_DATES, freq="ME")
RETURNS = pd.DataFrame(factor_returns(N_DATES, 4), DAYS, list("abcd"))
COUNTS = {
    "days": DAYS.strftime("%Y%m%d").astype(int),
    "days, newest first": DAYS[::-1].strftime("%Y%m%d").astype(int),
    "month ends": MONTH_ENDS.strftime("%Y%m%d").astype(int),
    "months": MONTH_ENDS.strftime("%Y%m").astype(int),
    "years": MONTH_ENDS.year,
    "seconds": (DAYS - pd.Timestamp("1970")).total_seconds(),
    "seconds at month ends": (MONTH_ENDS - pd.Timestamp("1970")).total_seconds(),
    "spreadsheet days": (DAYS - pd.Timestamp("1899-12-30")).days,
    "row numbers": np.arange(1, N_DATES + 1),
}


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("change", [pd.DataFrame.pct_change, lambda p: np.log(p).diff()])
def test_the_changes_of_dates_are_named_whatever_their_column_is_called(change, count):
    prices = (1 + RETURNS).cumprod().assign(odd=np.asarray(COUNTS[count], float))
    table = change(prices).dropna().drop(DAYS[7])
    with pytest.warns(UserWarning, match="dates or row numbers .*: 'odd'"):
        MeanVariancePortfolio().fit(table)


@pytest.mark.parametrize("name", ["Date", "Unnamed: 0", "index", "TradeDate"])
def test_rounded_changes_are_known_by_their_name(name):
    table = RETURNS.assign(**{name: (1 / np.arange(5, N_DATES + 5)).round(4)})
    for call in (
        MeanVariancePortfolio().fit,
        lambda X: risk_path(MeanVariancePortfolio(), X, n_points=2),
        lambda X: walk_forward(MeanVariancePortfolio(), X, cv=2),
    ):
        with pytest.warns(UserWarning, match=f"dates or row numbers .*: '{name}'"):
            call(table)


@pytest.mark.parametrize("unit", [1, 30, 100, 1e4])
def test_cash_and_indexes_are_assets(unit):
    rates = np.random.default_rng(0).uniform(1e-5, 2e-4, N_DATES)
    table = RETURNS.assign(
        index=RETURNS["a"] / 2, bills=rates, rounded=np.sort(rates).round(5), fixed=0.01
    )
    assert MeanVariancePortfolio().fit(unit * table).converged_


@pytest.mark.parametrize("container", [pd.DataFrame, np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("unit", "code"), [(1, -99.99), (1, -1.2), (1, -66), (1, 999), (100, -99.99), (100, 9999)]
)
@pytest.mark.parametrize("rows", [[51], range(70)])
def test_codes_are_named(rows, unit, code, container):
    table = unit * RETURNS
    table.iloc[list(rows), 2] = code
    with pytest.warns(UserWarning, match=rf"cannot be returns, such as {code}: ('c'|2)\."):
        MeanVariancePortfolio().fit(container(table))
    model = MeanVariancePortfolio(bounds=(0.1, 1)).fit(container(unit * RETURNS))
    with pytest.warns(UserWarning, match=rf"cannot be returns, such as {code}: ('c'|2)\."):
        model.score(container(table))


def test_a_total_loss_is_a_return():
    table = RETURNS.copy()
    table.iloc[-1, 0] = -1.0
    assert MeanVariancePortfolio().fit(table).converged_
    walk_forward(MeanVariancePortfolio(bounds=(0.25, 0.25)), table, cv=2)


@pytest.mark.parametrize("code", [-1.5, -99.99, 999])
def test_a_walk_refuses_a_code_on_a_date_that_no_fit_sees(code):
    table = RETURNS.copy()
    table.iloc[-1, 1] = code
    with pytest.raises(ValueError, match=f"'b' is held on date 2020-05-05.* is {code}"):
        walk_forward(MeanVariancePortfolio(bounds={"b": (1e-3, 1e-3)}), table, cv=2)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("name", "count"), [("Date", "days"), ("when", "days"), ("Date", "spreadsheet days")]
)
def test_a_walk_reads_dates_that_became_floats(name, count, container):
    # The splitters of scikit-learn 1.6 count the rows of a polars frame in this way.
    warnings.filterwarnings("ignore", "Support for the dataframe interchange")
    table = RETURNS.reset_index(drop=True).assign(**{name: np.asarray(COUNTS[count], float)})
    model = MeanVariancePortfolio(5)
    result = walk_forward(model, container(table), cv=2)
    assert_allclose(result.returns, walk_forward(model, RETURNS, cv=2).returns)
    with pytest.raises((ValueError, UserWarning), match="not in order"):
        walk_forward(model, container(table[::-1].reset_index(drop=True)), cv=2)
    with pytest.raises(ValueError, match="dates of returns are missing"):
        walk_forward(model, container(table.reindex(range(N_DATES + 1))), cv=2)


@pytest.mark.parametrize(
    ("write", "advice"),
    [
        ("{:.2%}".format, "divide by 100"),
        (lambda value: f"{100 * value:.2f}".replace(".", ","), 'decimal=","'),
        (lambda value: f"{abs(value):.2%}".replace(".", ","), 'divide by 100.*decimal=","'),
        (lambda value: f"{1e4 + value:,.2f}", 'thousands=","'),
    ],
)
def test_numbers_that_are_written_for_people_get_advice_that_fits(write, advice):
    text = RETURNS.assign(a=RETURNS["a"].map(write)).to_csv(sep=";", index=False)
    table = pd.read_csv(io.StringIO(text), sep=";")
    for call in (
        lambda: MeanVariancePortfolio().fit(table),
        lambda: walk_forward(MeanVariancePortfolio(), table, cv=2),
        lambda: MeanVarianceRegressor().fit(table[["b"]], table["a"]),
    ):
        with pytest.raises(ValueError, match=advice) as caught:
            call()
        assert "OneHotEncoder" not in str(caught.value)


DATE_CHANGES = RETURNS.assign(odd=pd.Series(COUNTS["days"], DAYS).pct_change()).dropna()


@pytest.mark.parametrize(
    "table",
    [100 * DATE_CHANGES, DATE_CHANGES.round(6), DATE_CHANGES.sample(frac=1, random_state=0)],
)
def test_the_changes_of_dates_are_named_in_per_cent_rounded_or_shuffled(table):
    with pytest.warns(UserWarning, match="dates or row numbers .*: 'odd'"):
        MeanVariancePortfolio().fit(table)


def test_a_walk_looks_at_the_raw_returns_of_the_assets_that_its_steps_pass_on():
    excess = FunctionTransformer(lambda X: np.asarray(X) - 1e-4)
    with pytest.warns(UserWarning, match="dates or row numbers .*: 'odd'"):
        walk_forward(make_pipeline(excess, MeanVariancePortfolio()), DATE_CHANGES, cv=2)
    dropping = FunctionTransformer(lambda X: X.drop(columns="odd"))
    walk_forward(make_pipeline(dropping, MeanVariancePortfolio()), DATE_CHANGES, cv=2)


def test_one_tiny_gain_is_no_date():
    table = RETURNS.assign(e=0.0)
    table.iloc[20, -1] = 1.3e-5
    assert MeanVariancePortfolio().fit(table).converged_


def test_a_column_of_text_with_a_gap_is_not_called_dates():
    table = RETURNS.assign(note=["open", None] + ["shut"] * (len(RETURNS) - 2))
    with pytest.raises(ValueError, match="note"):
        walk_forward(MeanVariancePortfolio(), table, cv=2)


@pytest.mark.parametrize(("unit", "code"), [(1, 99), (100, 999)])
def test_a_squeeze_is_a_return_and_the_least_usual_code_is_not(unit, code):
    table = unit * RETURNS
    table.iloc[50:52, 2] = [16 if unit == 1 else 400, -0.6 * unit]
    MeanVariancePortfolio().fit(table)
    table.iloc[50, 2] = code
    with pytest.warns(UserWarning, match=f"cannot be returns, such as {code}: 'c'"):
        MeanVariancePortfolio().fit(table)


def test_a_code_is_named_among_monthly_returns_in_per_cent_with_some_large_gains():
    table = 6 * np.random.default_rng(0).standard_t(3, (240, 100)).clip(-12, 50)
    assert np.sum(np.abs(table) > 60) > 30
    table[:100, :3] = [-99.99, -999, 9999]
    with pytest.warns(UserWarning, match=r"cannot be returns, such as -99.99: 0, 1, 2\."):
        MeanVariancePortfolio().fit(table)


def test_basis_points_of_a_few_calm_assets_are_no_codes():
    table = np.random.default_rng(0).normal(2, 35, (250, 2))
    assert table.min() < -100
    MeanVariancePortfolio().fit(table)


def test_a_sparse_table_is_inspected_without_being_made_dense():
    rng = np.random.default_rng(0)
    table = sparse.random(4000, 1000, 0.005, "csr", random_state=0)
    table.data = rng.normal(0, 0.01, table.nnz)
    model = MeanVariancePortfolio(0).fit(table)
    dense_bytes = 8 * np.prod(table.shape)
    assert peak_memory(lambda: model.fit(table)) < dense_bytes / 2
