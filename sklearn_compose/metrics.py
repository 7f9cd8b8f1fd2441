"""Scores that judge a model by its risk or its fairness, for searches and cross-validation."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import column_or_1d
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.multiclass import unique_labels

from sklearn_compose._arguments import check_choice, check_flag, check_number
from sklearn_compose._unstable import WeightedScorerMixin
from sklearn_compose.certificates.fairness_gap import RATE_CONSTRAINTS, Parity
from sklearn_compose.estimators import inspection
from sklearn_compose.inputs.columns import to_array
from sklearn_compose.inputs.groups import sensitive_groups
from sklearn_compose.inputs.labels import encode_classes, positive_index, read_caps
from sklearn_compose.inputs.pairing import drop_zero_weights, pair_rows
from sklearn_compose.inputs.predictions import (
    predicted,
    regression_losses,
    true_class_values,
    weighted,
)
from sklearn_compose.inputs.targets import check_weights, collected
from sklearn_compose.objectives.losses import REGRESSION_LOSSES
from sklearn_compose.objectives.risks import make_risk
from sklearn_compose.objectives.row_losses import RowLosses

__all__ = ["fairness_gap", "make_risk_scorer", "neyman_pearson_score"]

_DEFAULT_MAX_FPR = 0.05


def make_risk_scorer(
    risk: str,
    *,
    risk_aversion: float,
    tail_fraction: float = 0.1,
    loss: str = "auto",
    epsilon: float = 1.35,
) -> Any:
    """Return a scorer of minus the risk of a model's losses.

    R^2 and accuracy judge the mean alone, so a search by them picks ``risk_aversion=0``.
    This fixes the risk that you care about, and judges every candidate by it.

    Parameters
    ----------
    risk : {"variance", "std", "semideviation", "entropic", "cvar"}
        The risk, as defined for :class:`~sklearn_compose.RiskAverseRegressor`.
    risk_aversion : float
        Its weight. A semideviation's may exceed 1 only with ``loss="negative_return"``.
    tail_fraction : float, default=0.1
        The share of the weight that "cvar" averages.
    loss : str, default="auto"
        "squared_error", "huber", "log_cosh", "log_loss", or "negative_return" for minus
        the predictions. "auto" takes the log loss for a classifier, the squared error for
        a regressor, and the negative return for a portfolio.
    epsilon : float, default=1.35
        Where the Huber loss turns linear.

    Returns
    -------
    scorer : callable
        For ``scoring=``, with any estimator. It takes ``sample_weight``, which metadata
        routing passes on after ``set_score_request(sample_weight=True)``. Given
        ``risk_groups``, which routing passes on without a request, it scores the risk of the
        groups' mean losses.

    Examples
    --------
    >>> from sklearn.dummy import DummyRegressor
    >>> X, y = [[0], [0], [0], [0]], [0, 0, 0, 4]
    >>> worst_quarter = make_risk_scorer("cvar", risk_aversion=1, tail_fraction=0.25)
    >>> worst_quarter(DummyRegressor().fit(X, y), X, y)
    -4.5
    """
    check_choice("loss", loss, ["auto", *REGRESSION_LOSSES, "log_loss", "negative_return"])
    check_number("epsilon", epsilon, ends="()")
    make_risk(risk, risk_aversion, tail_fraction, linear=loss == "negative_return")
    return _RiskScorer(risk, risk_aversion, tail_fraction, loss, epsilon)


@dataclass(eq=False, repr=False)
class _RiskScorer(WeightedScorerMixin, BaseEstimator):
    """Unlike ``make_scorer``'s, this needs no y. ``BaseEstimator`` gives it metadata routing."""

    risk: str
    risk_aversion: float
    tail_fraction: float
    loss: str
    epsilon: float

    __metadata_request__score = {"estimator": UNUSED, "risk_groups": True}  # noqa: RUF012

    def score(
        self,
        estimator: Any,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        risk_groups: Any = None,
    ) -> float:
        risk = make_risk(self.risk, self.risk_aversion, self.tail_fraction, linear=True)
        return -risk.value(
            self._losses(estimator, X, y, sample_weight=sample_weight, risk_groups=risk_groups)
        )

    __call__ = score

    def _losses(self, estimator: Any, X: Any, y: Any, **columns: Any) -> RowLosses:
        loss = self.loss
        if loss == "auto" and is_classifier(estimator):
            loss = "log_loss"
        elif loss == "auto":
            own = inspection.scoring_loss(estimator) or "squared_error"
            loss = "negative_return" if y is None else own
        if loss == "log_loss":
            method = estimator.predict_proba
            learned = inspection.learned_classes(estimator)
            found = true_class_values(estimator, method, X, y, learned, **columns)
            chances, _, weights, groups = found
            logs = np.log(np.maximum(chances, np.finfo(float).eps))
            return weighted(np.negative, weights, logs, groups=groups)
        if loss == "negative_return":
            losses = inspection.losses_on_traded_dates(estimator, X, **columns)
            if losses is not None:
                return losses
            returns, weights, groups = predicted(estimator.predict, X, **columns)
            return weighted(
                lambda r: -column_or_1d(r, dtype=float), weights, returns, groups=groups
            )
        jet = REGRESSION_LOSSES[loss]
        width = self.epsilon
        return regression_losses(estimator, lambda p, t: jet(p, t, width)[0], X, y, **columns)


def neyman_pearson_score(
    y_true: Any,
    y_pred: Any,
    *,
    max_fpr: float = _DEFAULT_MAX_FPR,
    max_errors: Any = None,
    pos_label: Any = None,
    sample_weight: Any = None,
) -> float:
    """Score predictions by their true-positive rate, less a penalty for breaking a cap.

    The score is ``tpr - max(fpr - max_fpr, 0) / max_fpr``, which is 1 less the measure
    of Scott (2007). No classifier at least as good as chance gains by exceeding the
    cap, and since the penalty is continuous, a fold's sampling noise does not decide a
    search. Pass it through :func:`~sklearn.metrics.make_scorer`.

    With ``max_errors`` there may be any number of classes, and the score is the accuracy less
    ``max(error - cap, 0) / cap`` for each capped class.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)
        The true and the predicted labels. Both classes, or every capped one, must occur in
        ``y_true``.
    max_fpr : float, default=0.05
        The cap on the false-positive rate.
    max_errors : dict, default=None
        From a label to the cap on the share of its rows that are mislabelled, as for
        :class:`~sklearn_compose.NeymanPearsonMulticlassClassifier`. It takes the place of
        ``max_fpr`` and ``pos_label``.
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
    >>> neyman_pearson_score([0, 0, 1, 2], [0, 1, 1, 2], max_errors={0: 0.25, 1: 0.1})
    -0.25
    """
    check_number("max_fpr", max_fpr, 0, 1, ends="()")
    y_true, y_pred, weights, _ = _labels(y_true, y_pred, sample_weight)
    if max_errors is not None and (max_fpr != _DEFAULT_MAX_FPR or pos_label is not None):
        raise ValueError("max_errors takes the place of max_fpr and pos_label; drop those.")
    classes, codes = encode_classes(y_true, binary=max_errors is None)
    weights = check_weights(weights, len(codes))
    masses = np.bincount(codes, weights)
    if max_errors is None:
        index = positive_index(classes, pos_label)
        if not np.isin(y_pred, classes).all():
            raise ValueError(f"y_pred must hold the labels {classes.tolist()}, not scores.")
        if not masses.all():
            raise ValueError("sample_weight leaves a class with no weight.")
        rates = np.bincount(codes, weights * (y_pred == classes[index])) / masses
        return float(rates[index] - max(rates[1 - index] - max_fpr, 0) / max_fpr)
    try:
        unique_labels(np.repeat(classes, 3), y_pred)  # or it warns of too few rows
    except (TypeError, ValueError) as error:
        raise ValueError(f"y_pred must hold labels like {classes.tolist()}, not scores.") from error
    caps = read_caps(max_errors, classes, codes)
    wrong = np.bincount(codes, weights * (y_pred != y_true))
    excess = sum(max(wrong[k] / masses[k] - cap, 0) / cap for k, cap in caps.items())
    return float(1 - wrong.sum() / masses.sum() - excess)


def fairness_gap(
    y_true: Any,
    y_pred: Any,
    *,
    sensitive_features: Any,
    constraint: str = "demographic_parity",
    ratio: bool = False,
    pos_label: Any = None,
    sample_weight: Any = None,
) -> float:
    """Return the largest difference between two groups in a rate of favourable predictions.

    This is what the fair classifiers' ``bound`` is on.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)
        The true and the predicted labels, of at most two classes.
    sensitive_features : array-like of shape (n_samples,) or (n_samples, n_sensitive)
        Each row's group. Several columns give their intersections.
    constraint : str, default="demographic_parity"
        That, "equal_opportunity" or "equalized_odds", as for
        :class:`~sklearn_compose.FairClassifier`. A group that lacks a rate is an error.
    ratio : bool, default=False
        Whether to return the lowest rate over the highest instead, which ``min_ratio`` limits.
    pos_label : label, default=None
        The favourable class. By default, the last in sorted order.
    sample_weight : array-like of shape (n_samples,), default=None
        Weights of the rows.

    Returns
    -------
    gap : float
        From 0 to 1.

    Examples
    --------
    >>> fairness_gap([0, 1, 0, 1], [1, 1, 0, 1], sensitive_features=["a", "a", "b", "b"])
    0.5
    """
    check_choice("constraint", constraint, RATE_CONSTRAINTS)
    check_flag("ratio", ratio)
    if sensitive_features is None:
        raise ValueError("fairness_gap needs sensitive_features; got None.")
    y_true, y_pred, weights, features = _labels(y_true, y_pred, sample_weight, sensitive_features)
    labels = list(dict.fromkeys([*np.unique(y_true).tolist(), *np.unique(y_pred).tolist()]))
    if len(labels) > 2 or len({isinstance(label, str) for label in labels}) != 1:
        raise ValueError(f"y_true and y_pred must hold two labels, not scores; got {labels[:4]}.")
    classes = np.array(sorted(labels))
    if len(classes) == 2 or pos_label is None:
        pos_label = classes[positive_index(classes, pos_label) % len(classes)]
    others = classes[classes != pos_label].tolist() or ["other"]

    weights = check_weights(weights, len(y_true))
    groups, codes = sensitive_groups(features, weights, "sensitive_features")
    parity = Parity(constraint, 2 * codes + (y_true == pos_label), weights, len(groups))
    parity.require_rates(groups, np.array([others[0], np.asarray(pos_label).item()], object))
    return (parity.ratio if ratio else parity.gap)(y_pred == pos_label)


def _labels(y_true: Any, y_pred: Any, weights: Any, features: Any = None) -> list[Any]:
    """Return the arguments as arrays in memory, without the rows of zero weight."""
    columns = {"y_pred": y_pred, "sensitive_features": features, "sample_weight": weights}
    y_true, columns, _ = drop_zero_weights(y_true, columns, lead="y_true")
    paired = pair_rows(y_true, partial(to_array, name="y_true"), "y_true", **columns)
    y_true, y_pred, features, weights = map(collected, paired)
    return [column_or_1d(y_true), column_or_1d(y_pred), weights, features]
