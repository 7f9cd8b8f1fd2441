import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_compose.engine.preconditioners.norms import DensePreconditioner, DiagonalPreconditioner
from sklearn_compose.engine.preconditioners.secant import corrected

SIZE = 7


def definite(rng):
    root = rng.normal(size=(5 * SIZE, SIZE))
    return root.T @ root / len(root)


@pytest.mark.parametrize("diagonal", [False, True])
def test_updates_of_any_metric_are_the_textbook_bfgs_matrix(diagonal):
    rng = np.random.default_rng(0)
    hessian, matrix = definite(rng), definite(rng)
    matrix = np.diag(matrix.diagonal()) if diagonal else matrix
    metric = (
        DiagonalPreconditioner(matrix.diagonal()) if diagonal else DensePreconditioner(matrix, 0.0)
    )
    for move in rng.normal(size=(4, SIZE)):
        change, image = hessian @ move, matrix @ move
        matrix = matrix + np.outer(change, change) / (move @ change)
        matrix -= np.outer(image, image) / (move @ image)
        metric = corrected(metric, move, change)

    vector, free, rows = rng.normal(size=SIZE), np.array([0, 2, 5]), rng.normal(size=(1, 3))
    assert_allclose(metric.matvec(vector), matrix @ vector)
    assert_allclose(metric.solver(np.arange(SIZE))(vector), np.linalg.solve(matrix, vector))
    face = matrix[np.ix_(free, free)] + rows.T @ rows
    assert_allclose(metric.solver(free, rows)(vector[free]), np.linalg.solve(face, vector[free]))


def test_negative_curvature_leaves_the_metric_definite():
    move = np.ones(SIZE)
    metric = corrected(DiagonalPreconditioner(np.ones(SIZE)), move, -move)
    assert np.linalg.eigvalsh([metric.matvec(row) for row in np.eye(SIZE)]).min() > 0
