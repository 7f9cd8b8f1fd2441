"""What searches, scorers and plots may ask of a risk estimator, whatever its kind.

These are functions, and not methods, so that they stay out of the estimators' public interface.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Mask
from sklearn_compose._wrappers import final_input, final_step
from sklearn_compose.estimators.risk_base import RiskEstimator
from sklearn_compose.inputs.features import as_matrix
from sklearn_compose.inputs.pairing import drop_zero_weights
from sklearn_compose.objectives.row_losses import RowLosses


def scoring_loss(estimator: Any) -> str | None:
    """Name the loss that suits a model, pipeline or search. Other estimators give None."""
    return getattr(final_step(estimator), "_scoring_loss", None)


def linear_terms(models: Sequence[RiskEstimator]) -> tuple[Array, Array]:
    """Stack fitted models' coefficients, or portfolio weights, and their intercepts."""
    coefs, intercepts = zip(*(model._linear_terms() for model in models), strict=True)
    return np.array(coefs), np.array(intercepts)


def row_losses(models: Sequence[Any], X: Any, y: Any) -> tuple[Array, Mask]:
    """Return the losses, of shape (n_models, n_rows), of fits that differ only in their optimum.

    One matrix product gives all their scores. With them comes a mask of the rows that can judge the
    fits: not those of a class that they have not learned, nor dates that have no returns.
    """
    first = models[0]
    coefs, intercepts = linear_terms(models)
    given = as_matrix(X)
    matrix = first._filled(given)
    scores = (matrix @ coefs.reshape(-1, coefs.shape[-1]).T).T + intercepts.reshape(-1, 1)
    if not np.isfinite(scores).all():
        first.predict(X)  # raises the error that names the column
    losses = first._score_losses(scores.reshape(len(models), -1, matrix.shape[0]), y)
    return losses, first._judged_rows(given, y)


def learned_classes(estimator: Any) -> Any:
    """Return the classes that had weight in a fit, or None if the classifier does not say."""
    return getattr(final_step(estimator), "_learned_classes", None)


def params_for_folds(model: RiskEstimator) -> dict[str, Any]:
    """Return the arguments that let a model be fitted to any part of the rows that it has read."""
    return model._params_for_folds()


def losses_on_traded_dates(estimator: Any, X: Any, **columns: Any) -> RowLosses | None:
    """Return the losses of a portfolio that skips empty dates. Other estimators give None."""
    model = final_step(estimator)
    if not getattr(model, "_skips_rows", False):
        return None
    X, columns, _ = drop_zero_weights(X, columns)
    return model._losses(final_input(estimator, X), None, **columns)


def mean_and_spread(model: RiskEstimator, X: Any, y: Any, risk_groups: Any) -> tuple[float, float]:
    """Return a fitted model's mean loss on some data, and the spread that its aversion weighs."""
    losses = model._losses(X, y, None, risk_groups)
    return losses.mean, model._risk().spread(losses)
