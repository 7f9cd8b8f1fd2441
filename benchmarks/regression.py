"""MeanVarianceRegressor against L-BFGS-B and Newton-Cholesky, and its fixed costs."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sklearn.linear_model import Ridge

from benchmarks import peers
from benchmarks.harness import duration, peak_memory, race, ratio, rst_table
from benchmarks.tables import correlated_gaussian, regression_table
from sklearn_compose import MeanVarianceRegressor
from sklearn_compose.data.table import Table
from sklearn_compose.data.threads import borrow_blas_threads
from sklearn_compose.objectives.losses import squared_error
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance

RISK_AVERSION, ALPHA, GAP = 0.5, 1e-4, 1e-7
TABLES: dict[str, Callable[[], tuple]] = {
    "Gaussian": partial(correlated_gaussian, 300_000, 200),
    "Gaussian, wide": partial(correlated_gaussian, 100_000, 1000),
    "Gaussian, narrow": partial(correlated_gaussian, 1_000_000, 20),
    "nycflights13": partial(regression_table, "flights"),
    "diamonds": partial(regression_table, "diamonds"),
}


def fit(X: np.ndarray, y: np.ndarray) -> MeanVarianceRegressor:
    return MeanVarianceRegressor(RISK_AVERSION, alpha=ALPHA, random_state=0).fit(X, y)


def run_peer(peer: Callable[..., float], X: np.ndarray, y: np.ndarray, target: float) -> float:
    return peer(peers.MeanVarianceProblem(X, y, RISK_AVERSION, ALPHA), target)


def snapshot(X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
    with borrow_blas_threads() as threads:
        table = Table.from_arrays(X, y, weights, intercept=True, threads=threads)
        table.sweep(RiskObjective(Variance(1.0), squared_error).formula(), np.ones(table.width))


def compare(name: str) -> tuple[list[str], list[str]]:
    X, y = map(np.asarray, TABLES[name]())
    ours, newton = fit(X, y).objective_, run_peer(peers.newton_cholesky, X, y, 0.0)
    # Where the minima differ, a peer is let off at the worse of the two.
    target = max(ours, newton) * (1 + GAP)
    seconds, _ = race(
        ours=partial(fit, X, y),
        newton=partial(run_peer, peers.newton_cholesky, X, y, target),
        lbfgsb=partial(run_peer, peers.lbfgsb, X, y, target),
    )
    passes, _ = race(
        product=partial(np.matmul, X, np.ones(X.shape[1])),
        snapshot=partial(snapshot, X, y, np.full(len(y), 1 / len(y))),
    )
    label = [name, f"{len(X):,} x {X.shape[1]:,}"]
    speed = [duration(seconds["ours"]), f"{max(ours / newton - 1, 0):.0e}"]
    speed += [ratio(seconds[peer] / seconds["ours"]) for peer in ("lbfgsb", "newton")]
    costs = [ratio(time / passes["product"]) for time in (passes["snapshot"], seconds["ours"])]
    return label + speed, [*label, *costs, f"{peak_memory(partial(fit, X, y)) / X.nbytes:.0%}"]


def first_fits() -> Iterator[list[str]]:
    """Time a new process's first large fit, with an empty compile cache and then a full one."""
    code = (
        "import time; from benchmarks.regression import TABLES, fit\n"
        "data = TABLES['diamonds'](); start = time.perf_counter(); fit(*data)\n"
        "print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "full"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            output = subprocess.check_output([sys.executable, "-c", code], env=environment)
            yield [
                f"first fit of diamonds in a process, {state} cache",
                duration(float(output)),
            ]


def run() -> dict[str, str]:
    speed, costs = zip(*map(compare, TABLES), strict=True)
    X, y = correlated_gaussian(500, 10)
    small, _ = race(ours=partial(fit, X, y), ridge=lambda: Ridge().fit(X, y), rounds=31, pause=0)
    fixed = [
        ["500 x 10 fit, over Ridge's", ratio(small["ours"] / small["ridge"])],
        *first_fits(),
    ]
    return {
        "regression-speed": rst_table(
            ["table", "shape", "fit", "gap", "vs L-BFGS-B", "vs Newton"], speed
        ),
        "regression-costs": rst_table(
            ["table", "shape", "snapshot / X @ w", "fit / X @ w", "extra memory / X"], costs
        ),
        "regression-fixed": rst_table(["cost", "measured"], fixed),
    }
