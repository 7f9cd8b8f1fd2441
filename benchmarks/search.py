"""The cost of a path of aversions, and of a search, against separate fits."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from benchmarks.harness import duration, race, ratio, rst_table
from sklearn_compose import RiskAverseRegressor
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import RiskAversionCV, risk_path
from tests.support.tables import correlated_gaussian, regression_table

TABLES = {
    "150,000 x 120": partial(correlated_gaussian, 150_000, 120),
    "diamonds": partial(regression_table, "diamonds"),
    "nycflights13": partial(regression_table, "flights"),
}
#: The aversions in each risk's grid.
POINTS = {"variance": 20, "semideviation": 5, "entropic": 5, "cvar": 5}


def cold_objectives(model: Any, grid: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.array([clone(model).set_params(risk_aversion=a).fit(X, y).objective_ for a in grid])


def compare(table: str, risk: str) -> list[str]:
    X, y = map(np.asarray, TABLES[table]())
    model, size = RiskAverseRegressor(risk, random_state=0), POINTS[risk]
    follow = partial(risk_path, model, X, y, n_points=size)
    grid = follow().risk_aversions
    tail = make_risk_scorer("cvar", risk_aversion=1)
    seconds, results = race(
        5,
        3.0,
        path=follow,
        cold=partial(cold_objectives, model, grid, X, y),
        search=partial(RiskAversionCV(model, risk_aversions=grid).fit, X, y),
        grid=partial(GridSearchCV(model, {"risk_aversion": grid}, scoring=tail).fit, X, y),
    )
    gap = np.max(results["path"].objectives / results["cold"] - 1)
    path = duration(seconds["path"]), f"{size * seconds['path'] / seconds['cold']:.1f}"
    search = duration(seconds["search"]), ratio(seconds["grid"] / seconds["search"])
    return [table, risk, str(size), *path, f"{gap:.0e}", *search]


def run() -> dict[str, str]:
    warnings.filterwarnings("ignore", "The fit is worse than a constant")
    header = ["table", "risk", "points", "path", "in fits", "gap", "search", "vs GridSearchCV"]
    return {"search": rst_table(header, [compare(t, risk) for t in TABLES for risk in POINTS])}
