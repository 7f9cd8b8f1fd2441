"""MeanVarianceRegressor against L-BFGS-B and Newton-Cholesky."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.harness import duration, race, ratio, rst_table, warmed
from sklearn_compose import MeanVarianceRegressor
from tests.support.memory import peak_memory
from tests.support.tables import correlated_gaussian, regression_table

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


def first_fit(name: str) -> float:
    """Time the first fit of a new process that has no cache of kernels."""
    code = (
        "import time, numpy; from benchmarks.regression import TABLES, fit\n"
        f"X, y = map(numpy.asarray, TABLES[{name!r}]())\n"
        "start = time.perf_counter(); fit(X, y); print(time.perf_counter() - start)"
    )
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def compare(name: str) -> list[str]:
    X, y = map(np.asarray, TABLES[name]())
    ours, newton = fit(X, y).objective_, run_peer(peers.newton_cholesky, X, y, 0.0)
    # Where the minima differ, a peer is let off at the worse of the two.
    target = max(ours, newton) * (1 + GAP)
    seconds, _ = race(
        ours=warmed(partial(fit, X, y)),
        newton=partial(run_peer, peers.newton_cholesky, X, y, target),
        lbfgsb=partial(run_peer, peers.lbfgsb, X, y, target),
    )
    label, first = [name, f"{len(X):,} x {X.shape[1]:,}"], first_fit(name)
    speed = [duration(seconds["ours"]), f"{max(ours / newton - 1, 0):.0e}"]
    speed += [ratio(seconds[peer] / seconds["ours"]) for peer in ("lbfgsb", "newton")]
    speed += [duration(first)]
    memory = f"{peak_memory(partial(fit, X, y)) / X.nbytes:.0%}"
    return [*label, *speed, memory]


def run() -> dict[str, str]:
    header = ["table", "shape", "fit", "gap", "vs L-BFGS-B", "vs Newton", "first fit", "memory / X"]
    return {"regression": rst_table(header, list(map(compare, TABLES)))}
