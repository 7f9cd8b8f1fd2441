"""Repeated, paired, parallel trials of any estimators."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import joblib
import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import cross_validate
from sklearn.utils import indexable
from sklearn.utils.multiclass import type_of_target

from sklearn_compose._arguments import check_count
from sklearn_compose._parallel import in_parallel
from sklearn_compose._warnings import once, warn
from sklearn_compose.inputs.pairing import (
    check_order,
    drop_zero_weights,
    for_cross_validation,
    indexable_column,
    indexable_rows,
    take_rows,
)
from sklearn_compose.inputs.seeds import make_generator
from sklearn_compose.model_selection.fingerprint import fingerprint
from sklearn_compose.model_selection.memory import open_memory, recall
from sklearn_compose.model_selection.metadata import assign_metadata, fits_with_weights
from sklearn_compose.model_selection.results import TrialResults
from sklearn_compose.splits.for_searches import Rows, Trial, make_trials
from sklearn_compose.splits.positions import warn_if_splits_move


class _Job(NamedTuple):
    """What all the trials of one estimator share."""

    estimator: Any
    #: X and y.
    data: tuple[Any, Any]
    params: dict[str, Any]
    scoring: Any
    #: Where finished trials are kept, and the fingerprint of ``data`` and ``params``.
    memory: Any = None
    digest: str = ""


def run_trials(
    estimators: Mapping[str, Any],
    X: Any,
    y: Any = None,
    *,
    n_trials: int = 10,
    cv: Any = None,
    scoring: Any = None,
    groups: Any = None,
    params: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
    memory: Any = None,
    verbose: int = 0,
) -> TrialResults:
    """Fit and score several estimators on the same repeated splits.

    A trial is one split. A trial that fails is recorded, with one warning at the end, and
    the rest go on.

    Parameters
    ----------
    estimators : dict of str to estimator
        Any scikit-learn estimators. They are cloned, and each ``random_state`` in them
        that is None gets the trial's seed.
    X, y : array-like
        The data.
    n_trials : int, default=10
        The number of trials for each estimator.
    cv : float, int, splitter or iterable, default=None
        A float is the share of rows to test on, by default 0.25; an int is a number of
        shuffled folds. Both are stratified for classifiers, and keep ``groups`` whole.
        When its splits run out, a splitter is reseeded if it is random, or else repeated.
    scoring : str, callable, list or dict, default=None
        One or more scorers, as in :func:`~sklearn.model_selection.cross_validate`.
    groups : array-like of shape (n_samples,), default=None
        Group labels for the splitter; by default ``params["groups"]``, if there is one.
        A warning says if ``cv`` ignores them, and so tests on groups that it trains on.
    params : dict, default=None
        Metadata, such as ``sample_weight``. Each estimator gets the entries that it
        takes, a pipeline those that its last step takes, and a wrapper those that it
        passes on. A warning names any estimator that goes without the ``sample_weight``
        that others get. With metadata routing on, scorers get those that they request.
        If any estimator is fitted with weights, rows of zero weight are in no split.
    n_jobs : int, default=None
        Trials to run at once, through joblib. It changes no split and no seed.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the splits and the estimators.
    memory : str or joblib.Memory, default=None
        Keeps each finished trial, so that a run that is repeated or extended resumes.
        A trial runs again if its data, its estimator, the scorers or their code changed.
    verbose : int, default=0
        If positive, print a line for each finished trial.

    Returns
    -------
    trials : TrialResults

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn_compose import MeanVarianceRegressor
    >>> X, y = load_diabetes(return_X_y=True, scaled=False)
    >>> trials = run_trials({"ridge": Ridge(), "averse": MeanVarianceRegressor(1e-3)}, X, y)
    >>> trials.results["test_score"].shape
    (20,)
    >>> trials.summary()["estimator"].tolist()
    ['ridge', 'averse']
    """
    if not (isinstance(estimators, Mapping) and estimators):
        raise ValueError("estimators must be a non-empty dict of names and estimators.")
    for name, estimator in estimators.items():
        if not (isinstance(name, str) and hasattr(estimator, "fit")):
            raise ValueError(
                f"estimators must map strings to estimators; got {name!r}: {estimator!r}."
            )
    check_count("n_trials", n_trials)
    check_count("verbose", verbose, 0)
    params = {name: indexable_column(value) for name, value in (params or {}).items()}
    groups = params.get("groups") if groups is None else indexable_column(groups)
    X, y, groups = indexable(indexable_rows(X), indexable_column(y), groups)
    check_order({"X": X, "y": y, "groups": groups, **params})
    rows = Rows(X, y, {"groups": groups})
    if any(fits_with_weights(estimator, params) for estimator in estimators.values()):
        X, params, kept = drop_zero_weights(X, params)
        rows = rows._replace(kept=kept)
    if rows.kept is not None:
        y = take_rows(y, rows.kept)
        for estimator in estimators.values():
            warn_if_splits_move(estimator)
    metadata = assign_metadata(params, estimators, scoring)

    stratify = y is not None and any(map(is_classifier, estimators.values()))
    stratify = stratify and type_of_target(y) in ("binary", "multiclass")
    entropy = int(make_generator(random_state).integers(2**63))
    with once():
        trials = make_trials(cv, rows, stratify=stratify, n_trials=n_trials, entropy=entropy)

    jobs = {name: _Job(estimators[name], (X, y), metadata[name], scoring) for name in estimators}
    if memory is not None:
        memory = open_memory(memory)
        data = fingerprint((X, y))
        for name, job in jobs.items():
            jobs[name] = job._replace(memory=memory, digest=fingerprint((data, job.params)))
    tasks = [(name, number) for number in range(n_trials) for name in estimators]
    outcomes = in_parallel(n_jobs, _attempt, ((trials[k], jobs[name]) for name, k in tasks))
    finished = {}
    for (name, number), outcome in zip(tasks, outcomes, strict=True):
        finished[name, number] = outcome
        if verbose:
            news = outcome.get("error") or f"fitted in {outcome['fit_time']:.3g} s"
            print(f"[{len(finished)}/{len(tasks)}] {name}, trial {number}: {news}", flush=True)
    return _tabulate(list(estimators), trials, finished)


def _attempt(trial: Trial, job: _Job) -> dict[str, Any]:
    """Run or recall a trial. A failure is not kept, so that a resumed run tries again."""
    try:
        if job.memory is None:
            return _fit_and_score(trial, job)
        inputs = job.digest, trial, clone(job.estimator), job.scoring
        return recall(job.memory, inputs, lambda: _fit_and_score(trial, job))
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


def _fit_and_score(trial: Trial, job: _Job) -> dict[str, Any]:
    estimator = clone(job.estimator)
    for name, value in estimator.get_params().items():
        if name.split("__")[-1] == "random_state" and value is None:
            estimator.set_params(**{name: trial.seed})
    data = map(for_cross_validation, job.data)
    params = {name: for_cross_validation(value) for name, value in job.params.items()}
    split = [(trial.train, trial.test)]
    scores = cross_validate(
        estimator, *data, cv=split, scoring=job.scoring, params=params, error_score="raise"
    )
    return {name: float(values[0]) for name, values in scores.items()}


def _tabulate(
    names: list[str], trials: list[Trial], finished: dict[tuple[str, int], dict[str, Any]]
) -> TrialResults:
    digests = [joblib.hash((trial.train, trial.test)) for trial in trials]
    rows = [
        {
            "estimator": name,
            "trial": number,
            "split": digests.index(digests[number]),
            "seed": trial.seed,
            "n_train": len(trial.train),
            "n_test": len(trial.test),
            "error": "",
            **finished[name, number],
        }
        for name in names
        for number, trial in enumerate(trials)
    ]
    fields = dict.fromkeys([*(field for row in rows for field in row), "fit_time", "score_time"])
    failed = [row for row in rows if row["error"]]
    if failed:
        if len(failed) == len(rows):
            fields["test_score"] = None
        warn(
            f'{len(failed)} of {len(rows)} trials failed; see results["error"]. The first was of '
            f"{failed[0]['estimator']!r}: {failed[0]['error']}",
            FitFailedWarning,
        )
    return TrialResults({f: np.array([row.get(f, np.nan) for row in rows]) for f in fields})
