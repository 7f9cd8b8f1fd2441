"""Every candidate's fit on one fold, and how it does on the rest."""

import time
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone, is_classifier

from sklearn_compose._costs import SMALL_ENTRIES
from sklearn_compose._typing import Array, Indices
from sklearn_compose._warnings import silenced
from sklearn_compose.estimators.inspection import row_losses
from sklearn_compose.estimators.pipelines import Steps, fit_and_trace_steps, last_step
from sklearn_compose.estimators.shared_fits import Fit, open_fits
from sklearn_compose.inputs.columns import to_array, to_numbers
from sklearn_compose.inputs.pairing import n_rows, take_params, take_rows


class Task(NamedTuple):
    """What all folds share: the data, the two grids, and the metadata of fits and scorer."""

    estimator: Any
    X: Any
    y: Any
    #: The same as a flat array, or None.
    targets: Any
    params: dict[str, Any]
    aversions: Array
    alphas: Array
    scorer: Any
    score_params: dict[str, Any]


class Fold(NamedTuple):
    """One fold's results. Candidates are ordered by alpha, then aversion; NaN marks no minimum."""

    #: The test rows that can judge the fits. There are none if the fold has an ``error``.
    test: Indices
    #: Of shape (n_candidates, len(test)). It is float32, since all folds' are kept.
    losses: Array
    #: Each candidate's score by the search's scorer, or NaN if there is none.
    scores: Array
    fit_time: float
    score_time: float = 0.0
    converged: tuple[bool, ...] = ()
    #: Whether the scorer has turned out to take no weights.
    is_unweighted: bool = False
    #: Why the fold could not be used, as when a portfolio's limits conflict on its training rows.
    error: str = ""


@silenced()  # the search itself reports what matters of so many fits
def run_fold(task: Task, train: Indices, test: Indices) -> Fold:
    """Fit every candidate on the training rows, and measure it on the test rows."""
    scores = np.full(len(task.alphas) * len(task.aversions), np.nan)
    no_results = test[:0], np.empty((len(scores), 0), np.float32), scores
    started = time.perf_counter()
    try:
        steps, models = _fit_candidates(task, train)
    except ValueError as error:
        return Fold(*no_results, time.perf_counter() - started, error=str(error))
    fitted = time.perf_counter()

    test, losses = _test_losses(task, steps, models, test)
    is_unweighted = False
    if task.scorer is not None and test.size:
        params = take_params(task.score_params, test, n_rows(task.X))
        # A metric that needs every class either raises, as the log loss does, or gives NaN.
        lacking = _lacking_classes(task, test)
        outcome = "gives NaN"
        try:
            scores, is_unweighted = _scores(task, steps, models, test, params)
        except ValueError as error:
            if not lacking:
                raise
            outcome = f"says: {error}"
        if lacking and np.isnan(scores).all():
            reason = f"its test rows lack the classes {lacking}, and the scorer {outcome}"
            return Fold(*no_results, fitted - started, error=reason)
    times = fitted - started, time.perf_counter() - fitted
    converged = tuple(model is None or model.converged_ for model in models)
    return Fold(test, losses, scores, *times, converged, is_unweighted)


def _lacking_classes(task: Task, rows: Indices) -> list[Any]:
    """Return a classifier's classes that none of these rows has."""
    if not is_classifier(task.estimator):
        return []
    return np.setdiff1d(task.targets, task.targets[rows]).tolist()


def _fit_candidates(task: Task, train: Indices) -> tuple[Steps, list[Any]]:
    """Return the fitted earlier steps, and each candidate, which is None if it is unbounded."""
    steps, X, y, params = _training_data(task, train)
    with open_fits(steps.model, X, y, params) as fits:
        found = [fit for alpha in task.alphas for fit in fits.at_alpha(alpha).along(task.aversions)]
    return steps, [fit.model if isinstance(fit, Fit) else None for fit in found]


def _training_data(task: Task, train: Indices) -> tuple[Steps, Any, Any, dict[str, Any]]:
    """Return the fitted earlier steps, and the last step's X, y and metadata for one fold.

    If a fold has most of a large table, X is not copied, and the other rows get zero weight.
    """
    X = task.X
    length = n_rows(X)
    large = np.prod(getattr(X, "shape", 0)) > SMALL_ENTRIES and 2 * len(train) > length
    if last_step(task.estimator)[1] is not task.estimator or not large:
        y = take_rows(task.y, train)
        params = take_params(task.params, train, length)
        steps, X, params = fit_and_trace_steps(task.estimator, take_rows(X, train), y, params)
        return steps, X, y, params
    counts = np.bincount(train, minlength=length)
    # The other rows take a training row's target and metadata, so that theirs cannot leak.
    stand_ins = np.where(counts, np.arange(length), train[0])
    params = take_params(task.params, stand_ins, length)
    params["sample_weight"] = counts * row_weights(params.get("sample_weight"), length)
    return Steps(None, clone(task.estimator)), X, take_rows(task.targets, stand_ins), params


def _test_losses(task: Task, steps: Steps, models: list, test: Indices) -> tuple[Indices, Array]:
    """Return the test rows that can judge the fits, and their `row_losses`.

    One slice of the rows at a time bounds the memory.
    """
    losses = np.full((len(models), len(test)), np.nan, np.float32)
    bounded = [k for k, model in enumerate(models) if model is not None]
    if not bounded:
        return test, losses
    models = [models[k] for k in bounded]
    width = max(models[0].n_features_in_, len(models))
    height = len(test) if steps.has_steps else SMALL_ENTRIES // width + 1
    judged = np.ones(len(test), bool)
    for start in range(0, len(test), height):
        part = slice(start, start + height)
        X = steps.transform(take_rows(task.X, test[part]))
        y = take_rows(task.targets, test[part])
        losses[bounded, part], judged[part] = row_losses(models, X, y)
    return test[judged], losses.compress(judged, axis=1)


def _scores(
    task: Task, steps: Steps, models: list[Any], test: Indices, params: dict[str, Any]
) -> tuple[Array, bool]:
    """Return each model's score, and whether the scorer has refused the weights."""
    data = [take_rows(values, test) for values in (task.X, task.y) if values is not None]
    try:
        scores = [
            np.nan if model is None else task.scorer(steps.ending_in(model), *data, **params)
            for model in models
        ]
    except TypeError as error:
        # scikit-learn's scorers all name weights, and only their metrics know whether they can.
        if not ("sample_weight" in params and "argument 'sample_weight'" in str(error)):
            raise
        unweighted = {name: value for name, value in params.items() if name != "sample_weight"}
        return _scores(task, steps, models, test, unweighted)[0], True
    if not all(np.ndim(score) == 0 and not isinstance(score, dict) for score in scores):
        raise ValueError(f"scoring must return one number; got {scores[0]!r}.")
    return np.array(scores, float), False


def row_weights(weights: Any, length: int) -> Array:
    """Return ``sample_weight`` as a number for each row."""
    if weights is None or np.isscalar(weights):
        return np.broadcast_to(1.0, length)
    return to_numbers(to_array(weights, "sample_weight"), "sample_weight")
