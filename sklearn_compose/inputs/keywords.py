"""The keywords under which a wrapper's ``fit`` takes metadata, when routing is off."""

import inspect
from typing import Any

from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    BaggingClassifier,
    BaggingRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.feature_selection import RFECV, SequentialFeatureSelector
from sklearn.linear_model import LinearRegression, RANSACRegressor
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier, OutputCodeClassifier
from sklearn.multioutput import ClassifierChain, MultiOutputClassifier, MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.semi_supervised import SelfTrainingClassifier
from sklearn.utils.validation import has_fit_parameter

# With metadata routing off, the signatures of these wrappers promise more than they do.
#: They refuse whatever falls to their ``**params``.
_ROUTING_ONLY = (
    BaggingClassifier,
    BaggingRegressor,
    ClassifierChain,
    FixedThresholdClassifier,
    OneVsOneClassifier,
    OneVsRestClassifier,
    OutputCodeClassifier,
    RANSACRegressor,
    RFECV,
    SelfTrainingClassifier,
    SequentialFeatureSelector,
    TunedThresholdClassifierCV,
)
#: They pass on weights alone, and only if every member takes them by that name.
_COMMITTEES = (StackingClassifier, StackingRegressor, VotingClassifier, VotingRegressor)
#: They name weights, but refuse them unless their estimator takes them.
_PER_OUTPUT = (MultiOutputClassifier, MultiOutputRegressor)


def names_for(estimator: Any, key: str) -> set[str]:
    """Return the names under which ``fit`` takes some metadata, with routing off."""
    if isinstance(estimator, Pipeline):
        step, nested, _ = key.partition("__")
        if nested:
            return {key} if step in estimator.named_steps else set()
        step, last = estimator.steps[-1]
        return {f"{step}__{name}" for name in names_for(last, key)}
    if key == "groups" and hasattr(estimator, "cv") and hasattr(estimator, "estimator"):
        return {key}  # for a search's splitter
    named = {key} if has_fit_parameter(estimator, key) else set()
    if isinstance(estimator, _ROUTING_ONLY) or not _takes_any_keyword(estimator):
        return named
    members = _members(estimator)
    if not members:  # a subclass may pass its keywords to the fit that it overrides
        return {key} if any(has_fit_parameter(c, key) for c in type(estimator).__mro__) else named
    passed_on = set.intersection(*(names_for(member, key) for member in members))
    if isinstance(estimator, _COMMITTEES):
        return passed_on & {"sample_weight"}
    return passed_on if isinstance(estimator, _PER_OUTPUT) else passed_on | named


def _takes_any_keyword(estimator: Any) -> bool:
    parameters = inspect.signature(estimator.fit).parameters if hasattr(estimator, "fit") else {}
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())


def _members(wrapper: Any) -> list[Any]:
    """Return the estimators that a wrapper passes its keywords to: predictors, if it has any."""
    if isinstance(wrapper, TransformedTargetRegressor):
        return [LinearRegression() if wrapper.regressor is None else wrapper.regressor]
    values = list(wrapper.get_params(deep=False).values()) if hasattr(wrapper, "get_params") else []
    if isinstance(wrapper, _COMMITTEES):
        values += [member for _, member in wrapper.estimators]
    members = [value for value in values if hasattr(value, "fit") and not isinstance(value, type)]
    return [member for member in members if hasattr(member, "predict")] or members
