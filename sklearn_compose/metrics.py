"""Scores that judge a model by its risk, for searches and cross-validation."""

from typing import Any

import numpy as np
from sklearn.metrics import make_scorer
from sklearn.utils import check_consistent_length, column_or_1d

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose.estimators.inputs import check_weights
from sklearn_compose.estimators.labels import encode_classes, positive_index
from sklearn_compose.objectives.losses import REGRESSION_LOSSES

__all__ = ["make_risk_scorer", "neyman_pearson_score"]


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


def neyman_pearson_score(
    y_true: Any,
    y_pred: Any,
    *,
    max_fpr: float = 0.05,
    pos_label: Any = None,
    sample_weight: Any = None,
) -> float:
    """Score predictions by their true-positive rate, less a penalty for breaking a cap.

    The score is ``tpr - max(fpr - max_fpr, 0) / max_fpr``, which is 1 less the measure
    of Scott (2007). No classifier at least as good as chance gains by exceeding the
    cap, and since the penalty is continuous, a fold's sampling noise does not decide a
    search. Pass it through :func:`~sklearn.metrics.make_scorer`.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)
        The true and the predicted labels. Both classes must occur in ``y_true``.
    max_fpr : float, default=0.05
        The cap on the false-positive rate.
    pos_label : label, default=None
        The positive class. By default, the last in sorted order.
    sample_weight : array-like of shape (n_samples,), default=None
        Weights of the rows.

    Returns
    -------
    score : float
        At most 1; higher is better.

    Examples
    --------
    >>> neyman_pearson_score([0, 0, 0, 0, 1, 1], [0, 0, 0, 1, 1, 0], max_fpr=0.25)
    0.5
    >>> neyman_pearson_score([0, 0, 0, 0, 1, 1], [0, 0, 1, 1, 1, 1], max_fpr=0.25)
    0.0
    """
    check_number("max_fpr", max_fpr, 0, 1, ends="()")
    check_consistent_length(y_true, y_pred)
    classes, codes = encode_classes(column_or_1d(y_true), binary=True)
    y_pred, index = column_or_1d(y_pred), positive_index(classes, pos_label)
    if not np.isin(y_pred, classes).all():
        raise ValueError(f"y_pred must hold the labels {classes.tolist()}, not scores.")
    weights = check_weights(sample_weight, len(codes))
    if not np.bincount(codes, weights).all():
        raise ValueError("sample_weight leaves a class with no weight.")
    rates = np.bincount(codes, weights * (y_pred == classes[index])) / np.bincount(codes, weights)
    return float(rates[index] - max(rates[1 - index] - max_fpr, 0) / max_fpr)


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
