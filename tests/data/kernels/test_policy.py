import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_compose as sc
from sklearn_compose import _costs
from sklearn_compose.data.kernels import policy
from tests.support.reference import make_classification


def test_a_first_fit_compiles_once_numpy_has_cost_as_much(monkeypatch):
    monkeypatch.setattr(_costs, "COMPILE_WORK", 1000)
    # Six sweeps made, and the LEAST_SWEEPS = 4 that are always expected, are 1000.
    long_fit = policy.CompilePolicy()
    assert [long_fit.should_compile("a", 100) for _ in range(8)] == [False] * 6 + [True] * 2
    assert policy.CompilePolicy().should_compile("a", 1)
    assert policy.CompilePolicy().should_compile("huge", 250)


def test_fits_that_are_repeated_compile_sooner(monkeypatch):
    monkeypatch.setattr(_costs, "COMPILE_WORK", 1000)
    # Each earlier fit counts as FITS_TO_COME = 50 times its work, so two reach 1000.
    assert [policy.CompilePolicy().should_compile("b", 10) for _ in range(4)] == [
        False,
        False,
        True,
        True,
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        sc.MeanVarianceRegressor(),
        sc.RiskAverseClassifier(risk_aversion=0.2),
        sc.RiskAverseRegressor("entropic"),
        sc.FairClassifier(sensitive_columns=0),
    ],
    ids=repr,
)
def test_either_path_gives_the_same_fit(model, monkeypatch):
    X, y, groups = make_classification(45_000, 14)
    X[:, 0], model = groups, clone(model).set_params(random_state=0)
    in_numpy = clone(model).fit(X, y)
    assert not policy._COMPILED
    monkeypatch.setattr(_costs, "COMPILE_WORK", 0)
    assert_allclose(model.fit(X, y).coef_, in_numpy.coef_, rtol=1e-8, atol=1e-10)
    assert policy._COMPILED
