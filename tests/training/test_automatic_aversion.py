import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import log_loss, mean_squared_error

import sklearn_compose as sc
from tests.support.reference import make_regression
from tests.support.tables import drawn_table

every_risk = pytest.mark.parametrize(
    "risk", ["variance", "std", "semideviation", "entropic", "cvar"]
)
pytestmark = pytest.mark.filterwarnings("error")


def tables():
    rng = np.random.default_rng(0)
    yield np.linspace(-1, 1, 100)[:, None], 100.0 * (np.arange(100) == 50)
    X = rng.normal(size=(200, 3))
    yield X, X[:, 0] + rng.standard_cauchy(200)
    yield X, X[:, 0] + rng.choice([-1, 1], 200)  # equal losses
    yield from (drawn_table(rng, 30, 500)[1:] for _ in range(3))


@every_risk
@pytest.mark.parametrize("alpha", [1e-4, 1])
def test_the_mean_loss_rises_by_at_most_a_tenth(risk, alpha):
    model = sc.RiskAverseRegressor(risk, alpha=alpha)
    for X, y in tables():
        plain, auto = (clone(model).set_params(risk_aversion=a).fit(X, y) for a in (0, "auto"))
        errors = [mean_squared_error(y, fit.predict(X)) for fit in (plain, auto)]
        assert errors[1] <= min(1.1 * errors[0], np.var(y) * (1 + 1e-12))
        given = model.set_params(risk_aversion=auto.risk_aversion_).fit(X, y)
        assert auto.objective_ == pytest.approx(given.objective_, rel=2e-6)


@every_risk
def test_it_has_no_units_and_cuts_the_tail(risk):
    X, y = make_regression()
    model = sc.RiskAverseRegressor(risk, risk_aversion="auto", alpha=0)
    errors = model.fit(X, y).predict(X) - y
    assert_allclose(model.fit(X, 1e6 * y).predict(X) / 1e6 - y, errors, atol=1e-4)
    plain = model.set_params(risk_aversion=0).fit(X, y).predict(X) - y
    # The worst tenth gains 3%, which no error of the solver could explain.
    assert np.sort(errors**2)[-20:].mean() < 0.97 * np.sort(plain**2)[-20:].mean()


@every_risk
@pytest.mark.parametrize("noise", [0.3, 3, 30])
def test_a_classifier_keeps_clear_of_even_odds(risk, noise):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 1))
    y = X[:, 0] + noise * rng.normal(size=1000) > 0
    plain, auto = (sc.RiskAverseClassifier(risk, risk_aversion=a).fit(X, y) for a in (0, "auto"))
    least, loss = (log_loss(y, fit.predict_proba(X)) for fit in (plain, auto))
    assert auto.risk_aversion_ > 0
    assert least < loss <= min(1.1 * least, (plain.objective_ + np.log(2)) / 2)


def test_a_perfect_fit_needs_no_aversion():
    X, _ = make_regression()
    assert sc.MeanVarianceRegressor("auto", alpha=0).fit(X, X[:, 0]).risk_aversion_ == 0
