"""What every named risk must satisfy, and that defining a class is enough to add one."""

import numpy as np
import pytest
from scipy import optimize

import sklearn_compose as sc
from sklearn_compose.data.formula import compilable
from sklearn_compose.model_selection import risk_path
from sklearn_compose.objectives.base import Outer, chain
from sklearn_compose.objectives.risks import RISKS, ScaleDependentRisk, make_risk
from sklearn_compose.objectives.row_losses import RowLosses
from tests.support.reference import make_regression


@pytest.mark.parametrize("name", sorted(RISKS))
def test_a_risk_is_convex_above_the_mean_and_as_monotone_as_it_claims(name):
    risk = make_risk(name, min(RISKS[name].max_aversion, 1), 0.1)
    weights = np.full(30, 1 / 30)

    def value(losses):
        return risk.value(RowLosses.of(losses, weights))

    for first, second in np.random.default_rng(0).exponential(size=(10, 2, 30)):
        assert value(first) >= first.mean()
        assert value((first + second) / 2) <= (value(first) + value(second)) / 2
        if risk.monotone:
            assert min(map(value, first + 0.01 * np.eye(30))) >= value(first) * (1 - 1e-15)


@pytest.mark.parametrize("name", sorted(RISKS))
def test_default_grids_hold_only_valid_aversions(name):
    risk, kind = make_risk(name, 0, 0.1), RISKS[name]
    grids = [
        (risk.aversion_grid(7, lambda: 3.0), kind.max_aversion),
        (risk.portfolio_grid(7, 1e-3, 1e-4), kind.max_linear_aversion),
    ]
    for grid, most in grids:
        assert len(grid) == 7
        assert 0 <= grid[0] < grid[-1] <= most


@pytest.fixture
def new_risk():
    class MeanSquare(ScaleDependentRisk):
        name = "new"
        n_moments = 2

        @staticmethod
        @compilable
        def moments(loss, score, params):
            return loss, chain(loss, loss[0] ** 2, 2.0 * loss[0], 2.0)

        def outer(self, moments, shift):
            gradient = np.array([1.0 * self.with_mean, self.aversion])
            return Outer.from_hessian(gradient @ moments, gradient, np.zeros((2, 2)))

        def spread(self, losses):
            return losses.average(np.square)

    yield MeanSquare.name
    del RISKS[MeanSquare.name]


@pytest.mark.parametrize("n_groups", [None, 5])
def test_a_new_class_is_minimised(new_risk, n_groups):
    X, y = make_regression(100, 3)
    groups = n_groups and np.arange(100) % n_groups

    def objective(x):
        losses = (X @ x[:-1] + x[-1] - y) ** 2 / 2
        losses = losses.reshape(-1, n_groups or 100).mean(axis=0)
        return losses.mean() + 0.5 * np.mean(losses**2)

    model = sc.RiskAverseRegressor(new_risk, risk_aversion=0.5, alpha=0)
    model.fit(X, y, risk_groups=groups)
    assert model.objective_ == pytest.approx(optimize.minimize(objective, np.zeros(4)).fun, 1e-6)
    assert model.certified_global_


def test_a_new_class_has_a_path_and_an_automatic_aversion(new_risk):
    X, y = make_regression(100, 3)
    model = sc.RiskAverseRegressor(new_risk, risk_aversion="auto", alpha=0)
    assert model.fit(X, y).risk_aversion_ > 0
    path = risk_path(model, X, y, n_points=4)
    assert np.all(np.diff(path.risks) < 0)


def test_a_name_cannot_be_taken_twice():
    with pytest.raises(ValueError, match="'cvar' is taken by TailMean"):
        type("Other", (ScaleDependentRisk,), {"name": "cvar"})
