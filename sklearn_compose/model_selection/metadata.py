"""Which estimator gets which metadata, when several are compared."""

import inspect
from collections.abc import Mapping
from typing import Any

from sklearn import get_config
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
from sklearn.metrics import check_scoring
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier, OutputCodeClassifier
from sklearn.multioutput import ClassifierChain, MultiOutputClassifier, MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.semi_supervised import SelfTrainingClassifier
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.validation import has_fit_parameter

from sklearn_compose._warnings import warn

_WEIGHT = "sample_weight"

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


def share_out(
    params: Mapping[str, Any], estimators: Mapping[str, Any], scoring: Any
) -> dict[str, dict[str, Any]]:
    """Return the metadata for each estimator. A bad ``scoring`` raises here, not in a trial."""
    routing = get_config()["enable_metadata_routing"]
    shares, unused, unweighted = {}, set(params), []
    for name, estimator in estimators.items():
        scorer = check_scoring(estimator, scoring)
        if routing:
            names = {key: {key} for key in params if _is_routed(key, estimator, scorer)}
            weighted = _is_routed(_WEIGHT, estimator)
        else:
            names = {key: own for key in params if (own := _names_for(estimator, key))}
            weighted = any(key.rpartition("__")[2] == _WEIGHT for key in names)
        shares[name] = {own: params[key] for key in names for own in sorted(names[key])}
        unused -= names.keys()
        if not weighted:
            unweighted.append(name)
    if unused:
        raise ValueError(f"No estimator or scorer takes the params {sorted(unused)}.")
    if _WEIGHT in params and 0 < len(unweighted) < len(estimators):
        warn(
            f"The estimators {unweighted} are fitted without sample_weight, and the others with "
            "it. Either they take no weights, or they need metadata routing to be enabled and "
            "set_fit_request(sample_weight=True)."
        )
    return shares


def _is_routed(key: str, estimator: Any, scorer: Any = None) -> bool:
    """Return whether metadata routing has a use for some metadata."""
    router = MetadataRouter(owner="run_trials")
    router.add(estimator=estimator, method_mapping=MethodMapping().add(caller="fit", callee="fit"))
    if scorer is None:
        return bool(router.consumes("fit", [key]))
    router.add(scorer=scorer, method_mapping=MethodMapping().add(caller="fit", callee="score"))
    try:
        router.validate_metadata(method="fit", params={key: True})
    except TypeError:
        return False
    return True


def _names_for(estimator: Any, key: str) -> set[str]:
    """Return the names under which ``fit`` takes some metadata, with routing off."""
    if isinstance(estimator, Pipeline):
        step, nested, _ = key.partition("__")
        if nested:
            return {key} if step in estimator.named_steps else set()
        step, last = estimator.steps[-1]
        return {f"{step}__{name}" for name in _names_for(last, key)}
    if key == "groups" and hasattr(estimator, "cv") and hasattr(estimator, "estimator"):
        return {key}  # for a search's splitter
    named = {key} if has_fit_parameter(estimator, key) else set()
    if isinstance(estimator, _ROUTING_ONLY) or not _takes_any_keyword(estimator):
        return named
    members = _members(estimator)
    if not members:  # a subclass may pass its keywords to the fit that it overrides
        return {key} if any(has_fit_parameter(c, key) for c in type(estimator).__mro__) else named
    passed_on = set.intersection(*(_names_for(member, key) for member in members))
    if isinstance(estimator, _COMMITTEES):
        return passed_on & {_WEIGHT}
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
