import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_compose as sc
from sklearn_compose import _costs
from sklearn_compose.data.kernels import policy
from tests.support.reference import make_classification


def test_a_first_fit_rents_until_it_has_paid_the_price(monkeypatch):
    monkeypatch.setattr(_costs, "KERNEL_PRICE", 1000)
    long_fit = policy.Account()
    assert [long_fit.uses_kernel("a", 100) for _ in range(8)] == [False] * 6 + [True] * 2
    assert policy.Account().uses_kernel("a", 1)
    assert policy.Account().uses_kernel("huge", 250)


def test_fits_that_are_repeated_buy_sooner(monkeypatch):
    monkeypatch.setattr(_costs, "KERNEL_PRICE", 1000)
    assert [policy.Account().uses_kernel("b", 10) for _ in range(4)] == [False, False, True, True]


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
    rented = clone(model).fit(X, y)
    assert not policy._BOUGHT
    monkeypatch.setattr(_costs, "KERNEL_PRICE", 0)
    assert_allclose(model.fit(X, y).coef_, rented.coef_, rtol=1e-8, atol=1e-10)
    assert policy._BOUGHT
