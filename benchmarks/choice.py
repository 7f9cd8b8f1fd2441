"""Held-out losses of "auto" and of the search, over RidgeCV's, on tables drawn by a seeded rule."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import stats
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold

from benchmarks.harness import rst_table
from sklearn_compose import MeanVarianceRegressor, RiskAverseRegressor
from sklearn_compose.model_selection import RiskAversionCV
from tests.support.conic import risk_value
from tests.support.tables import drawn_table

SIZES = [(200, 999), (1000, 4999), (5000, 70_000)]
TABLES_EACH, EXACT = 10, 1e-3
TREES = HistGradientBoostingRegressor(random_state=0)
MODELS = {
    'variance, "auto"': MeanVarianceRegressor("auto", random_state=0),
    "variance, searched": RiskAversionCV(MeanVarianceRegressor(random_state=0)),
    'semideviation, "auto"': RiskAverseRegressor(risk_aversion="auto", random_state=0),
    "semideviation, searched": RiskAversionCV(RiskAverseRegressor(random_state=0)),
    "boosted trees": TREES,
    'trees under "auto"': StackingRegressor(
        [("trees", TREES)], MeanVarianceRegressor("auto"), cv=3
    ),
}


def tables(seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield ten tables of each size, from different data, with the rows shuffled.

    A target that its columns give exactly, such as a total, has no losses to compare.
    """
    rng, seen = np.random.default_rng(seed), set()
    for count, size in enumerate(SIZES, 1):
        while len(seen) < count * TABLES_EACH:
            name, X, y = drawn_table(rng, *size)
            order = rng.permutation(len(y))
            X, y = X.to_numpy()[order], y.to_numpy()[order]
            design = np.column_stack([(X - X.mean(axis=0)) / X.std(axis=0), np.ones(len(y))])
            exact = (
                np.std(y - design @ np.linalg.lstsq(design, y, rcond=1e-10)[0]) < EXACT * y.std()
            )
            if not exact and (source := name.partition(",")[0]) not in seen:
                seen.add(source)
                yield name, X, y


def held_out(model: Any, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the mean of the worst tenth of the losses, and the mean, over five folds."""
    losses = np.empty(len(y))
    with warnings.catch_warnings(action="ignore"):
        for train, test in KFold(5).split(X):
            losses[test] = (clone(model).fit(X[train], y[train]).predict(X[test]) - y[test]) ** 2
    return np.array([risk_value("cvar", losses, np.ones(len(y)), 1), losses.mean()])


def ratios(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.array([held_out(model, X, y) for model in MODELS.values()]) / held_out(
        RidgeCV(), X, y
    )


def run() -> dict[str, str]:
    found = np.array(Parallel(-1)(delayed(ratios)(X, y) for _, X, y in tables(0)))
    by_size, rows = found.reshape(len(SIZES), TABLES_EACH, *found.shape[1:]), []
    for k, name in enumerate(MODELS):
        tails, means = found[:, k].T
        figures = [*stats.gmean(by_size[:, :, k, 0], axis=1), stats.gmean(tails), tails.max()]
        rows.append([name, *(f"{figure:.3f}" for figure in [*figures, stats.gmean(means)])])
    sizes = [f"{least:,}+ rows" for least, _ in SIZES]
    return {"choice": rst_table(["model", *sizes, "all", "worst table", "mean loss"], rows)}
