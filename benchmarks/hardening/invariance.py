"""A second fit, with the data in another form and on another code path, must match the first."""

from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from benchmarks.hardening.problems import Call
from benchmarks.hardening.verdicts import Verdict
from tests.support.forms import Data, Inputs
from tests.support.paths import PATHS, forced
from tests.support.transformations import TRANSFORMATIONS, all_at_once, applicable

_ALL_AT_ONCE = 0.4  # the share of the second fits that meet one transformation of each kind
_PLAIN = 0.4  # the share of them on the path that their size gives them
# Kernels take seconds to compile, a single fit is never batched, and these tables are dense.
_UNUSED = "plain", "compiled", "batched", "row steps", "one-hot tail"
_FORCED = [name for name in PATHS if name not in _UNUSED]
_GROUPS = "risk_groups", "sensitive_features"


def fit_again(call: Call, rng: np.random.Generator) -> None:
    """Raise a `Verdict` if a random transformation changes the answer."""
    has, names = _traits(call), ["all at once"]
    if rng.random() > _ALL_AT_ONCE:
        names = applicable(has)
        if hasattr(call.model, "estimator"):
            names.remove("sparse")  # the wrapped classifier takes none
    name, path = str(rng.choice(names)), _draw_path(call, rng)
    change = TRANSFORMATIONS.get(name) or all_at_once(has)

    groups = next((call.metadata[key] for key in _GROUPS if key in call.metadata), None)
    y = call.y if is_classifier(call.model) else call.y.astype(float)
    inputs = Inputs(Data(call.X, y, call.metadata.get("sample_weight"), groups), change.form)
    metadata = {key: inputs.groups if key in _GROUPS else inputs.weights for key in call.metadata}
    try:
        with forced(path):
            outer, model = inputs.fit(_restated(call.model, inputs), **metadata)
            difference = _difference(call, model, outer.predict(inputs.X_new), inputs)
    except Exception as error:
        if not change.may_refuse(has, error):
            outcome = "warned" if isinstance(error, Warning) else "wrong"
            raise Verdict(outcome, f"{name}, {path} path: {error!r}") from error
    else:
        if difference:
            outcome = "wrong" if _promises_optimum(call.model, model) else "behind"
            raise Verdict(outcome, f"{name}, {path} path: {difference}")


def _draw_path(call: Call, rng: np.random.Generator) -> str:
    """Draw a path, leaving out the structured metric that is for the other kind of model."""
    many_classes = len(getattr(call.model, "classes_", ())) > 2
    other = "structured columns" if many_classes else "structured classes"
    paths = [name for name in _FORCED if not name.startswith(other)]
    return "plain" if rng.random() < _PLAIN else str(rng.choice(paths))


def _traits(call: Call) -> set[str]:
    traits = {
        "classes": is_classifier(call.model),
        "groups": any(key in call.metadata for key in _GROUPS),
        "weights": "sample_weight" in call.metadata,
        "named arguments": getattr(call.model, "previous_weights", None) is not None,
    }
    return {"columns", "step"} | {trait for trait, present in traits.items() if present}


def _restated(model: Any, inputs: Inputs) -> Any:
    """Return a copy whose arguments call classes and assets by their new names."""
    settings, changes = model.get_params(), {}
    if "pos_label" in settings:
        changes["pos_label"] = inputs.label(1)
    for name in ("previous_weights", "transaction_cost"):
        if np.ndim(settings.get(name)):
            changes[name] = inputs.by_column(dict(enumerate(settings[name])))
    if settings.get("limits"):
        changes["limits"] = [(inputs.by_column(row), *ends) for row, *ends in settings["limits"]]
    return clone(model).set_params(**changes)


def _difference(call: Call, model: Any, predictions: Any, inputs: Inputs) -> str:
    """Compare objectives where there are any, since the minimiser need not be unique."""
    if hasattr(model, "objective_"):
        first, second = call.model.objective_, model.objective_
        return "" if abs(second - first) <= call.slack else f"{first:.9g}, then {second:.9g}"
    changed = np.sum(inputs.class_codes(predictions) != call.model.predict(call.X))
    return f"{changed} predictions changed" if changed else ""


def _promises_optimum(*models: Any) -> bool:
    """Whether the fits claim more than the best point that a search has found."""
    return all(
        getattr(model, "certified_global_", True)
        and getattr(model, "surrogate", "logistic") == "logistic"
        and getattr(model, "constraint", "covariance") == "covariance"
        for model in models
    )
