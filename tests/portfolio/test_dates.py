import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from sklearn_compose.inputs.features import as_table
from sklearn_compose.portfolio.dates import check_chronological, split_dates

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.bdate_range("1999-11-15", periods=70)  # across a century
MONTHS = pd.date_range("1926-01-01", periods=90, freq="13MS")
HOURS = pd.date_range("2020-10-24", periods=60, freq="47min", tz="Europe/Paris")  # clocks go back
QUARTERS = pd.period_range("1998Q3", periods=20, freq="Q")
FORMATS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%y"),
    *("%y-%m-%d", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A %d %B %Y", "%Y年%m月%d日", "%Y%m%d %H:%M"),
]
SPELLINGS = {
    **{form: DAYS.strftime(form) for form in FORMATS},
    **{form: MONTHS.strftime(form) for form in ("%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%YM%m")},
    **{form: QUARTERS.strftime(form) for form in ("%YQ%q", "Q%q %Y", "%qQ%y", "%Y-Q%q")},
    **{f"int {f}": DAYS.strftime(f).astype(int) for f in ("%Y%m%d", "%m%d%Y", "%d%m%Y")},
    "int month": MONTHS.strftime("%Y%m").astype(int),
    "weeks": DAYS[::5].strftime("%G-W%V"),
    "mixed parts": pd.Index(["2020Q2", "2020-W20", "2020H2", "2020-W35", "2020Q4", "2020-W45"]),
    "ranges": DAYS[::5].to_period("W").astype(str),
    "clock": HOURS.tz_convert(None).strftime("%m/%d/%Y %I:%M %p"),
    "offsets": HOURS.astype(str),
    "mail": HOURS.strftime("%a, %d %b %Y %H:%M:%S %z"),
    "aware": HOURS,
    "objects": HOURS.astype(object),
    "dates": pd.Index(DAYS.date),
    "periods": QUARTERS,
    "durations": DAYS - DAYS[0],
    "years": MONTHS.year,
    "fractional years": pd.Index(1990 + np.arange(30) / 12),
    "epoch": pd.Index(DAYS.as_unit("s").asi8),
    "epoch text": pd.Index(DAYS.as_unit("ms").asi8).astype(str),
    "categorical": pd.CategoricalIndex(DAYS, DAYS[::-1], ordered=True),
    "categorical text": pd.CategoricalIndex(DAYS.strftime("%d %b %Y")),
    "arrow": pd.Index(DAYS.date, "date32[pyarrow]"),
    "second level": pd.MultiIndex.from_arrays([["fund"] * 70, DAYS]),
    "month and year": pd.MultiIndex.from_arrays([MONTHS.month, MONTHS.year]),
    "year and month": pd.MultiIndex.from_product([[2019, 2020], ["Sep", "Oct", "Nov"]]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_only_the_oldest_first_is_accepted(spelling):
    dates = SPELLINGS[spelling]
    order = np.arange(len(dates))
    assert_array_equal(check_chronological(dates), order)
    for rows in (order[::-1], np.roll(order, 1), np.random.default_rng(0).permutation(order)):
        with pytest.raises(ValueError, match="not in order"):
            check_chronological(dates[rows])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/2020", "02/01/2020", "03/01/2020"], "read month first, but not .* day first"),
        (["01/02/21", "15/01/21", "28/01/21"], "read year first, but not"),
        ([3, 2, 1], "as row numbers, not as times"),
        ([251, 250], "as row numbers, not as times"),
        ([5001, 5000], "as row numbers, not as times"),
        (["day 10", "day 9"], "as row numbers, not as times"),
        (["3 janvier 2020", "2 janvier 2020"], "cannot be read as dates"),
    ],
)
def test_an_order_that_cannot_be_told_draws_a_warning(labels, message):
    with pytest.warns(UserWarning, match=message):
        check_chronological(pd.Index(labels))


def test_a_reading_that_scatters_a_few_years_over_decades_draws_no_warning():
    dates = pd.bdate_range("2018-01-01", "2020-12-31").strftime("%d/%m/%y")
    assert_array_equal(check_chronological(dates), np.arange(len(dates)))


def test_a_missing_date_is_refused():
    for dates in (DAYS.insert(0, pd.NaT), DAYS.astype(str).insert(3, None)):
        with pytest.raises(ValueError, match="missing"):
            check_chronological(dates)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
@pytest.mark.parametrize("spelling", ["dates", "objects", "%m/%d/%Y", "%Y%m%d", "int %Y%m%d"])
def test_a_column_of_dates_is_no_asset(container, spelling):
    when = SPELLINGS[spelling].tolist()[::-1]
    size = len(when)
    whole = container({"a": [0] * size, "when": when, "DAY": [0.01] * size})
    table, dates, position = split_dates(as_table(whole))
    assert (table.shape, position) == ((size, 2), 1)
    assert_array_equal(check_chronological(dates[::-1]), np.arange(size))
    with pytest.raises(ValueError, match="not in order"):
        check_chronological(dates)
