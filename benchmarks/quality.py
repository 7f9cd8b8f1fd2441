"""Held-out quality over repeated trials, against what users already have."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import HuberRegressor, LogisticRegression, Ridge
from sklearn.metrics import make_scorer, recall_score
from sklearn.model_selection import TunedThresholdClassifierCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_compose as sc
from benchmarks.harness import rst_table
from sklearn_compose.metrics import make_risk_scorer, neyman_pearson_score
from sklearn_compose.model_selection import run_trials
from sklearn_compose.plotting import RiskFrontierDisplay
from tests.support.tables import classification_table, regression_table

TRIALS = partial(run_trials, n_trials=20, n_jobs=-1)
SCORING = {
    "mean": make_risk_scorer("variance", risk_aversion=0),
    "tail": make_risk_scorer("cvar", risk_aversion=1, tail_fraction=0.05),
}


def scaled(model: Any) -> Any:
    return make_pipeline(StandardScaler(), model)


def changes(table: str, estimators: dict[str, Any], X: Any, y: Any) -> Iterator[list[str]]:
    """Yield each estimator's losses as a percentage change from the first one's."""
    summary = TRIALS(estimators, X, y, scoring=SCORING).summary()
    columns = {key: values.reshape(len(SCORING), -1) for key, values in summary.items()}
    middle, low, high = (
        100 * columns[f"difference{end}"] / columns["mean"][:, :1] for end in ("", "_high", "_low")
    )
    for k, name in list(enumerate(estimators))[1:]:
        yield [
            table,
            name,
            *(f"{middle[m, k]:+.1f} [{low[m, k]:+.1f}, {high[m, k]:+.1f}]" for m in (0, 1)),
        ]


def losses() -> Iterator[list[str]]:
    for name in ("hitters", "concrete", "cps", "diamonds"):
        X, y = map(np.asarray, regression_table(name))
        mean_loss = np.mean((Ridge().fit(X, y).predict(X) - y) ** 2) / 2
        estimators = {
            "Ridge": scaled(Ridge()),
            "HuberRegressor": scaled(HuberRegressor(max_iter=1000)),
            "mean-variance": sc.MeanVarianceRegressor(0.05 / mean_loss),
            "semideviation": sc.RiskAverseRegressor(),
            "CVaR": sc.RiskAverseRegressor("cvar", tail_fraction=0.05),
        }
        yield from changes(name, estimators, X, y)
    for name in ("credit_data", "nassCDS"):
        estimators = {
            "LogisticRegression": scaled(LogisticRegression(max_iter=1000)),
            "the same, with C=0.002": scaled(LogisticRegression(C=0.002)),
            "semideviation": sc.RiskAverseClassifier(),
        }
        yield from changes(name, estimators, *classification_table(name)[:2])


def caps() -> Iterator[list[str]]:
    plain = scaled(LogisticRegression(max_iter=1000))
    tuning = {"scoring": make_scorer(neyman_pearson_score), "cv": 3, "thresholds": 50}
    estimators = {
        "LogisticRegression": plain,
        "TunedThresholdClassifierCV": TunedThresholdClassifierCV(plain, **tuning),
        "the same, with class weights": TunedThresholdClassifierCV(
            scaled(LogisticRegression(max_iter=1000, class_weight="balanced")), **tuning
        ),
        "ours, confidence=None": sc.NeymanPearsonClassifier(confidence=None),
        "ours": sc.NeymanPearsonClassifier(),
    }
    scoring = {"tpr": "recall", "tnr": make_scorer(recall_score, pos_label=0)}
    for table in ("mlc_churn", "spam7", "credit_data"):
        results = TRIALS(estimators, *classification_table(table)[:2], scoring=scoring).results
        for name in estimators:
            misses, alarms = (
                1 - results[f"test_{k}"][results["estimator"] == name] for k in scoring
            )
            yield [
                table,
                name,
                f"{misses.mean():.3f}",
                f"{alarms.mean():.3f}",
                f"{np.mean(alarms > 0.05):.0%}",
            ]


def picture() -> None:
    from matplotlib.figure import Figure

    X, X_test, y, y_test = train_test_split(*regression_table("flights"), random_state=0)
    ax = Figure(figsize=(6.4, 3.8), layout="constrained").subplots()
    model = sc.RiskAverseRegressor("cvar", tail_fraction=0.01)
    grid = [0, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2]
    RiskFrontierDisplay.from_estimator(
        model, X[:60_000], y[:60_000], X_test=X_test, y_test=y_test, risk_aversions=grid, ax=ax
    )
    ax.set(
        title="Predicting flight delays: what the worst 1% of losses costs to cut",
        xlabel="mean of the worst 1% of losses",
    )
    ax.figure.savefig(Path(__file__).parents[1] / "doc" / "figures" / "frontier.png", dpi=100)


def run() -> dict[str, str]:
    picture()
    return {
        "quality-losses": rst_table(
            ["table", "estimator", "mean loss, %", "worst 5% of losses, %"], list(losses())
        ),
        "quality-caps": rst_table(
            ["table", "estimator", "misses", "false positives", "trials over the cap"], list(caps())
        ),
    }
