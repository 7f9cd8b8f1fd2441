"""Tables with groups, and cvxpy's solution for a risk over them."""

import cvxpy as cp
import numpy as np
import pandas as pd

from tests.support.conic import risk_of
from tests.support.tables import correlated_gaussian

ALPHA = 1e-4  # the estimators' default


def grouped(
    n_rows: int, n_columns: int, n_groups: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a table whose groups differ in their slopes and their noise."""
    (X, y), rng = correlated_gaussian(n_rows, n_columns), np.random.default_rng(1)
    groups, own = rng.integers(n_groups, size=n_rows), rng.standard_normal((n_groups, 3))
    return X, y + np.sum(5 * X[:, :3] * own[groups], axis=1), groups


def by_cvxpy(
    risk: str, aversion: float, X: np.ndarray, y: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Solve after replacing each group's rows by their triangular factor."""
    w, count = cp.Variable(X.shape[1] + 1), groups.max() + 1
    parts = [np.column_stack([X, np.ones(len(y)), y])[groups == g] for g in range(count)]
    parts = [np.linalg.qr(part, "r") / np.sqrt(2 * len(part)) for part in parts]
    losses = cp.hstack([cp.sum_squares(part[:, :-1] @ w - part[:, -1]) for part in parts])
    value, constraints = risk_of(risk, losses, np.full(count, 1 / count), aversion)
    cp.Problem(cp.Minimize(value + ALPHA * cp.sum_squares(w[:-1]) / 2), constraints).solve(
        cp.CLARABEL
    )
    return w.value


def group_losses(predictions: np.ndarray, y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return pd.Series((predictions - y) ** 2 / 2).groupby(groups).mean().to_numpy()
