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


def compare(name: str, X: Any, y: np.ndarray, alpha: float) -> list[str]:
    import skglm

    if sparse.issparse(X):
        peers = Lasso(alpha, tol=1e-3), skglm.Lasso(alpha, tol=1e-6)
    else:
        peers = (
            Lasso(alpha, precompute=True, tol=1e-7, max_iter=100_000),
            skglm.Lasso(alpha, tol=1e-3 * alpha, max_iter=5, max_epochs=100),
        )
    ours = MeanVarianceRegressor(0, alpha=alpha, l1_ratio=1, random_state=0)
    peers[1].fit(X[:500], y[:500])  # compiles
    runs = {str(k): partial(peer.fit, X, y) for k, peer in enumerate(peers)}
    own, *others = race(5, 4, ours=warmed(partial(ours.fit, X, y)), **runs)[0].values()
    row = [name, f"{np.count_nonzero(ours.coef_):,} of {X.shape[1]:,}", duration(own)]
    for peer, seconds in zip(peers, others, strict=True):
        value = np.mean((peer.predict(X) - y) ** 2) / 2 + alpha * np.abs(peer.coef_).sum()
        row += [versus(own, seconds), f"{ours.objective_ / value - 1:.0e}"]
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
