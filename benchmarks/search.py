"""The cost of a path of aversions, and of a search, against separate fits."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from benchmarks.harness import duration, race, ratio, rst_table, warmed
from sklearn_compose import RiskAverseRegressor
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import RiskAversionCV, risk_path
from tests.support.memory import peak_memory
from tests.support.tables import correlated_gaussian, regression_table

TABLES = {
    "200,000 x 100": partial(correlated_gaussian, 200_000, 100),
    "nycflights13": partial(regression_table, "flights"),
}
RISKS = ["variance", "std", "semideviation", "entropic", "cvar"]


def cold_objectives(model: Any, grid: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.array([clone(model).set_params(risk_aversion=a).fit(X, y).objective_ for a in grid])


def path(table: str, risk: str) -> list[str]:
    """The other risks are slower, and take five points."""
    X, y = map(np.asarray, TABLES[table]())
    model, size = RiskAverseRegressor(risk, random_state=0), 20 if risk == "variance" else 5
    follow = partial(risk_path, model, X, y, n_points=size)
    grid = follow().risk_aversions
    warmed(follow, 2 * (risk in RISKS[:3]))  # the others' time is not in kernels
    seconds, results = race(3, 3, path=follow, cold=partial(cold_objectives, model, grid, X, y))
    cost = size * seconds["path"] / seconds["cold"]
    gap = np.max(results["path"].objectives / results["cold"] - 1)
    return [table, risk, str(size), duration(seconds["path"]), f"{cost:.1f}", f"{gap:.0e}"]


def search(table: str) -> list[str]:
    X, y = map(np.asarray, TABLES[table]())
    model, tail = (
        RiskAverseRegressor("variance", random_state=0),
        make_risk_scorer("cvar", risk_aversion=1),
    )
    grid = risk_path(model, X, y).risk_aversions
    ours = partial(RiskAversionCV(model, risk_aversions=grid).fit, X, y)
    theirs = partial(GridSearchCV(model, {"risk_aversion": grid}, scoring=tail).fit, X, y)
    seconds, _ = race(3, ours=warmed(ours, 1), theirs=theirs)
    memory = (
        f"{peak_memory(run) / X.nbytes:.0%}" for run in (partial(risk_path, model, X, y), ours)
    )
    return [table, duration(seconds["ours"]), ratio(seconds["theirs"] / seconds["ours"]), *memory]


def paths() -> Iterator[list[str]]:
    return (path(table, risk) for table in TABLES for risk in RISKS)


def run() -> dict[str, str]:
    warnings.filterwarnings("ignore", "The fit is worse than a constant")
    return {
        "search-paths": rst_table(
            ["table", "risk", "points", "path", "in cold fits", "gap"], list(paths())
        ),
        "search-speed": rst_table(
            ["table", "search", "vs GridSearchCV", "path's memory / X", "search's"],
            list(map(search, TABLES)),
        ),
    }
