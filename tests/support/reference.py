"""Objectives and optima computed without the package."""

import numpy as np
from scipy import linalg, optimize, special


def regression_loss(residual, loss="squared_error", epsilon=1.35):
    """Return the loss, its slope and its curvature."""
    if loss == "huber":
        inside = np.abs(residual) <= epsilon
        return (
            special.huber(epsilon, residual),
            np.clip(residual, -epsilon, epsilon),
            inside * 1.0,
        )
    if loss == "log_cosh":
        slope = np.tanh(residual)
        return np.logaddexp(residual, -residual) - np.log(2), slope, 1 - slope**2
    return residual**2 / 2, residual, np.ones_like(residual)


def elastic_net(coef, alpha, l1_ratio):
    return alpha * (l1_ratio * np.abs(coef).sum() + (1 - l1_ratio) * np.sum(coef**2) / 2)


def mean_variance_objective(model, X, y, weights=None):
    """The documented objective at a fitted model's coefficients."""
    residual = X @ model.coef_ + model.intercept_ - y
    losses = regression_loss(residual, model.loss, model.epsilon)[0]
    mean = np.average(losses, weights=weights)
    variance = np.average((losses - mean) ** 2, weights=weights)
    penalty = elastic_net(model.coef_, model.alpha, model.l1_ratio)
    return mean + model.risk_aversion * variance + penalty


def mean_variance_optimum(model, X, y):
    """Minimise a ridge-penalised model's objective with SciPy, starting from ridge."""
    n, weight = len(y), model.risk_aversion
    # The solution lies in the row space. Whiten it, for SciPy's sake.
    left, singular, _ = linalg.svd(X - X.mean(axis=0), full_matrices=False)
    kept = singular > 1e-13 * singular[0]
    design = np.column_stack([left[:, kept] * np.sqrt(n), np.ones(n)])
    ridge = np.append(model.alpha * n / singular[kept] ** 2, 0.0)
    y = y - y.mean()
    start = design.T @ y / n / (1 + ridge)

    def derivatives(x):
        loss, slope, curvature = regression_loss(design @ x - y, model.loss, model.epsilon)
        tilt = 1 + 2 * weight * (loss - loss.mean())
        value = loss.mean() + weight * loss.var() + ridge @ x**2 / 2
        gradient = (tilt * slope) @ design / n + ridge * x
        return value, gradient, tilt * curvature + 2 * weight * slope**2, slope @ design / n

    def hessian(x):
        _, _, rows, mean_slope = derivatives(x)
        outer = 2 * weight * np.outer(mean_slope, mean_slope)
        return (design.T * rows) @ design / n - outer + np.diag(ridge)

    return optimize.minimize(
        lambda x: derivatives(x)[:2],
        start,
        jac=True,
        hess=hessian,
        method="trust-exact",
        options={"gtol": 1e-13, "maxiter": 500, "max_trust_radius": 1e9},
    ).fun


def make_regression(n_rows=200, n_columns=5, seed=0):
    """Correlated columns, and skewed noise so that the risk aversion matters."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, n_columns)) + 0.5 * rng.standard_normal((n_rows, 1))
    return X, X @ rng.standard_normal(n_columns) + rng.exponential(size=n_rows) + 2


def make_classification(n_rows=400, n_columns=5, seed=0, n_groups=2):
    """Return X, 0/1 labels, and groups that differ in both."""
    rng = np.random.default_rng(seed)
    groups = rng.integers(n_groups, size=n_rows)
    X = rng.standard_normal((n_rows, n_columns))
    X[:, 0] += groups / (n_groups - 1)
    odds = X @ np.linspace(1, 0.5, n_columns) - 0.5
    return X, (odds + rng.logistic(size=n_rows) > 0).astype(int), groups
