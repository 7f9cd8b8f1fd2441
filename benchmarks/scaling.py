"""Wide sparse tables, a memory-mapped one, growth with the rows, and a Dask cluster's traffic."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import Lasso, Ridge

from benchmarks.harness import duration, race, ratio, rst_table, versus
from sklearn_compose import MeanVarianceRegressor, RiskAverseRegressor
from tests.support.memory import peak_memory
from tests.support.tables import correlated_gaussian, text_like

ALPHA = 1e-4


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.{int(size < 1e7)}f} MB"


def sparse_fits() -> Iterator[list[str]]:
    import skglm

    X, y = text_like(200_000, 100_000)
    ridge = partial(Ridge, ALPHA * len(y), tol=1e-4)
    peers = {
        0: {
            "Ridge, sparse_cg": ridge(solver="sparse_cg"),
            "Ridge, lsqr": ridge(solver="lsqr", tol=1e-5),
            "skglm": skglm.ElasticNet(ALPHA, l1_ratio=0, tol=1e-6),
        },
        1: {"Lasso": Lasso(ALPHA, tol=1e-3), "skglm": skglm.Lasso(ALPHA, tol=1e-6)},
    }
    for l1_ratio, models in peers.items():
        ours = MeanVarianceRegressor(0, alpha=ALPHA, l1_ratio=l1_ratio).fit(X, y)
        models["skglm"].fit(X[:500], y[:500])  # compiles
        runs = {name: partial(model.fit, X, y) for name, model in models.items()}
        seconds, fits = race(3, ours=partial(ours.fit, X, y), **runs)
        memory = megabytes(peak_memory(partial(ours.fit, X, y)))
        for name in models:
            coef = fits[name].coef_
            value = np.mean((X @ coef + fits[name].intercept_ - y) ** 2) / 2
            value += ALPHA * (np.abs(coef).sum() if l1_ratio else coef @ coef / 2)
            speed, gap = versus(seconds["ours"], seconds[name]), ours.objective_ / value - 1
            yield [f"L{2 - l1_ratio}", duration(seconds["ours"]), memory, name, speed, f"{gap:.0e}"]


def growth() -> Iterator[list[str]]:
    model, block, costs = (
        MeanVarianceRegressor(0.5, random_state=0),
        correlated_gaussian(500_000, 100),
        [],
    )
    with tempfile.TemporaryDirectory() as folder:
        file, rng = Path(folder) / "X.npy", np.random.default_rng(0)
        X = np.lib.format.open_memmap(file, "w+", float, (5_000_000, 100))
        X.reshape(10, *block[0].shape)[:] = block[0]
        X.flush()
        X, y = np.load(file, "r"), np.tile(block[1], 10) + rng.standard_normal(len(X))
        for rows in (500_000, 5_000_000):
            fit = partial(model.fit, X[:rows], y[:rows])
            fit()
            costs.append((race(3, fit=fit)[0]["fit"], peak_memory(fit)))
            yield [
                f"{rows:,}",
                megabytes(800 * rows),
                duration(costs[-1][0]),
                megabytes(costs[-1][1]),
            ]
    yield ["ratio", "10x", *map(ratio, np.divide(costs[1], costs[0]))]


def cluster_traffic() -> Iterator[list[str]]:
    import dask.array as da
    from dask.sizeof import sizeof
    from distributed import Client

    X = da.random.default_rng(0).standard_normal((2_000_000, 100), chunks=(100_000, 100))
    received: list[int] = []

    class CountingClient(Client):
        def gather(self, *arguments: Any, **options: Any) -> Any:
            results = super().gather(*arguments, **options)
            received.append(_bytes(results, sizeof))
            return results

    with CountingClient(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ):
        X = X.persist()
        noise = da.random.default_rng(1).standard_normal(len(X), chunks=X.chunks[:1])
        y = (X.sum(axis=1) / 10 + noise).persist()
        model = MeanVarianceRegressor(0.5, random_state=0).fit(X, y)
        seconds, counts = race(3, fit=partial(model.fit, X, y))[0]["fit"], []
        for tol in (1e-8, 1e-14):
            received.clear()
            counts.append(
                (model.set_params(tol=tol).fit(X, y).n_iter_, len(received), sum(received))
            )
    epochs, trips, size = np.subtract(counts[1], counts[0])
    yield [
        f"whole fit: {counts[0][0]} epochs, {duration(seconds)}",
        str(counts[0][1]),
        megabytes(counts[0][2]),
    ]
    yield ["each further epoch", f"{trips / epochs:.2g}", megabytes(size / epochs)]


def driver_memory() -> Iterator[list[str]]:
    import dask
    import dask.array as da
    from distributed import Client

    rng, cap = da.random.default_rng(0), {"sklearn_compose.sample-memory": "4MiB"}
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, **settings), dask.config.set(cap):
        for risk in ("variance", "semideviation", "entropic"):
            model, peaks = RiskAverseRegressor(risk, risk_aversion=0.1, random_state=0), []
            for rows in (200_000, 200_000, 2_000_000):  # the first loads the kernels
                table = rng.standard_normal((rows, 12), chunks=(rows // 8, 12)).persist()
                X, noise, weights = table[:, :10], table[:, 10], table[:, 11] ** 2
                peaks.append(peak_memory(partial(model.fit, X, X.sum(axis=1) + noise, weights)))
            yield [risk, *map(megabytes, peaks[1:])]


def _bytes(value: Any, sizeof: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(_bytes(part, sizeof) for part in value)
    return _bytes(list(vars(value).values()), sizeof) if hasattr(value, "matrix") else sizeof(value)


def run() -> dict[str, str]:
    return {
        "scaling-sparse": rst_table(
            ["penalty", "fit", "extra memory", "peer", "vs peer", "gap"], list(sparse_fits())
        ),
        "scaling-rows": rst_table(["rows", "X", "fit", "extra memory"], list(growth())),
        "scaling-dask": rst_table(
            ["", "round trips", "bytes to the driver"], list(cluster_traffic())
        ),
        "scaling-driver": rst_table(
            ["risk", "200,000 rows", "2,000,000 rows"], list(driver_memory())
        ),
    }
