import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.model_selection import risk_path
from tests.support.conic import least_risk, risk_value
from tests.support.tables import factor_returns

RETURNS = factor_returns(120, 6) + 1e-3
WIDE = factor_returns(60, 70)
DATES = np.random.default_rng(0).uniform(0.5, 2, 120)
HELD = np.full(6, 1 / 6)
RISKS = ["variance", "semideviation", "cvar"]
SETTINGS = {
    "long": {},
    "no bounds": {"bounds": (None, None), "risk_free_rate": 2e-4},
    "traded": {
        "limits": [([0, 1], 0.2, 0.3)],
        "transaction_cost": 2e-4,
        "max_turnover": 0.7,
        "risk_free_rate": 1e-4,
    },
    "penalised": {"bounds": (-1, 1), "budget": 0.8, "max_gross": 1, "alpha": 4e-4, "l1_ratio": 0.3},
    "any size": {"budget": None},
    "neutral": {"bounds": (None, None), "budget": 0},
    "demanding": {"budget": None, "min_return": 3e-3, "risk_free_rate": -1e-4},
}


def best(risk, **settings):
    return MeanVariancePortfolio("max_ratio", risk=risk, previous_weights=HELD, **settings)


def ratio_of(model, weights):
    w, name = model.weights_, model.risk.replace("variance", "std")
    penalty = model.l1_ratio * np.abs(w).sum() + (1 - model.l1_ratio) * w @ w / 2
    costs = model.transaction_cost * np.abs(w - HELD).sum() + model.alpha * penalty
    excess = weights @ RETURNS @ w - model.risk_free_rate - costs
    return excess / risk_value(name, -RETURNS @ w, weights, np.inf)


def ratio_by_cvxpy(model, weights):
    """In Charnes and Cooper's variables: ``y = t * w``, where ``t`` makes the excess 0.01."""
    y, t, (lower, upper) = cp.Variable(6), cp.Variable(nonneg=True), model.bounds
    mean, traded = weights @ RETURNS @ y, cp.norm1(y - t * HELD)
    costs = model.transaction_cost * traded + model.alpha * model.l1_ratio * cp.norm1(y)
    if model.alpha:
        costs += model.alpha * (1 - model.l1_ratio) * cp.quad_over_lin(y, t) / 2
    name = model.risk.replace("variance", "std")
    risk, constraints = least_risk(name, -100 * RETURNS @ y, weights)
    constraints.append(100 * (mean - t * model.risk_free_rate - costs) >= 1)
    for value, low, high in [
        (y, lower, upper),
        (cp.sum(y), model.budget, model.budget),
        (cp.norm1(y), None, model.max_gross),
        (traded, None, model.max_turnover),
        (mean, model.min_return, None),
        *((cp.sum(y[assets]), *ends) for assets, *ends in model.limits or ()),
    ]:
        constraints += [] if low is None else [value >= low * t]
        constraints += [] if high is None else [value <= high * t]
    return 1 / cp.Problem(cp.Minimize(risk), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("case", SETTINGS)
def test_the_ratio_is_cvxpys(case, risk):
    model, weights = best(risk, **SETTINGS[case]), DATES / DATES.sum()
    model.fit(RETURNS, sample_weight=DATES)
    assert ratio_of(model, weights) == pytest.approx(ratio_by_cvxpy(model, weights), rel=1e-6)
    assert -model.objective_ == pytest.approx(ratio_of(model, weights), rel=1e-10)
    assert np.abs(model.weights_).sum() > 0.1


@pytest.mark.parametrize("risk", ["std", *RISKS])
def test_the_equivalent_aversion_finds_the_same_weights(risk):
    model = best(risk, **SETTINGS["traded"]).fit(RETURNS)
    cost = model.transaction_cost * (1 - model.risk_aversion_ if risk == "cvar" else 1)
    again = clone(model).set_params(risk_aversion=model.risk_aversion_, transaction_cost=cost)
    assert_allclose(again.fit(RETURNS).weights_, model.weights_, atol=1e-4)
    assert again.risk_aversion_ == model.risk_aversion_


def test_the_tangency_portfolio_has_its_closed_form_from_any_start():
    model = best("std", bounds=None, risk_free_rate=2e-4, warm_start=True)
    model.fit(factor_returns(120, 6, seed=1) + 3e-3).fit(RETURNS)
    tangency = np.linalg.solve(np.cov(RETURNS.T), RETURNS.mean(axis=0) - 2e-4)
    assert_allclose(model.weights_, tangency / tangency.sum(), atol=1e-6)
    gains = model.predict(RETURNS)
    assert model.score(RETURNS) == pytest.approx((gains.mean() - 2e-4) / gains.std())
    path = risk_path(model.set_params(bounds=(-1, 1)), RETURNS, n_points=3)
    assert np.all((-path.means - 2e-4) / path.risks < model.score(RETURNS))


@pytest.mark.parametrize("risk", RISKS)
def test_cash_at_the_risk_free_rate_changes_no_ratio(risk):
    model = MeanVariancePortfolio("max_ratio", risk=risk)
    alone = model.fit(RETURNS).objective_
    assert model.fit(np.c_[RETURNS, np.zeros(120)]).objective_ == pytest.approx(alone, rel=1e-6)


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize(
    ("returns", "settings", "message"),
    [
        (RETURNS, {"risk_free_rate": 0.02}, "No portfolio .* beats risk_free_rate=0.02"),
        (RETURNS - 0.01, {"budget": None}, "No portfolio"),
        (np.c_[RETURNS, np.full(120, 1e-4)], {}, "unbounded"),
        (np.c_[RETURNS, 2e-4 - RETURNS[:, 0]], {}, "unbounded"),
        (RETURNS[:4], {"bounds": None}, "unbounded"),
        (RETURNS, {"bounds": None, "risk_free_rate": 0.01}, "not attained.*grow"),
        (RETURNS, {"budget": None, "alpha": 1e-3}, "not attained.*shrink"),
    ],
)
def test_a_ratio_with_no_maximum_is_an_error(risk, returns, settings, message):
    with pytest.raises(ValueError, match=message):
        MeanVariancePortfolio("max_ratio", risk=risk, **settings).fit(returns)


def test_bad_arguments_are_named():
    for settings, message in [
        ({"risk": "entropic"}, "in proportion to the weights"),
        ({"risk_aversion": "sharpe"}, 'a number or "max_ratio"'),
        ({"risk_free_rate": np.nan}, "risk_free_rate"),
    ]:
        with pytest.raises(ValueError, match=message):
            best("std").set_params(**settings).fit(RETURNS)


@pytest.mark.parametrize("risk", RISKS)
def test_an_unfinished_search_is_not_converged(risk):
    with pytest.warns(ConvergenceWarning):
        model = MeanVariancePortfolio("max_ratio", risk=risk, max_iter=2).fit(WIDE)
    assert not model.converged_
    assert model.weights_.sum() == pytest.approx(1)
