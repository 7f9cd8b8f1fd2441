"""Logistic regression on TF-IDF of WordNet's definitions, against scikit-learn's solvers.

Our time is all of ``fit`` at the default settings. Each peer is told the optimum: its tolerance is
tightened until it comes within `GAP` of it, and only that last fit is timed. liblinear penalises
the intercept, so the intercept's column is scaled up until that costs less than the gap.
"""

import math
import warnings
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from benchmarks.harness import duration, race, rst_table, timed_within, versus, warmed
from sklearn_compose import RiskAverseClassifier

WORDNET = Path("/usr/share/wordnet")
GAP = 1e-7
FEATURES: dict[str, dict[str, Any]] = {
    "words": {},
    "word 1-2-grams": {"ngram_range": (1, 2)},
    "character 2-4-grams": {"analyzer": "char_wb", "ngram_range": (2, 4)},
}
#: Features, classes, the most rows, and the values of alpha.
CASES = [
    ("word 1-2-grams", 2, 120_000, (1e-4, 1e-6, 1e-7)),
    ("character 2-4-grams", 2, 40_000, (1e-4, 1e-7)),
    ("words", 20, 40_000, (1e-4,)),
]
#: Each solver's tolerances, loosest first. The likeliest winner leads, to limit the others' time.
TOLERANCES = {
    "newton-cg": np.geomspace(1e-5, 1e-10, 11),
    "liblinear": np.geomspace(1e-3, 1e-8, 11),
    "sag": np.geomspace(1e-2, 1e-7, 11),
    "lbfgs": np.geomspace(1e-5, 1e-10, 11),
}
INTERCEPT_SCALING = 30.0
LONGEST = 120.0  # seconds for any one fit of a peer


@cache
def definitions() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each definition, the number of its lexicographer file, and whether it is a noun's."""
    entries = [
        (line.partition("|")[2], int(line.split()[1]), part == "noun")
        for part in ("noun", "verb", "adj", "adv")
        for line in (WORDNET / f"data.{part}").read_text().splitlines()
        if not line.startswith(" ")  # the licence
    ]
    texts, files, nouns = zip(*entries, strict=True)
    return np.array(texts, object), np.array(files), np.array(nouns)


def load(features: str, n_classes: int, n_rows: int) -> tuple[Any, np.ndarray]:
    """Return TF-IDF, with nouns against the rest or with the largest lexicographer files."""
    texts, files, nouns = definitions()
    rows = np.random.default_rng(0).permutation(len(texts))
    if n_classes > 2:
        rows = rows[np.isin(files[rows], np.argsort(-np.bincount(files))[:n_classes])]
    rows = rows[:n_rows]
    X = TfidfVectorizer(min_df=2, **FEATURES[features]).fit_transform(texts[rows])
    return X, (files if n_classes > 2 else nouns)[rows]


def objective(model: Any, X: Any, y: np.ndarray, alpha: float) -> float:
    return log_loss(y, model.predict_proba(X)) + alpha / 2 * np.sum(model.coef_**2)


def fastest_peer(X: Any, y: np.ndarray, alpha: float, optimum: float) -> tuple[str, float]:
    """Return the quickest solver to reach the gap, and its seconds. Slower fits are cut short."""
    best, least = "none", math.inf
    for solver, tolerances in TOLERANCES.items():
        if solver == "liblinear" and len(np.unique(y)) > 2:  # it has no multinomial loss
            continue
        for tol in tolerances:
            peer = LogisticRegression(C=1 / (alpha * len(y)), solver=solver, tol=tol)
            peer.set_params(max_iter=10_000, intercept_scaling=INTERCEPT_SCALING, random_state=0)
            seconds, fitted = timed_within(min(least, LONGEST), partial(peer.fit, X, y))
            if fitted is None or seconds >= least:
                break
            if objective(fitted, X, y, alpha) <= (1 + GAP) * optimum:
                best, least = solver, seconds
                break
    return best, least


def rows() -> Iterator[list[str]]:
    for features, n_classes, n_rows, alphas in CASES:
        X, y = load(features, n_classes, n_rows)
        warmed(partial(RiskAverseClassifier(risk_aversion=0, alpha=max(alphas)).fit, X, y))
        for alpha in alphas:
            model = RiskAverseClassifier(risk_aversion=0, alpha=alpha, random_state=0)
            ours = race(3, 3.0, ours=partial(model.fit, X, y))[0]["ours"]
            assert model.converged_
            peer, theirs = fastest_peer(X, y, alpha, objective(model, X, y, alpha))
            table = [features, f"{X.shape[0]:,} x {X.shape[1]:,}", str(n_classes), f"{alpha:.0e}"]
            speed = versus(ours, min(theirs, LONGEST), finished=math.isfinite(theirs))
            yield [*table, duration(ours), peer, speed]


def run() -> dict[str, str]:
    if not (WORDNET / "data.noun").exists():
        print("Skipping the text benchmark: it needs Debian's wordnet-base.")
        return {}
    header = ["TF-IDF of", "table", "classes", "alpha", "fit", "fastest peer", "vs that peer"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sklearn[.]")
        return {"text-speed": rst_table(header, list(rows()))}
