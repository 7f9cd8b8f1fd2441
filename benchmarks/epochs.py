"""The paper's sampled epochs beside ``solver="auto"``, and beside the hardest baseline."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone, is_classifier

from benchmarks import many_classes, regression, text
from benchmarks.harness import duration, race, rst_table, warmed
from benchmarks.lbfgs import fit_by_lbfgs
from sklearn_compose import MeanVarianceRegressor

QUICK = 2.0  # seconds, after which a fit is not repeated


def compare(name: str, model: Any, X: Any, y: Any) -> list[str]:
    """Return each method's time and passes. A sparse table has no metric for L-BFGS."""
    fits = {"auto": clone(model).fit, "sock": clone(model).set_params(solver="sock").fit}
    if not sparse.issparse(X):
        fits["lbfgs"] = partial(fit_by_lbfgs, model)
    # One dense fit with many classes is work enough to earn its kernels.
    if sparse.issparse(X) or not is_classifier(model):
        for fit in fits.values():
            warmed(partial(fit, X, y), 2)
    seconds, fitted = race(5, QUICK, **{key: partial(fit, X, y) for key, fit in fits.items()})
    best = min(own.objective_ for own in fitted.values())
    assert all(own.converged_ and own.objective_ <= best * (1 + 1e-6) for own in fitted.values())
    epochs = fitted["auto"].method_["epochs"]
    row = [name, max(epochs, key=epochs.get).replace("_n", "-N").replace("newton", "Newton")]
    for key, own in fitted.items():
        passes = own.history_["oracle_calls"][-1] / (2 * len(y))
        row.append(f"{duration(seconds[key])} ({passes:.0f})")
    return row + [""] * sparse.issparse(X)


def rows() -> Iterator[list[str]]:
    import dask.array as da
    from distributed import Client

    model = MeanVarianceRegressor(regression.RISK_AVERSION, random_state=0)
    for name, load in regression.TABLES.items():
        yield compare(name, model, *map(np.asarray, load()))
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        table = da.random.default_rng(0).standard_normal((1_000_000, 101), chunks=(50_000, 101))
        X, y = table[:, 1:].persist(), (table[:, 0] + table.sum(axis=1) / 10).persist()
        yield compare("1,000,000 x 100, Dask", model, X, y)
    for name, load in many_classes.tables().items():
        yield compare(name, many_classes.PLAIN, *load())
    if text.WORDNET.exists():
        yield compare("WordNet, word 1-2-grams", many_classes.PLAIN, *text.load(*text.CASES[0]))


def run() -> dict[str, str]:
    header = ["table", 'epochs of "auto"', '"auto"', '"sock"', "L-BFGS in our metric"]
    return {"epochs": rst_table(header, list(rows()))}
