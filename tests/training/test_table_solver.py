import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet

from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.objectives.losses import huber
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance
from sklearn_compose.training.risk_problem import elastic_net
from sklearn_compose.training.table_solver import Sample, open_solver


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("l1_ratio", [0.1, 1.0])
def test_least_squares_start_is_the_elastic_net(l1_ratio, intercept):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(1, 1, (80, 6)) * np.geomspace(0.1, 100, 6), rng.dirichlet(np.ones(80))
    y = X @ rng.standard_normal(6) + rng.normal(5, 1, 80)
    sample = Sample(X, y, weights, intercept, residual=True)
    with open_solver(sample, Penalty(*elastic_net(sample, 0.3, l1_ratio)), "auto", rng) as solver:
        start = solver.least_squares_start(RiskObjective(Variance(1.0), huber, 1.35))
        coef, constant = solver.coefficients(start)
    reference = ElasticNet(0.3, l1_ratio=l1_ratio, fit_intercept=intercept, tol=1e-14)
    reference.fit(X, y, sample_weight=weights)
    assert_allclose([*coef, constant], [*reference.coef_, reference.intercept_], atol=1e-7)
