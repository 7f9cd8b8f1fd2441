"""Regressions and classifications, with or without constraints, and their judges."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse, special
from sklearn.naive_bayes import GaussianNB

import sklearn_compose as sc
from benchmarks.hardening.problems import RISKS, Problem
from benchmarks.hardening.verdicts import solve, verdict
from tests.support.conic import risk_of, risk_value
from tests.support.fair_rival import FairProblem, fair_problem


class Rival:
    """A linear model for cvxpy and SciPy, as a change from ours in whitened coordinates."""

    def __init__(self, problem: Problem, model: Any, unit: float = 1.0) -> None:
        X, self.model = problem.X, model
        scale = X.std(axis=0) + (X.std(axis=0) == 0)
        _, singular, rotation = np.linalg.svd((X - X.mean(axis=0)) / scale / np.sqrt(len(X)))
        singular = np.append(singular, np.zeros(len(rotation) - len(singular)))
        self.to_coef = unit * rotation.T / np.maximum(singular, 1e-2) / scale[:, None]
        self.to_scores = np.column_stack(
            [(X - X.mean(axis=0)) @ self.to_coef, np.full(len(X), unit)]
        )
        self.coef = np.atleast_2d(model.coef_).T
        self.scores = X @ self.coef + model.intercept_
        self.shape = (len(self.coef) + 1, self.coef.shape[1])

    def at(self, change: Any) -> tuple[Any, Any]:
        """Return the scores and the penalty, for an array or a cvxpy variable."""
        coef = self.coef + self.to_coef @ change[:-1]
        l1, l2 = (cp.sum(cp.abs(coef)), cp.sum_squares(coef) / 2)
        penalty = self.model.alpha * (self.model.l1_ratio * l1 + (1 - self.model.l1_ratio) * l2)
        return self.scores + self.to_scores @ change, penalty

    def values(self, change: np.ndarray) -> tuple[np.ndarray, float]:
        coef, share = self.coef + self.to_coef @ change[:-1], self.model.l1_ratio
        penalty = self.model.alpha * (
            share * np.abs(coef).sum() + (1 - share) * np.sum(coef**2) / 2
        )
        return self.scores + self.to_scores @ change, penalty


def _judge_risk(
    problem: Problem, model: Any, losses: Callable, conic: Callable, unit: float
) -> str:
    """``conic`` gives cvxpy the losses over ``unit**2``."""
    rival, weights, risk = Rival(problem, model, unit), problem.weights, model.risk
    means = np.eye(len(weights))
    if problem.groups is not None:
        means = (problem.groups == np.unique(problem.groups)[:, None]) * weights
        means, weights = (
            means / means.sum(axis=1, keepdims=True),
            np.full(len(means), 1 / len(means)),
        )

    def objective(change: np.ndarray) -> float:
        scores, penalty = rival.values(change.reshape(rival.shape))
        return risk_value(risk, means @ losses(scores), weights, model.risk_aversion) + penalty

    zero = np.zeros(np.prod(rival.shape))
    ours, best = objective(zero), None
    if risk in RISKS[2:]:
        change = cp.Variable(rival.shape)
        scores, penalty = rival.at(change)
        aversion = model.risk_aversion * (unit**2 if risk == "entropic" else 1)
        value, constraints = risk_of(
            risk, sparse.csr_array(means) @ conic(scores), weights, aversion
        )
        best = solve(value + penalty / unit**2, constraints, change)
    if best is None:
        # Small steps, so that SciPy stays in our fit's well.
        local = optimize.minimize(
            lambda u: objective(1e-3 * u) / (ours or 1),
            zero,
            options={"gtol": 1e-10, "maxiter": 30},
        )
        best = 1e-3 * local.x
    return verdict(ours, objective(best), 1e-5 if risk == "cvar" else 1e-7, 1e-13 * unit**2)


def regression(problem: Problem) -> str:
    y = (problem.signal + problem.noise) * 10 ** problem.rng.uniform(-3, 5)
    y = y if problem.target is None else problem.target
    unit = float(np.median(np.abs(y - np.median(y)))) or 1.0
    epsilon = unit * problem.rng.choice([0.01, 1]) if problem.chance(0.3) else None
    settings = problem.risk(unit**2) | problem.penalty
    settings |= {"loss": "huber", "epsilon": epsilon} if epsilon else {}
    problem.draw_groups()
    if settings["risk"] == "variance":
        del settings["risk"], settings["tail_fraction"]
    model = problem.fit(
        (sc.RiskAverseRegressor if "risk" in settings else sc.MeanVarianceRegressor)(**settings), y
    )

    def conic(scores: Any) -> Any:
        residual = (scores[:, 0] - y) / unit
        return (cp.huber(residual, epsilon / unit) if epsilon else cp.square(residual)) / 2

    return _judge_risk(
        problem, model, lambda s: special.huber(epsilon or np.inf, s[:, 0] - y), conic, unit
    )


def _log_loss(y: np.ndarray, scores: Any) -> Any:
    symbolic = isinstance(scores, cp.Expression)
    multiply = cp.multiply if symbolic else np.multiply
    if scores.shape[1] == 1:
        margins = multiply(1 - 2 * y, scores[:, 0])
        return cp.logistic(margins) if symbolic else np.logaddexp(0, margins)
    chosen = multiply(np.eye(scores.shape[1])[y], scores) @ np.ones(scores.shape[1])
    return (cp.log_sum_exp if symbolic else special.logsumexp)(scores, axis=1) - chosen


def classification(problem: Problem) -> str:
    y = problem.labels(problem.rng.choice([2, 3]))
    problem.draw_groups()
    model = problem.fit(sc.RiskAverseClassifier(**problem.risk(1), **problem.penalty), y)
    return _judge_risk(problem, model, lambda s: _log_loss(y, s), lambda s: _log_loss(y, s), 1.0)


def capped(problem: Problem) -> str:
    y, surrogate = problem.labels(), str(problem.rng.choice(["logistic", "sigmoid", "auto", ""]))
    settings = {"max_fpr": problem.rng.choice([0.05, 0.2]), "confidence": None}
    if surrogate:
        model = sc.NeymanPearsonClassifier(surrogate=surrogate, **settings, **problem.penalty)
    else:
        model = sc.NeymanPearsonThresholdClassifier(GaussianNB(), **settings)
    model = problem.fit(model, y, weighted=False)
    if model.predict(problem.X)[y == 0].mean() > model.max_fpr:
        return "wrong"
    if surrogate != "logistic":
        return "optimal"  # within the cap, which is all that these promise
    # At the optimum the Lagrangian is least. Its value does not hang on cvxpy's feasibility.
    rival = Rival(problem, model)
    weights = np.where(y, 1 / y.sum(), model.multiplier_ / np.sum(y == 0))
    change = cp.Variable(rival.shape)
    scores, penalty = rival.at(change)
    best = solve(weights @ _log_loss(y, scores) + penalty, [], change)
    scores, penalty = rival.values(np.zeros(rival.shape) if best is None else best)
    theirs = None if best is None else weights @ _log_loss(y, scores) + penalty
    return verdict(model.objective_ + model.multiplier_ * model.level_, theirs, 1e-6, 1e-13)


def _judge_rates(model: Any, rival: FairProblem) -> str:
    gap = np.ptp(rival.members @ model.predict(rival.X), axis=1).max()
    coef, losses = model.coef_[0], _log_loss(rival.y, model.decision_function(rival.X)[:, None])
    ours = rival.weights @ losses + rival.l1 * np.abs(coef).sum() + rival.l2 * coef @ coef / 2
    if gap > model.bound or ours > rival.constant * (1 + 1e-6):
        return "wrong"
    return "behind" if ours > 1.01 * rival.search() + 1e-6 else "optimal"


def fair(problem: Problem) -> str:
    y, weights, rng = problem.labels(), problem.weights, problem.rng
    groups = (problem.base[:, 0] > 0) + rng.integers(rng.integers(1, 3), size=len(y))
    constraint = rng.choice(["covariance", "covariance", "demographic_parity", "equalized_odds"])
    model = sc.FairClassifier(str(constraint), bound=rng.choice([0.01, 0.1]), **problem.penalty)
    model = problem.fit(model, y, sensitive_features=groups)
    if constraint != "covariance":
        return _judge_rates(model, fair_problem(model, problem.X, y, groups, weights))
    members = (groups == np.unique(groups)[:, None]) * weights
    rival, covariance = Rival(problem, model), members - np.outer(members.sum(axis=1), weights)
    if np.abs(covariance @ rival.scores).max() > model.bound * (1 + 1e-6):
        return "wrong"
    change = cp.Variable(rival.shape)
    scores, penalty = rival.at(change)
    best = solve(
        weights @ _log_loss(y, scores) + penalty,
        [cp.abs(covariance @ scores) <= model.bound],
        change,
    )
    (ours, own), (scores, penalty) = (
        rival.values(c)
        for c in (np.zeros(rival.shape), best if best is not None else np.zeros(rival.shape))
    )
    feasible = best is not None and np.abs(covariance @ scores).max() <= model.bound * (1 + 1e-5)
    theirs = weights @ _log_loss(y, scores) + penalty if feasible else None
    return verdict(weights @ _log_loss(y, ours) + own, theirs, 1e-6, 1e-13)
