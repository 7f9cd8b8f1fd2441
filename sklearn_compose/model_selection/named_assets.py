"""A portfolio's named assets, behind pipeline steps that do not pass the names on."""

from typing import Any

from sklearn_compose.estimators.inspection import names_columns, restate_by_position
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.portfolio.tracing import trace_assets
from sklearn_compose.model_selection.pipelines import Front, fit_front, last_step


def fit_steps(estimator: Any, X: Any, y: Any, params: dict[str, Any]) -> tuple[Front, Any, Any]:
    """Do as `fit_front`, and restate by position the names of X's assets that the steps lose."""
    front, seen, params = fit_front(estimator, X, y, params)
    if names_assets(estimator, X) and _are_lost(labels := column_labels(X) or [], seen):
        restate_by_position(front.model, labels, trace_assets(front.estimator, X, seen))
    return front, seen, params


def names_assets(estimator: Any, X: Any) -> bool:
    """Whether a pipeline ends in a portfolio whose arguments mean other things without X's labels.

    Arguments that are only positions, or in order, are those of the last step's input.
    """
    model, labels = last_step(estimator)[1], column_labels(X) or []
    return model is not estimator and bool(labels) and names_columns(model, labels)


def _are_lost(labels: list[Any], seen: Any) -> bool:
    """A step that returns a frame keeps strings, but may make up names for any other labels."""
    found = column_labels(seen)
    if found is None or found == list(range(len(found))):
        return True
    return not any(isinstance(label, str) or label in found for label in labels)
