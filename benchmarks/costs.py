"""What each risk costs, in fits of ``Ridge``."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.linear_model import Ridge

from benchmarks.harness import duration, race, ratio, rst_table, warmed
from sklearn_compose import RiskAverseRegressor
from tests.support.tables import correlated_gaussian, course_ratings, regression_table

TABLES = {
    "500 x 10": partial(correlated_gaussian, 500, 10),
    "200,000 x 100": partial(correlated_gaussian, 200_000, 100),
    "diamonds": lambda: map(np.asarray, regression_table("diamonds")),
    "InstEval, one-hot": course_ratings,
}
RISKS = ["variance", "std", "semideviation", "entropic", "cvar"]
#: Over the mean loss, for the risks whose aversion has units.
SCALED_AVERSION = {"variance": 0.25, "entropic": 0.05}


def costs() -> Iterator[list[str]]:
    for name, load in TABLES.items():
        X, y = load()
        mean_loss = np.mean((Ridge().fit(X, y).predict(X) - y) ** 2) / 2
        fits = {}
        for risk in RISKS:
            aversion = SCALED_AVERSION[risk] / mean_loss if risk in SCALED_AVERSION else 0.5
            model = RiskAverseRegressor(risk, risk_aversion=aversion, random_state=0)
            fits[risk] = warmed(partial(model.fit, X, y))
        seconds, _ = race(5, 3.0, ridge=partial(Ridge().fit, X, y), **fits)
        ridge = seconds.pop("ridge")
        yield [name, duration(ridge), *(ratio(own / ridge) for own in seconds.values())]


def run() -> dict[str, str]:
    warnings.filterwarnings("ignore", "The fit is worse than a constant")
    return {"costs": rst_table(["table", "Ridge", *RISKS], list(costs()))}
