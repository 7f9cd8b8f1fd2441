"""The search for a risk aversion."""

import copy
import inspect
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning
from sklearn.metrics import check_scoring
from sklearn.model_selection import GroupKFold
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_choice, check_count
from sklearn_compose._parallel import in_parallel
from sklearn_compose._warnings import once, warn
from sklearn_compose.estimators.inspection import params_for_folds
from sklearn_compose.estimators.pipelines import (
    NoUsableFoldError,
    PathSearch,
    fit_and_trace_steps,
    last_step,
    names_assets,
)
from sklearn_compose.estimators.shared_fits import open_fits
from sklearn_compose.inputs.columns import to_array
from sklearn_compose.inputs.groups import cluster_codes
from sklearn_compose.inputs.pairing import drop_zero_weights, indexable_inputs, n_rows, take_params
from sklearn_compose.model_selection.folds import Fold, Task, row_weights, run_fold
from sklearn_compose.model_selection.path import check_grid
from sklearn_compose.model_selection.validation import choose, tabulate
from sklearn_compose.splits.for_searches import Rows, make_folds
from sklearn_compose.splits.positions import warn_if_splits_move


def _delegated(name: str) -> Callable[..., Any]:
    """Return a method that calls ``best_estimator_``'s, and exists only if the estimator's does."""

    def method(self: Any, X: Any) -> Any:
        check_is_fitted(self)
        return getattr(self.best_estimator_, name)(X)

    method.__name__ = name
    method.__doc__ = f"Call ``{name}`` of ``best_estimator_``."
    return available_if(lambda self: hasattr(self.estimator, name))(method)


def _may_take(scorer: Any, name: str) -> bool:
    """Whether a scorer names some metadata. scikit-learn's may all be tried with weights."""
    is_stock = type(scorer).__module__.startswith("sklearn.")
    return name in inspect.signature(scorer).parameters or (is_stock and name == "sample_weight")


def _warn_of_unused(name: str) -> None:
    warn(f"The scorer takes no {name}, so only the fits use that.")


def _warn_of_untrained_classes(y: Any, folds: list[Fold], splits: list[Any]) -> None:
    pairs = zip(folds, splits, strict=True)
    cut = [(test, fold.test) for fold, (_, test) in pairs if not fold.error]
    skipped = [np.setdiff1d(test, judged) for test, judged in cut if len(judged) < len(test)]
    if skipped:
        rows = np.concatenate(skipped)
        warn(
            f"Some folds of the search do not train on the classes {np.unique(y[rows]).tolist()}, "
            f"so their test rows of those classes, {len(rows)} in all, are not scored. Merge rare "
            "classes to have them count."
        )


class RiskAversionCV(PathSearch):
    """Choose ``risk_aversion`` and ``alpha`` by cross-validation, and refit.

    A fold's tail is a few rows, so by default the losses of all folds are pooled, and a
    candidate's score is minus the mean of the worst tenth of them. The fits on a fold share
    their work, which makes this faster than ``GridSearchCV``.

    A fold that cannot be fitted, such as one on which a portfolio is infeasible, is left out with
    a warning. So are test rows of a class that their fold does not train on.

    Parameters
    ----------
    estimator : estimator or Pipeline
        One of this package's estimators with a ``risk_aversion``, or a pipeline that ends in
        one. A pipeline's other steps are fitted once for each fold.
    risk_aversions : array-like, default=None
        By default seven, scaled to all the data: from 0 to about four times what "auto"
        takes. With ``scoring``, or for a portfolio, ten over :func:`risk_path`'s range.
    alphas : array-like, default=None
        By default the estimator's own, and a few that are scaled to the columns unless
        there are 1,000 rows for each coefficient.
    scoring : str or callable, default=None
        A scorer to average over the folds, in place of the pooled tail.
    cv : int, splitter or iterable, default=5
        As in ``GridSearchCV``: a number gives folds of consecutive rows, stratified for a
        classifier. With ``groups`` it keeps each group whole, and with only ``risk_groups`` it
        shares each group's rows among the folds. Use ``TimeSeriesSplit`` for a portfolio.
    rule : {"one_se", "best"}, default="one_se"
        "one_se" takes the least aversion, and then the least ``alpha``, whose score is within
        one standard error of the best, for the paired difference. "best" takes the best.
    n_jobs : int, default=None
        Folds to run at once, through joblib.
    verbose : int, default=0
        If positive, print a line for each finished fold.

    Attributes
    ----------
    best_estimator_ : estimator or Pipeline
        The chosen candidate, fitted to all the data. It makes the predictions.
    best_params_, best_index_, best_score_
        Its two parameters, its position in ``cv_results_``, and its score.
    cv_results_ : dict of ndarray
        The columns of ``GridSearchCV``'s, and these:

        ``se_test_difference``
            The standard error of the difference from the highest score.
        ``mean_test_loss``, ``tail_test_loss``, ``se_test_loss``, ``se_test_tail``
            The mean of the pooled losses and of their worst tenth, with standard errors.
    n_splits_ : int
        The number of folds.
    refit_time_ : float
        The seconds that the last fit took.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_compose import MeanVarianceRegressor
    >>> X, y = load_diabetes(return_X_y=True, scaled=False)
    >>> search = RiskAversionCV(MeanVarianceRegressor()).fit(X, y)
    >>> sorted(search.best_params_), search.predict(X).shape
    (['alpha', 'risk_aversion'], (442,))
    """

    def __init__(
        self,
        estimator: Any,
        *,
        risk_aversions: Any = None,
        alphas: Any = None,
        scoring: Any = None,
        cv: Any = 5,
        rule: str = "one_se",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.risk_aversions = risk_aversions
        self.alphas = alphas
        self.scoring = scoring
        self.cv = cv
        self.rule = rule
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inner = copy.deepcopy(get_tags(self.estimator))
        for name in ("estimator_type", "classifier_tags", "regressor_tags", "target_tags"):
            setattr(tags, name, getattr(inner, name))
        tags.input_tags.sparse = inner.input_tags.sparse
        return tags

    def get_metadata_routing(self) -> MetadataRouter:
        """Route metadata to the estimator, the splitter and the scorer."""
        fits = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__)
        splits = MethodMapping().add(caller="fit", callee="split")
        # Whatever cv is, the search itself has a use for groups: it requests them as this does.
        router.add(splitter=self.cv, grouping=GroupKFold(), method_mapping=splits)
        if self.scoring is None:
            fits.add(caller="score", callee="score")
        else:
            scores = MethodMapping().add(caller="fit", callee="score")
            scores.add(caller="score", callee="score")
            router.add(scorer=self._scorer(), method_mapping=scores)
        return router.add(estimator=self.estimator, method_mapping=fits)

    @once()
    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Validate every candidate, and fit the chosen one.

        Parameters
        ----------
        X, y : array-like
            The data, in memory.
        **params : dict
            ``groups`` for the splitter, and the rest for the estimator's ``fit``.
            ``sample_weight`` goes to a pipeline's last step, and weighs the scores too.
            So does ``risk_groups``: the tail is then that of the groups' pooled mean losses.
            With metadata routing on, each gets what it requests.
            Rows of zero weight are left out before anything is split or fitted.
        """
        check_choice("rule", self.rule, ("one_se", "best"))
        check_count("verbose", self.verbose, 0)
        prefix = last_step(self.estimator)[0]
        scorer = self._scorer()
        X, params = indexable_inputs(X, {"y": y, **params})
        y = params.pop("y")
        fit_params, split_params, score_params = self._route(params, prefix)
        rows = Rows(X, None if y is None else np.asarray(y), split_params)
        X, fit_params, kept = drop_zero_weights(X, {"y": y, **fit_params}, self._weights_key())
        y = fit_params.pop("y")
        if kept is not None:
            warn_if_splits_move(self.estimator)
            score_params = take_params(score_params, kept, len(kept))

        task, of_model = self._pose(X, y, fit_params, scorer, score_params)
        cells = of_model.get("risk_groups")
        if cells is not None:
            cells = cluster_codes(cells, n_rows(X), "risk_groups")
        stratify = is_classifier(self.estimator)
        splits = make_folds(self.cv, rows._replace(kept=kept), cells, stratify=stratify)
        folds = self._run(task, splits)
        self._check_folds(task, folds, splits)

        alphas = np.repeat(task.alphas, len(task.aversions))
        aversions = np.tile(task.aversions, len(task.alphas))
        grid = {f"{prefix}alpha": alphas, f"{prefix}risk_aversion": aversions}
        pairs = np.column_stack([alphas, aversions]).tolist()
        candidates = [dict(zip(grid, pair, strict=True)) for pair in pairs]
        weights = (of_model if scorer is None else score_params).get("sample_weight")
        self.cv_results_: dict[str, Any] = {
            **{f"param_{name}": np.ma.array(values) for name, values in grid.items()},
            "params": candidates,
            **tabulate(folds, row_weights(weights, n_rows(X)), cells, pooled=scorer is None),
        }
        self.n_splits_ = len(folds)
        self.best_index_ = choose(self.cv_results_, aversions, alphas, self.rule)
        self.best_params_ = candidates[self.best_index_]
        self.best_score_ = float(self.cv_results_["mean_test_score"][self.best_index_])
        self._refit(X, y, fit_params)
        return self

    predict = _delegated("predict")
    predict_proba = _delegated("predict_proba")
    predict_log_proba = _delegated("predict_log_proba")
    decision_function = _delegated("decision_function")

    def score(self, X: Any, y: Any = None, **params: Any) -> float:
        """Score by ``scoring``, or without one by the estimator's own ``score``."""
        check_is_fitted(self)
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "score", **params)
            params = (routed.estimator if self.scoring is None else routed.scorer).score
        if self.scoring is None:
            return self.best_estimator_.score(X, y, **params)
        return self._scorer()(self.best_estimator_, X, y, **params)

    def _weights_key(self) -> str:
        """Return the key of the last step's weights among the estimator's parameters, if any."""
        prefix, model = last_step(self.estimator)
        if not (prefix and get_config()["enable_metadata_routing"]):
            return f"{prefix}sample_weight"
        # A pipeline is handed its metadata under their aliases.
        request = model.get_metadata_routing().fit.requests["sample_weight"]
        if isinstance(request, str):
            return request
        return "sample_weight" if request else ""

    def _scorer(self) -> Any:
        if self.scoring is None:
            return None
        if not (isinstance(self.scoring, str) or callable(self.scoring)):
            raise ValueError(f"scoring must be one scorer, a name or None; got {self.scoring!r}.")
        return check_scoring(self.estimator, self.scoring)

    def _route(self, params: dict[str, Any], prefix: str) -> tuple[dict[str, Any], ...]:
        """Return the parameters of the estimator, of the splitter and of the scorer."""
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **params)
            scoring = {} if self.scoring is None else routed.scorer.score
            splitting = {**routed.grouping.split, **routed.splitter.split}
            return dict(routed.estimator.fit), splitting, dict(scoring)
        groups = params.pop("groups", None)
        scoring = {}
        params = {name if "__" in name else prefix + name: v for name, v in params.items()}
        for name in ("sample_weight", "risk_groups"):
            values = params.get(prefix + name)
            if self.scoring is None or values is None or np.isscalar(values):
                continue  # one weight for all rows changes no score
            if _may_take(self._scorer(), name):
                scoring[name] = values
            else:
                _warn_of_unused(name)
        return params, {"groups": groups}, scoring

    def _pose(self, X: Any, y: Any, params: dict, scorer: Any, scoring: dict) -> tuple[Task, dict]:
        """Check all the data and the grids. Return the task, and the last step's metadata."""
        steps, seen, of_model = fit_and_trace_steps(self.estimator, X, y, params)
        with open_fits(steps.model, seen, y, of_model) as fits:
            aversions = self.risk_aversions
            if aversions is None:
                aversions = fits.tail_aversions() if scorer is None else fits.path_aversions()
            aversions = check_grid("risk_aversions", aversions)
            alphas = fits.search_alphas() if self.alphas is None else self.alphas
            alphas = check_grid("alphas", alphas)
            fits.check(aversions, alphas)
        tested = clone(self.estimator)
        last_step(tested)[1].set_params(**params_for_folds(fits.template))
        if not (y is None or hasattr(y, "iloc")):
            y = to_array(y, "y")
        targets = None if y is None else to_array(y, "y").ravel()
        return Task(tested, X, y, targets, params, aversions, alphas, scorer, scoring), of_model

    def _run(self, task: Task, splits: list[Any]) -> list[Fold]:
        folds = []
        for fold in in_parallel(self.n_jobs, run_fold, [(task, *split) for split in splits]):
            folds.append(fold)
            if self.verbose:
                progress = f"{len(folds)}/{len(splits)}: {len(fold.losses)} candidates"
                print(f"[RiskAversionCV] fold {progress} in {fold.fit_time:.3g} s", flush=True)
        converged = np.array([flag for fold in folds for flag in fold.converged], bool)
        if not converged.all():
            warn(
                f"{np.sum(~converged)} of the search's {len(converged)} fits did not converge, "
                "and were scored at their best points. Raise the estimator's max_iter or tol.",
                ConvergenceWarning,
            )
        if any(fold.is_unweighted for fold in folds):
            _warn_of_unused("sample_weight")
        return folds

    def _check_folds(self, task: Task, folds: list[Fold], splits: list[Any]) -> None:
        """Say which folds and test rows have no part in the choice, and raise if none has any."""
        failed = [k for k, fold in enumerate(folds) if fold.error]
        reason = f"Fold {failed[0]} of the search: {folds[failed[0]].error}" if failed else ""
        if len(failed) == len(folds):
            rows = np.arange(n_rows(task.X))
            error = run_fold(task._replace(scorer=None), rows, rows[:1]).error
            if error:
                raise ValueError(error)  # the fault is not the folds'
            raise NoUsableFoldError(
                f"All the rows can be fitted, but no fold can be used. {reason}"
            )
        if failed:
            warn(
                f"{len(failed)} of the search's {len(folds)} folds could not be used, so the "
                f"others have chosen among the candidates. {reason}",
                FitFailedWarning,
                cause="failed folds",
            )
        if not any(fold.test.size for fold in folds):
            raise NoUsableFoldError(
                "No fold of the search tests on a class that it trains on, or on a date that has "
                "returns. Use another cv."
            )
        if is_classifier(self.estimator):
            _warn_of_untrained_classes(task.targets, folds, splits)

    def _refit(self, X: Any, y: Any, params: dict[str, Any]) -> None:
        started = time.perf_counter()
        best = clone(self.estimator).set_params(**self.best_params_)
        if names_assets(best, X):
            steps, seen, params = fit_and_trace_steps(best, X, y, params)
            best = steps.ending_in(steps.model.fit(seen, y, **params))
        else:
            best.fit(X, y, **params)
        self.best_estimator_ = best
        self.refit_time_ = time.perf_counter() - started
        for name in ("n_features_in_", "feature_names_in_", "classes_"):
            self.__dict__.pop(name, None)
            if hasattr(best, name):
                setattr(self, name, getattr(best, name))
