"""No answer and no flag depends on where a fit started."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import ElasticNet

import sklearn_compose as sc
from sklearn_compose.objectives.losses import huber
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance
from sklearn_compose.training.risks import least_squares_step
from tests.support.problems import posed
from tests.support.reference import make_classification, make_regression

RISKS = ["variance", "std", "semideviation", "entropic", "cvar"]
pytestmark = pytest.mark.filterwarnings("ignore:(The fit is worse|The classifier|Every|These)")


def assert_forgets(model, data, *earlier, **metadata):
    cold = clone(model).fit(*data, **metadata)
    for before in earlier:
        warm = clone(model).fit(*before, **metadata).set_params(warm_start=True)
        assert warm.fit(*data, **metadata).objective_ == pytest.approx(cold.objective_, rel=2e-6)


@pytest.mark.parametrize("risk", RISKS)
def test_a_regression(risk):
    X, y = make_regression(300, 4)
    others = [(X, 1e4 * y), (X, 1e-8 * y), (X, y + 1e9), (1e-6 * X, y), (X, X[:, 0])]
    assert_forgets(sc.RiskAverseRegressor(risk), (X, y), *others)


@pytest.mark.parametrize("risk", ["std", "semideviation", "cvar"])
def test_a_start_that_beats_zero_and_is_still_far_off(risk):
    X, y = make_regression(300, 4)
    y = y + 1e5 * X[:, 0]
    assert_forgets(sc.RiskAverseRegressor(risk, alpha=0), (X, y), (X, 0.5 * y))


@pytest.mark.parametrize("risk", RISKS)
def test_a_start_with_no_loss(risk):
    X, y = make_regression(8, 12)
    cold = sc.RiskAverseRegressor(risk, alpha=0.1).fit(X, y)
    warm = sc.RiskAverseRegressor(risk, alpha=0, warm_start=True).fit(X, y).set_params(alpha=0.1)
    assert warm.fit(X, y).objective_ == pytest.approx(cold.objective_, rel=2e-6)


@pytest.mark.parametrize("risk", RISKS)
def test_a_classifier(risk):
    X, y, _ = make_classification(200)
    model = sc.RiskAverseClassifier(risk, risk_aversion=0.2, alpha=0)
    assert_forgets(model, (X, y), (1e-8 * X, y), (X, 1 - y), (X, X[:, 0] > 0))


@pytest.mark.parametrize("risk", RISKS)
def test_a_portfolio(risk):
    returns = 0.01 * make_regression(200)[0]
    model = sc.MeanVariancePortfolio(0.9, risk=risk, bounds=None)
    assert_forgets(model, (returns,), (1e-6 * returns,), (returns[:, ::-1],))


@pytest.mark.parametrize(
    "model",
    [
        sc.FairClassifier(sensitive_columns=0),
        sc.NeymanPearsonClassifier(random_state=0),
        sc.NeymanPearsonClassifier(surrogate="sigmoid", confidence=None),
        sc.MeanVarianceRegressor(50),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:The model", "ignore:Certifying")
def test_a_search_ends_exactly_where_a_cold_one_does(model):
    X, y, groups = make_classification(200)
    X, y = np.column_stack([groups, X]), y
    cold = clone(model).fit(X, y)
    warm = clone(model).set_params(warm_start=True).fit(X[:100], y[:100]).fit(X, y)
    assert_allclose(warm.coef_, cold.coef_, rtol=1e-9)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("l1_ratio", [0.1, 1.0])
def test_least_squares_start_is_the_elastic_net(l1_ratio, intercept):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(1, 1, (80, 6)) * np.geomspace(0.1, 100, 6), rng.dirichlet(np.ones(80))
    y = X @ rng.standard_normal(6) + rng.normal(5, 1, 80)
    objective = RiskObjective(Variance(1.0), huber, 1.35)
    with posed(X, y, objective, weights, intercept, 0.3, l1_ratio) as problem:
        coef, constant = problem.table.coefficients(least_squares_step(problem))
    reference = ElasticNet(0.3, l1_ratio=l1_ratio, fit_intercept=intercept, tol=1e-14)
    reference.fit(X, y, sample_weight=weights)
    assert_allclose([*coef, constant], [*reference.coef_, reference.intercept_], atol=1e-7)
