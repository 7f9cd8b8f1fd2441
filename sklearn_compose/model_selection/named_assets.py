"""A portfolio's named assets, behind pipeline steps that do not pass the names on."""

from typing import Any

import numpy as np

from sklearn_compose._warnings import silenced
from sklearn_compose.estimators.portfolio import MeanVariancePortfolio
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.portfolio.mandate import Mandate
from sklearn_compose.inputs.portfolio.tracing import trace_assets
from sklearn_compose.model_selection.pipelines import Front, fit_front, last_step


def fit_steps(estimator: Any, X: Any, y: Any, params: dict[str, Any]) -> tuple[Front, Any, Any]:
    """Do as `fit_front`, and restate by position the names of X's assets that the steps lose."""
    front, seen, params = fit_front(estimator, X, y, params)
    if names_assets(estimator, X) and _are_lost(labels := column_labels(X) or [], seen):
        kept = trace_assets(front.estimator, X, seen)
        mandate = Mandate.of(front.model, labels).subset(kept, "which the pipeline's steps drop")
        mandate.check_feasible()
        front.model.set_params(**mandate.trading_params(), **mandate.limit_params())
    return front, seen, params


def names_assets(estimator: Any, X: Any) -> bool:
    """Whether a pipeline ends in a portfolio whose arguments mean other things without X's labels.

    Arguments that are only positions, or in order, are those of the last step's input.
    """
    model, labels = last_step(estimator)[1], column_labels(X)
    if model is estimator or not isinstance(model, MeanVariancePortfolio) or not labels:
        return False
    labelled, unlabelled = _numbers(model, labels), _numbers(model, list(range(len(labels))))
    return labelled is not None and (unlabelled is None or not np.array_equal(labelled, unlabelled))


def _numbers(model: MeanVariancePortfolio, labels: list[Any]) -> np.ndarray | None:
    """Return all that the arguments give each asset, or None if they do not suit these labels."""
    try:
        with silenced():
            mandate = Mandate.of(model, labels)
    except ValueError:
        return None
    limits = [limit.coefficients for limit in mandate.limits]
    return np.array([mandate.lower, mandate.upper, mandate.anchor, mandate.cost, *limits])


def _are_lost(labels: list[Any], seen: Any) -> bool:
    """A step that returns a frame keeps strings, but may make up names for any other labels."""
    found = column_labels(seen)
    if found is None or found == list(range(len(found))):
        return True
    return not any(isinstance(label, str) or label in found for label in labels)
