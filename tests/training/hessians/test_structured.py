"""The structured metric, and the fits that it serves."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from sklearn_compose import (
    FairClassifier,
    NeymanPearsonClassifier,
    RiskAverseClassifier,
    _costs,
)
from sklearn_compose.data.table import Table
from sklearn_compose.objectives.losses import logistic, multinomial
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance
from sklearn_compose.training import batches, method
from sklearn_compose.training.curvature import hessian_at
from sklearn_compose.training.hessians import structured
from sklearn_compose.training.hessians.structured import StructuredPreconditioner
from tests.support.problems import posed
from tests.support.tables import embedding_like

N_ROWS, WIDTH, N_CLASSES = 1500, 12, 4


@pytest.fixture
def structure(monkeypatch):
    """Return a function that makes small tables structured, and a list of the metrics built."""
    built, build = [], StructuredPreconditioner.__init__
    monkeypatch.setattr(
        StructuredPreconditioner, "__init__", lambda *a: built.append(1) or build(*a)
    )

    def force():
        for module, name, value in [
            (_costs, "SMALL_ENTRIES", 2**9),
            (_costs, "STRUCTURED_WIDTH", 5),
            (method, "_STRUCTURED_UNKNOWNS", 0),
            (method, "_STRUCTURED_SAMPLE", 500),
            (structured, "_LEADING_UNKNOWNS", 12),
            (structured, "_LEADING_COLUMNS", 6),
            (batches, "_ROUGH_BATCH", 100),
        ]:
            monkeypatch.setattr(module, name, value)
        return built

    return force


def table(n_classes=N_CLASSES):
    X, y = embedding_like(N_ROWS, WIDTH, n_classes)
    return X.astype(float), y


@pytest.mark.parametrize("n_classes", [2, N_CLASSES])
def test_solve_inverts_matvec_and_both_are_near_the_hessian(n_classes, structure):
    (X, y), many = table(n_classes), n_classes > 2
    X, n_scores = X * np.geomspace(1e-3, 1e4, WIDTH), n_classes if many else 1
    model = RiskAverseClassifier(risk_aversion=0).fit(X, y)
    structure()
    targets = 1.0 * y if many else 2.0 * y - 1
    ridge = np.tile(np.append(np.full(WIDTH, model.alpha), 1e-9), n_scores)
    objective = RiskObjective(Variance(0.0), multinomial if many else logistic)
    with posed(X, targets, objective, n_scores=n_scores) as problem:
        x = np.concatenate(list(map(problem.table.point, model.coef_, model.intercept_)))
        hessian = hessian_at(problem, problem.table, problem.snapshot(x), 0.0)
        exact = hessian.parts()[0] + np.diag(ridge)
        near = StructuredPreconditioner(hessian, ridge, None)
    sizes = np.sqrt(exact.diagonal())
    matrix = np.array([near.matvec(row) for row in np.diag(1 / sizes)])
    solved = np.array([near.solver(np.arange(len(x)))(row) for row in matrix])
    assert_allclose(solved * sizes, np.eye(len(x)), atol=2e-3)
    exact, floor = exact / np.outer(sizes, sizes), 1e-5 * np.eye(len(x))  # float32 sees no less
    values = linalg.eigvalsh(exact + floor, matrix / sizes + floor)
    diagonal = linalg.eigvalsh(exact + floor)
    assert values[-1] / values[0] < min(20, diagonal[-1] / diagonal[0])


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("n_classes", [2, N_CLASSES])
def test_both_kinds_of_epoch_reach_scikit_learn_s_optimum(
    n_classes, sampled, structure, monkeypatch
):
    (X, y), built = table(n_classes), structure()
    solver = "sock" if sampled else "auto"
    ours = RiskAverseClassifier(risk_aversion=0, solver=solver, random_state=0).fit(X, y)
    peer = LogisticRegression(C=1 / (ours.alpha * N_ROWS), solver="newton-cholesky", tol=1e-12)
    best = log_loss(y, peer.fit(X, y).predict_proba(X)) + ours.alpha / 2 * np.sum(peer.coef_**2)
    assert built
    assert (ours.solver_params_["epoch_length"] > 1) == sampled
    assert ours.objective_ == pytest.approx(best, rel=1e-8)


def with_sentinel(X):
    X[7, 3] = 99999999
    return X


def with_copy(X):
    return np.column_stack([X, X[:, 0], np.ones(len(X))])


CASES = {
    "semideviation": ({}, None),
    "std": ({"risk": "std", "risk_aversion": 1.0}, None),
    "entropic": ({"risk": "entropic"}, None),
    "cvar": ({"risk": "cvar", "risk_aversion": 0.1}, None),
    "lasso": ({"alpha": 3e-3, "l1_ratio": 1}, None),
    "copied and constant columns": ({"alpha": 0, "risk_aversion": 0}, with_copy),
    "sentinel": ({"risk_aversion": 0}, with_sentinel),
}


@pytest.mark.parametrize("formable", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_structured_fit_is_the_newton_fit(case, formable, structure, monkeypatch):
    (X, y), (settings, change) = table(), CASES[case]
    X = change(X) if change else X
    newton = RiskAverseClassifier(**settings).fit(X, y)
    built = structure()
    monkeypatch.setattr(Table, "has_hessian", formable)
    model = RiskAverseClassifier(**settings, random_state=0).fit(X, y)
    assert built or (formable and case == "lasso")
    assert model.objective_ == pytest.approx(
        newton.objective_, rel=2e-6 if case == "cvar" else 3e-8
    )


@pytest.mark.parametrize("kind", ["groups", "cap", "covariance"])
def test_outer_curvature_enters_a_structured_fit(kind, structure):
    X, y = table(N_CLASSES if kind == "groups" else 2)
    fit = {
        "groups": partial(RiskAverseClassifier("variance").fit, risk_groups=y),
        "cap": NeymanPearsonClassifier(0.1, confidence=None, surrogate="logistic").fit,
        "covariance": partial(FairClassifier("covariance").fit, sensitive_features=X[:, 0] > 0),
    }[kind]
    newton, built = fit(X, y).objective_, structure()
    # A cap's level is settled only to the root of tol.
    assert fit(X, y).objective_ == pytest.approx(newton, rel=1e-3 if kind == "cap" else 1e-7)
    assert built
