"""Portfolios, with or without limits and costs. cvxpy judges their fits and their refusals."""

from typing import Any

import cvxpy as cp
import numpy as np

import sklearn_compose as sc
from benchmarks.hardening.problems import Problem
from benchmarks.hardening.verdicts import Verdict, solve, verdict
from tests.support import trading_rival as trading
from tests.support.conic import least_risk, risk_of, risk_value

_DESCENT = 1e-8  # in units of the returns; a slope that is nearer to zero may be cvxpy's error


def _slope_at_infinity(rival: trading.Rival) -> float:
    """Return the least ``lim f(w + t d) / t`` over the ``|d| <= 1`` that no limit ever stops.

    Feasible limits leave the objective ``f`` unbounded if this is negative.
    """
    model, d = rival.model, cp.Variable(rival.returns.shape[1])
    has_ridge = model.alpha * (1 - model.l1_ratio) > 0
    if has_ridge or model.max_gross is not None or model.max_turnover is not None:
        return 0.0
    losses = -rival.returns / rival.unit @ d
    mean = rival.weights @ losses
    if model.risk == "entropic" or model.risk_aversion == np.inf:
        slope, constraints = least_risk(model.risk, losses, rival.weights)
    elif model.risk == "variance":
        slope, constraints = mean, [losses == mean]
    else:  # the other risks are positively homogeneous
        slope, constraints = risk_of(model.risk, losses, rival.weights, model.risk_aversion)
    ranges = [(d, *model.bounds), (cp.sum(d), model.budget, model.budget)]
    ranges += [(np.array(list(row.values())) @ d, *ends) for row, *ends in model.limits or ()]
    ranges += [(-mean, model.min_return, None)]
    constraints += [value >= 0 for value, low, _ in ranges if low not in (None, -np.inf)]
    constraints += [value <= 0 for value, _, high in ranges if high not in (None, np.inf)]
    prices = (model.transaction_cost + model.alpha * model.l1_ratio) / rival.unit
    slope += cp.sum(cp.multiply(prices, cp.abs(d)))
    return np.nan if solve(slope, [*constraints, cp.abs(d) <= 1], d) is None else slope.value


def _judge_unbounded(rival: trading.Rival) -> str:
    """The refusal is right if the objective falls for ever, and wrong if it has a minimum."""
    if _slope_at_infinity(rival) < -_DESCENT:
        return "refused" if rival.is_feasible() else "wrong"
    best = rival.solve()
    return "unchecked" if best is None or rival.violation(best) > 1e-7 else "wrong"


def _judge_traded(model: Any, rival: trading.Rival) -> str:
    if rival.violation(model.weights_) > 1e-9:
        return "wrong"
    best, tolerance = (
        rival.solve(),
        1e-5
        if model.risk == "cvar" or (model.risk_aversion == np.inf and model.risk == "entropic")
        else 1e-6,
    )
    best = None if best is None or rival.violation(best) > 1e-7 else rival.objective(best)
    return verdict(rival.objective(model.weights_), best, tolerance, 1e-7 * rival.scale)


def _judge_plain(problem: Problem, model: Any, unit: float) -> str:
    returns, d = problem.X, problem.X.shape[1]
    alpha, share, bounds = model.alpha, model.l1_ratio, model.bounds

    def objective(w: np.ndarray) -> float:
        value = risk_value(model.risk, -returns @ w, problem.weights, model.risk_aversion)
        return value + alpha * (share * np.abs(w).sum() + (1 - share) * w @ w / 2)

    w = cp.Variable(d)
    aversion = model.risk_aversion * (unit if model.risk in ("variance", "entropic") else 1)
    value, constraints = risk_of(model.risk, -returns / unit @ w, problem.weights, aversion)
    value += alpha / unit * (share * cp.norm1(w) + (1 - share) * cp.sum_squares(w) / 2)
    constraints += [] if bounds[0] is None else [w >= bounds[0], w <= bounds[1]]
    constraints += [] if model.budget is None else [cp.sum(w) == model.budget]
    best = solve(value, constraints, w)
    tolerance = 1e-5 if model.risk == "cvar" else 1e-7
    return verdict(
        objective(model.weights_), None if best is None else objective(best), tolerance, 1e-7 * unit
    )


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
    settings |= {"alpha": alpha, "l1_ratio": share}
    if is_traded := problem.extras.random() < 0.5:
        settings |= trading.random_limits(problem.extras, returns, problem.weights, settings)
    stated = sc.MeanVariancePortfolio(**{"previous_weights": np.zeros(d)} | settings)
    rival = trading.Rival(stated, returns, problem.weights, unit)
    try:
        model = problem.fit(sc.MeanVariancePortfolio(**settings), np.zeros(len(returns)))
    except ValueError as error:
        if "infeasible" in str(error):
            outcome = "wrong" if rival.is_feasible() else "refused"
        elif "unbounded" in str(error):
            outcome = _judge_unbounded(rival)
        else:
            raise
        raise Verdict(outcome, str(error)) from error
    return _judge_traded(model, rival) if is_traded else _judge_plain(problem, model, unit)
