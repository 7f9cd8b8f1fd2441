"""Portfolios against skfolio, and the risk-averse estimators against cvxpy and scikit-learn."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import duration, race, rst_table, timed_within, versus
from sklearn_compose import MeanVariancePortfolio, RiskAverseClassifier, RiskAverseRegressor
from sklearn_compose.datasets import make_correlated_returns
from tests.support.conic import risk_of, risk_value
from tests.support.paper_problem import MeanVariance, Quadratic
from tests.support.tables import correlated_gaussian, factor_returns

TIME_LIMIT, ALPHA = 90, 1e-4
PORTFOLIOS = [
    ("variance", 2500, 500),
    ("variance", 1000, 2000),
    ("variance", 50_000, 500),
    ("cvar", 10_000, 200),
]


def skfolio_weights(risk: str, returns: np.ndarray, aversion: float) -> np.ndarray:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    # It maximises mean - weight * risk, and its variance divides by n - 1.
    weight = aversion / (1 - aversion) if risk == "cvar" else aversion * (1 - 1 / len(returns))
    model = MeanRisk(
        ObjectiveFunction.MAXIMIZE_UTILITY,
        RiskMeasure[risk.upper()],
        risk_aversion=weight,
        cvar_beta=0.9,
    )
    return model.fit(returns).weights_


def row(label: str, peer: str, ours: float, theirs: float, gap: float | None) -> list[str]:
    finished = gap is not None
    return [
        label,
        duration(ours),
        peer,
        versus(ours, theirs, finished),
        f"{gap:.0e}" if finished else "-",
    ]


def portfolios() -> Iterator[list[str]]:
    for risk, n_dates, n_assets in PORTFOLIOS:
        returns, aversion = factor_returns(n_dates, n_assets), 0.5 if risk == "cvar" else 5.0
        model = MeanVariancePortfolio(aversion, risk=risk, random_state=0).fit(returns)
        ours, objective = race(fit=partial(model.fit, returns))[0]["fit"], model.objective_
        theirs, model.weights_ = timed_within(
            TIME_LIMIT, partial(skfolio_weights, risk, returns, aversion)
        )
        gap = (
            None if model.weights_ is None else (objective + model.score(returns)) / abs(objective)
        )
        yield row(f"{risk} portfolio, {n_dates:,} x {n_assets:,}", "skfolio", ours, theirs, gap)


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
    runs = {
        "lbfgs": partial(peer(tol=1e-6).fit, X, y),
        "newton-cg": partial(peer(solver="newton-cg", tol=1e-6).fit, X, y),
        "newton-cholesky": partial(peer(solver="newton-cholesky", tol=1e-5).fit, X, y),
    }
    model.fit(X, y)
    seconds, fits = race(ours=partial(model.fit, X, y), **runs)
    for name in runs:
        coef, margins = fits[name].coef_[0], (2 * y - 1) * fits[name].decision_function(X)
        value = np.logaddexp(0, -margins).mean() + ALPHA * coef @ coef / 2
        yield row(
            "log loss, 300,000 x 200",
            name,
            seconds["ours"],
            seconds[name],
            model.objective_ / value - 1,
        )


def paper_problem() -> Iterator[list[str]]:
    for v in (10, 30):
        problem = MeanVariance(make_correlated_returns(50_000, specific_variance=v, random_state=0))
        free = {"bounds": None, "budget": None, "alpha": problem.l1, "l1_ratio": 1}
        model = MeanVariancePortfolio(problem.weight, random_state=0, **free).fit(-problem.data)
        calls = model.history_["oracle_calls"][-1] / problem.size
        yield ["50,000", str(v), f"{calls:.0f}", f"{Quadratic(problem).gap(model.weights_):.0e}"]


def run() -> dict[str, str]:
    rows = [*portfolios(), *regressions(), *logistic()]
    return {
        "risks-speed": rst_table(["problem", "fit", "peer", "vs peer", "gap"], rows),
        "paper-portfolio": rst_table(["n", "v", "oracle calls / n", "gap"], list(paper_problem())),
    }
