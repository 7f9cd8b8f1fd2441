"""The lasso, against scikit-learn and skglm."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import Lasso

from benchmarks.harness import duration, race, rst_table, versus, warmed
from benchmarks.regression import TABLES
from sklearn_compose import MeanVarianceRegressor
from tests.support.tables import text_like


def by_lasso(X: Any, y: np.ndarray, alpha: float) -> np.ndarray:
    if sparse.issparse(X):
        return Lasso(alpha, tol=1e-3).fit(X, y).coef_
    return Lasso(alpha, precompute=True, tol=1e-7, max_iter=100_000).fit(X, y).coef_


def by_skglm(X: Any, y: np.ndarray, alpha: float) -> np.ndarray:
    """On a tall dense table its solver on the Gram matrix is far quicker than its default."""
    import skglm

    if sparse.issparse(X):
        return skglm.Lasso(alpha, tol=1e-6).fit(X, y).coef_
    solver = skglm.solvers.GramCD(
        max_iter=100_000, use_acc=True, greedy_cd=False, tol=1e-3 * alpha, fit_intercept=False
    )
    return solver.solve(X - X.mean(axis=0), y - y.mean(), None, skglm.penalties.L1(alpha))[0]


def compare(name: str, X: Any, y: np.ndarray, alpha: float) -> list[str]:
    ours = MeanVarianceRegressor(0, alpha=alpha, l1_ratio=1, random_state=0)
    by_skglm(X, y, alpha)  # compiles
    peers = {peer.__name__: partial(peer, X, y, alpha) for peer in (by_lasso, by_skglm)}
    seconds, found = race(5, 4, ours=warmed(partial(ours.fit, X, y)), **peers)
    row = [name, f"{np.count_nonzero(ours.coef_):,} of {X.shape[1]:,}", duration(seconds["ours"])]
    for peer in peers:
        value = np.var(X @ found[peer] - y) / 2 + alpha * np.abs(found[peer]).sum()
        row += [versus(seconds["ours"], seconds[peer]), f"{ours.objective_ / value - 1:.0e}"]
    return row


def run() -> dict[str, str]:
    warnings.filterwarnings("ignore", module="skglm")
    rows = []
    for name in "Gaussian", "nycflights13", "diamonds":
        X, y = map(np.asarray, TABLES[name]())
        # A hundredth of what would hold a typical column at zero.
        alpha = 1e-2 * np.median(np.abs((y - y.mean()) @ X)) / len(y)
        rows.append(compare(name, X, y, alpha))
    rows.append(compare("sparse, 200,000 rows", *text_like(200_000, 100_000), 1e-4))
    header = ["table", "non-zero", "fit", "vs Lasso", "gap", "vs skglm", "gap"]
    return {"lasso": rst_table(header, rows)}
