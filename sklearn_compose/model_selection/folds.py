"""Every candidate's fit on one fold, and how it does on the rest."""

import time
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from sklearn_compose._costs import SMALL_ENTRIES
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import silenced
from sklearn_compose.estimators.inspection import row_losses
from sklearn_compose.estimators.pipelines import (
    Steps,
    fit_and_trace_steps,
    fit_earlier_steps,
    last_step,
)
from sklearn_compose.estimators.shared_fits import Fit, open_fits
from sklearn_compose.inputs.columns import to_array, to_numbers
from sklearn_compose.inputs.pairing import n_rows, take_params, take_rows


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

    #: The test rows that can judge the fits. There are none if the fold has an ``error``.
    test: Indices
    #: Each candidate's score, if the search has a scorer.
    scores: Array | None
    #: Of shape (n_candidates, len(test)). It is float32, since all folds' are kept.
    losses: Array
    #: The weights of the test rows.
    weights: Array
    converged: np.ndarray
    fit_time: float
    score_time: float
    #: Why the fold could not be used, as when a portfolio's limits conflict on its training rows.
    error: str = ""
    #: Whether the scorer has turned out to take no weights.
    is_unweighted: bool = False


def run_fold(task: Task, train: Indices, test: Indices) -> Fold:
    """Fit every candidate on the training rows, and measure it on the test rows."""
    started = time.perf_counter()
    with silenced():  # the search itself reports what matters of so many fits
        try:
            steps, models = _fit_candidates(task, train)
        except ValueError as error:
            return _failed_fold(task, str(error), time.perf_counter() - started)
        fitted = time.perf_counter()

        losses, judged = _test_losses(task, steps, models, test)
        if not judged.all():
            losses = losses[:, judged]
            test = test[judged]
        params = take_params(task.score_params, test, n_rows(task.X))
        scores = None
        is_unweighted = False
        if task.scorer is not None:
            try:
                scores, is_unweighted = _scores(task, steps, models, test, params)
            except ValueError as error:
                lacking = _lacking_classes(task, test)
                if not lacking:
                    raise
                reason = f"its test rows lack the classes {lacking}, and the scorer says: {error}"
                return _failed_fold(task, reason, fitted - started)
    weights = _row_weights(params.get("sample_weight"), len(test))
    converged = np.array([model is None or model.converged_ for model in models])
    times = fitted - started, time.perf_counter() - fitted
    return Fold(test, scores, losses, weights, converged, *times, is_unweighted=is_unweighted)


def _fit_candidates(task: Task, train: Indices) -> tuple[Steps, list[Any]]:
    """Return the fitted earlier steps, and each candidate, which is None if it is unbounded."""
    steps, X, y, params = _training_data(task, train)
    with open_fits(steps.model, X, y, params) as fits:
        found = [fit for alpha in task.alphas for fit in fits.at_alpha(alpha).along(task.aversions)]
    return steps, [fit.model if isinstance(fit, Fit) else None for fit in found]


def _lacking_classes(task: Task, test: Indices) -> list[Any]:
    if not is_classifier(task.estimator):
        return []
    y = to_array(task.y, "y").ravel()
    return np.setdiff1d(y, y[test]).tolist()


def _failed_fold(task: Task, error: str, seconds: float) -> Fold:
    count = len(task.alphas) * len(task.aversions)
    scores = None if task.scorer is None else np.full(count, np.nan)
    no_rows = np.empty((count, 0), np.float32), np.empty(0)
    return Fold(np.arange(0), scores, *no_rows, np.empty(0, bool), seconds, 0.0, error)


def _training_data(task: Task, train: Indices) -> tuple[Steps, Any, Any, dict[str, Any]]:
    """Return the fitted earlier steps, and the last step's X, y and metadata for one fold.

    If a fold has most of a large table, X is not copied, and the other rows get zero weight.
    """
    X = task.X
    y = task.y
    length = n_rows(task.X)
    large = np.prod(getattr(X, "shape", 0)) > SMALL_ENTRIES and 2 * len(train) > length
    if last_step(task.estimator)[1] is not task.estimator or not large:
        y = take_rows(y, train)
        params = take_params(task.params, train, length)
        steps, X, params = fit_and_trace_steps(task.estimator, take_rows(X, train), y, params)
        return steps, X, y, params
    counts = np.bincount(train, minlength=length)
    # The other rows take a training row's target and metadata, so that theirs cannot leak.
    stand_ins = np.where(counts, np.arange(length), train[0])
    params = take_params(task.params, stand_ins, length)
    params["sample_weight"] = counts * _row_weights(params.get("sample_weight"), length)
    y = None if y is None else to_array(y, "y")[stand_ins]
    return fit_earlier_steps(task.estimator, X, y, {})[0], X, y, params


def _test_losses(task: Task, steps: Steps, models: list[Any], test: Indices) -> tuple[Array, Mask]:
    """Return `row_losses` on the test rows. One slice of them at a time bounds the memory."""
    losses = np.full((len(models), len(test)), np.nan, np.float32)
    judged = np.ones(len(test), bool)
    bounded = [k for k, model in enumerate(models) if model is not None]
    if not bounded:
        return losses, judged
    models = [models[k] for k in bounded]
    width = max(models[0].n_features_in_, len(models))
    height = len(test) if steps.has_steps else SMALL_ENTRIES // width + 1
    y = None if task.y is None else to_array(task.y, "y").reshape(-1)
    for start in range(0, len(test), height):
        part = slice(start, start + height)
        X = steps.transform(take_rows(task.X, test[part]))
        losses[bounded, part], judged[part] = row_losses(models, X, take_rows(y, test[part]))
    return losses, judged


def _scores(
    task: Task, steps: Steps, models: list[Any], test: Indices, params: dict[str, Any]
) -> tuple[Array, bool]:
    """Return each model's score, and whether the scorer has refused the weights."""
    data = [take_rows(values, test) for values in (task.X, task.y) if values is not None]

    def score(model: Any) -> Any:
        if model is None or not len(test):
            return np.nan
        return task.scorer(steps.ending_in(model), *data, **params)

    try:
        scores = list(map(score, models))
    except TypeError as error:
        # scikit-learn's scorers all name weights, and only their metrics know whether they can.
        if not ("sample_weight" in params and "argument 'sample_weight'" in str(error)):
            raise
        unweighted = {name: value for name, value in params.items() if name != "sample_weight"}
        return _scores(task, steps, models, test, unweighted)[0], True
    if not all(np.ndim(score) == 0 and not isinstance(score, dict) for score in scores):
        raise ValueError(f"scoring must return one number; got {scores[0]!r}.")
    return np.array(scores, float), False


def _row_weights(weights: Any, length: int) -> Array:
    if weights is None or np.isscalar(weights):
        return np.broadcast_to(1.0, length)
    return to_numbers(to_array(weights, "sample_weight"), "sample_weight")
