"""The constrained classifiers against cvxpy, scikit-lego, fairlearn and nproc."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np
from joblib import Parallel, delayed
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.harness import duration, race, ratio, rst_table, timed_within, versus
from sklearn_compose import FairClassifier, NeymanPearsonClassifier
from tests.support.rates import MOMENTS, exponentiated_gradient, rate_gap
from tests.support.tables import CLASSIFICATION, classification_table, correlated_gaussian

TIME_LIMIT, ALPHA, COVARIANCE = 20, 1e-4, 0.01
FAIR_TABLES = [
    ("CPSSW8", "gender"),
    ("CPSSW8", "region"),
    ("Arrests", "colour"),
    ("HMDA", "afam"),
    ("credit_data", "Records"),
]


def cvxpy_covariance(X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> float:
    w, b = cp.Variable(X.shape[1]), cp.Variable()
    loss = cp.sum(cp.logistic(-cp.multiply(2 * y - 1, X @ w + b))) / len(y)
    fair = cp.abs((groups - groups.mean()) @ X / len(y) @ w) <= COVARIANCE
    return cp.Problem(cp.Minimize(loss + ALPHA * cp.sum_squares(w) / 2), [fair]).solve()


def cvxpy_capped(X: np.ndarray, y: np.ndarray, level: float) -> float:
    w, b = cp.Variable(X.shape[1]), cp.Variable()
    misses = cp.mean(cp.logistic(-X[y == 1] @ w - b)) + ALPHA * cp.sum_squares(w) / 2
    cap = cp.mean(cp.logistic(X[y == 0] @ w + b)) <= level
    return cp.Problem(cp.Minimize(misses), [cap]).solve()


def scikit_lego(X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> bool:
    from sklego.linear_model import DemographicParityClassifier

    model = DemographicParityClassifier(COVARIANCE, sensitive_cols=[0], penalty=None)
    return bool(model.fit(np.column_stack([groups, X]), y))


def nproc(X: np.ndarray, y: np.ndarray) -> bool:
    from nproc import npc

    return bool(npc().npc(X, y, "logistic", alpha=0.05, delta=0.05, split=1))


def speed(name: str, X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> Iterator[list[str]]:
    fair = partial(FairClassifier, random_state=0)
    capped = partial(NeymanPearsonClassifier, random_state=0)
    runs = {
        "covariance": lambda: fair("covariance", bound=COVARIANCE).fit(
            X, y, sensitive_features=groups
        ),
        "demographic parity": lambda: fair().fit(X, y, sensitive_features=groups),
        "convex cap": lambda: capped(surrogate="logistic", confidence=None).fit(X, y),
        "default cap": lambda: capped().fit(X, y),
    }
    for warm_up in runs.values():
        warm_up()
    plain = LogisticRegression(C=1 / (ALPHA * len(y)), solver="newton-cholesky")
    seconds, fits = race(plain=partial(plain.fit, X, y), **runs)
    for problem, peer, run in [
        ("covariance", "cvxpy", partial(cvxpy_covariance, X, y, groups)),
        ("covariance", "scikit-lego", partial(scikit_lego, X, y, groups)),
        (
            "demographic parity",
            "fairlearn",
            partial(exponentiated_gradient, "demographic_parity", X, y, groups),
        ),
        ("convex cap", "cvxpy", partial(cvxpy_capped, X, y, fits["convex cap"].level_)),
        ("default cap", "nproc", partial(nproc, X, y)),
    ]:
        theirs, result = timed_within(TIME_LIMIT, run)
        ours = seconds[problem]
        gap = f"{fits[problem].objective_ / result - 1:.0e}" if peer == "cvxpy" and result else "-"
        against = versus(ours, theirs, result is not None)
        yield [
            name,
            problem,
            duration(ours),
            ratio(ours / seconds["plain"]),
            peer,
            against,
            gap,
        ]


def misses(name: str) -> list[str]:
    X, y, _ = classification_table(name)
    rates = []
    for seed in range(10):
        train, test, y_train, y_test = train_test_split(X, y, random_state=seed, stratify=y)
        models = [make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))] + [
            NeymanPearsonClassifier(surrogate=surrogate, confidence=None, random_state=seed)
            for surrogate in ("logistic", "sigmoid", "auto")
        ]
        scores = np.array([model.fit(train, y_train).decision_function(test) for model in models])
        thresholds = np.quantile(scores[:, y_test == 0], 0.95, axis=1, keepdims=True)
        rates.append(np.mean(scores[:, y_test == 1] <= thresholds, axis=1))
    return [name, *(f"{rate:.3f}" for rate in np.mean(rates, axis=0))]


def accuracy(name: str, column: str, constraint: str) -> list[str]:
    parts = train_test_split(*classification_table(name, column), random_state=0)
    (X, y, groups), (X_test, y_test, groups_test) = parts[::2], parts[1::2]
    chances = exponentiated_gradient(constraint, X, y, groups)
    bound = rate_gap(constraint, chances, y, groups)
    model = FairClassifier(constraint, bound=bound, random_state=0)
    gain = model.fit(X, y, sensitive_features=groups).score(X, y)
    gain -= np.mean(np.where(y, chances, 1 - chances))
    held_out = rate_gap(constraint, model.predict(X_test), y_test, groups_test)
    gaps = (f"{gap:.3f}" for gap in (bound, model.gap_, held_out))
    return [f"{name}, {column}", constraint, *gaps, f"{gain:+.4f}"]


def run() -> dict[str, str]:
    X, y, gender = classification_table("CPSSW8", "gender")
    rows = list(speed("CPSSW8", X.to_numpy(), y, (gender == "male").astype(int)))
    X, signal = correlated_gaussian(300_000, 100)
    groups = (X[:, 0] / X[:, 0].std() + signal / signal.std() > X[::-1, 1] * 10).astype(int)
    rows += speed("300,000 x 100", X, (signal > 0).astype(int), groups)
    return {
        "constrained-speed": rst_table(
            ["table", "problem", "fit", "fit / logistic", "peer", "vs peer", "gap"], rows
        ),
        "constrained-misses": rst_table(
            ["table", "logistic regression", '"logistic"', '"sigmoid"', '"auto"'],
            Parallel(-1)(map(delayed(misses), CLASSIFICATION)),
        ),
        "constrained-fairness": rst_table(
            [
                "table, groups",
                "constraint",
                "bound",
                "training gap",
                "held-out gap",
                "accuracy",
            ],
            Parallel(-1)(delayed(accuracy)(*table, c) for table in FAIR_TABLES for c in MOMENTS),
        ),
    }
