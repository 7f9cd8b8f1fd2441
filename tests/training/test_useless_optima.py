"""An optimum that is no use as a model draws one warning, at the caller's line."""

import re

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import sklearn_compose as sc
from sklearn_compose.model_selection import risk_path
from tests.support.reference import make_classification, make_regression

pytestmark = pytest.mark.filterwarnings("error")
LINE, SPIKE = np.linspace(-1, 1, 100)[:, None], 100.0 * (np.arange(100) == 50)


def only_warning(match, call, *arguments, **options):
    with pytest.warns(UserWarning, match=match) as caught:
        call(*arguments, **options)
    assert [warning.filename for warning in caught] == [__file__]
    return str(caught[0].message)


@pytest.mark.parametrize("model", [sc.MeanVarianceRegressor(), sc.RiskAverseRegressor("entropic")])
def test_a_regression_worse_than_a_constant(model):
    only_warning('units of 1 / loss.*"auto"', make_pipeline(model).fit, LINE, SPIKE)
    assert model.score(LINE, SPIKE) < 0
    only_warning("worse than a constant", risk_path, model, LINE, SPIKE, risk_aversions=[1, 2, 3])
    model.set_params(risk_aversion=0).fit(LINE, SPIKE)
    assert model.set_params(risk_aversion=0.1).fit(*make_regression()).converged_


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("risk", ["semideviation", "std", "cvar"])
def test_even_odds_come_with_the_aversion_that_learns(risk, n_classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 2))
    y = np.digitize(X[:, 0] + 3 * rng.normal(size=600), [0.3, 2.5][: n_classes - 1])
    model = sc.RiskAverseClassifier(risk, risk_aversion=0.9)
    limit = float(re.findall(r"below ([\d.]+)\.$", only_warning("even odds", model.fit, X, y))[0])
    assert model.set_params(risk_aversion=0.95 * limit).fit(X, y).predict_proba(X).std() > 1e-3
    only_warning("even odds", model.set_params(risk_aversion=1.15 * limit).fit, X, y)


def test_even_odds_for_want_of_any_signal():
    model = sc.RiskAverseClassifier(alpha=10, l1_ratio=1)
    only_warning("lower alpha", model.fit, LINE, np.arange(100) % 2)


@pytest.mark.parametrize("constraint", ["demographic_parity", "covariance"])
def test_a_bound_that_ruins_the_model(constraint):
    X, _, _ = make_classification(1000, 1)
    y, model = X[:, 0] > 1.2, sc.FairClassifier(constraint, bound=0.001)
    only_warning("Without the bound it does not", model.fit, X, y, sensitive_features=y)
