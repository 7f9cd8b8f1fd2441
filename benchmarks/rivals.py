"""The hardest baseline, L-BFGS in our own metric on our own kernels; and L1 fits."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.linear_model import ElasticNet

from benchmarks.harness import duration, race, rst_table, versus, warmed
from benchmarks.lbfgs import fit_by_lbfgs, passes
from benchmarks.regression import ALPHA, RISK_AVERSION, TABLES
from sklearn_compose import MeanVarianceRegressor


def against_lbfgs(name: str, X: Any, y: Any) -> list[str]:
    model = MeanVarianceRegressor(RISK_AVERSION, alpha=ALPHA, random_state=0)
    seconds, fits = race(
        ours=warmed(partial(model.fit, X, y)), lbfgs=partial(fit_by_lbfgs, model, X, y)
    )
    counts = [passes(fit, len(y)) for fit in fits.values()]
    gap = f"{fits['ours'].objective_ / fits['lbfgs'].objective_ - 1:.0e}"
    return [name, duration(seconds["ours"]), *counts, versus(*seconds.values()), gap]


def hardest() -> Iterator[list[str]]:
    import dask.array as da
    from distributed import Client

    for name, load in TABLES.items():
        yield against_lbfgs(name, *map(np.asarray, load()))
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        table = da.random.default_rng(0).standard_normal((1_000_000, 101), chunks=(50_000, 101))
        X, y = table[:, 1:].persist(), (table[:, 0] + table.sum(axis=1) / 10).persist()
        yield against_lbfgs("1,000,000 x 100, Dask", X, y)


def lasso() -> Iterator[list[str]]:
    import skglm

    for name in ("Gaussian", "nycflights13", "diamonds"):
        X, y = map(np.asarray, TABLES[name]())
        # A hundredth of what would hold a typical column at zero.
        alpha = 1e-2 * np.median(np.abs((y - y.mean()) @ X)) / len(y)
        models = {
            "ours": MeanVarianceRegressor(0, alpha=alpha, l1_ratio=1, random_state=0),
            "ElasticNet": ElasticNet(
                alpha, l1_ratio=1, precompute=True, tol=1e-7, max_iter=100_000
            ),
            "skglm": skglm.Lasso(alpha, tol=1e-3 * alpha, max_iter=20, max_epochs=100),
        }
        warmed(partial(models["ours"].fit, X, y))
        models["skglm"].fit(X[:500], y[:500])  # compiles
        seconds, fits = race(5, 4, **{k: partial(m.fit, X, y) for k, m in models.items()})
        values = {
            k: np.mean((m.predict(X) - y) ** 2) / 2 + alpha * np.abs(m.coef_).sum()
            for k, m in fits.items()
        }
        row = [
            name,
            f"{np.count_nonzero(fits['ours'].coef_)} of {X.shape[1]}",
            duration(seconds["ours"]),
        ]
        for peer in ("ElasticNet", "skglm"):
            row += [
                versus(seconds["ours"], seconds[peer]),
                f"{values['ours'] / values[peer] - 1:.0e}",
            ]
        yield row


def run() -> dict[str, str]:
    return {
        "rivals-lbfgs": rst_table(
            ["table", "fit", "our passes", "its passes", "vs L-BFGS", "gap"], list(hardest())
        ),
        "rivals-lasso": rst_table(
            ["table", "non-zero", "fit", "vs ElasticNet", "gap", "vs skglm", "gap"], list(lasso())
        ),
    }
