"""Targets and weights, as `pair_rows` returns them: arrays, or chunks that stay where they are."""

from numbers import Real
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning

from sklearn_compose._warnings import warn
from sklearn_compose.data.chunks import in_chunks
from sklearn_compose.inputs.columns import to_numbers


def collected(values: Any) -> Any:
    """Return delayed chunks as one array in this process, and anything else as it is."""
    return in_chunks(values).collect()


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
    return in_chunks(y.ravel()).apply(lambda piece: to_numbers(piece, "y"))


def check_weights(sample_weight: Any, n_rows: int) -> Any:
    """Return ``sample_weight / sum(sample_weight)``, and refuse negative or all-zero weights."""
    if sample_weight is None:
        return np.broadcast_to(1 / n_rows, n_rows)  # takes no memory
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    if len(sample_weight.shape) != 1:
        raise ValueError(f"sample_weight must be one-dimensional; got shape {sample_weight.shape}.")
    chunks = in_chunks(sample_weight)
    summaries = chunks.map(_summarise)
    for start, (row, least, _, _) in zip(chunks.starts, summaries, strict=True):
        if least < 0:
            raise ValueError(
                f"sample_weight must not be negative; row {start + row} has {least:g}."
            )
    top = max(summary[2] for summary in summaries)
    if not top:
        raise ValueError("Every sample_weight is zero; at least one weight must be non-zero.")
    total = sum(largest / top * share for _, _, largest, share in summaries)
    return chunks.apply(lambda weights: np.asarray(weights, dtype=float) / top / total)


def _summarise(piece: np.ndarray) -> tuple[int, float, float, float]:
    """Return the least weight's row, that weight, the largest, and the sum over the largest."""
    weights = to_numbers(piece, "sample_weight")
    row = int(weights.argmin())
    largest = weights.max()
    return row, weights[row], largest, np.sum(weights / (largest or 1.0))  # cannot overflow
