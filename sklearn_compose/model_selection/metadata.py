"""Which estimator gets which metadata, when several are compared."""

from collections.abc import Mapping
from typing import Any

from sklearn import get_config
from sklearn.metrics import check_scoring
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from sklearn_compose._warnings import warn
from sklearn_compose.inputs.metadata import names_for

_WEIGHT = "sample_weight"


def assign_metadata(
    params: Mapping[str, Any], estimators: Mapping[str, Any], scoring: Any
) -> dict[str, dict[str, Any]]:
    """Return the metadata for each estimator. A bad ``scoring`` raises here, not in a trial.

    ``groups`` are never unused, since the splitter has them too.
    """
    routing = get_config()["enable_metadata_routing"]
    shares = {}
    unused = set(params) - {"groups"}
    unweighted = []
    for name, estimator in estimators.items():
        scorer = check_scoring(estimator, scoring)
        if routing:
            names = {key: {key} for key in params if _is_routed(key, estimator, scorer)}
            weighted = _is_routed(_WEIGHT, estimator)
        else:
            names = {key: own for key in params if (own := names_for(estimator, key))}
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


def fits_with_weights(estimator: Any) -> bool:
    """Return whether an estimator's ``fit`` gets the ``sample_weight`` of the metadata."""
    if get_config()["enable_metadata_routing"]:
        return _is_routed(_WEIGHT, estimator)
    return bool(names_for(estimator, _WEIGHT))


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
