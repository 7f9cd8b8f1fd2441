"""One absurd value, such as a code for a missing entry, must not derail a fit."""

import numpy as np
import pytest
from sklearn.base import clone

from sklearn_compose import (
    MeanVarianceRegressor,
    NeymanPearsonClassifier,
    RiskAverseClassifier,
    RiskAverseRegressor,
)

SMALL, SAMPLED = (400, 5), (20_000, 40)


def table(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape)
    return X, X[:, :5].sum(axis=1) + rng.normal(size=len(X))


@pytest.mark.parametrize("sentinel", [99999999, -1e12, 9.97e36])
@pytest.mark.parametrize("row", [0, 1])  # in the sample that sets the centres, and not in it
def test_a_sentinel_only_switches_off_its_column_in_a_regression(row, sentinel):
    X, y = table(SAMPLED)
    model = MeanVarianceRegressor(random_state=0)
    without = clone(model).fit(np.delete(X, 3, axis=1), y)
    X[row, 3] = sentinel
    assert model.fit(X, y).converged_
    assert model.objective_ <= without.objective_ * (1 + 1e-7)


@pytest.mark.parametrize("sentinel", [99999999, 1e12, 9.97e36])
@pytest.mark.parametrize(
    ("shape", "edges", "aversion"),
    [(SMALL, [0], 0), (SMALL, [0], 0.5), (SMALL, [-1, 1], 0), (SAMPLED, [0], 0)],
)
def test_a_sentinel_on_its_own_class_s_side_costs_a_classifier_nothing(
    shape, edges, aversion, sentinel
):
    X, signal = table(shape)
    y = np.digitize(signal, edges)
    model = RiskAverseClassifier(risk_aversion=aversion, random_state=0)
    X[0, 3], y[0] = 200, y.max()  # a loss of zero already, with nothing extreme about it
    moderate = clone(model).fit(X, y)
    X[0, 3] = sentinel
    assert model.fit(X, y).converged_
    assert model.objective_ == pytest.approx(moderate.objective_, rel=1e-7)


def test_a_sentinel_does_not_blind_a_capped_classifier():
    X, signal = table(SMALL)
    y, model = signal > 0, NeymanPearsonClassifier(confidence=None, surrogate="logistic")
    X[0, 3], y[0] = 200, True
    moderate = clone(model).fit(X, y)
    X[0, 3] = 1e12
    assert model.fit(X, y).coef_ == pytest.approx(moderate.coef_, rel=1e-2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 2, 4])
def test_an_unfinished_fit_is_no_worse_than_its_start(max_iter):
    X, y = table(SMALL)
    model = RiskAverseRegressor("cvar", risk_aversion=1, warm_start=True)
    optimum = model.fit(X, y).objective_
    assert model.set_params(max_iter=max_iter).fit(X, y).objective_ <= optimum * (1 + 1e-12)
