"""A seeded sweep of nasty problems over every estimator, each judged by another solver.

A fit must reach the optimum, or a point that SciPy cannot improve where the problem is not
convex; or it must warn, or refuse with a ``ValueError``. A third of the problems come from real
tables, and two fifths are fitted from a hostile warm start.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from joblib import Parallel, delayed
from scipy import optimize, sparse, special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.naive_bayes import GaussianNB

import sklearn_compose as sc
from benchmarks import trading_rival as trading
from benchmarks.conic import risk_of, risk_value
from benchmarks.fair_rival import FairProblem, fair_problem
from benchmarks.harness import rst_table
from benchmarks.tables import drawn_table

RISKS = ["variance", "std", "semideviation", "entropic", "cvar"]
OUTCOMES = ["optimal", "behind", "warned", "refused", "unchecked", "wrong"]
N_PROBLEMS = 10_000


class StartMatters(Exception):
    """A warm fit has ended worse than a cold one."""


class Problem:
    """Random or real data, with a random set of faults."""

    def __init__(self, seed: int, real: bool) -> None:
        self.rng, self._hostile = np.random.default_rng(seed), np.random.default_rng([seed, 1])
        self.extras = np.random.default_rng([seed, 2])
        self.target: np.ndarray | None = None
        self._draw_real() if real else self._draw_synthetic()
        n, d = self.X.shape
        weights = np.exp(5 * self.rng.standard_normal(n)) if self.chance(0.25) else np.ones(n)
        self.weights = weights / weights.sum()
        self.penalty = {
            "alpha": self.rng.choice([1e-4, 1e-4, 1e-8, 0.1]),
            "l1_ratio": self.rng.choice([0, 0, 0.5, 1]),
        }
        self.groups: np.ndarray | None = None
        # Copies of the rows leave the optimum alone, and lead through the sampled path.
        self.copies = 40_000 // n if d > 11 and self.chance(0.05 if real else 0.3) else 1

    def _draw_real(self) -> None:
        """Take up to 300 rows and 20 columns of a table, as they are."""
        _, X, y = drawn_table(self.rng, 12, 5000)
        rows, columns = (
            self.rng.permutation(n)[:most] for n, most in zip(X.shape, (300, 20), strict=True)
        )
        self.X, self.target = X.to_numpy()[np.ix_(rows, columns)], y.to_numpy()[rows]
        self.base = (self.X - self.X.mean(axis=0)) / np.where(
            np.ptp(self.X, axis=0), self.X.std(axis=0), 1
        )
        self.signal, self.noise = self.target, np.zeros(len(rows))

    def _draw_synthetic(self) -> None:
        rng = self.rng
        n, d = rng.choice([3, 8, 30, 100, 300], p=[0.05, 0.1, 0.25, 0.3, 0.3]), rng.integers(1, 14)
        freedom = rng.choice([1.5, 3, 1000])
        base = rng.standard_t(freedom, (n, d))
        if self.chance(0.3):
            base[:, -1] = base[:, 0] + rng.choice([0, 1e-4]) * base[:, -1]
        if self.chance(0.3):
            base[:, d // 2] = np.arange(n) < rng.integers(1, 4)
        self.signal = base @ rng.standard_normal(d) / np.sqrt(d)
        self.noise = rng.standard_t(freedom, n) * rng.choice([0, 0.1, 1], p=[0.15, 0.25, 0.6])
        self.base = base
        self.X = (base + 1e3 * (rng.random(d) < 0.1)) * 10 ** (
            rng.uniform(-6, 6, d) * self.chance(0.7)
        )

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def risk(self, unit: float) -> dict[str, Any]:
        risk = str(self.rng.choice(RISKS))
        strength = 10 ** self.rng.uniform(-2, 1) / unit
        aversion = strength if risk in ("variance", "entropic") else self.rng.choice([0.1, 0.5, 1])
        return {"risk": risk, "risk_aversion": float(aversion), "tail_fraction": 0.1}

    def fit(self, model: Any, y: np.ndarray, weighted: bool = True, **metadata: Any) -> Any:
        metadata |= {"sample_weight": self.weights} if weighted else {}
        metadata |= {} if self.groups is None else {"risk_groups": self.groups}
        metadata = {name: np.tile(values, self.copies) for name, values in metadata.items()}
        X, y = np.tile(self.X, (self.copies, 1)), np.tile(y, self.copies)
        cold = clone(model).set_params(random_state=0).fit(X, y, **metadata)
        if "warm_start" not in model.get_params() or self._hostile.random() > 0.4:
            return cold
        warm = self._misled(model, X, y, metadata).fit(X, y, **metadata)
        allowed = 2e-5 * abs(cold.objective_) + 1e-9 * np.var(X if hasattr(cold, "weights_") else y)
        if warm.objective_ > cold.objective_ + allowed:
            raise StartMatters(f"warm {warm.objective_:.9g}, cold {cold.objective_:.9g}")
        return warm

    def _misled(self, model: Any, X: np.ndarray, y: np.ndarray, metadata: dict[str, Any]) -> Any:
        """Return the model after a fit on another scale, shift, table or risk."""
        rng, settings = self._hostile, model.get_params()
        factor, numeric = 10 ** rng.uniform(-8, 8), y.dtype.kind == "f"
        fault = rng.choice(["scale", "shift", "table", "risk"])
        if fault == "scale":
            X, y = (X, factor * y) if numeric and y.any() else (factor * X, y)
        elif fault == "shift":
            X, y = X + factor * X.std(axis=0), y + factor if numeric else y
        elif fault == "table":
            X = rng.permutation(X)[:, rng.permutation(X.shape[1])]
        else:
            others = {"risk": rng.choice(RISKS), "risk_aversion": rng.choice([0, 1]), "alpha": 0}
            others |= {"max_fpr": 0.5, "bound": 1}
            model.set_params(**{name: others[name] for name in others.keys() & settings})
        with warnings.catch_warnings(), suppress(ValueError):  # such as an unbounded portfolio
            warnings.simplefilter("ignore")
            model.set_params(random_state=0, max_iter=30).fit(X, y, **metadata)
        return model.set_params(**settings | {"random_state": 0, "warm_start": True})

    def draw_groups(self) -> None:
        """Put a third of the risks over uneven groups, which follow a column or chance."""
        rng, n = self.extras, len(self.X)
        if rng.random() < 1 / 3:
            ranks = np.argsort(np.argsort(self.base[:, 0] if rng.random() < 0.5 else rng.random(n)))
            cuts = rng.integers(1, n, rng.choice([1, 3, 10, 60]))
            self.groups = np.searchsorted(np.unique(cuts), ranks, "right")

    def labels(self, n_classes: int = 2) -> np.ndarray:
        ranks = np.argsort(np.argsort(self.signal + self.noise))
        return ranks * n_classes // len(ranks)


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


def _solve(objective: Any, constraints: list[Any], variable: cp.Variable) -> np.ndarray | None:
    for settings in ({}, {"max_step_fraction": 0.7}):
        try:
            cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **settings)
        except cp.SolverError:
            continue
        if variable.value is not None:
            return variable.value
    return None


def _verdict(ours: float, theirs: float | None, tolerance: float, floor: float) -> str:
    if theirs is None:
        return "unchecked"
    return "optimal" if ours <= theirs + tolerance * abs(theirs) + floor else "wrong"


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
        best = _solve(value + penalty / unit**2, constraints, change)
    if best is None:
        # Small steps, so that SciPy stays in our fit's well.
        local = optimize.minimize(
            lambda u: objective(1e-3 * u) / (ours or 1),
            zero,
            options={"gtol": 1e-10, "maxiter": 30},
        )
        best = 1e-3 * local.x
    return _verdict(ours, objective(best), 1e-5 if risk == "cvar" else 1e-7, 1e-13 * unit**2)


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


def _traded(problem: Problem, settings: dict[str, Any], unit: float) -> str:
    """A refusal counts only if cvxpy finds no weights either."""
    settings |= trading.random_limits(problem.extras, problem.X, problem.weights, settings)
    model = sc.MeanVariancePortfolio(**settings)
    rival = trading.Rival(model, problem.X, problem.weights, unit)
    try:
        model = problem.fit(model, np.zeros(len(problem.X)))
    except ValueError as error:
        if "infeasible" in str(error) and rival.is_feasible():
            return "wrong"
        raise
    if rival.violation(model.weights_) > 1e-9:
        return "wrong"
    best, tolerance = (
        rival.solve(),
        1e-5
        if model.risk == "cvar" or (model.risk_aversion == np.inf and model.risk == "entropic")
        else 1e-6,
    )
    best = None if best is None or rival.violation(best) > 1e-7 else rival.objective(best)
    return _verdict(rival.objective(model.weights_), best, tolerance, 1e-7 * rival.scale)


def portfolio(problem: Problem) -> str:
    rng, d = problem.rng, problem.base.shape[1]
    unit = 10 ** rng.uniform(-6, 2)
    problem.X = returns = unit * (problem.base + 0.1) * 10 ** rng.uniform(-1, 1, d)
    bounds = [(0, 1), (-0.5, 0.6), (0.02, 0.5), (None, None)][rng.integers(4)]
    settings = problem.risk(unit) | {
        "bounds": bounds,
        "budget": [1.0, 1.0, 0.0, None][rng.integers(4)],
    }
    alpha, share = (
        unit * problem.penalty["alpha"] * problem.chance(0.4),
        problem.penalty["l1_ratio"],
    )
    if problem.extras.random() < 0.5:
        return _traded(problem, settings | {"alpha": alpha, "l1_ratio": share}, unit)
    model = problem.fit(
        sc.MeanVariancePortfolio(alpha=alpha, l1_ratio=share, **settings), np.zeros(len(returns))
    )

    def objective(w: np.ndarray) -> float:
        value = risk_value(model.risk, -returns @ w, problem.weights, model.risk_aversion)
        return value + alpha * (share * np.abs(w).sum() + (1 - share) * w @ w / 2)

    w = cp.Variable(d)
    aversion = model.risk_aversion * (unit if model.risk in ("variance", "entropic") else 1)
    value, constraints = risk_of(model.risk, -returns / unit @ w, problem.weights, aversion)
    value += alpha / unit * (share * cp.norm1(w) + (1 - share) * cp.sum_squares(w) / 2)
    constraints += [] if bounds[0] is None else [w >= bounds[0], w <= bounds[1]]
    constraints += [] if model.budget is None else [cp.sum(w) == model.budget]
    best = _solve(value, constraints, w)
    tolerance = 1e-5 if model.risk == "cvar" else 1e-7
    return _verdict(
        objective(model.weights_), None if best is None else objective(best), tolerance, 1e-7 * unit
    )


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
    best = _solve(weights @ _log_loss(y, scores) + penalty, [], change)
    scores, penalty = rival.values(np.zeros(rival.shape) if best is None else best)
    theirs = None if best is None else weights @ _log_loss(y, scores) + penalty
    return _verdict(model.objective_ + model.multiplier_ * model.level_, theirs, 1e-6, 1e-13)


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
    best = _solve(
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
    return _verdict(weights @ _log_loss(y, ours) + own, theirs, 1e-6, 1e-13)


KINDS = [regression, classification, portfolio, regression, capped, fair]


def attempt(seed: int) -> tuple[str, str, str]:
    """Return the kind of problem, the outcome, and the message of a warning or a refusal."""
    turn, position = divmod(seed, len(KINDS))
    kind, real = KINDS[position], turn % 3 == 2
    name = kind.__name__ + ", real" * real
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            return name, kind(Problem(seed, real)), ""
        except ConvergenceWarning as warning:
            return name, "warned", str(warning)
        except StartMatters as error:
            return name, "wrong", str(error)
        except ValueError as error:
            clear = any(word in str(error) for word in ("unbounded", "infeasible", "undefined"))
            return name, "refused" if clear else "wrong", str(error)
        except Exception as error:
            return name, "wrong", repr(error)


def run() -> dict[str, str]:
    results = Parallel(-1)(delayed(attempt)(seed) for seed in range(N_PROBLEMS))
    for seed, (kind, outcome, message) in enumerate(results):
        if outcome in ("behind", "warned", "wrong"):
            print(f"seed {seed}, {kind}: {outcome}. {message}")
    counts = Counter(result[:2] for result in results)
    kinds = sorted({kind for kind, _ in counts})
    rows = [[kind, *(str(counts[kind, outcome]) for outcome in OUTCOMES)] for kind in kinds]
    return {"hardening": rst_table(["problem", *OUTCOMES], rows)}
