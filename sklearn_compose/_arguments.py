"""Checks of single arguments. Each failure is a ValueError that names the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, ends: str = "[]"
) -> None:
    """Require a finite number in an interval, whose ``ends`` are its two brackets."""
    if type(value) is not bool and isinstance(value, Real) and math.isfinite(value):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return
    opening = ends[0] if math.isfinite(low) else "("
    closing = ends[1] if math.isfinite(high) else ")"
    raise ValueError(
        f"{name} must be a finite number in {opening}{low:g}, {high:g}{closing}; got {value!r}."
    )


def check_count(name: str, value: Any, low: int = 1) -> None:
    """Require an integer of at least ``low``."""
    if not (isinstance(value, Integral) and int(value) >= low):
        raise ValueError(f"{name} must be an integer of at least {low}; got {value!r}.")


def check_size(name: str, value: Any) -> None:
    """Require "auto", a count of rows, or a share of them."""
    if isinstance(value, Integral):
        check_count(name, value)
    elif not (isinstance(value, str) and value == "auto"):
        check_number(f'{name}, if not "auto" or a count,', value, 0, 1, ends="()")


def check_flag(name: str, value: Any) -> None:
    """Require a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of some strings."""
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
