"""What each risk costs: in passes over a dense table, and in Ridge fits on real ones."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.linear_model import Ridge

from benchmarks.harness import duration, pass_time, race, ratio, rst_table, warmed
from sklearn_compose import RiskAverseRegressor
from tests.support.tables import correlated_gaussian, course_ratings, regression_table

#: The first is the unit of the others.
RISKS = [
    ("variance", 0.5),
    ("std", 0.5),
    ("semideviation", 0.5),
    ("entropic", 0.1),
    ("cvar", 0.5),
    ("cvar", 1.0),
]


def dense() -> Iterator[list[str]]:
    X, y = correlated_gaussian(200_000, 100)
    fits = {}
    for risk, aversion in RISKS:
        model = RiskAverseRegressor(risk, risk_aversion=aversion, random_state=0)
        fits[f"{risk} {aversion}"] = warmed(partial(model.fit, X, y))
    times, one_pass = list(race(**fits)[0].values()), pass_time(X)
    for (risk, aversion), seconds in zip(RISKS, times, strict=True):
        costs = f"{seconds / one_pass:.0f}", f"{seconds / times[0]:.1f}"
        yield [risk, str(aversion), duration(seconds), *costs]


def real() -> Iterator[list[str]]:
    diamonds, ratings = tuple(map(np.asarray, regression_table("diamonds"))), course_ratings()
    for table, (X, y), risk, aversion in [
        ("diamonds", diamonds, "entropic", 0.5),
        ("InstEval", ratings, "variance", 1.0),
        ("InstEval", ratings, "cvar", 0.5),
    ]:
        model = RiskAverseRegressor(risk, risk_aversion=aversion, random_state=0)
        seconds, _ = race(
            5, 15, fit=warmed(partial(model.fit, X, y), 1), ridge=partial(Ridge().fit, X, y)
        )
        cost = ratio(seconds["fit"] / seconds["ridge"])
        yield [table, risk, str(aversion), str(model.n_iter_), duration(seconds["fit"]), cost]


def run() -> dict[str, str]:
    warnings.filterwarnings("ignore", "The fit is worse than a constant")
    return {
        "passes-dense": rst_table(
            ["risk", "aversion", "fit", "fit / X @ w", "in variance fits"], list(dense())
        ),
        "passes-real": rst_table(
            ["table", "risk", "aversion", "epochs", "fit", "fit / Ridge"], list(real())
        ),
    }
