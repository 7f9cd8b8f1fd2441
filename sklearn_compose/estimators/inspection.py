"""What searches, scorers and plots may ask of a risk estimator, whatever its kind.

These are functions, and not methods, so that they stay out of the estimators' public interface.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose._wrappers import final_step
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.inputs.features import as_matrix


def scoring_loss(estimator: Any) -> str | None:
    """Name the loss that suits a model, pipeline or search. Other estimators give None."""
    return getattr(final_step(estimator), "_scoring_loss", None)


def linear_terms(models: Sequence[RiskEstimator]) -> tuple[Array, Array]:
    """Stack fitted models' coefficients, or portfolio weights, and their intercepts."""
    coefs, intercepts = zip(*(model._linear_terms() for model in models), strict=True)
    return np.array(coefs), np.array(intercepts)


def row_losses(models: Sequence[Any], X: Any, y: Any) -> Array:
    """Return the losses, of shape (n_models, n_rows), of fits that differ only in their optimum.

    One matrix product gives all their scores.
    """
    first, (coefs, intercepts) = models[0], linear_terms(models)
    matrix = first._filled(as_matrix(X))
    scores = (matrix @ coefs.reshape(-1, coefs.shape[-1]).T).T + intercepts.reshape(-1, 1)
    if not np.isfinite(scores).all():
        first.predict(X)  # raises the error that names the column
    return first._score_losses(scores.reshape(len(models), -1, matrix.shape[0]), y)


def mean_and_spread(model: RiskEstimator, X: Any, y: Any, risk_groups: Any) -> tuple[float, float]:
    """Return a fitted model's mean loss on some data, and the spread that its aversion weighs."""
    losses = model._losses(X, y, None, risk_groups)
    return losses.mean, model._risk().spread(losses)


def names_columns(model: RiskEstimator, labels: list[Any]) -> bool:
    """Whether a model's arguments would mean something else if X's columns lost these labels."""
    return model._names_columns(labels)


def restate_by_position(model: RiskEstimator, labels: list[Any], kept: Indices) -> None:
    """Restate the arguments that name columns, for an unlabelled X of only the ``kept`` ones."""
    model._restate_by_position(labels, kept)
