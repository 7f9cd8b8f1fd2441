"""What each risk costs: in passes over a dense table, and in Ridge fits on real ones."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.linear_model import Ridge

from benchmarks.harness import duration, pass_time, race, ratio, rst_table, warmed
from sklearn_compose import RiskAverseRegressor
from tests.support.tables import correlated_gaussian, course_ratings, regression_table

AVERSIONS = {"variance": 0.5, "std": 0.5, "semideviation": 0.5, "entropic": 0.1, "cvar": 0.5}


def dense() -> Iterator[list[str]]:
    X, y = correlated_gaussian(200_000, 100)
    for risk, aversion in AVERSIONS.items():
        model = RiskAverseRegressor(risk, risk_aversion=aversion, random_state=0)
        seconds, _ = race(fit=warmed(partial(model.fit, X, y)))
        passes = seconds["fit"] / pass_time(X)
        yield [risk, str(aversion), duration(seconds["fit"]), f"{passes:.0f}"]


def real() -> Iterator[list[str]]:
    diamonds, ratings = tuple(map(np.asarray, regression_table("diamonds"))), course_ratings()
    for table, (X, y), risk, aversion in [
        ("diamonds", diamonds, "entropic", 0.5),
        ("InstEval", ratings, "variance", 1.0),
        ("InstEval", ratings, "cvar", 0.5),
    ]:
        model = RiskAverseRegressor(risk, risk_aversion=aversion, random_state=0)
        seconds, _ = race(
            5, 15, fit=warmed(partial(model.fit, X, y)), ridge=partial(Ridge().fit, X, y)
        )
        cost = ratio(seconds["fit"] / seconds["ridge"])
        yield [table, risk, str(aversion), str(model.n_iter_), duration(seconds["fit"]), cost]


def run() -> dict[str, str]:
    warnings.filterwarnings("ignore", "The fit is worse than a constant")
    return {
        "passes-dense": rst_table(["risk", "aversion", "fit", "fit / X @ w"], list(dense())),
        "passes-real": rst_table(
            ["table", "risk", "aversion", "epochs", "fit", "fit / Ridge"], list(real())
        ),
    }
