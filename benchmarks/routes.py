"""A fixed set of fits that covers each way of solving a problem, to compare two versions.

Run ``python -m benchmarks.routes before.json`` on one version, and then ``python -m
benchmarks.routes after.json --against before.json`` on the other, on an idle machine.
"""

import argparse
import json
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.naive_bayes import GaussianNB

import sklearn_compose as sc
from benchmarks import compositions
from benchmarks.harness import race, warmed
from sklearn_compose.engine import minimize
from sklearn_compose.model_selection import RiskAversionCV, risk_path, walk_forward
from tests.support import tables

Fit = Callable[[], Any]
regressor = partial(sc.RiskAverseRegressor, random_state=0)
classifier = partial(sc.RiskAverseClassifier, random_state=0)
portfolio = partial(sc.MeanVariancePortfolio, random_state=0)


def fit(model: Any, *data: Any, **metadata: Any) -> Fit:
    return lambda: clone(model).fit(*data, **metadata)


def binary(X: Any, y: np.ndarray) -> tuple[Any, np.ndarray]:
    return X, y > np.median(y)


def tall(n_rows: int = 200_000, n_columns: int = 100) -> tuple[np.ndarray, np.ndarray]:
    return tables.correlated_gaussian(n_rows, n_columns)


def grouped(risk: str) -> Fit:
    X, y = tall(50_000, 30)
    groups = np.arange(len(y)) % 20
    return fit(regressor(risk), X, y + X[:, 0] * groups / 20, risk_groups=groups)


def fair(model: Any) -> Fit:
    X, y, groups = tables.classification_table("CPSSW8", "gender")
    return fit(model, X, y, sensitive_features=groups)


def path(risk: str, n_points: int) -> Fit:
    X, y = tall(150_000, 120)
    return lambda: risk_path(regressor(risk), X, y, n_points=n_points).estimators[-1]


def search() -> Fit:
    X, y = tables.regression_table("diamonds")
    return lambda: RiskAversionCV(regressor("variance")).fit(X, y).best_estimator_


def walk() -> Fit:
    model = portfolio(5, transaction_cost=1e-3, limits=[(range(10), None, 0.3)])
    returns = tables.factor_returns(1500, 50)
    return lambda: walk_forward(model, returns, cv=20).estimators[-1]


def composition(n_rows: int, width: int) -> Fit:
    rng = np.random.default_rng(0)
    levels = compositions.cox(rng, compositions.features(rng, n_rows, width, 30))
    return partial(minimize, levels, np.zeros(width), l2=1e-4, random_state=0)


LIMITS = {"bounds": (-0.05, 0.1), "max_gross": 1.6, "transaction_cost": 1e-4}
#: Each entry loads its data, and returns the call that is timed.
ROUTES: dict[str, Callable[[], Fit]] = {
    "small, variance": lambda: fit(regressor("variance", risk_aversion=0.1), *tall(500, 10)),
    "small, multi-start": lambda: fit(regressor("variance", risk_aversion=5), *tall(500, 10)),
    "small, semideviation": lambda: fit(regressor(), *tall(500, 10)),
    "small, cvar": lambda: fit(regressor("cvar"), *tall(500, 10)),
    "small, classes": lambda: fit(classifier(), *tables.embedding_like(1000, 20, 5)),
    "tall, variance": lambda: fit(regressor("variance", risk_aversion=0.1), *tall()),
    "tall, not convex": lambda: fit(regressor("variance", risk_aversion=2), *tall()),
    "tall, semideviation": lambda: fit(regressor(), *tall()),
    "tall, huber": lambda: fit(regressor(loss="huber"), *tall()),
    "tall, lasso": lambda: fit(regressor(alpha=0.01, l1_ratio=1), *tall()),
    "tall, automatic": lambda: fit(regressor(risk_aversion="auto"), *tall()),
    "tall, entropic": lambda: fit(regressor("entropic", risk_aversion=0.1), *tall()),
    "tall, cvar": lambda: fit(regressor("cvar"), *tall()),
    "tall, binary": lambda: fit(classifier(), *binary(*tall())),
    "tall, 20 columns": lambda: fit(regressor(), *tall(1_000_000, 20)),
    "tall, 500 columns": lambda: fit(regressor(), *tall(100_000, 500)),
    "diamonds": lambda: fit(regressor(), *tables.regression_table("diamonds")),
    "flights": lambda: fit(regressor(), *tables.regression_table("flights")),
    "groups, variance": partial(grouped, "variance"),
    "groups, cvar": partial(grouped, "cvar"),
    "many classes": lambda: fit(classifier(), *tables.embedding_like(30_000, 128, 20)),
    "many classes, plain": lambda: fit(
        classifier(risk_aversion=0), *tables.embedding_like(100_000, 64, 10)
    ),
    "wide": lambda: fit(classifier(), *binary(*tall(8000, 1600))),
    "few rows": lambda: fit(regressor(), *tall(200, 1000)),
    "text": lambda: fit(classifier(), *binary(*tables.text_like(30_000, 20_000))),
    "one-hot": lambda: fit(regressor(), *tables.course_ratings()),
    "capped": lambda: fit(
        sc.NeymanPearsonClassifier(random_state=0), *tables.classification_table("CPSSW8")[:2]
    ),
    "capped, tall": lambda: fit(
        sc.NeymanPearsonClassifier(surrogate="logistic", random_state=0), *binary(*tall())
    ),
    "fair": lambda: fair(sc.FairClassifier(random_state=0)),
    "fair, covariance": lambda: fair(sc.FairClassifier("covariance", random_state=0)),
    "fair, wrapper": lambda: fair(sc.FairThresholdClassifier(GaussianNB(), random_state=0)),
    "portfolio": lambda: fit(portfolio(5), tables.factor_returns(1000, 100)),
    "portfolio, limits": lambda: fit(portfolio(5, **LIMITS), tables.factor_returns(1000, 100)),
    "portfolio, cvar": lambda: fit(portfolio(0.5, risk="cvar"), tables.factor_returns(2000, 50)),
    "portfolio, tall": lambda: fit(portfolio(5), tables.factor_returns(100_000, 50)),
    "portfolio, ratio": lambda: fit(portfolio("max_ratio"), tables.factor_returns(1000, 100)),
    "path, variance": partial(path, "variance", 20),
    "path, semideviation": partial(path, "semideviation", 5),
    "search": search,
    "walk": walk,
    "minimize, short": partial(composition, 2000, 20),
    "minimize, long": partial(composition, 400_000, 20),
    "minimize, wide": partial(composition, 10_000, 400),
}


def measure(run: Fit) -> dict[str, Any]:
    """Return a fit's median time, its objective, and the terms that it evaluated."""
    seconds, results = race(25, 2.0, 0.02, run=warmed(run, 2))
    fitted = vars(results["run"])
    history = fitted.get("history_") or fitted.get("history") or {"oracle_calls": [1]}
    return {
        "seconds": seconds["run"],
        "objective": fitted.get("objective_") or fitted.get("objective") or fitted["gap_"],
        "terms": int(history["oracle_calls"][-1]),
        "method": fitted.get("method_", ""),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="where to record the measurements")
    parser.add_argument("--against", type=Path, help="the record of another version")
    parser.add_argument("--only", default="", help="a regular expression for the names")
    options = parser.parse_args()
    earlier = json.loads(options.against.read_text()) if options.against else {}
    warnings.filterwarnings("ignore", "The fit is worse than a constant")
    record = {}
    for name in filter(re.compile(options.only).search, ROUTES):
        now = record[name] = measure(ROUTES[name]())
        line = f"{name:22} {1e3 * now['seconds']:8.1f} ms"
        if name in earlier:
            time, terms, objective = (
                now[key] / earlier[name][key] for key in ("seconds", "terms", "objective")
            )
            line += f"  time {time:.2f}x  terms {terms:.2f}x  objective {objective - 1:+.0e}"
        print(line, now["method"], flush=True)
    options.file.write_text(json.dumps(record, indent=1))


if __name__ == "__main__":
    main()
