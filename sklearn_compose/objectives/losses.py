"""Losses of a row's score.

Each is ``loss(score, target, width)``, and returns its value and its first two derivatives in
the score. ``width`` is the loss's one parameter, if it has any.
"""

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.formula import Jet, Real, compilable, exp, log1p, softmax_loss


@compilable
def squared_error(score: Real, target: Real, width: float) -> Jet:
    """``r**2 / 2``, for the residual ``r``."""
    residual = score - target
    return 0.5 * residual * residual, residual, 1.0


@compilable
def huber(score: Real, target: Real, width: float) -> Jet:
    """``r**2 / 2`` up to ``|r| = width``, and linear beyond."""
    residual = score - target
    slope = np.minimum(np.maximum(residual, -width), width)
    return slope * (residual - 0.5 * slope), slope, 1.0 * (np.abs(residual) <= width)


@compilable
def log_cosh(score: Real, target: Real, width: float) -> Jet:
    """``log(cosh(r))``."""
    residual = score - target
    # cosh(r) - 1 from expm1 keeps every digit near 0. Beyond 30 the loss is linear.
    size = np.minimum(np.abs(residual), 30.0)
    grown = np.expm1(size)
    excess = 0.5 * grown * grown / (grown + 1.0)
    secant = 1.0 / (excess + 1.0)
    slope = np.sign(residual) * (grown - excess) * secant
    return np.log1p(excess) + (np.abs(residual) - size), slope, secant * secant


@compilable
def logistic(score: Real, target: Real, width: float) -> Jet:
    """``log(1 + exp(-target * score))``, for a target of -1 or 1."""
    margin = target * score
    small = exp(-np.abs(margin))
    likelier = 1.0 / (1.0 + small)
    wrong = likelier * np.maximum(small, 1.0 * (margin < 0))
    return log1p(small) + np.maximum(-margin, 0.0), -target * wrong, small * likelier**2


@compilable
def soft_error(score: Real, target: Real, width: float) -> Jet:
    """The expected error of the decision ``p = sigmoid(score / width)``, less its entropy.

    ``target`` is twice the chance of label 1, less 1. Up to a constant the loss is
    ``-target * p - width * entropy(p)``, which is least where the score is the target.
    """
    softplus, decision, spread = logistic(score / width, -1.0, 0.0)
    offset = score - target
    slope = spread / width
    divergence = offset * decision + width * (logistic(target / width, -1.0, 0.0)[0] - softplus)
    value = divergence + (1.0 - np.abs(target)) / 2 + width  # never so small as to be all rounding
    return value, offset * slope, slope * (1.0 + offset * (1.0 - 2.0 * decision) / width)


def multinomial(scores: Array, target: Array, width: float) -> Jet:
    """Minus the log of the target class's softmax, for scores of shape (class, row).

    The derivatives have that shape too, and the second is only the Hessian's diagonal.
    """
    value, slopes = softmax_loss(scores, target)
    size = np.abs(slopes)  # a class's chance, or for the target class, 1 less its chance
    return value, slopes, size * (1 - size)


@compilable
def negative_return(score: Real, target: Real, width: float) -> Jet:
    """``-score``."""
    return -score, -1.0, 0.0


@compilable
def residual(score: Real, target: Real, width: float) -> Jet:
    """``target - score``."""
    return target - score, -1.0, 0.0


REGRESSION_LOSSES = {"squared_error": squared_error, "huber": huber, "log_cosh": log_cosh}
#: These fall to zero exponentially as a row's margin grows, and so do their derivatives.
SATURATING_LOSSES = logistic, multinomial
