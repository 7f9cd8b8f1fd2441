"""Every candidate's fit on one fold, and how it does on the rest."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sklearn_compose._costs import SMALL_ENTRIES
from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import silenced
from sklearn_compose.estimators.inspection import row_losses
from sklearn_compose.estimators.shared_fits import Fit, open_fits
from sklearn_compose.inputs.columns import to_array, to_numbers
from sklearn_compose.inputs.pairing import n_rows, take_params, take_rows
from sklearn_compose.model_selection.pipelines import (
    Steps,
    fit_and_trace_steps,
    fit_earlier_steps,
    last_step,
)


class Task(NamedTuple):
    """What all folds share: the data, the two grids, and the metadata of fits and scorer."""

    estimator: Any
    X: Any
    y: Any
    params: dict[str, Any]
    aversions: Array
    alphas: Array
    scorer: Any
    score_params: dict[str, Any]


class Fold(NamedTuple):
    """One fold's results. Candidates are ordered by alpha, then aversion; NaN marks no minimum."""

    #: Each candidate's score, if the search has a scorer.
    scores: Array | None
    #: Of shape (n_candidates, n_test_rows). It is float32, since all folds' are kept.
    losses: Array
    #: The weights of the test rows.
    weights: Array
    converged: np.ndarray
    fit_time: float
    score_time: float


def run_fold(task: Task, train: Indices, test: Indices) -> Fold:
    """Fit every candidate on the training rows, and measure it on the test rows."""
    started = time.perf_counter()
    with silenced():  # the search itself reports what matters of so many fits
        steps, X, y, params = _training_data(task, train)
        with open_fits(steps.model, X, y, params) as fits:
            found = [f for alpha in task.alphas for f in fits.at_alpha(alpha).along(task.aversions)]
        models = [fit.model if isinstance(fit, Fit) else None for fit in found]
        fitted = time.perf_counter()

        losses = np.full((len(models), len(test)), np.nan, np.float32)
        bounded = np.flatnonzero([model is not None for model in models])
        for part, values in _test_losses(task, steps, [models[k] for k in bounded], test):
            losses[bounded, part] = values
        params = take_params(task.score_params, test, n_rows(task.X))
        scores = None if task.scorer is None else _scores(task, steps, models, test, params)
    weights = _row_weights(params.get("sample_weight"), len(test))
    converged = np.array([model is None or model.converged_ for model in models])
    return Fold(scores, losses, weights, converged, fitted - started, time.perf_counter() - fitted)


def _training_data(task: Task, train: Indices) -> tuple[Steps, Any, Any, dict[str, Any]]:
    """Return the fitted earlier steps, and the last step's X, y and metadata for one fold.

    If a fold has most of a large table, X is not copied, and the other rows get zero weight.
    """
    X, y, length = task.X, task.y, n_rows(task.X)
    large = np.prod(getattr(X, "shape", 0)) > SMALL_ENTRIES and 2 * len(train) > length
    if last_step(task.estimator)[1] is not task.estimator or not large:
        y, params = take_rows(y, train), take_params(task.params, train, length)
        steps, X, params = fit_and_trace_steps(task.estimator, take_rows(X, train), y, params)
        return steps, X, y, params
    counts = np.bincount(train, minlength=length)
    # The other rows take a training row's target and metadata, so that theirs cannot leak.
    stand_ins = np.where(counts, np.arange(length), train[0])
    params = take_params(task.params, stand_ins, length)
    params["sample_weight"] = counts * _row_weights(params.get("sample_weight"), length)
    y = None if y is None else to_array(y, "y")[stand_ins]
    return fit_earlier_steps(task.estimator, X, y, {})[0], X, y, params


def _test_losses(
    task: Task, steps: Steps, models: list[Any], test: Indices
) -> Iterator[tuple[slice, Array]]:
    """Yield all models' losses on one slice of the test rows at a time, which bounds the memory."""
    if not models:
        return
    width = max(models[0].n_features_in_, len(models))
    height = len(test) if steps.has_steps else SMALL_ENTRIES // width + 1
    y = None if task.y is None else to_array(task.y, "y").reshape(-1)
    for start in range(0, len(test), height):
        rows = test[part := slice(start, start + height)]
        X = steps.transform(take_rows(task.X, rows))
        yield part, row_losses(models, X, take_rows(y, rows))


def _scores(task: Task, steps: Steps, models: list[Any], test: Indices, params: Any) -> Array:
    data = [take_rows(values, test) for values in (task.X, task.y) if values is not None]
    scores = [
        np.nan if model is None else task.scorer(steps.ending_in(model), *data, **params)
        for model in models
    ]
    if not all(np.ndim(score) == 0 and not isinstance(score, dict) for score in scores):
        raise ValueError(f"scoring must return one number; got {scores[0]!r}.")
    return np.array(scores, float)


def _row_weights(weights: Any, length: int) -> Array:
    if weights is None or np.isscalar(weights):
        return np.broadcast_to(1.0, length)
    return to_numbers(to_array(weights, "sample_weight"), "sample_weight")
