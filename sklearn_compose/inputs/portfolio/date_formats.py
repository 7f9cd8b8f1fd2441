"""Parsing of dates that are written as text or as digits.

A *reading* is one order of year, month and day. Each function returns a dict from the name of a
reading, such as "day first", to the times that it gives. It has only the readings under which every
label is a valid date, and is empty if there is none.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array

#: The numbers that are taken for years.
YEARS = (1600, 2300)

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


class _Fields(NamedTuple):
    """The pieces of one label."""

    #: The year, month and day that are written in digits, in the label's order.
    numbers: list[str]
    #: A month that is given by name, or 1 if the label has a quarter or the like instead.
    month: int | None
    #: The time from the start of the day, or for a quarter from that of the year.
    seconds: float


def read_text(texts: list[str]) -> dict[str, Array]:
    """Return the times in seconds, for each order of year, month and day that fits every text."""
    with suppress(ValueError):
        times = [datetime.fromisoformat(text) for text in texts]
        aware = [time if time.tzinfo else time.replace(tzinfo=UTC) for time in times]
        return {"year first": np.array([time.timestamp() for time in aware])}
    try:
        return _readings([_split(text.lower()) for text in texts])
    except ValueError:
        return {}


def read_numbers(numbers: Array) -> dict[str, Array]:
    """Return the readings of numbers such as 20200131, 1312020, 202001 or 200131."""
    if not (np.all(numbers % 1 == 0) and numbers.min() > 1e4 and numbers.max() < 1e8):
        return {}
    layouts = [(4, 2, 2), (2, 2, 4)] if numbers.max() >= 1e6 else [(4, 2), (2, 4), (2, 2, 2)]
    for widths in layouts:
        pattern = re.compile("".join(rf"(\d{{{width}}})" for width in widths))
        digits = (f"{int(number):0{sum(widths)}}" for number in numbers)
        fields = [_Fields(list(pattern.findall(text)[0]), None, 0.0) for text in digits]
        if readings := _readings(fields):
            return readings
    return {}


def counters(texts: list[str]) -> dict[str, Array]:
    """Read labels that differ only in one number, such as "day 7", or that are months' names."""
    if all(months := [_month(text.lower()) or 0 for text in texts]):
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
    month, seconds = None, 0.0
    if clock := _CLOCK.search(text):
        hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups()
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        ahead = int(f"{sign}1") * (60 * int(zone_hours) + int(zone_minutes)) if sign else 0
        seconds = 3600 * hours + 60 * (int(minute) - ahead) + float(second or 0)
        text = text.replace(clock[0], " ")
    if part := _PART.search(text):
        month, count = 1, int(part[1] or part[4])
        seconds += _DAY * _PART_DAYS[part[2] or part[3]] * (count - 1)
        text = text.replace(part[0], " ")
    for word in re.findall(r"[a-z]+", text):
        if not _FILLER.fullmatch(word) and not (month := _month(word)):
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
            year += 1900 if year >= first > short[0] else 2000
        since = datetime(year, month, day) - datetime.min + timedelta(seconds=field.seconds)
        times.append(since.total_seconds())
    return np.array(times)


def _assign(field: _Fields, order: str) -> tuple[int, int, int]:
    """Return the year, month and day of a label. One that starts with a full year has one order."""
    numbers = field.numbers
    roles = "ymd" if numbers and len(numbers[0]) == 4 else order
    roles = roles.replace("m", "") if field.month else roles
    roles = roles.replace("d", "") if len(numbers) < len(roles) else roles
    found = dict(zip(roles, numbers, strict=True))
    year = int(found["y"])
    if len(found["y"]) != 2 and not YEARS[0] <= year <= YEARS[1]:
        raise ValueError(year)
    return year, field.month or int(found["m"]), int(found.get("d", 1))
