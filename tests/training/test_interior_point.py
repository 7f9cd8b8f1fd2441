"""The primal-dual method solves screening's subproblems unaided, and rescues a slow barrier."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from sklearn_compose import RiskAverseRegressor, _costs
from sklearn_compose.training import risks, screening
from tests.support.reference import make_regression


@pytest.fixture(autouse=True)
def without_fallback(monkeypatch):
    def fail(*_, **__):
        pytest.fail("The barrier method had to solve a subproblem.")

    monkeypatch.setattr(screening, "Continuation", fail)


def convex_optimum(model, X, y, weights):
    coef, intercept, edge = cp.Variable(X.shape[1]), cp.Variable(), cp.Variable()
    residuals, weights, aversion = (
        X @ coef + intercept - y,
        weights / weights.sum(),
        model.risk_aversion,
    )
    losses = (cp.huber(residuals, model.epsilon) if model.loss == "huber" else residuals**2) / 2
    if model.risk == "cvar":
        tail = edge + weights @ cp.pos(losses - edge) / model.tail_fraction
        risk = (1 - aversion) * weights @ losses + aversion * tail
    else:
        risk = cp.log_sum_exp(aversion * losses + np.log(weights)) / aversion
    net = model.l1_ratio * cp.norm1(coef) + (1 - model.l1_ratio) * cp.sum_squares(coef) / 2
    return cp.Problem(cp.Minimize(risk + model.alpha * net)).solve(cp.CLARABEL), coef.value


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "model",
    [
        RiskAverseRegressor("cvar", risk_aversion=1, tail_fraction=0.3, alpha=0.8, l1_ratio=1),
        RiskAverseRegressor("cvar", risk_aversion=0.4, loss="huber"),
        RiskAverseRegressor("entropic", risk_aversion=5),
    ],
    ids=["lasso", "huber", "entropic"],
)
def test_a_barrier_that_is_cut_short_is_finished_on_all_rows(model, layout, monkeypatch):
    monkeypatch.setattr(risks, "_BARRIER_EPOCHS", 1)
    X, y = make_regression(150, 6)
    weights = np.random.default_rng(1).lognormal(0, 2, len(y))
    model.fit(layout(X), y, sample_weight=weights)
    optimum, coef = convex_optimum(model, X, y, weights)
    assert model.converged_
    assert model.n_iter_ <= 6
    assert model.objective_ == pytest.approx(optimum, rel=1e-6)
    np.testing.assert_array_equal(model.coef_ == 0, np.abs(coef) < 1e-6)


@pytest.mark.parametrize("fraction", [0.02, 0.1, 0.5])
def test_screening_takes_few_epochs_when_only_the_tail_counts(fraction, monkeypatch):
    monkeypatch.setattr(_costs, "SMALL_ENTRIES", 2**16)
    model = RiskAverseRegressor("cvar", risk_aversion=1, tail_fraction=fraction, random_state=0)
    assert model.fit(*make_regression(20_000, 8)).n_iter_ <= 6
    assert model.converged_
