"""What ten times the rows cost, in time and in memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.harness import duration, race, ratio, rst_table, warmed
from sklearn_compose import MeanVarianceRegressor, QuantileRegressor, RiskAverseClassifier
from tests.support.memory import peak_memory
from tests.support.tables import correlated_gaussian, embedding_like, text_like


def labelled_text() -> tuple[Any, np.ndarray]:
    X, y = text_like(1_000_000, 100_000)
    return X, y > 0


TALL = partial(correlated_gaussian, 1_000_000, 100)
CASES: dict[str, tuple[Any, Callable[[], tuple]]] = {
    "mean-variance": (MeanVarianceRegressor(0.5), TALL),
    "quantile": (QuantileRegressor(0.9), TALL),
    "ten classes": (RiskAverseClassifier(), partial(embedding_like, 300_000, 128, 10)),
    "sparse, 50 entries a row": (RiskAverseClassifier(), labelled_text),
}


def growth(name: str) -> list[str]:
    model, load = CASES[name]
    X, y = load()
    costs = []
    for data in (X[: len(y) // 10], y[: len(y) // 10]), (X, y):
        fit = warmed(partial(model.set_params(random_state=0).fit, *data), 2)
        costs.append((race(3, fit=fit)[0]["fit"], peak_memory(fit)))
    seconds, memory = costs[1]
    size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
    measured = f"{len(y):,} x {X.shape[1]:,}", duration(seconds), f"{memory / size:.0%}"
    return [name, *measured, *map(ratio, np.divide(costs[1], costs[0]))]


def run() -> dict[str, str]:
    header = ["model", "table", "fit", "memory / X", "time / a tenth's", "memory / a tenth's"]
    return {"scaling": rst_table(header, list(map(growth, CASES)))}
