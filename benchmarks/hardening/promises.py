"""Quantile regressions, judged by cvxpy, and floors under the precision."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.naive_bayes import GaussianNB

import sklearn_compose as sc
from benchmarks.hardening.linear import Rival
from benchmarks.hardening.problems import Problem
from benchmarks.hardening.verdicts import solve, verdict


def quantile(problem: Problem) -> str:
    rng = problem.rng
    y = (problem.signal + problem.noise) * 10 ** rng.uniform(-3, 5)
    y = y if problem.target is None else problem.target
    unit = float(np.median(np.abs(y - np.median(y)))) or 1.0
    y = unit * np.round(y / unit) if problem.chance(0.25) else y
    level = float(rng.choice([0.001, 0.01, 0.25, 0.5, 0.9, 0.99]))
    model = problem.fit(sc.QuantileRegressor(level, **problem.penalty), y)
    rival = Rival(problem, model, unit)

    def objective(scores: Any, penalty: Any, maximum: Any = np.maximum) -> Any:
        residuals = (y - scores[:, 0]) / unit
        losses = maximum(level * residuals, (level - 1) * residuals)
        return problem.weights @ losses + penalty / unit

    change = cp.Variable(rival.shape)
    best = solve(objective(*rival.at(change), cp.maximum), [], change)
    theirs = None if best is None else objective(*rival.values(best))
    return verdict(objective(*rival.values(np.zeros(rival.shape))), theirs, 1e-6, 1e-10)


def precision(problem: Problem) -> str:
    """A frozen classifier's threshold can be checked against a search over all of them."""
    X, y = problem.X, problem.labels()
    floor = float(problem.rng.choice([0.6, 0.8, 0.95]))
    inner = GaussianNB(var_smoothing=1e-3).fit(X + problem.rng.normal(0, 1e-9, X.shape), y)
    model = sc.PrecisionThresholdClassifier(
        FrozenEstimator(inner), min_precision=floor, confidence=problem.rng.choice([None, 0.8])
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.set_params(random_state=0).fit(X, y)
    flagged = model.predict(X) == 1
    if any("No threshold reaches" in str(warning.message) for warning in caught):
        return "refused"
    if model.certified_:  # all rows together must not refute what some of them have shown
        return (
            "wrong" if stats.binom.cdf(y[flagged].sum(), flagged.sum(), floor) < 1e-3 else "optimal"
        )
    scores = model.decision_function(X)
    most = max(y[scores >= s].sum() for s in scores if y[scores >= s].mean() >= floor)
    if y[flagged].mean() < floor:
        return "wrong"
    return "optimal" if y[flagged].sum() == most else "behind"
