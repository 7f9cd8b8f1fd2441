import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

from sklearn_compose import MeanVarianceRegressor, RiskAverseClassifier, RiskAverseRegressor
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import risk_path
from tests.support.conic import risk_of, risk_value
from tests.support.memory import peak_memory
from tests.support.reference import elastic_net, make_classification, make_regression
from tests.support.tables import classification_table, regression_table, text_like

RISKS = ["variance", "std", "semideviation", "entropic", "cvar"]
CONVEX = {"semideviation": 1e-7, "entropic": 1e-7, "cvar": 1e-5}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def uneven(n_rows):
    weights = np.exp(3 * np.random.default_rng(0).standard_normal(n_rows))
    return weights / weights.sum()


def check_against_cvxpy(model, X, weights, losses_of, conic_losses_of, unit=1.0):
    """Compare true objectives at our fit and at cvxpy's, which works on standardised columns."""
    centre, scale, shape = (
        X.mean(axis=0),
        X.std(axis=0) + (X.std(axis=0) == 0),
        np.atleast_2d(model.coef_).T.shape,
    )
    w, b = cp.Variable(shape), cp.Variable((1, shape[1]))
    coef = cp.multiply(w, np.broadcast_to(unit / scale[:, None], shape))
    aversion = model.risk_aversion * (unit**2 if model.risk == "entropic" else 1)
    scores = (X - centre) / scale @ w + np.ones((len(X), 1)) @ b
    risk, constraints = risk_of(model.risk, conic_losses_of(scores), weights, aversion)
    penalty = (
        model.l1_ratio * cp.sum(cp.abs(coef)) + (1 - model.l1_ratio) * cp.sum_squares(coef) / 2
    )
    problem = cp.Problem(cp.Minimize(risk + model.alpha * penalty / unit**2), constraints)
    problem.solve(cp.CLARABEL, max_step_fraction=0.8)  # its default fails on some of these

    def objective(scores, coef):
        value = risk_value(model.risk, losses_of(scores), weights, model.risk_aversion)
        return value + elastic_net(coef, model.alpha, model.l1_ratio)

    ours = objective((X @ model.coef_.T + model.intercept_).reshape(len(X), -1), model.coef_)
    theirs = objective(unit * scores.value, coef.value)
    assert model.objective_ == pytest.approx(ours, rel=1e-9)
    assert theirs * (1 - 1e-4) <= ours <= theirs * (1 + CONVEX[model.risk])
    assert model.certified_global_


@pytest.mark.parametrize(("weighted", "l1_ratio"), [(False, 0), (True, 0), (False, 1)])
@pytest.mark.parametrize("name", ["mtcars", "hitters", "concrete"])
@pytest.mark.parametrize("risk", CONVEX)
def test_regression_matches_cvxpy(risk, name, weighted, l1_ratio):
    X, y = map(np.asarray, regression_table(name, drop_first=False))
    weights, unit = uneven(len(y)) if weighted else np.full(len(y), 1 / len(y)), y.std()
    aversion = 3 / unit**2 if risk == "entropic" else 0.7
    model = RiskAverseRegressor(
        risk, risk_aversion=aversion, alpha=l1_ratio or 1e-4, l1_ratio=l1_ratio
    )
    check_against_cvxpy(
        model.fit(X, y, weights),
        X,
        weights,
        lambda scores: (scores[:, 0] - y) ** 2 / 2,
        lambda scores: cp.square(scores[:, 0] - y / unit) / 2,
        unit,
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", ["HMDA", "iris"])
@pytest.mark.parametrize("risk", CONVEX)
def test_classification_matches_cvxpy(risk, name, weighted):
    X, y = datasets.load_iris(return_X_y=True) if name == "iris" else classification_table(name)[:2]
    X, y = np.asarray(X)[:600], y[:600]
    weights = uneven(len(y)) if weighted else np.full(len(y), 1 / len(y))
    model = RiskAverseClassifier(risk, risk_aversion=0.3, alpha=0.01).fit(X, y, weights)

    def conic(scores):
        if name == "HMDA":
            return cp.logistic(cp.multiply(1 - 2 * y, scores[:, 0]))
        return cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], scores), axis=1)

    check_against_cvxpy(model, X, weights, lambda scores: conic(cp.Constant(scores)).value, conic)


@pytest.mark.parametrize("risk", RISKS)
def test_a_sampled_fit_matches_a_full_one(risk):
    X, y = make_regression(1000, 15)
    model = RiskAverseRegressor(risk, risk_aversion=0.2, random_state=0)
    full = model.fit(X, y).objective_
    assert model.fit(np.tile(X, (50, 1)), np.tile(y, 50)).objective_ == pytest.approx(
        full, rel=CONVEX.get(risk, 1e-7)
    )


def test_variance_is_the_mean_variance_regressor():
    X, y = make_regression()
    general = RiskAverseRegressor("variance", risk_aversion=0.1).fit(X, y)
    assert_array_equal(general.coef_, MeanVarianceRegressor().fit(X, y).coef_)


@pytest.mark.parametrize("aversion", [1e-30, 1e-9, 1.0, 1e9])
def test_entropic_risk_runs_from_least_squares_to_minimax(aversion):
    X, y = make_regression(300, 3)
    model = RiskAverseRegressor("entropic", risk_aversion=aversion, alpha=0).fit(
        X, 1e4 * y if aversion >= 1 else y
    )
    w, b = cp.Variable(3), cp.Variable()
    if aversion >= 1:
        expected = 1e8 * cp.Problem(cp.Minimize(cp.norm_inf(X @ w + b - y))).solve() ** 2 / 2
    else:
        expected = cp.Problem(cp.Minimize(cp.sum_squares(X @ w + b - y) / 600)).solve()
    assert model.objective_ == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("risk", RISKS)
def test_a_perfect_fit_and_weightless_outliers(risk):
    X, y = make_regression(50)
    model = RiskAverseRegressor(risk)
    assert_allclose(model.fit(X, np.full(50, 3.0)).predict(X), 3)
    expected = model.fit(X[1:], y[1:]).objective_
    y[0] = 1e12
    assert model.fit(X, y, np.arange(50) > 0).objective_ == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3}])
@pytest.mark.parametrize("load", [datasets.load_breast_cancer, datasets.load_wine])
def test_no_risk_aversion_is_logistic_regression(load, class_weight):
    X, y = load(return_X_y=True)
    X, total = X / X.std(axis=0), len(y) + 2 * np.sum(y == 0) * isinstance(class_weight, dict)
    ours = RiskAverseClassifier(risk_aversion=0, alpha=0.01, class_weight=class_weight).fit(X, y)
    theirs = LogisticRegression(
        C=100 / total, solver="newton-cg", tol=1e-12, class_weight=class_weight
    ).fit(X, y)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-7)


@pytest.mark.parametrize("shape", [(60_000, 14), (300, 700)])
def test_large_and_wide_multinomial_fits(shape):
    X, y, groups = make_classification(*shape)
    ours = RiskAverseClassifier(risk_aversion=0, alpha=0.01, random_state=0).fit(
        sparse.csr_array(X), y + groups
    )
    theirs = LogisticRegression(C=100 / len(y), solver="newton-cg", tol=1e-10).fit(X, y + groups)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=5e-4)


@pytest.mark.parametrize("risk", RISKS)
def test_scorers_and_paths_know_every_risk(risk):
    X, y, _ = make_classification()
    path = risk_path(RiskAverseClassifier(risk, alpha=0), X, np.array(["no", "yes"])[y], n_points=4)
    assert np.all(np.diff(path.means) > 0)
    model, weights = path.estimators[1], uneven(len(y))
    losses = -np.log(model.predict_proba(X)[np.arange(len(y)), y])
    score = make_risk_scorer(risk, risk_aversion=0.4)(
        model, X, model.classes_[y], sample_weight=weights
    )
    assert score == pytest.approx(-risk_value(risk, losses, weights, 0.4))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"risk": "semideviation", "risk_aversion": 1.5},
            "risk_aversion, for risk='semideviation'",
        ),
        ({"risk": "cvar", "risk_aversion": 1.5}, "risk_aversion, for risk='cvar'"),
        ({"risk": "cvar", "tail_fraction": 0}, "tail_fraction"),
    ],
)
def test_arguments_outside_a_risk_s_range_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        RiskAverseRegressor(**arguments).fit(*make_regression())


@pytest.mark.parametrize("n_classes", [2, 10])
def test_one_sparse_row_is_scored_as_in_a_batch_without_a_copy_of_the_coefficients(n_classes):
    X, _ = text_like(2000, 30_000)
    model = RiskAverseClassifier(risk_aversion=0, alpha=0.1)
    model.fit(X[:100], np.arange(100) % n_classes)
    np.testing.assert_array_equal(model.decision_function(X[7:8]), model.decision_function(X)[7:8])
    empty = model.decision_function(sparse.csr_array((1, 30_000)))
    np.testing.assert_array_equal(empty.ravel(), model.intercept_)
    # The positions of the columns take as much as one class's coefficients.
    assert peak_memory(lambda: model.predict(X[7:8])) < 1.2 * model.coef_[0].nbytes
