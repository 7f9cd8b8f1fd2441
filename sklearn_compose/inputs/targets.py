"""Targets and weights, as `pair_rows` returns them: arrays, or chunks that stay where they are."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from sklearn_compose._typing import Array
from sklearn_compose._warnings import warn
from sklearn_compose.data.chunks import Chunks
from sklearn_compose.inputs.columns import to_numbers


def collected(values: Any) -> Any:
    """Bring chunks to this process."""
    return values.collect() if isinstance(values, Chunks) else values


def check_target(y: Any, *, numeric: bool) -> Any:
    """Return y as a vector: of floats, or of labels in this process."""
    shape = y.shape
    if shape[1:] == (1,):
        warn(
            "A column-vector y was passed when a 1d array was expected. Please change the shape "
            "of y to (n_samples, ), for example using ravel().",
            DataConversionWarning,
        )
    elif len(shape) != 1:
        raise ValueError(f"y should be a 1d array, got an array of shape {shape} instead.")
    if not numeric:
        return collected(y).ravel()
    if isinstance(y, Chunks):
        return replace(y.apply(lambda piece: to_numbers(piece.ravel(), "y")), row_shape=())
    return to_numbers(y.ravel(), "y")


def check_weights(sample_weight: Any, n_rows: int) -> Any:
    """Return weights that sum to 1."""
    if sample_weight is None:
        return np.broadcast_to(1 / n_rows, n_rows)  # takes no memory
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    if len(sample_weight.shape) != 1:
        raise ValueError(f"sample_weight must be one-dimensional; got shape {sample_weight.shape}.")
    chunked = isinstance(sample_weight, Chunks)
    summaries = sample_weight.map(_summarise) if chunked else [_summarise(sample_weight)]
    for (row, least, _, _), edge in zip(
        summaries, sample_weight.edges if chunked else [0], strict=False
    ):
        if least < 0:
            raise ValueError(f"sample_weight must not be negative; row {edge + row} has {least:g}.")
    if not (top := max(summary[2] for summary in summaries)):
        raise ValueError("Every sample_weight is zero; at least one weight must be non-zero.")
    total = sum(largest / top * share for _, _, largest, share in summaries)

    def normalised(weights: np.ndarray) -> Array:
        return np.asarray(weights, dtype=float) / top / total

    return sample_weight.apply(normalised) if chunked else normalised(sample_weight)


def _summarise(piece: np.ndarray) -> tuple[int, float, float, float]:
    """Return the least weight's row, that weight, the largest, and the sum over the largest."""
    weights = to_numbers(piece, "sample_weight")
    row, largest = int(weights.argmin()), weights.max()
    return row, weights[row], largest, np.sum(weights / (largest or 1.0))  # cannot overflow
