"""Quantile regression and the floor under the precision: against peers, and on known populations.

A quantile's peers run once, and may be stopped. "gap" is our objective's relative
excess over a peer's, so a negative one means that the peer fell short.
"""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn import linear_model
from sklearn.base import clone
from sklearn.metrics import mean_pinball_loss, recall_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import fairness
from benchmarks.harness import duration, race, rst_table, timed_within, versus, warmed
from sklearn_compose import PrecisionThresholdClassifier, QuantileRegressor
from tests.support import promises, tables

QUANTILE = 0.9
LONGEST = 20.0
LEAD = 21  # times our time, for which scikit-learn's interior point may run in any case
CONFIDENCE = 0.9
REPEATS = 500
TRIALS = 10
PROCEDURES = "bonferroni_holm", "fixed_sequence", "split_fixed_sequence"
#: Each floor is one that logistic regression reaches on some of the positives, but not on all.
FLOORS = {
    "spam7": 0.85,
    "credit_data": 0.85,
    "Arrests": 0.88,
    "CPSSW8": 0.75,
    "nassCDS": 0.99,
    "mlc_churn": 0.4,
    "Default": 0.5,
    # The held-out share was not tuned on these.
    "HMDA": 0.4,
    "attrition": 0.45,
    "Adult, sex": 0.8,
    "COMPAS, race": 0.7,
}


def _by_sklearn(solver: str, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (
        linear_model.QuantileRegressor(quantile=QUANTILE, alpha=0, solver=solver)
        .fit(X, y)
        .predict(X)
    )


def _by_statsmodels(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    from statsmodels.regression.quantile_regression import QuantReg

    return QuantReg(y, np.column_stack([X, np.ones(len(y))])).fit(QUANTILE).fittedvalues


def _by_rehline(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """It needs a ridge and scaled data. The ridge is 1e-6, in standard units."""
    from rehline import plq_Ridge_Regressor

    X = StandardScaler().fit_transform(X)
    model = plq_Ridge_Regressor({"name": "QR", "qt": QUANTILE}, C=1e6 / len(y), max_iter=10_000)
    return y.mean() + y.std() * model.fit(X, (y - y.mean()) / y.std()).predict(X)


def quantile_speed() -> Iterator[list[str]]:
    import rehline  # noqa: F401 (so that no import is timed)
    import statsmodels.regression.quantile_regression  # noqa: F401

    for name, n_rows in ("cps", 20_000), ("cps", None), ("diamonds", None), ("flights", None):
        X, y = (np.asarray(values) for values in tables.regression_table(name))
        rows = np.random.default_rng(0).permutation(len(y))[:n_rows]
        X, y = X[rows], y[rows]
        model = QuantileRegressor(QUANTILE, alpha=0, random_state=0)
        ours = race(fit=warmed(partial(model.fit, X, y), 8))[0]["fit"]
        assert model.converged_
        interior = timed_within(max(LONGEST, LEAD * ours), partial(_by_sklearn, "highs-ipm", X, y))
        simplex = timed_within(min(interior[0], LONGEST), partial(_by_sklearn, "highs-ds", X, y))
        results = [interior if simplex[1] is None else simplex]
        results += [
            timed_within(LONGEST, partial(peer, X, y)) for peer in (_by_statsmodels, _by_rehline)
        ]
        row = [name, f"{X.shape[0]:,} x {X.shape[1]}", duration(ours)]
        for seconds, fitted in results:
            theirs = math.nan if fitted is None else mean_pinball_loss(y, fitted, alpha=QUANTILE)
            gap = "" if fitted is None else f"{model.objective_ / theirs - 1:.0e}"
            row += [versus(ours, seconds, fitted is not None), gap]
        yield row


def known_population(n_rows: int, promise: str, confidence: float | None) -> list[str]:
    warnings.simplefilter("ignore")
    if promise == "coverage":
        model, draw, judge = QuantileRegressor(QUANTILE), promises.regression_sample, _coverage
    else:
        model = PrecisionThresholdClassifier(linear_model.RidgeClassifier(), min_precision=0.85)
        draw, judge = promises.classification_sample, _precision
    model.set_params(confidence=confidence, random_state=0)
    rng = np.random.default_rng(0)
    found = [judge(model.fit(*draw(rng, n_rows))) for _ in range(REPEATS)]
    certified, broken, *means = np.array(found, float).T
    shares = certified.mean(), np.mean(broken * (certified if confidence else 1))
    figures = (f"{values.mean():.3f}".replace("nan", "") for values in means)
    return [promise, f"{n_rows:,}", str(confidence), *(f"{s:.1%}" for s in shares), *figures]


def known_populations() -> list[list[str]]:
    cases = product([600, 6000], ["coverage", "precision"], [CONFIDENCE, None])
    return Parallel(-1)(delayed(known_population)(*case) for case in cases)


def _coverage(model: Any) -> tuple[float, ...]:
    covered = promises.coverage(model)
    return model.certified_, covered < model.quantile, covered, math.nan


def _precision(model: Any) -> tuple[float, ...]:
    precision, recall = promises.precision_and_recall(model)
    return model.certified_, precision < model.min_precision, precision, recall


def _mapie_recalls(inner: Any, floor: float, seed: int, *data: np.ndarray) -> Iterator[float]:
    """Yield the test recall of each procedure, on two grids and three sizes of calibration set.

    Its default grid can certify nothing if its highest thresholds flag no row.
    """
    from mapie.risk_control import BinaryClassificationController

    X, X_test, y, y_test = data
    for share in 0.5, 0.3, 0.7:
        X_fit, X_held, y_fit, y_held = train_test_split(X, y, test_size=share, random_state=seed)
        predict = clone(inner).fit(X_fit, y_fit).predict_proba
        of_scores = np.quantile(predict(X_fit)[:, 1], 1 - np.geomspace(1, 0.01, 100))
        for grid, method in product([np.linspace(0, 0.99, 100), of_scores], PROCEDURES):
            peer = BinaryClassificationController(
                predict,
                "precision",
                floor,
                CONFIDENCE,
                list_predict_params=grid,
                fwer_method=method,
            )
            if method == "split_fixed_sequence":
                peer.learn_fixed_sequence_order(X_fit, y_fit)
            peer.calibrate(X_held, y_held)
            found = peer.best_predict_param is not None
            yield recall_score(y_test, peer.predict(X_test)) if found else 0.0


def _trial(X: np.ndarray, y: np.ndarray, floor: float, seed: int) -> list[float]:
    """Return our test recall, and then each of MAPIE's."""
    warnings.simplefilter("ignore")
    inner = make_pipeline(StandardScaler(), linear_model.LogisticRegression())
    data = train_test_split(X, y, test_size=0.3, random_state=seed)
    model = PrecisionThresholdClassifier(
        inner, min_precision=floor, confidence=CONFIDENCE, random_state=seed
    ).fit(data[0], data[2])
    ours = model.certified_ * recall_score(data[3], model.predict(data[1]))
    return [ours, *_mapie_recalls(inner, floor, seed, *data)]


def recalls() -> Iterator[list[str]]:
    for name, floor in FLOORS.items():
        load = fairness.TABLES.get(name, partial(tables.classification_table, name))
        X, y = map(np.asarray, load()[:2])
        trials = Parallel(-1)(delayed(_trial)(X, y, floor, seed) for seed in range(TRIALS))
        ours, *theirs = np.mean(trials, axis=0)
        figures = (f"{recall:.3f}" for recall in (ours, theirs[0], max(theirs)))
        yield [name.partition(",")[0], str(floor), *figures]


def run() -> dict[str, str]:
    peers = "vs scikit-learn", "gap", "vs statsmodels", "gap", "vs ReHLine", "gap"
    known = ["promise", "rows", "confidence", "certified", "broken", "mean", "recall"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {
            "quantile-speed": rst_table(["table", "size", "fit", *peers], list(quantile_speed())),
            "promises-coverage": rst_table(known, known_populations()),
            "precision-recall": rst_table(
                ["table", "floor", "ours", "MAPIE's default", "its best"], list(recalls())
            ),
        }
