"""Repeated, paired, parallel trials of any estimators."""

import pickle
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import joblib
import numpy as np
from sklearn import get_config
from sklearn.base import clone, is_classifier
from sklearn.exceptions import FitFailedWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import cross_validate
from sklearn.pipeline import Pipeline
from sklearn.utils import indexable
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_memory, has_fit_parameter

from sklearn_compose._arguments import check_count
from sklearn_compose.estimators.inputs import make_generator
from sklearn_compose.model_selection.results import TrialResults
from sklearn_compose.model_selection.splits import Trial, make_trials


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
        Group labels for the splitter.
    params : dict, default=None
        Metadata, such as ``sample_weight``. Each estimator gets the entries that it
        takes, and a pipeline those that its last step takes. With metadata routing on,
        scorers get those that they request.
    n_jobs : int, default=None
        Trials to run at once, through joblib. It changes no split and no seed.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the splits and the estimators.
    memory : str or joblib.Memory, default=None
        Keeps each finished trial, so that a run that is repeated or extended resumes.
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
    X, y, groups = indexable(X, y, groups)
    metadata = _share_out(params or {}, estimators, scoring)

    stratify = y is not None and any(map(is_classifier, estimators.values()))
    stratify = stratify and type_of_target(y) in ("binary", "multiclass")
    entropy = int(make_generator(random_state).integers(2**63))
    trials = make_trials(cv, X, y, groups, stratify=stratify, n_trials=n_trials, entropy=entropy)
    run, keys = _resumable(memory, estimators, X, y, scoring, metadata)

    tasks = [(name, number) for number in range(n_trials) for name in estimators]
    outcomes = Parallel(n_jobs, return_as="generator")(
        delayed(_attempt)(
            run, keys[name], trials[k], estimators[name], X, y, scoring, metadata[name]
        )
        for name, k in tasks
    )
    finished = {}
    for (name, number), outcome in zip(tasks, outcomes, strict=True):
        finished[name, number] = outcome
        if verbose:
            news = outcome.get("error") or f"fitted in {outcome['fit_time']:.3g} s"
            print(f"[{len(finished)}/{len(tasks)}] {name}, trial {number}: {news}", flush=True)
    return _tabulate(list(estimators), trials, finished)


def _share_out(
    params: Mapping[str, Any], estimators: Mapping[str, Any], scoring: Any
) -> dict[str, dict[str, Any]]:
    """Return the metadata for each estimator. A bad ``scoring`` raises here, not in a trial."""
    shares, unused = {}, set(params)
    for name, estimator in estimators.items():
        scorer = check_scoring(estimator, scoring)
        keys = {key: _key_for(estimator, scorer, key) for key in params}
        shares[name] = {own: params[key] for key, own in keys.items() if own}
        unused -= {key for key, own in keys.items() if own}
    if unused:
        raise ValueError(f"No estimator or scorer takes the params {sorted(unused)}.")
    return shares


def _key_for(estimator: Any, scorer: Any, key: str) -> str | None:
    """Return the name under which an estimator takes some metadata, if it does."""
    if not get_config()["enable_metadata_routing"]:
        if isinstance(estimator, Pipeline):
            step, nested, _ = key.partition("__")
            if nested:
                return key if step in estimator.named_steps else None
            step, last = estimator.steps[-1]
            return (own := _key_for(last, scorer, key)) and f"{step}__{own}"
        if hasattr(estimator, "cv") and hasattr(estimator, "estimator"):  # a search
            return key if key == "groups" else _key_for(estimator.estimator, scorer, key)
        return key if has_fit_parameter(estimator, key) else None
    router = MetadataRouter(owner="run_trials")
    router.add(estimator=estimator, method_mapping=MethodMapping().add(caller="fit", callee="fit"))
    router.add(scorer=scorer, method_mapping=MethodMapping().add(caller="fit", callee="score"))
    try:
        router.validate_metadata(method="fit", params={key: True})
    except TypeError:
        return None
    return key


def _resumable(
    memory: Any, estimators: Mapping[str, Any], X: Any, y: Any, scoring: Any, metadata: Any
) -> tuple[Callable[..., dict[str, Any]], dict[str, str]]:
    """Return the function that runs a trial, and a key for all that an estimator's share."""
    if memory is None:
        return _fit_and_score, dict.fromkeys(estimators, "")
    try:
        data = joblib.hash((X, y, scoring, get_config()["enable_metadata_routing"]))
        keys = {n: joblib.hash((data, clone(e), metadata[n])) for n, e in estimators.items()}
    except (pickle.PicklingError, AttributeError) as error:
        raise ValueError(
            f"With memory, estimators and scorers must be picklable, so no lambdas: {error}"
        ) from error
    ignored = ["estimator", "X", "y", "scoring", "params"]
    return check_memory(memory).cache(_fit_and_score, ignore=ignored), keys


def _attempt(run: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """Catch a failure outside the cache, so that a resumed run tries again."""
    try:
        return run(*arguments)
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


def _fit_and_score(
    key: str, trial: Trial, estimator: Any, X: Any, y: Any, scoring: Any, params: dict[str, Any]
) -> dict[str, Any]:
    estimator = clone(estimator)
    for name, value in estimator.get_params().items():
        if name.split("__")[-1] == "random_state" and value is None:
            estimator.set_params(**{name: trial.seed})
    split = [(trial.train, trial.test)]
    scores = cross_validate(
        estimator, X, y, cv=split, scoring=scoring, params=params, error_score="raise"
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
    if failed := [row for row in rows if row["error"]]:
        fields |= {"test_score": None} if len(failed) == len(rows) else {}
        warnings.warn(
            f'{len(failed)} of {len(rows)} trials failed; see results["error"]. The first was of '
            f"{failed[0]['estimator']!r}: {failed[0]['error']}",
            FitFailedWarning,
            stacklevel=3,
        )
    return TrialResults({f: np.array([row.get(f, np.nan) for row in rows]) for f in fields})
