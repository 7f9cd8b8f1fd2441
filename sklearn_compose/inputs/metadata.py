"""Metadata through wrappers: the keywords that ``fit`` takes, and what they say of the rows."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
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
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier, OutputCodeClassifier
from sklearn.multioutput import ClassifierChain, MultiOutputClassifier, MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.semi_supervised import SelfTrainingClassifier
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.validation import has_fit_parameter

from sklearn_compose._typing import Array, Indices
from sklearn_compose.inputs.groups import cluster_codes
from sklearn_compose.inputs.pairing import pair_rows
from sklearn_compose.inputs.targets import check_weights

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
        if any(has_fit_parameter(c, key) for c in type(estimator).__mro__):
            return {key}
        return named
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


def given_as(name: str, wrapper: Any, params: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ``params`` that are ``name`` to the wrapper, or to anything inside it.

    They are spelled ``name``, ``step__name``, or with routing on as any alias that was requested.
    """
    routing = get_config()["enable_metadata_routing"]
    aliases = set(_aliases(name, wrapper.get_metadata_routing())) if routing else set()
    return {
        key: value
        for key, value in params.items()
        if value is not None and (key.rpartition("__")[2] == name or key in aliases)
    }


def _aliases(name: str, routing: Any) -> Iterator[str]:
    if isinstance(routing, MetadataRouter):
        for _, route in routing:
            yield from _aliases(name, route.router)
        return
    for method in (routing.fit, routing.split):
        alias = method.requests.get(name)
        if isinstance(alias, str):
            yield alias


def given_weights(wrapper: Any, params: Mapping[str, Any], n_rows: int) -> Array:
    """Return the rows' weights for a wrapper's ``estimator``: their sum, if there are several."""
    given = given_as("sample_weight", wrapper, params)
    if not get_config()["enable_metadata_routing"]:  # a scaler's weights are not the classifier's
        names = names_for(wrapper.estimator, "sample_weight") | {"sample_weight"}
        given = {key: value for key, value in given.items() if key in names}
    rows = np.empty((n_rows, 0))
    total = np.full(n_rows, float(not given))
    for weights in given.values():
        total += check_weights(pair_rows(rows, np.asarray, sample_weight=weights)[1], n_rows)
    return total


def names_for_groups(estimator: Any) -> set[str]:
    """Return the keywords under which to pass ``groups`` on to an estimator, with routing off.

    Outside scikit-learn, a ``fit`` that takes any keyword may read them there.
    """
    names = names_for(estimator, "groups")
    if names or isinstance(estimator, Pipeline) or estimator.fit.__module__.startswith("sklearn."):
        return names
    return {"groups"} if _takes_any_keyword(estimator) else set()


def given_groups(wrapper: Any, params: Mapping[str, Any], n_rows: int) -> Indices | None:
    """Return each row's cluster under all the ``groups`` among ``params``, or None without any.

    Rows that share a label in any one of them are in the same cluster.
    """
    given = given_as("groups", wrapper, params)
    columns = [cluster_codes(values, n_rows, key) for key, values in given.items()]
    if len(columns) < 2:
        return columns[0] if columns else None
    firsts = [np.unique(codes, return_index=True)[1][codes] for codes in columns]
    links = np.tile(np.arange(n_rows), len(columns)), np.concatenate(firsts)
    graph = sparse.coo_array((np.ones(len(links[0])), links), shape=(n_rows, n_rows))
    return connected_components(graph, directed=False)[1].astype(np.intp)
