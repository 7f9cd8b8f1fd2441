"""No approximate metric decides alone that a fit has converged."""

import numpy as np
import pytest
from scipy import linalg

from sklearn_compose import MeanVarianceRegressor, RiskAverseClassifier, RiskAverseRegressor
from sklearn_compose.objectives.losses import logistic, multinomial, squared_error
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import make_risk
from sklearn_compose.training import hessian_model
from sklearn_compose.training.curvature import curvature_sampler, hessian_at, lower_hessian
from tests.support.paths import forced
from tests.support.problems import posed

N_ROWS, WIDTH = 3000, 10
APPROXIMATE = ["sampled", "sampled, sampled steps", "structured columns"]


def table(n_classes=0):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N_ROWS, WIDTH))
    y = X[:, 4] + X[:, 7] + rng.standard_normal(N_ROWS)
    return X, np.digitize(y, np.linspace(-1, 1, n_classes + 1)[1:-1]) if n_classes else y


@pytest.mark.parametrize("risk", ["variance", "semideviation"])
@pytest.mark.parametrize(
    ("loss", "n_classes"), [(squared_error, 0), (logistic, 2), (multinomial, 3)]
)
def test_the_lower_hessian_is_between_zero_and_the_exact_one(loss, n_classes, risk):
    (X, y), rng = table(n_classes), np.random.default_rng(0)
    X[:5] *= 30  # these rows are drawn many times
    targets, n_scores = (2.0 * y - 1, 1) if n_classes == 2 else (1.0 * y, n_classes or 1)
    objective, size = RiskObjective(make_risk(risk, 0.1, 0.1), loss), 500
    with forced("sampled"), posed(X, targets, objective, n_scores=n_scores) as problem:
        snapshot = problem.snapshot(rng.normal(0, 0.05, problem.table.n_unknowns))
        (sample,) = curvature_sampler(problem.table, snapshot, False).draw(size, 1, snapshot.scores)
        lower = lower_hessian(problem, sample, snapshot)
        exact = np.subtract(*hessian_at(problem, problem.table, snapshot, 0.0).parts())
        matrix, (intercepts, block) = np.subtract(*lower.parts()), lower.of_intercepts()
    assert lower.table.n_rows == size
    assert linalg.eigvalsh(matrix)[0] > -1e-12
    assert linalg.eigvalsh(exact - matrix)[0] > -1e-12
    assert np.trace(matrix) > np.trace(exact) * size / N_ROWS / 10
    np.testing.assert_allclose(block, matrix[np.ix_(intercepts, intercepts)], atol=1e-14)


@pytest.mark.parametrize("path", APPROXIMATE)
@pytest.mark.parametrize(("aversion", "is_convex"), [(0.1, True), (5.0, False)])
def test_all_rows_are_squared_only_where_there_is_no_proof(aversion, is_convex, path, monkeypatch):
    sizes = []

    def noted(problem, rows, *arguments):
        sizes.append(rows.n_rows)
        return hessian_at(problem, rows, *arguments)

    monkeypatch.setattr(hessian_model, "hessian_at", noted)
    with forced(path):
        assert MeanVarianceRegressor(aversion, random_state=0).fit(*table()).converged_
    assert (N_ROWS not in sizes) == is_convex


@pytest.mark.parametrize("path", ["plain", "iterative", *APPROXIMATE])
@pytest.mark.parametrize(("duration", "tolerance"), [(60, 1e-7), (0.05, 1e-6)])
@pytest.mark.parametrize("risk", ["variance", "semideviation"])
def test_start_and_end_times_fit_as_a_start_and_a_duration_do(risk, duration, tolerance, path):
    """With the short durations, rounding the scores moves the objective by about 2e-7."""
    X, y = table()
    X[:, 3] = 1.7e9 + 1e7 * X[:, 3]
    raw = X.copy()
    raw[:, 7] = X[:, 3] + duration * (5 + X[:, 7])
    X[:, 7] = raw[:, 7] - raw[:, 3]  # which is exact
    model = RiskAverseRegressor(risk, risk_aversion=0.1, alpha=0, random_state=0)
    best = model.fit(X, y).objective_
    with forced(path):
        assert model.fit(raw, y).objective_ == pytest.approx(best, rel=tolerance)


@pytest.mark.parametrize("risk", ["cvar", "entropic"])
def test_screening_sees_the_difference_of_two_times(risk):
    X, y = table()
    X[:, 3] *= 1e7
    raw = X.copy()
    raw[:, 7] += X[:, 3]
    model = RiskAverseRegressor(risk, risk_aversion=1, alpha=0, random_state=0)
    best = model.fit(X, y).objective_
    with forced("screened") as sightings:
        assert model.fit(raw, y).objective_ == pytest.approx(best, rel=2e-6)
    assert sightings


@pytest.mark.parametrize(
    ("path", "n_classes"),
    [(path, 2) for path in ("plain", "iterative", *APPROXIMATE)]
    + [(path, 4) for path in ("plain", "sampled", "structured classes")],
)
@pytest.mark.parametrize("share", [0.002, 0.3])
def test_a_code_that_marks_one_class_costs_no_more_than_a_large_value(share, path, n_classes):
    X, y = table(n_classes)
    coded = (y == n_classes - 1) & (np.random.default_rng(1).random(N_ROWS) < share)
    model = RiskAverseClassifier(random_state=0)
    X[coded, 7] = 300
    best = model.fit(X, y).objective_
    X[coded, 7] = 99999999
    with forced(path):
        assert model.fit(X, y).objective_ == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("offset", [0, 500])
def test_a_perfect_fit_still_converges(offset):
    X, _ = table()
    y = X @ np.arange(WIDTH)
    for path in ("plain", *APPROXIMATE):
        with forced(path):
            model = MeanVarianceRegressor(alpha=0, tol=1e-12, random_state=0).fit(X + offset, y)
        np.testing.assert_allclose(model.coef_, np.arange(WIDTH), atol=1e-9)


@pytest.mark.filterwarnings("ignore:The classifier predicts even odds")
@pytest.mark.parametrize("seed", range(6))
def test_curvatures_that_cancel_do_not_make_rounding_look_like_a_slope(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 4))
    y = (X[:, :3] + rng.normal(size=(200, 3))).argmax(axis=1)
    assert RiskAverseClassifier(alpha=10, class_weight={1: 2}).fit(X, y).converged_
