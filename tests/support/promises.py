"""Populations whose coverage and precision are known exactly, for the two certificates."""

import numpy as np
from scipy import stats

SHARE, SEPARATION, WIDTH = 0.3, 2.0, 5


def regression_sample(rng, n_rows):
    """Return Gaussian rows, and their sum plus standard normal noise."""
    X = rng.standard_normal((n_rows, WIDTH))
    return X, X.sum(axis=1) + rng.standard_normal(n_rows)


def coverage(model):
    """Return the share of that population that lies below a line."""
    return stats.norm.cdf(model.intercept_ / np.hypot(1, np.linalg.norm(model.coef_ - 1)))


def classification_sample(rng, n_rows):
    """Return Gaussian rows, of which the positives are shifted along the first column."""
    y = rng.random(n_rows) < SHARE
    return rng.standard_normal((n_rows, WIDTH)) + SEPARATION * np.outer(y, np.eye(WIDTH)[0]), y


def precision_and_recall(model):
    """Return that population's, for a wrapper around a linear classifier."""
    coef, intercept = model.estimator_.coef_.ravel(), model.estimator_.intercept_[0]
    means = intercept + np.array([0, SEPARATION * coef[0]])
    false, true = stats.norm.sf(model.threshold_, means, np.linalg.norm(coef))
    return SHARE * true / (SHARE * true + (1 - SHARE) * false), true
