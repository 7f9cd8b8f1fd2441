import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.engine.proximal.active_set import ActiveSet, Unsolved
from sklearn_compose.model_selection import risk_path
from tests.support.tables import factor_returns
from tests.support.trading_rival import Rival, random_limits

RISKS = {"variance": 8, "std": 0.2, "semideviation": 0.3, "entropic": 20, "cvar": 0.1}
RETURNS = factor_returns(120, 12)
EQUAL = np.full(12, 1 / 12)


def check_against_cvxpy(returns, **settings):
    model = MeanVariancePortfolio(**{"previous_weights": 0.0} | settings)
    rival = Rival(model, returns, np.full(len(returns), 1 / len(returns)), 0.01)
    if not rival.is_feasible():
        with pytest.raises(ValueError, match="infeasible"):
            model.fit(returns)
        return
    weights, best = model.fit(returns).weights_, rival.objective(rival.solve())
    assert rival.violation(weights) <= 1e-9
    assert model.objective_ == pytest.approx(rival.objective(weights), rel=1e-8)
    assert model.objective_ == pytest.approx(
        best, rel=1e-5 if model.risk in ("cvar", "entropic") else 1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("risk", RISKS)
def test_random_limits_match_cvxpy(risk, seed):
    rng, returns = (
        np.random.default_rng([seed, len(risk)]),
        factor_returns(100, [8, 40][seed % 2], seed),
    )
    settings = {
        "risk": risk,
        "risk_aversion": RISKS[risk],
        "bounds": [(0, 1), (-0.2, 0.5), (0, 0.3)][seed % 3],
        "budget": 1.0,
    }
    check_against_cvxpy(
        returns, **settings | random_limits(rng, returns, np.full(100, 0.01), settings)
    )


@pytest.mark.parametrize("risk", RISKS)
def test_an_infinite_aversion_is_the_least_risk(risk):
    check_against_cvxpy(
        RETURNS, risk=risk, risk_aversion=np.inf, min_return=np.quantile(RETURNS.mean(axis=0), 0.7)
    )


@pytest.mark.parametrize("scale", [1e-6, 1, 100])
def test_the_least_variance_has_its_closed_form_and_ends_a_path(scale):
    expected, model = (
        np.linalg.solve(np.cov(RETURNS.T), np.ones(12)),
        MeanVariancePortfolio(np.inf, bounds=None),
    )
    assert_allclose(model.fit(scale * RETURNS).weights_, expected / expected.sum(), atol=1e-9)
    assert_allclose(
        risk_path(model, scale * RETURNS, risk_aversions=[9 / scale, np.inf]).coefs[1],
        model.weights_,
        atol=1e-9,
    )


def test_more_assets_than_dates():
    limits = [(dict(enumerate(1.0 * (np.arange(450) % 3 == k))), 0.3, 0.34) for k in range(3)]
    check_against_cvxpy(
        factor_returns(40, 450),
        risk_aversion=30,
        bounds=(-0.01, 0.03),
        limits=limits,
        max_gross=1.6,
        transaction_cost=1e-3,
        previous_weights=np.full(450, 1 / 450),
    )


@pytest.mark.parametrize("risk", RISKS)
def test_what_is_not_worth_trading_is_kept_exactly(risk):
    held = np.random.default_rng(0).dirichlet(np.ones(12))
    model = MeanVariancePortfolio(
        RISKS[risk], risk=risk, previous_weights=held, limits=[([0, 1], None, 0.9)]
    )
    for settings in ({"transaction_cost": 0.05}, {"transaction_cost": 0, "max_turnover": 0}):
        assert_array_equal(model.set_params(**settings).fit(RETURNS).weights_, held)
    changes = np.abs(model.set_params(max_turnover=0.2).fit(RETURNS).weights_ - held)
    assert changes.sum() == pytest.approx(0.2, abs=1e-9)
    assert np.all((changes == 0) | (changes > 1e-5))
    assert np.sum(changes == 0) >= 4


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_limits_hold_when_a_fit_stops_short():
    model = MeanVariancePortfolio(0.5, risk="cvar", limits=[(range(3), 0.5, 0.5)], max_iter=1).fit(
        RETURNS
    )
    assert not model.converged_
    assert_allclose([model.weights_[:3].sum(), model.weights_.sum()], [0.5, 1], atol=1e-10)


@pytest.mark.parametrize(
    ("settings", "named", "innocent"),
    [
        (
            {"limits": [([0, 1], 0.6, None), ([4], 0, 0.2), ([2, 3], 0.6, None)]},
            r"limits\[0\].*limits\[2\].*bounds.*budget",
            r"limits[1]",
        ),
        (
            {
                "limits": [([0], 0.5, None)],
                "previous_weights": EQUAL,
                "max_turnover": 0.5,
                "max_gross": 2,
            },
            r"limits\[0\].*max_turnover",
            "gross",
        ),
        ({"min_return": 0.1, "limits": [([0], 0, 0.5)]}, "min_return=0.1; the bounds", "limits"),
        ({"max_gross": 0.9}, "max_gross=0.9; budget=1", "bounds"),
        ({"max_turnover": 0.2}, "from cash", "bounds"),
        (
            {"limits": [([0], 0.3 + 1e-8, None)], "bounds": (0, 0.3)},
            r"limits\[0\].*bounds",
            "budget",
        ),
    ],
)
def test_a_conflict_names_its_members_and_no_others(settings, named, innocent):
    with pytest.raises(ValueError, match=f"infeasible.*{named}") as error:
        MeanVariancePortfolio(**settings).fit(RETURNS)
    assert innocent not in str(error.value)


def test_a_limit_decides_whether_the_gain_is_endless():
    free = {"risk_aversion": 0, "bounds": (None, None)}
    check_against_cvxpy(RETURNS, max_gross=3, **free)
    check_against_cvxpy(RETURNS[:, :2], limits=[({0: 1, 1: 0}, -4, 4)], **free)
    with pytest.raises(ValueError, match="unbounded"):
        MeanVariancePortfolio(limits=[([0], -4, 4)], **free).fit(RETURNS)


@pytest.mark.parametrize("error", [-1e-16, 2e-16, 1e-15, -1e-13, 1e-8])
@pytest.mark.parametrize("equation", [False, True])
def test_the_rounding_of_previous_weights_does_not_change_the_answer(equation, error):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        held, beta = rng.multinomial(64, np.full(4, 0.25)) / 64, rng.uniform(0.5, 1.5, 4)
        cap = (beta.min() + beta @ held) / 2
        limits = [(dict(enumerate(beta)), cap if equation else None, cap)]
        exact, rounded = (
            MeanVariancePortfolio(5, limits=limits, previous_weights=w, transaction_cost=1e-4)
            .fit(RETURNS[:, :4])
            .weights_
            for w in (held, held + error * np.eye(4)[seed])
        )
        assert beta @ rounded <= cap + 1e-10
        assert_allclose(rounded, exact, atol=1e-7)


def test_a_failed_solve_is_not_called_infeasible(monkeypatch):
    def fail(*args):
        raise Unsolved

    monkeypatch.setattr(ActiveSet, "solve_with_limits", fail)
    with pytest.raises(ValueError, match=r"neither weights .* nor a proof") as error:
        MeanVariancePortfolio(limits=[([0], None, 0.05)]).fit(RETURNS)
    assert "infeasible" not in str(error.value)
