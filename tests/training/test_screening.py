"""Models on the rows near a tail's edge find the optimum that all rows give."""

import numpy as np
import pytest
from sklearn.base import clone

import sklearn_compose as sc
from sklearn_compose import MeanVariancePortfolio, _costs
from sklearn_compose.training import method, screening
from tests.support.reference import make_classification, make_regression
from tests.support.tables import factor_returns, regression_table


def skewed():
    X, y = make_regression(60_000, 5)
    X[:, 4] = np.arange(60_000) < 3
    return X, y, np.random.default_rng(0).poisson(1.0, 60_000) ** 3


def discrete():
    X, y = make_regression(60_000, 3)
    return X.round(), y.round()


CASES = {
    "weights": (sc.RiskAverseRegressor("cvar", risk_aversion=1, tail_fraction=0.01), skewed),
    "ties": (sc.RiskAverseRegressor("cvar", alpha=0.1, l1_ratio=1), discrete),
    "huber": (sc.RiskAverseRegressor("cvar", loss="huber", positive=True), skewed),
    "minimax": (sc.RiskAverseRegressor("entropic", risk_aversion=1e3), skewed),
    "classes": (
        sc.RiskAverseClassifier("cvar", risk_aversion=0.1),
        lambda: make_classification(60_000, 3)[:2],
    ),
    "portfolio": (sc.MeanVariancePortfolio(0.9, risk="cvar"), lambda: (factor_returns(50_000, 8),)),
}


@pytest.mark.filterwarnings("ignore:The fit is worse")
@pytest.mark.parametrize("case", CASES)
def test_screening_agrees_with_the_barrier_on_all_rows(case, monkeypatch):
    model, data = CASES[case][0], CASES[case][1]()
    monkeypatch.setattr(_costs, "SMALL_ENTRIES", 2**19)  # large even without the weightless rows
    screened = clone(model).set_params(random_state=0).fit(*data)
    monkeypatch.setattr(method, "_can_screen", lambda *_: False)
    full = clone(model).set_params(random_state=0).fit(*data)
    assert screened.history_["oracle_calls"][-1] != full.history_["oracle_calls"][-1]
    assert screened.objective_ == pytest.approx(
        full.objective_, rel=1e-6 if model.risk == "cvar" else 2e-8
    )


@pytest.mark.filterwarnings("ignore:The fit is worse")
def test_a_minimax_fit_of_raw_prices_takes_few_passes():
    model = sc.RiskAverseRegressor("entropic", random_state=0).fit(*regression_table("diamonds"))
    assert model.n_iter_ <= screening._MAX_EPOCHS  # or else it has fallen back on all rows


def test_losses_that_all_tie_leave_a_portfolio_in_cash():
    returns = np.random.default_rng(0).normal(0, 0.01, (50_000, 12))
    model = MeanVariancePortfolio(1, risk="cvar", bounds=(-1, 1), budget=0, random_state=0)
    assert np.abs(model.fit(returns).weights_).max() < 1e-6
