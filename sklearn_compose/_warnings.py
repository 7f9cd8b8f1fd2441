"""Warnings that point at the user's own line."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Packages whose frames stand between a user's call and a fit.
_CALLERS = {"sklearn_compose", "sklearn", "joblib", "contextlib", "dask"}

_SAID: ContextVar[set[str] | None] = ContextVar("said", default=None)
_SILENT = ContextVar("silent", default=False)


def warn(message: str, category: type[Warning] = UserWarning, *, cause: str = "") -> None:
    """Warn at the nearest line outside this package and the pipelines that call it.

    ``cause`` groups messages that differ only in their figures, for `once`.
    """
    if _SILENT.get():
        return
    said = _SAID.get()
    if said is not None:
        if (cause or message) in said:
            return
        said.add(cause or message)
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _CALLERS:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def once() -> Iterator[None]:
    """Give each warning only once, over all the fits that one call makes."""
    said = _SAID.get()
    token = _SAID.set(set() if said is None else said)
    try:
        yield
    finally:
        _SAID.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Give none of this package's warnings. Unlike a filter, this leaves other threads alone."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)
