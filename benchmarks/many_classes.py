"""Multinomial logistic regression on images and on embedding-like rows, against scikit-learn."""

import gzip
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.linear_model._linear_loss import LinearModelLoss
from sklearn.metrics import log_loss

from benchmarks.harness import duration, race, ratio, rst_table, versus
from sklearn_compose import RiskAverseClassifier
from tests.support.memory import peak_memory
from tests.support.tables import embedding_like

FASHION = Path("/usr/share/datasets/fashion-mnist")
ALPHA, GAP = 1e-4, 1e-7
LONGEST = 60.0  # seconds for any one peer
MOST_CHOLESKY_UNKNOWNS = 2100  # beyond which one iteration takes longer than newton-cg's whole fit
REWEIGHTINGS = 10
PLAIN = RiskAverseClassifier(risk_aversion=0, alpha=ALPHA, random_state=0)


@cache
def fashion(part: str = "train") -> tuple[np.ndarray, np.ndarray]:
    """Return Zalando's Fashion-MNIST, with pixels from 0 to 1."""

    def read(name: str, header: int) -> np.ndarray:
        with gzip.open(FASHION / f"{part}-{name}-ubyte.gz") as file:
            return np.frombuffer(file.read(), np.uint8, offset=header)

    return read("images-idx3", 16).reshape(-1, 784) / 255, read("labels-idx1", 8)


def components(count: int, part: str = "train") -> tuple[np.ndarray, np.ndarray]:
    """Return the images on the training set's leading principal axes."""
    (X, y), training = fashion(part), fashion()[0]
    axes = np.linalg.eigh(np.cov(training, rowvar=False))[1][:, : -count - 1 : -1]
    return (X - training.mean(axis=0)) @ axes, y


def tables() -> dict[str, Callable[[], tuple]]:
    found = {
        "Fashion-MNIST, 100 components": partial(components, 100),
        "Fashion-MNIST, 200 components": partial(components, 200),
        "Fashion-MNIST, all pixels": fashion,
    }
    if not FASHION.exists():
        print("Skipping Fashion-MNIST: it needs Debian's dataset-fashion-mnist.")
        found = {}
    return found | {
        "100 classes, 100,000 x 512 float32": partial(embedding_like, 100_000, 512, 100)
    }


class Stopped(Exception):
    """A peer has reached the gap, or has run out of time."""


def seconds_to_reach(solver: str, X: Any, y: Any, target: float, limit: float) -> float:
    """Stop a peer when it first evaluates an objective below ``target``, so it pays for no test."""
    reached = math.inf

    def watched(method: Callable) -> Callable:
        def evaluate(*arguments: Any, **keywords: Any) -> Any:
            nonlocal reached
            result, seconds = method(*arguments, **keywords), time.perf_counter() - started
            if (result[0] if isinstance(result, tuple) else result) <= target:
                reached = seconds
            if reached < math.inf or seconds > limit:
                raise Stopped
            return result

        return evaluate

    peer = LogisticRegression(C=1 / (ALPHA * len(y)), solver=solver, tol=0, max_iter=10**5)
    with ExitStack() as stack:
        for name in ("loss", "loss_gradient"):
            method = watched(getattr(LinearModelLoss, name))
            stack.enter_context(mock.patch.object(LinearModelLoss, name, method))
        started = time.perf_counter()
        with suppress(Stopped):
            peer.fit(np.asarray(X, float), y)  # in float32 a peer cannot resolve the gap
    return reached


def sag_seconds(X: Any, y: Any, target: float, limit: float) -> float:
    """Give SAG, which evaluates no objective, the epochs that fit in a quarter of the limit.

    It converges linearly, so its gap after them tells whether four times as many could do.
    """
    peer = LogisticRegression(C=1 / (ALPHA * len(y)), solver="sag", tol=0, random_state=0)
    epoch = race(1, run=partial(peer.set_params(max_iter=1).fit, X, y))[0]["run"]
    epochs = max(int(limit / (4 * epoch)), 1)
    while epochs * epoch < limit:
        seconds = race(1, run=partial(peer.set_params(max_iter=epochs).fit, X, y))[0]["run"]
        value = log_loss(y, peer.predict_proba(X)) + ALPHA / 2 * np.sum(peer.coef_**2)
        if value <= target:
            return seconds
        if value / target - 1 > GAP ** (seconds / limit):
            break
        epochs += epochs // 2 + 1
    return math.inf


def fastest_peer(X: Any, y: Any, target: float) -> tuple[str, float]:
    times = {"none": LONGEST}
    small = len(np.unique(y)) * (X.shape[1] + 1) <= MOST_CHOLESKY_UNKNOWNS
    for solver in ["newton-cg", "lbfgs"] + ["newton-cholesky"] * small:
        times[solver] = seconds_to_reach(solver, X, y, target, min(times.values()))
    times["sag"] = sag_seconds(X, y, target, min(times.values()))
    return min(times.items(), key=lambda item: item[1])


def compare(name: str, X: Any, y: Any) -> list[str]:
    plain, averse = clone(PLAIN), clone(PLAIN).set_params(risk_aversion=0.5)
    seconds, _ = race(3, 5.0, ours=partial(plain.fit, X, y), averse=partial(averse.fit, X, y))
    assert plain.converged_ and averse.converged_
    ours = seconds["ours"]
    peer, theirs = fastest_peer(X, y, plain.objective_ * (1 + GAP))
    memory = peak_memory(partial(plain.fit, X, y)) / X.nbytes
    speed = [duration(ours), peer, versus(ours, theirs, finished=peer != "none")]
    return [name, *speed, ratio(seconds["averse"] / ours), f"{memory:.0%}"]


def worst_class() -> Iterator[list[str]]:
    """The classes are of one size, so the plain remedy is to weigh the ones that are missed."""
    (X, y), (X_test, y_test) = components(50), components(50, "t10k")

    def accuracies(model: Any, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.bincount(y, model.predict(X) == y) / np.bincount(y)

    def weighted(weights: np.ndarray) -> Any:
        return clone(PLAIN).set_params(class_weight=dict(enumerate(weights))).fit(X, y)

    weights = np.ones(10)
    reweighted = [weighted(weights)]
    for _ in range(REWEIGHTINGS):
        weights = weights * np.exp(-accuracies(reweighted[-1], X, y))
        reweighted.append(weighted(weights))
    averse = RiskAverseClassifier("cvar", risk_aversion=0.5, tail_fraction=0.1, random_state=0)
    models = {
        "logistic regression": reweighted[0],
        "with class weights, tuned": max(reweighted, key=lambda m: accuracies(m, X, y).min()),
        "CVaR over the classes": averse.fit(X, y, risk_groups=y),
    }
    for name, model in models.items():
        found = accuracies(model, X_test, y_test)
        yield [name, f"{found.min():.3f}", f"{found.mean():.3f}"]


def run() -> dict[str, str]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sklearn[.]")
        speed = [compare(name, *load()) for name, load in tables().items()]
    header = ["table", "fit", "fastest peer", "vs it", "default risk / fit", "memory / X"]
    figures = {"classes-speed": rst_table(header, speed)}
    if FASHION.exists():
        header = ["model", "worst class's accuracy", "accuracy"]
        figures["classes-worst"] = rst_table(header, list(worst_class()))
    return figures
