"""Which estimator gets which metadata, when several are compared."""

from collections.abc import Mapping
from typing import Any

from sklearn import get_config
from sklearn.metrics import check_scoring
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from sklearn_compose._warnings import warn
from sklearn_compose.inputs.metadata import names_for


def assign_metadata(
    params: Mapping[str, Any], estimators: Mapping[str, Any], scoring: Any
) -> dict[str, dict[str, Any]]:
    """Return the metadata for each estimator. A bad ``scoring`` raises here, not in a trial.

    ``groups`` are never unused, since the splitter has them too.
    """
    shares = {}
    unused = set(params) - {"groups"}
    for name, estimator in estimators.items():
        scorer = check_scoring(estimator, scoring)
        names = {key: _names(key, estimator, scorer) for key in params}
        shares[name] = {own: params[key] for key in params for own in sorted(names[key])}
        unused -= {key for key in params if names[key]}
    if unused:
        raise ValueError(f"No estimator or scorer takes the params {sorted(unused)}.")
    unweighted = [name for name in estimators if not fits_with_weights(estimators[name], params)]
    if "sample_weight" in params and 0 < len(unweighted) < len(estimators):
        warn(
            f"The estimators {unweighted} are fitted without sample_weight, and the others with "
            "it. Either they take no weights, or they need metadata routing to be enabled and "
            "set_fit_request(sample_weight=True)."
        )
    return shares


def fits_with_weights(estimator: Any, params: Mapping[str, Any]) -> bool:
    """Return whether an estimator's ``fit`` gets any weights that are among the metadata."""
    return any(_names(key, estimator) for key in params if key.split("__")[-1] == "sample_weight")


def _names(key: str, estimator: Any, scorer: Any = None) -> set[str]:
    """Return the names under which to pass some metadata, if the estimator or scorer takes it."""
    if not get_config()["enable_metadata_routing"]:
        return names_for(estimator, key)
    router = MetadataRouter(owner="run_trials")
    router.add(estimator=estimator, method_mapping=MethodMapping().add(caller="fit", callee="fit"))
    if scorer is None:
        return router.consumes("fit", [key])
    router.add(scorer=scorer, method_mapping=MethodMapping().add(caller="fit", callee="score"))
    try:
        router.validate_metadata(method="fit", params={key: True})
    except TypeError:
        return set()
    return {key}
