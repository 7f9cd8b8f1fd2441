"""The classifier of the groups: its default, made from the classifier of y, and its fit."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV

from sklearn_compose._typing import Array, Indices
from sklearn_compose.estimators.thresholded import NeymanPearsonThresholdClassifier

#: Parameters that describe y, as scikit-learn, LightGBM, XGBoost and CatBoost spell them.
_ABOUT_Y = {
    # How y depends on the columns
    *("monotonic_cst", "monotone_constraints", "monotone_constraint", "mc", "monotone_penalty"),
    *("interaction_cst", "interaction_constraints", "feature_contri", "feature_weights"),
    "forcedsplits_filename",
    # Its classes, their shares and their costs
    *("class_weight", "class_weights", "auto_class_weights", "scale_pos_weight", "pos_label"),
    *("is_unbalance", "unbalance", "unbalanced_sets", "sampling_strategy"),
    *("pos_bagging_fraction", "pos_sub_row", "pos_subsample", "pos_bagging"),
    *("neg_bagging_fraction", "neg_sub_row", "neg_subsample", "neg_bagging"),
    *("priors", "class_prior", "base_score", "outlier_label", "target_type"),
    *("num_class", "num_classes", "classes_count", "class_names"),
    # How a fit to it is judged
    *("objective", "objective_type", "application", "app", "loss_function"),
    *("eval_metric", "custom_metric", "metric_types", "scoring", "refit", "callbacks"),
}
#: These stop a booster by its score on an ``eval_set``, which holds y and not the groups.
_STOPPING = {"early_stopping_rounds", "early_stopping_round", "early_stopping", "n_iter_no_change"}
#: With early stopping, the number of rounds is a mere ceiling, and the rate is chosen to suit.
_ROUNDS = {"n_estimators", "num_iterations", "num_boost_round", "iterations"}
_RATES = {"learning_rate", "eta"}
_USUAL_ROUNDS = 100
#: Keywords of ``fit`` that describe the rows or the columns, and so suit any target.
_ABOUT_X = {"sample_weight", "groups", "categorical_feature", "feature_name", "cat_features"}
#: These only move a decision between y's two classes.
_THRESHOLDS = FixedThresholdClassifier, TunedThresholdClassifierCV, NeymanPearsonThresholdClassifier


def for_groups(value: Any, *, stops_early: bool = False) -> Any:
    """Return an estimator like this one, with all that is about y reset, at any depth.

    Frozen classifiers are thawed. Lists of steps or members, and grids of parameters, are searched
    too. A value that needs no change is returned itself.
    """

    def inner(part: Any) -> Any:
        return for_groups(part, stops_early=stops_early)

    if isinstance(value, FrozenEstimator) and not is_classifier(value):
        return value
    if isinstance(value, (FrozenEstimator, *_THRESHOLDS)):
        return inner(value.estimator)
    if type(value) in (list, tuple):
        parts = [inner(part) for part in value]
        if all(a is b for a, b in zip(parts, value, strict=True)):
            return value
        return type(value)(parts)
    if not hasattr(value, "get_params") or isinstance(value, type):
        return value

    params = value.get_params(deep=False)
    defaults = _defaults(type(value))
    changed = {name: inner(part) for name, part in params.items()}
    for name in params.keys() & {"param_grid", "param_distributions"}:
        grids = [params[name]] if isinstance(params[name], Mapping) else params[name]
        changed[name] = [
            {key: inner(part) for key, part in grid.items() if _last(key) not in _ABOUT_Y}
            for grid in grids
        ]
    for name in _about_y(value, params, defaults, stops_early):
        if defaults.get(name) is not inspect.Parameter.empty:
            changed[name] = defaults.get(name)
    changed = {name: part for name, part in changed.items() if part is not params[name]}
    return clone(value).set_params(**changed) if changed else value


def _defaults(kind: type) -> dict[str, Any]:
    """Return the default of each named argument. A booster reads None as that of any other."""
    return {
        name: parameter.default
        for base in reversed(kind.__mro__[:-1])
        if inspect.isfunction(init := vars(base).get("__init__"))
        for name, parameter in inspect.signature(init).parameters.items()
    }


def _about_y(
    estimator: Any, params: dict[str, Any], defaults: dict[str, Any], stops_early: bool
) -> set[str]:
    """Return the names of an estimator's own parameters that must not reach the groups' model."""
    names = set(_ABOUT_Y)
    # Unless these are among a booster's **kwargs, they are a distance or a loss for any classes.
    names |= {"metric", "metrics", "loss"} - defaults.keys()
    if isinstance(params.get("loss"), str) and params["loss"] == "exponential":  # two classes only
        names.add("loss")
    if hasattr(estimator, "fit") and "eval_set" in inspect.signature(estimator.fit).parameters:
        names |= _STOPPING
        stops = stops_early or any(params.get(name) for name in _STOPPING)
        if stops and any((params.get(name) or 0) > _USUAL_ROUNDS for name in _ROUNDS):
            names |= _ROUNDS | _RATES
    return names & params.keys()


def _last(key: str) -> str:
    return key.rpartition("__")[2]


def has_eval_set(params: Mapping[str, Any]) -> bool:
    """Whether the keywords of a fit give a booster rows to stop on."""
    return any(_last(key) in ("eval_set", "eval_X") for key in params)


def about_x(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return those keywords of the fit to y that the default model of the groups takes too."""
    return {key: value for key, value in params.items() if _last(key) in _ABOUT_X}


class SomeGroups(ClassifierMixin, BaseEstimator):
    """A classifier for a fold that lacks a group. XGBoost needs classes numbered without gaps."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Indices, **params: Any) -> "SomeGroups":
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.estimator_ = clone(self.estimator).fit(X, codes, **params)
        return self

    def predict_proba(self, X: Any) -> Array:
        return self.estimator_.predict_proba(X)

    def predict(self, X: Any) -> Indices:
        return self.classes_[np.asarray(self.estimator_.predict(X))]
