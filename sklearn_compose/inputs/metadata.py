"""What a wrapper's ``fit`` learns about its rows from the keywords that it passes on."""

from collections.abc import Iterator, Mapping
from inspect import getfullargspec
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter

from sklearn_compose._typing import Array, Indices
from sklearn_compose.inputs.groups import cluster_codes
from sklearn_compose.inputs.keywords import names_for
from sklearn_compose.inputs.pairing import pair_rows
from sklearn_compose.inputs.targets import check_weights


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
        if isinstance(alias := method.requests.get(name), str):
            yield alias


def given_weights(wrapper: Any, params: Mapping[str, Any], n_rows: int) -> Array:
    """Return the rows' weights for a wrapper's ``estimator``: their sum, if there are several."""
    given = given_as("sample_weight", wrapper, params)
    if not get_config()["enable_metadata_routing"]:  # a scaler's weights are not the classifier's
        names = names_for(wrapper.estimator, "sample_weight") | {"sample_weight"}
        given = {key: value for key, value in given.items() if key in names}
    rows, total = np.empty((n_rows, 0)), np.full(n_rows, float(not given))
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
    return {"groups"} if getfullargspec(estimator.fit).varkw else set()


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
