"""Whole numbers that are labels before a pipeline's steps, and positions after them."""

from contextlib import suppress
from typing import Any

import numpy as np

from sklearn_compose._warnings import silenced, warn
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.portfolio.assets import labels_are_lost, listed, short_names
from sklearn_compose.inputs.portfolio.mandate import depends_on_labels
from sklearn_compose.inputs.portfolio.tracing import trace_assets


def check_lost_labels(portfolio: Any, pipeline: Any, given: Any, seen: Any) -> None:
    """Speak up if a portfolio's arguments name other assets in ``given`` than in ``seen``.

    These are the inputs of a pipeline and of the portfolio within it.
    """
    labels = column_labels(given)
    if not labels or not labels_are_lost(labels, column_labels(seen)):
        return
    message = (
        "The portfolio's arguments name assets by whole numbers. Those could be labels of the "
        f"pipeline's columns ({listed(labels)}), which its steps do not pass on, or positions "
        "in what the steps return. For labels, make them strings in both places and call "
        'set_output(transform="pandas"). For positions, give the pipeline an array.'
    )
    numbers = [_number_in(label) for label in labels]
    if any(isinstance(number, int) for number in numbers) and depends_on_labels(portfolio, numbers):
        raise ValueError(message)
    # These are the labels of a dataframe that was given none, so positions may well be meant.
    if labels == list(range(len(labels))) and _has_numbers(portfolio, seen.shape[1]):
        kept = labels
        with suppress(ValueError), silenced():  # columns that are no assets have only positions
            kept = trace_assets(pipeline, given, seen).tolist()
        if kept != labels:
            warn(f"{message} Until then they are read as positions.")


def _number_in(label: Any) -> Any:
    """Return the whole number that would name a column, or failing one its label."""
    spellings = [str(name) for name in (label, *short_names(label))]
    return next((int(text) for text in spellings if text.isdecimal()), label)


def _has_numbers(portfolio: Any, n_assets: int) -> bool:
    """Whether any argument names an asset by a number, so that renumbering changes its meaning."""
    return depends_on_labels(portfolio, np.roll(np.arange(n_assets), 1).tolist())
