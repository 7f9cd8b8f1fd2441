"""Newton systems that are solved inexactly, and the compiled products that they use."""

import numpy as np
import pytest
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from sklearn_compose import RiskAverseClassifier, _costs
from sklearn_compose.data.kernels import hessian_product
from sklearn_compose.data.loading import make_table
from sklearn_compose.engine.preconditioners.linalg import Forcing, IterativeSolver, RidgeBound


def ridge_system(seed):
    """Return a badly scaled system whose columns nearly cancel its intercept, and its bound."""
    rng = np.random.default_rng(seed)
    columns = (rng.standard_normal((30, 60)) + 5) * np.geomspace(0.01, 10, 60)
    design, ridge = np.column_stack([columns, np.ones(30)]), np.append(np.full(60, 1e-2), 0)
    matrix = design.T @ design + np.diag(ridge)
    bound = RidgeBound(matrix.dot, ridge + (ridge == 0), np.array([60]), 1 / matrix[-1:, -1:])
    return matrix, rng.standard_normal(61), bound


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_above_the_decrease_that_is_left(seed):
    matrix, rhs, bound = ridge_system(seed)
    for residual in (rhs, np.eye(61)[-1]):
        assert bound.sure(residual) >= residual @ np.linalg.solve(matrix, residual) / 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("excess", [1.1, 10, 1e4])
def test_an_early_stop_never_makes_a_decrease_look_negligible(seed, excess):
    matrix, rhs, bound = ridge_system(seed)
    negligible = rhs @ np.linalg.solve(matrix, rhs) / 2 / excess
    forcing = Forcing(1e8 * negligible, negligible)
    solver = IterativeSolver(matrix.dot, lambda r: r / matrix.diagonal(), lambda _: bound)
    solver.relax(forcing)
    assert solver(rhs) @ rhs / 2 > negligible


def test_small_steps_do_not_end_a_solve_that_would_pass_for_convergence():
    curvatures = np.append(np.linspace(1, 2, 40), 1e-16)
    rhs, ridge = np.append(np.full(40, 1e-6), 1e-10), np.full(41, 1e-16)
    bound = RidgeBound(curvatures.__mul__, ridge, np.arange(0), np.empty((0, 0)))
    solver = IterativeSolver(curvatures.__mul__, np.copy, lambda _: bound)
    solver.relax(Forcing(1.0, 1e-8))
    assert solver(rhs) @ rhs / 2 > 1e-8


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("n_scores", [1, 3])
def test_the_kernels_match_the_dense_hessian(n_scores, intercept, monkeypatch):
    monkeypatch.setattr(hessian_product, "pays", lambda *_: True)
    monkeypatch.setattr(_costs, "SMALL_ENTRIES", 0)  # or else the table is made dense
    rng, n_rows = np.random.default_rng(0), 40
    X, centre = sparse.csr_array(sparse.random(n_rows, 150, 0.03, random_state=0)), rng.random(150)
    table = make_table(X, *np.ones((2, n_rows)), intercept=intercept)
    table = table.centred(centre)
    design = np.column_stack([X.toarray() - centre] + [np.ones(n_rows)] * intercept)
    x, (a, b) = rng.standard_normal((n_scores, table.width)), rng.standard_normal((2, n_rows))
    damping, g, logits = rng.random((3, n_rows, n_scores))
    if n_scores == 1:
        x, curvature, weights = x[0], a, np.abs(a)
        expected = (a * (design @ x)) @ design
    else:
        p, weights = special.softmax(logits, axis=1), damping.T
        curvature = a, b, damping, p, g, p.argmax(axis=1)
        expected = sum(
            np.outer(
                (np.diag(a[i] * p[i] + damping[i]) - a[i] * np.outer(p[i], p[i])) @ x @ row
                + b[i] * np.outer(g[i], g[i]) @ x @ row,
                row,
            )
            for i, row in enumerate(design)
        )
    np.testing.assert_allclose(hessian_product.product(table, [curvature], x), expected, atol=1e-10)
    diagonal = hessian_product.diagonal_task(table, n_scores)(table.blocks[0], weights)
    np.testing.assert_allclose(diagonal, weights @ design**2)


@pytest.mark.parametrize(("n_classes", "alpha"), [(2, 1e-3), (2, 1e-7), (4, 1e-5)])
def test_a_wide_sparse_fit_is_within_its_tolerance(n_classes, alpha):
    rng, n_rows, width = np.random.default_rng(0), 2000, 2500
    words = (width ** rng.random((n_rows, 8))).astype(int)  # Zipf's law
    X = sparse.csr_array((rng.random(words.size), (np.repeat(np.arange(n_rows), 8), words.ravel())))
    scores = X @ rng.standard_normal((X.shape[1], n_classes))
    y = np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)
    model = RiskAverseClassifier(risk_aversion=0, alpha=alpha).fit(X, y)
    peer = LogisticRegression(C=1 / (alpha * n_rows), solver="newton-cg", tol=1e-11).fit(X, y)
    ours, best = (
        log_loss(y, fit.predict_proba(X)) + alpha / 2 * np.sum(fit.coef_**2)
        for fit in (model, peer)
    )
    assert model.converged_
    assert ours == pytest.approx(best, rel=model.tol)
