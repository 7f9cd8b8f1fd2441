"""The dates of a table of returns, and whether they are in order.

A backtest on rows that are out of order would train on its own future. Labels such as 01/02/20 are
ambiguous, so every *reading* that fits them all (day, month or year first) is considered.
"""

from numbers import Real
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import warn
from sklearn_compose.inputs.columns import frame_columns, is_frame, number_advice
from sklearn_compose.inputs.features import take_columns
from sklearn_compose.inputs.portfolio.date_formats import YEARS, counters, read_numbers, read_text

_DATE_WORDS = {"date", "dates", "datetime", "time", "timestamp", "period", "day", "week", "month"}
_LEAST_EPOCH = 1e8  # seconds from 1970 to 1973; no table has that many rows
#: A reading is dismissed if it is out of order and spreads the dates this many times as widely
#: as another does, as 31/01/20 does when it is read with the year first.
_WIDER = 3


class _Times(NamedTuple):
    """Numbers that rise with time, under each way in which some labels can be read."""

    readings: dict[str, Array]
    #: False for what may be mere row numbers.
    are_dates: bool


def split_dates(table: Any) -> tuple[Any, Any, int | None]:
    """Return a table without its column of dates, the dates, and the position of that column.

    The dates are an index of times, or else that column, or else any index, or row numbers.
    """
    indexed = hasattr(table, "iloc")
    dates = table.index if indexed else np.arange(table.shape[0])
    columns = frame_columns(table) if is_frame(table, "returns") else ()
    for position, (label, column) in enumerate(columns):
        if _holds_dates(label, values := np.asarray(column)):
            if getattr(dates, "asi8", None) is None:
                dates = nw.dependencies.get_pandas().Index(column) if indexed else values
            others = np.delete(np.arange(table.shape[1]), position)
            return take_columns(table, others), dates, position
    return table, dates, None


def _holds_dates(label: Any, values: np.ndarray) -> bool:
    """Whether a column holds dates and not returns, judged by its name and its values."""
    is_named = str(label).lower() in _DATE_WORDS
    if values.dtype.kind in "iuf":
        present = values[~np.isnan(values)]  # one empty cell makes floats of whole numbers
        is_whole = present.size > 0 and bool(np.all(present % 1 == 0))
        is_large = present.size > 0 and bool(np.all(present >= YEARS[0]))
        if is_named and (is_large or (is_whole and present.any())):
            return True
        return is_whole and is_large and _times(present).are_dates
    if values.dtype.kind == "b" or all(map(_is_return, values)):
        return False
    return bool(_times(values).readings) or is_named


def _is_return(entry: Any) -> bool:
    """Whether an object or a text is a return, however it is written, or a missing one."""
    try:
        return not isinstance(entry, np.datetime64) and not float(entry) >= YEARS[0]
    except (TypeError, ValueError):
        return entry is None or str(entry) == "<NA>" or bool(number_advice(entry))


def check_chronological(dates: Any) -> Indices:
    """Refuse dates that ever fall, and warn if that cannot be told. Return the rank of each.

    The levels of a MultiIndex that hold dates are compared first, and other numbers break ties.
    """
    depth = getattr(dates, "nlevels", 1)
    levels = [_times(dates.get_level_values(k) if depth > 1 else dates) for k in range(depth)]
    if not (levels := [level for level in levels if level.readings]):
        warn(
            f"The labels of the rows of returns, such as {dates[0]!r}, cannot be read as dates, so "
            "the rows are taken to be oldest first. If not, each window sees its future. Convert "
            "the labels to dates, or drop them."
        )
        return np.arange(len(dates))
    tied = np.ones(len(dates) - 1, bool)
    for level in sorted(levels, key=lambda level: not level.are_dates):
        falls = {
            name: np.flatnonzero(tied & (times[1:] < times[:-1]))
            for name, times in level.readings.items()
        }
        name = min(falls, key=lambda name: falls[name].size)
        if falls[name].size:
            example = f"{dates[falls[name][0] + 1]} comes after {dates[falls[name][0]]}"
            if level.are_dates:
                raise ValueError(
                    f"The dates of returns are not in order ({example}), so a window would see "
                    "its future. Sort them by date, the oldest first."
                )
            warn(
                f"The labels of the rows of returns are not in order ({example}). They are read "
                "as row numbers, not as times. If they are times, each window sees its future: "
                "sort them. If not, drop them."
            )
            return np.arange(len(dates))
        times = level.readings[name]
        for other, rival in level.readings.items():
            if falls[other].size and np.ptp(rival) < _WIDER * np.ptp(times):
                warn(
                    f"The dates of returns are in order if they are read {name}, but not if they "
                    f"are read {other}, in which case a window sees its future. Convert them "
                    "to dates."
                )
                break
        tied &= times[1:] == times[:-1]
    return np.append(0, np.cumsum(~tied))


def _times(labels: Any) -> _Times:
    """Return the readings of a column or an index level, of any type. There may be none."""
    if _has_missing(labels):
        raise ValueError(
            "Some dates of returns are missing, so they are not in order. Drop those rows."
        )
    if getattr(labels, "asi8", None) is not None:  # pandas' times, periods and durations
        return _Times({"as dates": labels.asi8}, True)
    values = np.asarray(getattr(labels, "left", labels))  # an interval's start
    if values.dtype.kind in "mM":
        return _Times({"as dates": values.view(np.int64)}, True)
    if values.dtype.kind not in "iuf":
        texts = [v.decode() if isinstance(v, bytes) else str(v) for v in values.tolist()]
        if not all(text.strip().replace(".", "", 1).isdecimal() for text in texts):
            readings = read_text(texts)
            return _Times(readings or counters(texts), bool(readings))
        if readings := read_text(texts) if "." in texts[0] else {}:  # 01.2020
            return _Times(readings, True)
        values = np.array(texts, float)
    if readings := read_numbers(values):
        return _Times(readings, True)
    are_years = YEARS[0] <= values.min() and values.max() <= YEARS[1]
    return _Times({"as numbers": values}, bool(are_years or values.max() >= _LEAST_EPOCH))


def _has_missing(labels: Any) -> bool:
    if hasattr(labels, "isna"):
        return bool(labels.isna().any())
    if labels.dtype.kind in "fmM":
        return bool(np.isnan(labels).any())
    return labels.dtype == object and any(
        label is None or (isinstance(label, Real) and label != label) for label in labels
    )
