"""The dates of a table of returns, and whether they are in order.

A backtest on rows that are out of order would train on its own future. Labels such as 01/02/20 are
ambiguous, so every *reading* that fits them all (day, month or year first) is considered. A
parser returns a dict from the name of each such reading to the times that it gives.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import warn
from sklearn_compose.inputs.columns import frame_columns, is_frame, number_advice, to_array
from sklearn_compose.inputs.features import take_columns

_DATE_WORDS = {"date", "dates", "datetime", "time", "timestamp", "period", "day", "week", "month"}
_GAPS = ("None", "nan", "<NA>", "NaT")
_LEAST_EPOCH = 1e8  # seconds from 1970 to 1973; no table has that many rows
#: A reading is dismissed if it is out of order and spreads the dates this many times as widely
#: as another does, as 31/01/20 does when it is read with the year first.
_WIDER = 3
#: The numbers that are taken for years.
_YEARS = (1600, 2300)
_ORDERS = {"year first": "ymd", "month first": "mdy", "day first": "dmy"}
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
#: Weekdays, the endings of ordinals, and the letters of 2020M01, FY2020 and the like.
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|at|t|m|[fc]y|utc|gmt")
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d))?"
)
#: A half, a quarter or a week, and the days by which each is taken to follow the last.
_PART = re.compile(r"(?<![a-z\d])(\d)([hq])(?![a-z])|(?<![a-z])([hqw])(?:eek|uarter)? ?(\d\d?)")
_PART_DAYS = {"h": 182, "q": 91, "w": 7}
_DAY = 86400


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
        values = np.asarray(column)
        if _holds_dates(label, values):
            if not _is_index_of_times(dates):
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
        is_large = present.size > 0 and bool(np.all(present >= _YEARS[0]))
        if is_named and (is_large or (is_whole and present.any())):
            return True
        return is_whole and is_large and _times(present).are_dates
    if values.dtype.kind == "b" or all(map(_is_return, values)):
        return False
    if values.dtype == object:  # a gap says nothing of what the other entries are
        values = values[[str(entry) not in _GAPS for entry in values]]
    return is_named or bool(_times(values).readings)


def _is_return(entry: Any) -> bool:
    """Whether an object or a text is a return, however it is written, or a missing one."""
    try:
        return not isinstance(entry, np.datetime64) and not float(entry) >= _YEARS[0]
    except (TypeError, ValueError):
        return str(entry) in _GAPS or bool(number_advice(entry))


def check_chronological(dates: Any) -> Indices:
    """Refuse dates that ever fall, and warn if that cannot be told. Return the rank of each.

    The levels of a MultiIndex that hold dates are compared first, and other numbers break ties.
    """
    depth = getattr(dates, "nlevels", 1)
    levels = [_times(dates.get_level_values(k) if depth > 1 else dates) for k in range(depth)]
    levels = [level for level in levels if level.readings]
    if not levels:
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
    if _is_index_of_times(labels) and not labels.hasnans:
        return _Times({"as dates": np.asarray(labels.astype("int64"))}, True)
    try:
        values = to_array(getattr(labels, "left", labels), "dates")  # an interval's start
    except ValueError:
        raise ValueError(
            "Some dates of returns are missing, so they are not in order. Drop those rows."
        ) from None
    if values.dtype.kind in "mM":
        return _Times({"as dates": values.view(np.int64)}, True)
    if values.dtype.kind not in "iuf":
        texts = [v.decode() if isinstance(v, bytes) else str(v) for v in values.tolist()]
        if not all(text.strip().replace(".", "", 1).isdecimal() for text in texts):
            readings = _read_text(texts)
            return _Times(readings or _counters(texts), bool(readings))
        readings = _read_text(texts) if "." in texts[0] else {}
        if readings:  # 01.2020
            return _Times(readings, True)
        values = np.array(texts, float)
    readings = _read_numbers(values)
    if readings:
        return _Times(readings, True)
    are_years = _YEARS[0] <= values.min() and values.max() <= _YEARS[1]
    return _Times({"as numbers": values}, bool(are_years or values.max() >= _LEAST_EPOCH))


class _Fields(NamedTuple):
    """The pieces of one label."""

    #: The year, month and day that are written in digits, in the label's order.
    numbers: list[str]
    #: A month that is given by name, or 1 if the label has a quarter or the like instead.
    month: int | None
    #: The time from the start of the day, or for a quarter from that of the year.
    seconds: float


def _read_text(texts: list[str]) -> dict[str, Array]:
    """Return the times in seconds, for each order of year, month and day that fits every text."""
    with suppress(ValueError):
        times = [datetime.fromisoformat(text) for text in texts]
        aware = [time if time.tzinfo else time.replace(tzinfo=UTC) for time in times]
        return {"year first": np.array([time.timestamp() for time in aware])}
    try:
        return _readings([_split(text.lower()) for text in texts])
    except ValueError:
        return {}


def _read_numbers(numbers: Array) -> dict[str, Array]:
    """Return the readings of numbers such as 20200131, 1312020, 202001 or 200131."""
    if not (np.all(numbers % 1 == 0) and numbers.min() > 1e4 and numbers.max() < 1e8):
        return {}
    layouts = [(4, 2, 2), (2, 2, 4)] if numbers.max() >= 1e6 else [(4, 2), (2, 4), (2, 2, 2)]
    for widths in layouts:
        pattern = re.compile("".join(rf"(\d{{{width}}})" for width in widths))
        digits = (f"{int(number):0{sum(widths)}}" for number in numbers)
        fields = [_Fields(list(pattern.findall(text)[0]), None, 0.0) for text in digits]
        readings = _readings(fields)
        if readings:
            return readings
    return {}


def _counters(texts: list[str]) -> dict[str, Array]:
    """Read labels that differ only in one number, such as "day 7", or that are months' names."""
    months = [_month(text.lower()) or 0 for text in texts]
    if all(months):
        return {"as months": np.array(months)}
    pieces = [re.split(r"(\d+)", text) for text in texts]
    if all(len(piece) == 3 and piece[::2] == pieces[0][::2] for piece in pieces):
        return {"as numbers": np.array([float(piece[1]) for piece in pieces])}
    return {}


def _month(word: str) -> int | None:
    """Return the number of the month that a word of three letters or more begins, if any."""
    matches = (k + 1 for k, name in enumerate(_MONTHS) if len(word) > 2 and name.startswith(word))
    return next(matches, None)


def _split(text: str) -> _Fields:
    """Take a label apart, or raise a ValueError if it has a word that dates do not have."""
    month = None
    seconds = 0.0
    clock = _CLOCK.search(text)
    if clock:
        hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups()
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        ahead = int(f"{sign}1") * (60 * int(zone_hours) + int(zone_minutes)) if sign else 0
        seconds = 3600 * hours + 60 * (int(minute) - ahead) + float(second or 0)
        text = text.replace(clock[0], " ")
    part = _PART.search(text)
    if part:
        month = 1
        count = int(part[1] or part[4])
        seconds += _DAY * _PART_DAYS[part[2] or part[3]] * (count - 1)
        text = text.replace(part[0], " ")
    for word in re.findall(r"[a-z]+", text):
        if not _FILLER.fullmatch(word):
            month = _month(word)
            if not month:
                raise ValueError(word)
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1 and len(numbers[0]) == 8:  # 20200131 09:30
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    # Six numbers are a range of dates, such as a week.
    return _Fields(numbers[:3] if len(numbers) == 6 else numbers, month, seconds)


def _readings(fields: list[_Fields]) -> dict[str, Array]:
    readings = {}
    for name, order in _ORDERS.items():
        with suppress(ValueError, OverflowError):
            readings[name] = _seconds(fields, order)
    return readings


def _seconds(fields: list[_Fields], order: str) -> Array:
    """Return the times under one order, or raise a ValueError if any is not a date."""
    dates = [_assign(field, order) for field in fields]
    # Two-digit years wrap around. The earliest is taken to follow the longest gap between them.
    short = np.unique([year for year, _, _ in dates if year < 100])
    first = short[np.diff(short, prepend=short[-1] - 100).argmax()] if short.size else 0
    times = []
    for (year, month, day), field in zip(dates, fields, strict=True):
        if year < 100:
            is_before_wrap = year >= first > short[0]
            year += 1900 if is_before_wrap else 2000
        since = datetime(year, month, day) - datetime.min + timedelta(seconds=field.seconds)
        times.append(since.total_seconds())
    return np.array(times)


def _assign(field: _Fields, order: str) -> tuple[int, int, int]:
    """Return the year, month and day of a label. One that starts with a full year has one order."""
    numbers = field.numbers
    roles = "ymd" if numbers and len(numbers[0]) == 4 else order
    if field.month:
        roles = roles.replace("m", "")
    if len(numbers) < len(roles):
        roles = roles.replace("d", "")
    found = dict(zip(roles, numbers, strict=True))
    year = int(found["y"])
    if len(found["y"]) != 2 and not _YEARS[0] <= year <= _YEARS[1]:
        raise ValueError(year)
    return year, field.month or int(found["m"]), int(found.get("d", 1))


def _is_index_of_times(labels: Any) -> bool:
    pandas = nw.dependencies.get_pandas()
    return pandas is not None and isinstance(
        labels, pandas.DatetimeIndex | pandas.PeriodIndex | pandas.TimedeltaIndex
    )
