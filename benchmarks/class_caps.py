"""Caps on several classes: how often they break, and what they cost in accuracy."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.harness import rst_table
from sklearn_compose import NeymanPearsonMulticlassClassifier
from tests.support.class_caps import (
    best_mixture,
    best_randomised_rule,
    class_errors,
    drawn_from,
    gaussian_classes,
    given,
    population_errors,
)
from tests.support.tables import read

REPEATS, CONFIDENCE, DISTANCE = 500, 0.9, 2.5
#: Six Gaussian classes, each with an error of 0.13 under the most accurate rule.
POPULATION_CAPS = [[0.05], [0.06, 0.1], [0.1, 0.12, 0.16, 0.18, 0.18]]
#: name: (package, target, columns to leave out)
TABLES = {
    "diamonds": ("ggplot2", "cut", []),
    "hpc_data": ("modeldata", "class", []),
    "CPSSW8": ("AER", "region", []),
    "nassCDS": ("DAAG", "injSeverity", ["caseid", "dead", "weight"]),
    "Chile": ("carData", "vote", []),
    "BEPS": ("carData", "vote", []),
}
MOST_ROWS, PROGRAMME_ROWS, RARE, TIGHTENING = 20_000, 3000, 200, 0.8


def _trial(limits: list[float], seed: int) -> tuple[bool, bool]:
    """Return whether a fit is certified, and whether it then breaks a cap on the population."""
    warnings.filterwarnings("ignore", "No model passed")  # the table counts those
    _, y, chances = gaussian_classes(12_000, 6, DISTANCE, seed)
    model = NeymanPearsonMulticlassClassifier(
        given(6), dict(enumerate(limits)), confidence=CONFIDENCE, random_state=seed
    ).fit(chances, y)
    broken = np.any(population_errors(model.offsets_, DISTANCE)[: len(limits)] > limits)
    return model.certified_, bool(model.certified_ and broken)


def coverage(limits: list[float]) -> list[str]:
    trials = Parallel(-1)(delayed(_trial)(limits, seed) for seed in range(REPEATS))
    shares = (f"{share:.1%}" for share in np.mean(trials, axis=0))
    return [str(len(limits)), *shares, f"{1 - CONFIDENCE:.0%}"]


def _table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `MOST_ROWS` complete rows, without the classes that are `RARE`."""
    package, target, unused = TABLES[name]
    frame = read(package, name).drop(columns=unused).dropna()
    frame = frame.sample(min(len(frame), MOST_ROWS), random_state=0)
    frame = frame[frame.groupby(target)[target].transform("size") >= RARE]
    return pd.get_dummies(frame.drop(columns=target)).to_numpy(float), pd.factorize(frame[target])[
        0
    ]


def _behind_if_true(chances: np.ndarray, caps: dict[int, float]) -> float:
    """Return the accuracy that is lost to the best rule, where the probabilities are the truth."""
    chances = chances[:PROGRAMME_ROWS]
    model = NeymanPearsonMulticlassClassifier(given(chances.shape[1]), caps, confidence=None)
    predictions = model.fit(*drawn_from(chances, 20)).predict(chances)
    return (
        best_randomised_rule(chances, caps) - chances[np.arange(len(chances)), predictions].mean()
    )


def accuracy(name: str) -> list[str]:
    """Cap the two largest classes after the first, below their errors without caps.

    A quarter of the rows train logistic regression. All rules are fitted to its probabilities for
    the rest, and are scored there, since that is where the linear programme is the best.
    """
    X, y = _table(name)
    X, X_train, y, y_train = train_test_split(X, y, test_size=0.25, stratify=y, random_state=0)
    inner = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)).fit(X_train, y_train)
    errors = class_errors(y, inner.predict(X))
    caps = {int(k): round(TIGHTENING * errors[k], 2) for k in np.argsort(-np.bincount(y))[1:3]}
    plain, certified = (
        NeymanPearsonMulticlassClassifier(
            FrozenEstimator(inner), caps, confidence=confidence, random_state=0
        ).fit(X, y)
        for confidence in (None, 0.95)
    )
    best = best_mixture(inner.predict_proba(X), y, caps, [plain.offsets_])
    ours, behind = plain.score(X, y), _behind_if_true(inner.predict_proba(X), caps)
    return [
        name,
        f"{len(y):,}",
        ", ".join(f"{cap:.2f}" for cap in caps.values()),
        *(f"{100 * value:.2f}" for value in (inner.score(X, y), ours, behind, best - ours)),
        f"{100 * (ours - certified.score(X, y)):.2f}" if certified.certified_ else "not certified",
    ]


def run() -> dict[str, str]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No model passed")  # the tables count those
        return {
            "class-caps-coverage": rst_table(
                ["caps", "certified", "certified and broken", "allowed"],
                [coverage(limits) for limits in POPULATION_CAPS],
            ),
            "class-caps-accuracy": rst_table(
                [
                    "table",
                    "rows",
                    "caps",
                    "no caps",
                    "ours",
                    "best rule",
                    "best mixture",
                    "certificate",
                ],
                [accuracy(name) for name in TABLES],
            ),
        }
