"""Scores that judge a model by its risk, for searches and cross-validation."""

from typing import Any

import numpy as np
from sklearn.metrics import make_scorer
from sklearn.utils import check_consistent_length, column_or_1d

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose.estimators.inputs import check_weights
from sklearn_compose.objectives.losses import REGRESSION_LOSSES

__all__ = ["make_risk_scorer"]


def make_risk_scorer(
    risk: str, *, risk_aversion: float, loss: str = "squared_error", epsilon: float = 1.35
) -> Any:
    """Return a scorer of minus the risk of a model's losses."""
    check_choice("risk", risk, ["variance"])
    check_number("risk_aversion", risk_aversion)
    check_choice("loss", loss, REGRESSION_LOSSES)
    check_number("epsilon", epsilon, ends="()")
    return make_scorer(
        _risk, greater_is_better=False, risk_aversion=risk_aversion, loss=loss, epsilon=epsilon
    )


def _risk(
    y_true: Any,
    y_pred: Any,
    *,
    risk_aversion: float,
    loss: str,
    epsilon: float,
    sample_weight: Any = None,
) -> float:
    check_consistent_length(y_true, y_pred)
    y_true, y_pred = (column_or_1d(y, dtype=float) for y in (y_true, y_pred))
    losses = REGRESSION_LOSSES[loss](y_pred, y_true, epsilon)[0]
    weights = check_weights(sample_weight, len(losses))
    mean = weights @ losses
    return float(mean + risk_aversion * weights @ np.square(losses - mean))
