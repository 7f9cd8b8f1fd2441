"""Classifiers on TF-IDF of WordNet's definitions, and on the one-hot columns of InstEval.

Our time is all of ``fit`` at the default settings. `sparse_peers` has the peers.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer

from benchmarks.harness import duration, race, ratio, rst_table, warmed
from benchmarks.sparse_peers import Contest
from sklearn_compose import RiskAverseClassifier
from tests.support.memory import peak_memory
from tests.support.tables import course_ratings

WORDNET = Path("/usr/share/wordnet")
FEATURES: dict[str, dict[str, Any]] = {
    "words": {},
    "word 1-2-grams": {"ngram_range": (1, 2)},
    "character 2-4-grams": {"analyzer": "char_wb", "ngram_range": (2, 4)},
}
#: Features, classes and the most rows.
CASES = [
    ("word 1-2-grams", 2, 120_000),
    ("character 2-4-grams", 2, 40_000),
    ("words", 20, 40_000),
    ("character 2-4-grams", 20, 20_000),
    ("InstEval", 2, 80_000),
]
WARM_UP = 2.0  # seconds of fits, by which a table has earned its kernels
ALPHAS = 1e-4, 1e-6, 1e-7
FIRST_FIT = """
import pickle, sys, time
from sklearn_compose import RiskAverseClassifier
X, y = pickle.load(sys.stdin.buffer)
start = time.perf_counter()
RiskAverseClassifier(risk_aversion=float(sys.argv[1])).fit(X, y)
print(time.perf_counter() - start)
"""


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


@cache
def load(features: str, n_classes: int, n_rows: int) -> tuple[Any, np.ndarray]:
    """Return TF-IDF, with nouns against the rest or with the largest lexicographer files."""
    if features == "InstEval":
        X, ratings = course_ratings()
        return X, ratings > 3
    texts, files, nouns = definitions()
    rows = np.random.default_rng(0).permutation(len(texts))
    if n_classes > 2:
        rows = rows[np.isin(files[rows], np.argsort(-np.bincount(files))[:n_classes])]
    rows = rows[:n_rows]
    X = TfidfVectorizer(min_df=2, **FEATURES[features]).fit_transform(texts[rows])
    return X, (files if n_classes > 2 else nouns)[rows]


def timed(model: Any, X: Any, y: np.ndarray, **metadata: Any) -> float:
    """Return a fit's seconds, once it has earned its kernels."""
    fit = partial(model.fit, X, y, **metadata)
    race(8, WARM_UP, fit=fit)
    seconds = race(7, 2.0, fit=fit)[0]["fit"]
    assert model.converged_
    return seconds


def epochs(model: Any) -> str:
    return " + ".join(str(model.method_["epochs"][kind]) for kind in ("sampled", "newton"))


def speed() -> Iterator[list[str]]:
    for case in CASES:
        X, y = load(*case)
        for alpha in ALPHAS:
            model = RiskAverseClassifier(risk_aversion=0, alpha=alpha, random_state=0)
            ours = timed(model, X, y)
            peers = Contest(X, y, alpha, model.objective_, ours).results()
            row = [case[0], str(case[1]), f"{alpha:.0e}", epochs(model), duration(ours), *peers]
            print(*row, sep=", ", flush=True)  # the whole table takes many minutes
            yield row


def costs() -> Iterator[list[str]]:
    for case in CASES:
        X, y = load(*case)
        plain = RiskAverseClassifier(risk_aversion=0, random_state=0)
        default = RiskAverseClassifier(random_state=0)
        seconds = timed(default, X, y)
        grouped = timed(default, X, y, risk_groups=y)
        fits = warmed(partial(plain.fit, X, y)), partial(default.fit, X, y)
        peaks = list(map(peak_memory, fits))
        sizes = *peaks, X.data.nbytes + X.indices.nbytes, plain.coef_.nbytes
        table = case[0], str(case[1]), f"{X.shape[0]:,} x {X.shape[1]:,}"
        times = duration(seconds), ratio(grouped / seconds)
        yield [*table, *times, *(f"{size / 1e6:.3g}" for size in sizes)]


def first_fits() -> Iterator[list[str]]:
    data = pickle.dumps(load("word 1-2-grams", 2, 100_000))

    def first_fit(aversion: str, **settings: str) -> str:
        command = [sys.executable, "-c", FIRST_FIT, aversion]
        return duration(
            float(subprocess.check_output(command, input=data, env=os.environ | settings))
        )

    for aversion in "0", "0.5":
        with tempfile.TemporaryDirectory() as folder:
            compiled = [first_fit(aversion, NUMBA_CACHE_DIR=folder) for _ in range(2)]
        yield [aversion, *compiled, first_fit(aversion, NUMBA_DISABLE_JIT="1")]


def run() -> dict[str, str]:
    if not (WORDNET / "data.noun").exists():
        print("Skipping the text benchmark: it needs Debian's wordnet-base.")
        return {}
    peers = "fastest solver", "vs that", "vs liblinear-multicore", "vs Cyanure"
    memory = "MB, no aversion", "MB, default risk", "MB of X", "MB of coef"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {
            "text-costs": rst_table(
                ["columns", "classes", "table", "default risk", "with groups / that", *memory],
                list(costs()),
            ),
            "text-first": rst_table(
                ["aversion", "no kernel on disk", "kernel on disk", "Newton, in NumPy"],
                list(first_fits()),
            ),
            "text-speed": rst_table(
                ["columns", "classes", "alpha", "sampled + Newton epochs", "fit", *peers],
                list(speed()),
            ),
        }
