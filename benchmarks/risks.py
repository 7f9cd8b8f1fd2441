"""The risk-averse estimators against cvxpy and scikit-learn."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import duration, race, rst_table, timed_within, versus, warmed
from sklearn_compose import MeanVariancePortfolio, RiskAverseClassifier, RiskAverseRegressor
from sklearn_compose.datasets import make_correlated_returns
from tests.support.conic import risk_of, risk_value
from tests.support.paper_problem import MeanVariance, Quadratic
from tests.support.tables import correlated_gaussian

TIME_LIMIT, ALPHA = 60, 1e-4


def row(label: str, peer: str, ours: float, theirs: float, gap: float | None) -> list[str]:
    finished = gap is not None
    return [
        label,
        duration(ours),
        peer,
        versus(ours, theirs, finished),
        f"{gap:.0e}" if finished else "-",
    ]


def cvxpy_regression(risk: str, aversion: float, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    w, b = cp.Variable(X.shape[1]), cp.Variable()
    value, constraints = risk_of(
        risk, cp.square(X @ w + b - y) / 2, np.full(len(y), 1 / len(y)), aversion
    )
    cp.Problem(cp.Minimize(value + ALPHA * cp.sum_squares(w) / 2), constraints).solve(cp.CLARABEL)
    return np.append(w.value, b.value)


def regressions() -> Iterator[list[str]]:
    X, y = correlated_gaussian(20_000, 50)
    for risk, aversion in [("semideviation", 0.5), ("entropic", 0.5), ("cvar", 0.5)]:
        model = RiskAverseRegressor(risk, risk_aversion=aversion, random_state=0).fit(X, y)
        ours = race(fit=partial(model.fit, X, y))[0]["fit"]
        theirs, x = timed_within(TIME_LIMIT, partial(cvxpy_regression, risk, aversion, X, y))
        gap = None
        if x is not None:
            value = risk_value(risk, (X @ x[:-1] + x[-1] - y) ** 2 / 2, np.ones(len(y)), aversion)
            gap = model.objective_ / (value + ALPHA * x[:-1] @ x[:-1] / 2) - 1
        yield row(f"{risk} regression, 20,000 x 50", "cvxpy", ours, theirs, gap)


def logistic() -> Iterator[list[str]]:
    X, signal = correlated_gaussian(300_000, 200)
    y, model = signal > 0, RiskAverseClassifier(risk_aversion=0, random_state=0)
    peer = partial(LogisticRegression, C=1 / (ALPHA * len(y)), max_iter=1000)
    fastest = peer(solver="newton-cholesky", tol=1e-5)  # twice as fast as lbfgs or newton-cg
    seconds, _ = race(ours=warmed(partial(model.fit, X, y)), theirs=partial(fastest.fit, X, y))
    coef, margins = fastest.coef_[0], (2 * y - 1) * fastest.decision_function(X)
    gap = model.objective_ / (np.logaddexp(0, -margins).mean() + ALPHA * coef @ coef / 2) - 1
    yield row("log loss, 300,000 x 200", "newton-cholesky", *seconds.values(), gap)


def paper_problem() -> Iterator[list[str]]:
    for v in (10, 30):
        problem = MeanVariance(make_correlated_returns(50_000, specific_variance=v, random_state=0))
        free = {"bounds": None, "budget": None, "alpha": problem.l1, "l1_ratio": 1}
        model = MeanVariancePortfolio(problem.weight, random_state=0, **free).fit(-problem.data)
        calls = model.history_["oracle_calls"][-1] / problem.size
        yield ["50,000", str(v), f"{calls:.0f}", f"{Quadratic(problem).gap(model.weights_):.0e}"]


def run() -> dict[str, str]:
    rows = [*regressions(), *logistic()]
    return {
        "risks": rst_table(["problem", "fit", "peer", "vs peer", "gap"], rows),
        "paper-portfolio": rst_table(["n", "v", "oracle calls / n", "gap"], list(paper_problem())),
    }
