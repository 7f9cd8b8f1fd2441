import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.linear_model import Ridge

from sklearn_compose import MeanVariancePortfolio, MeanVarianceRegressor
from sklearn_compose.engine.result import Log
from sklearn_compose.estimators.shared_fits import open_fits
from sklearn_compose.model_selection import risk_path
from sklearn_compose.portfolio import estimator, solving
from sklearn_compose.training.problem import UnboundedError, with_aversion
from tests.support.reference import make_regression
from tests.support.tables import factor_returns

RETURNS = factor_returns(300, 6)


def test_one_problem_is_solved_at_any_penalty_and_is_not_changed_by_it():
    X, y = make_regression()
    with open_fits(MeanVarianceRegressor(alpha=0.01), X, y, {}) as fits:
        fits.at_alpha(3.0).along([0.5])
        for alpha in (1.0, 0.1, None):
            ((model, _),) = (fits.at_alpha(alpha) if alpha else fits).along([0.0])
            coef, intercept = model.coef_, model.intercept_
            ridge = Ridge(len(y) * (alpha or 0.01)).fit(X, y)
            assert_allclose([*coef, intercept], [*ridge.coef_, ridge.intercept_], rtol=1e-7)


def test_a_portfolio_s_problem_serves_an_infinite_aversion_and_then_a_finite_one():
    precision = np.linalg.inv(np.cov(RETURNS.T, bias=True))
    least_risk = precision.sum(axis=1) / precision.sum()
    tilt = precision @ RETURNS.mean(axis=0)
    with open_fits(MeanVariancePortfolio(bounds=None), RETURNS, None, {}) as fits:
        for aversion in (np.inf, 20):
            expected = least_risk + (tilt - tilt.sum() * least_risk) / (2 * aversion)
            assert_allclose(fits.along([aversion])[0].solution.x, expected, atol=1e-7)


def test_a_portfolio_s_solve_checks_for_a_ray_and_still_obeys_its_callback():
    def stop(number, epoch, x):
        return True

    with open_fits(MeanVariancePortfolio(risk="std", bounds=None), RETURNS, None, {}) as fits:
        log, even = Log(100, stop), np.full(6, 1 / 6)
        solving.minimise_portfolio(with_aversion(fits.problem, 5), even, 1e-8, log)
        assert log.stopped
        assert len(log.epochs) == 1
        with pytest.raises(UnboundedError):
            solving.minimise_portfolio(with_aversion(fits.problem, 1e-3), even, 1e-8, Log(100))


def test_feasible_weights_are_sought_once_when_a_warm_start_is_rejected(monkeypatch):
    model = MeanVariancePortfolio(20, bounds=None, warm_start=True).fit(RETURNS)
    expected, calls, first_weights = model.weights_, [], solving.first_weights

    def counted(*arguments):
        calls.append(arguments)
        return first_weights(*arguments)

    for module in (estimator, solving):
        monkeypatch.setattr(module, "first_weights", counted)
    model.weights_ = np.array([1e3, -1e3, 1, 0, 0, 0])
    assert_allclose(model.fit(RETURNS).weights_, expected, atol=1e-9)
    assert len(calls) == 1


def test_the_worst_loss_on_a_path_counts_dates_of_any_positive_weight():
    weights = np.resize([1, 1e-9, 0], len(RETURNS))
    counted = RETURNS[weights > 0]
    # Minimise t over (weights, t), subject to -returns @ weights <= t on each date.
    reference = optimize.linprog(
        np.eye(7)[6],
        -np.column_stack([counted, np.ones(len(counted))]),
        np.zeros(len(counted)),
        [1 - np.eye(7)[6]],
        [1],
        [(0, 1)] * 6 + [(None, None)],
    )
    model = MeanVariancePortfolio(np.inf, risk="entropic")
    path = risk_path(model, RETURNS, risk_aversions=[1, np.inf], sample_weight=weights)
    assert path.objectives[1] == pytest.approx(reference.fun, rel=1e-5)
    assert model.fit(RETURNS, sample_weight=weights).objective_ == pytest.approx(
        reference.fun, 1e-5
    )
    assert path.means[1] == pytest.approx(-np.average(RETURNS @ path.coefs[1], weights=weights))
