"""Fits by steps on single rows: when they run, and that they reach the optimum."""

from functools import cache
from unittest import mock

import numpy as np
import pytest
from scipy import sparse, special
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from threadpoolctl import threadpool_limits

from sklearn_compose import (
    FairClassifier,
    NeymanPearsonClassifier,
    RiskAverseClassifier,
    RiskAverseRegressor,
)
from sklearn_compose.data.kernels import policy
from sklearn_compose.inputs.features import as_matrix
from sklearn_compose.training import method
from sklearn_compose.training.level_moving import CappedTrainer
from sklearn_compose.training.sparse import epoch
from tests.support import tables

N_ROWS = 20_000


@cache
def text():
    """Return rows of about unit length, a numeric target, and two and three classes."""
    X, y = tables.text_like(N_ROWS, 3000)
    y = y / y.std()
    return X / 2, y, (y > 0.5).astype(int), np.digitize(y, [-0.5, 1])


def counts():
    """Rows whose lengths differ a hundredfold."""
    lengths = np.random.default_rng(0).lognormal(0, 0.8, N_ROWS)
    return sparse.csr_array(sparse.diags_array(lengths) @ text()[0]).ceil() / 2


def with_raw_columns():
    rng, y = np.random.default_rng(0), text()[1]
    noisy = y[:, None] + 3 * rng.standard_normal((N_ROWS, 3))
    return sparse.hstack([text()[0], noisy * [1e6, 1, 1e-3] + [1.7e9, 40, 0]], format="csr")


def fit(model, *data, **metadata):
    return clone(model).set_params(random_state=0).fit(*data, **metadata)


def by_newton(model, *data, **metadata):
    with mock.patch.object(method, "_row_steps_pay", return_value=False):
        return fit(model, *data, **metadata)


def assert_sampled(model):
    assert model.converged_ and model.method_["metric"] == "column_scales"
    assert model.method_["epochs"]["sampled"] >= model.n_iter_ - 1


@pytest.mark.parametrize("target", [2, 3])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_log_loss_reaches_scikit_learn_s_optimum(target, intercept):
    X, y = text()[0], text()[target]
    ours = fit(RiskAverseClassifier(risk_aversion=0, fit_intercept=intercept), X, y)
    theirs = LogisticRegression(C=1e4 / N_ROWS, solver="newton-cg", tol=1e-10)
    theirs.set_params(fit_intercept=intercept).fit(X, y)
    optimum = log_loss(y, theirs.predict_proba(X)) + 1e-4 / 2 * np.sum(theirs.coef_**2)
    assert_sampled(ours)
    assert ours.n_iter_ <= 10
    assert ours.objective_ == pytest.approx(optimum, rel=1e-8)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-3)


@pytest.mark.long
def test_least_squares_reaches_ridge():
    X, y, *_ = text()
    ours = fit(RiskAverseRegressor(risk_aversion=0, alpha=1e-3), X, 1e25 * y)
    assert_sampled(ours)
    theirs = Ridge(1e-3 * N_ROWS, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(ours.predict(X) / 1e25, theirs.predict(X), atol=1e-3)


def test_the_default_risk_is_stationary():
    """The ridge bounds the gap by the gradient, which is written out here."""
    X, _, y, _ = text()
    model = fit(RiskAverseClassifier(), X, y)
    scores, coef = model.decision_function(X), model.coef_[0]
    losses = np.logaddexp(0, scores) - y * scores
    excess = np.maximum(losses - losses.mean(), 0)
    tilts = 1 + 0.5 * (excess - excess.mean()) / np.sqrt(np.mean(excess**2))
    slopes = tilts * (special.expit(scores) - y) / N_ROWS
    gradient = slopes @ X - slopes.sum() * np.ravel(X.mean(axis=0)) + 1e-4 * coef
    assert_sampled(model)
    assert gradient @ gradient / 2e-4 + slopes.sum() ** 2 < 2e-8 * model.objective_


WEIGHTS = np.random.default_rng(0).lognormal(size=N_ROWS) * (np.arange(N_ROWS) % 50 > 0)
GROUPS = np.arange(N_ROWS) % 3
QUICK = {
    "weights": lambda X, y: (RiskAverseClassifier(), X, y[2], {"sample_weight": WEIGHTS}),
    "unsorted": lambda X, y: (RiskAverseClassifier(), tables.unsorted(X), y[2], {}),
    "counts": lambda X, y: (RiskAverseClassifier(), counts(), y[2], {}),
    "raw columns": lambda X, y: (RiskAverseClassifier(), with_raw_columns(), y[2], {}),
    "two classes as groups": lambda X, y: (RiskAverseClassifier(), X, y[2], {"risk_groups": y[2]}),
    "three classes": lambda X, y: (RiskAverseClassifier(), X, y[3], {}),
    "three as groups": lambda X, y: (RiskAverseClassifier(), X, y[3], {"risk_groups": y[3]}),
}
#: Each of these compiles a kernel of its own.
OTHERS = {
    "float32": lambda X, y: (RiskAverseClassifier(), X.astype(np.float32), y[2], {}),
    "huber": lambda X, y: (RiskAverseRegressor("std", loss="huber"), X, y[1], {}),
    "entropic": lambda X, y: (RiskAverseClassifier("entropic"), X, y[2], {}),
    "regression over groups": lambda X, y: (
        RiskAverseRegressor("variance"),
        X,
        y[1] * (1 + GROUPS / 4),
        {"risk_groups": GROUPS},
    ),
    "covariance": lambda X, y: (
        FairClassifier("covariance", bound=0.01),
        X,
        y[2],
        {"sensitive_features": y[1] + GROUPS > 1},
    ),
}


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.long) for name in OTHERS)]
)
def test_the_optimum_is_that_of_newton_s_method(name):
    model, X, y, metadata = (QUICK | OTHERS)[name](text()[0], text())
    before = X.copy()
    ours = fit(model, X, y, **metadata)
    assert_sampled(ours)
    theirs = by_newton(model, X, y, **metadata)
    assert ours.objective_ == pytest.approx(theirs.objective_, rel=3e-8)
    assert not (before != X).nnz


def test_a_capped_fit_minimises_its_lagrangian():
    X, _, y, _ = text()
    model = fit(NeymanPearsonClassifier(0.1, surrogate="logistic", confidence=None), X, y)
    assert_sampled(model)
    weights = np.where(y, 1 / y.sum(), model.multiplier_ / np.sum(y == 0))
    theirs = LogisticRegression(C=1e4, solver="newton-cg", tol=1e-10).fit(X, y, weights)
    np.testing.assert_allclose(model.coef_, theirs.coef_, atol=1e-3 * np.abs(theirs.coef_).max())


def test_a_seed_fixes_the_fit_for_any_number_of_threads():
    X, _, y, _ = text()
    first = fit(RiskAverseClassifier(), X, y)
    with threadpool_limits(1):
        np.testing.assert_array_equal(fit(RiskAverseClassifier(), X, y).coef_, first.coef_)
    assert not np.array_equal(RiskAverseClassifier(random_state=1).fit(X, y).coef_, first.coef_)


def test_a_warm_start_saves_epochs():
    X, _, y, _ = text()
    model = fit(RiskAverseClassifier(warm_start=True), X, y).set_params(risk_aversion=0.501)
    cold = fit(model, X, y)
    assert model.fit(X, y).n_iter_ < cold.n_iter_
    assert model.objective_ == pytest.approx(cold.objective_, rel=2e-8)


@pytest.mark.parametrize("step", [1e-4, 1e4])
def test_newton_s_method_takes_over_from_epochs_that_fail(step, monkeypatch):
    X, _, y, _ = text()
    best = fit(RiskAverseClassifier(risk_aversion=0), X, y)
    monkeypatch.setattr(epoch, "_STEP", step)
    monkeypatch.setattr(epoch, "_MOST_SHRINK", 6 * max(step, 1))
    model = fit(best, X, y)
    assert model.converged_ and model.objective_ == pytest.approx(best.objective_, rel=2e-8)
    assert model.method_["epochs"]["sampled"] and model.method_["epochs"]["newton"]


def test_nearly_equal_dense_columns_do_not_end_the_fit():
    X, y, *_ = text()
    start = 1.7e9 + 3e7 * np.random.default_rng(0).random(N_ROWS)
    duration = np.random.default_rng(1).standard_normal(N_ROWS)
    labels = y + duration > 0
    raw = sparse.hstack([X, np.column_stack([start, start + duration])], format="csr")
    model = fit(RiskAverseClassifier(risk_aversion=0), raw, labels)
    # Each column takes half of the duration's coefficient, with the ridge of two.
    plain = fit(model, sparse.hstack([X, duration[:, None] / np.sqrt(2)], format="csr"), labels)
    assert model.method_["epochs"]["sampled"]
    assert not model.converged_ or model.objective_ <= plain.objective_ * (1 + 1e-6)


@pytest.mark.parametrize(
    "settings", [{"l1_ratio": 0.5}, {"alpha": 1e-9}, {"solver": "nock"}, {"risk": "cvar"}]
)
def test_what_takes_other_methods(settings):
    X, _, y, _ = text()
    with pytest.warns(match="did not converge"):
        model = fit(RiskAverseClassifier(max_iter=1, **settings), X, y)
    assert model.method_["metric"] != "column_scales"


def test_unsorted_rows_are_not_copied():
    X, _, y, _ = text()
    unsorted = tables.unsorted(X)
    assert np.shares_memory(as_matrix(unsorted).data, unsorted.data)
    assert_sampled(fit(RiskAverseClassifier(), unsorted, y))
    np.testing.assert_array_equal(unsorted.indices, tables.unsorted(X).indices)


@pytest.mark.parametrize(("alpha", "metric"), [(1e-4, "column_scales"), (1e-7, "matrix_free")])
def test_one_hot_columns_with_a_tiny_ridge_take_newton_s_method(alpha, metric):
    X, ratings = tables.course_ratings()
    model = RiskAverseClassifier(risk_aversion=0, alpha=alpha)
    fitted = fit(model, tables.unsorted(X), ratings > 3)
    assert fitted.converged_ and fitted.method_["metric"] == metric


def test_without_numba_it_is_newton_s_method(monkeypatch):
    monkeypatch.setattr(policy, "_is_numba_on", lambda: False)
    model = fit(RiskAverseClassifier(), text()[0], text()[2])
    assert model.converged_ and model.method_["epochs"]["newton"] == model.n_iter_


def test_a_missing_value_is_named():
    X = text()[0].copy()
    X.data[5] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        fit(RiskAverseClassifier(), X, text()[2])


def test_a_capped_fit_does_not_choose_the_sigmoid():
    X, y = tables.text_like(N_ROWS, 6000)
    with mock.patch.object(CappedTrainer, "sigmoid", side_effect=AssertionError):
        assert_sampled(fit(NeymanPearsonClassifier(confidence=None), X / 2, y > 0))


@pytest.mark.filterwarnings("ignore:The classifier predicts even odds")
def test_a_table_of_zeros_without_an_intercept():
    X, y = sparse.csr_array((70_000, 1000)), np.arange(70_000) % 3 == 0
    assert fit(RiskAverseClassifier(fit_intercept=False), X, y).converged_


@pytest.mark.parametrize("row", range(4))
def test_a_class_of_one_row(row):
    X, _ = tables.course_ratings()
    assert fit(RiskAverseClassifier(), X[:50_000], np.arange(50_000) == row).converged_
