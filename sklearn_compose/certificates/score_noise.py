"""How far rounding moves a classifier's scores, and thresholds that are safe from that."""

from collections.abc import Callable, Iterator
from typing import Any

import narwhals as nw
import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.inputs.pairing import take_rows

_PROBES = 8  # rows with distinct scores, nearest the threshold
_CHEAP_MARGIN = 1e-3  # a threshold that is raised by this share of the scores' range loses nothing
_SAFETY = 16  # a few probes only sample the rounding errors
#: Bounds on a lead in log-probability: above our own rounding, and too small to cost accuracy.
_MARGINS = 1e-10, 1e-3


def safe_threshold(scores: Array, threshold: float, error: float, cast_error: float) -> float:
    """Raise a threshold so that a row that ties with it stays negative, whatever its rounding.

    ``error`` is how far a score can move with the shape of its batch, and ``cast_error`` how far
    with the precision of X. The second is covered as far as that costs little: an X that loses
    more in the cast is other data. Any raise keeps the guarantee.
    """
    distances = np.abs(scores - threshold)
    others = [
        distances[side & (distances > error)] for side in (scores > threshold, scores < threshold)
    ]
    gap = next((side.min() for side in others if side.size), np.inf)
    affordable = max(gap / 2, _CHEAP_MARGIN * np.subtract(*np.percentile(scores, [75, 25])))
    return threshold + max(error, min(cast_error, affordable), 1e-12 * abs(threshold), 1e-300)


def score_noise(
    score: Callable[[Any], np.ndarray], X: Any, scores: Array, threshold: float
) -> tuple[float, float]:
    """Return a score's error from the shape of its batch, and from the precision of X.

    Rows around the threshold are scored again: alone, together, and in float32 and float64.
    """
    values, firsts = np.unique(scores, return_index=True)
    nearest = firsts[np.argsort(np.abs(values - threshold))[:_PROBES]]
    nearest = nearest[np.abs(scores[nearest]) < 2.0**100]  # the rest stand for infinities
    positions = np.arange(len(scores))
    probes = take_rows(X, np.isin(positions, nearest))
    expected = scores[np.sort(nearest)]

    alone = np.concatenate([score(take_rows(X, positions == row)) for row in np.sort(nearest)])
    of_batch = np.abs([alone - expected, score(probes) - expected]).max()
    ulp = float(np.finfo(np.result_type(alone, np.float32)).eps)
    error = max(2 * of_batch, 4 * ulp * abs(threshold), 1e-12 * np.median(np.abs(expected)))

    of_cast = 0.0
    for cast in _casts(probes):
        try:
            moved = np.abs(score(cast) - expected)
        except (TypeError, ValueError):  # as it would at predict
            continue
        of_cast = max(of_cast, moved.max(where=np.isfinite(moved), initial=0.0))
    return float(error), _SAFETY * max(of_cast, error)


def winning_margin(log_probabilities: Callable[[Any], Array], X: Any) -> float:
    """Return a lead of one class over the others that rounding cannot undo, judged on X."""

    def lead(rows: Any) -> Array:
        return np.ptp(np.sort(log_probabilities(rows), axis=1)[:, -2:], axis=1)

    leads = lead(X)
    large = float(np.quantile(leads, 0.9))  # rounding errors grow with the scores
    safe = safe_threshold(leads, large, *score_noise(lead, X, leads, large))
    return float(np.clip(safe - large, *_MARGINS))


def _casts(X: Any) -> Iterator[Any]:
    """Yield X with its floats in single precision, and then in double."""
    if nw.dependencies.is_pandas_like_dataframe(X):
        floats = X.select_dtypes("floating").columns
        yield from (X.astype(dict.fromkeys(floats, kind)) for kind in ("float32", "float64"))
    elif nw.dependencies.is_into_dataframe(X):
        frame = nw.from_native(X)
        floats = nw.selectors.by_dtype(nw.Float32, nw.Float64)
        yield from (
            frame.with_columns(floats.cast(k)).to_native() for k in (nw.Float32, nw.Float64)
        )
    else:
        X = np.asarray(X) if isinstance(X, list) and np.ndim(X[0]) == 1 else X
        if hasattr(X, "astype") and getattr(X.dtype, "kind", "O") in "biuf":
            yield from (X.astype(kind) for kind in (np.float32, np.float64))
