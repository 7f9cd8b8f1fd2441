import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

from sklearn_compose.data import sweep
from sklearn_compose.data.block import Block
from sklearn_compose.data.kernels import fused_sweep
from sklearn_compose.objectives.constraints import LOGISTIC
from sklearn_compose.objectives.losses import REGRESSION_LOSSES
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance

LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "float32": np.float32,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "csr": sparse.csr_array,
}
ROWS = {
    "run": slice(3, 706),
    "scattered": np.sort(np.random.default_rng(0).integers(710, size=301)),
    "three": slice(5, 8),
}


def make_block(layout, rows, n_cells=1, intercept=True):
    """Return a block, and its design as a plain array."""
    rng = np.random.default_rng(0)
    X = np.float64(np.float32(rng.standard_normal((710, 11)) * (rng.random((710, 11)) < 0.5)))
    centre = rng.standard_normal(11)
    design = np.column_stack([X - centre, np.ones(710)])[rows, : 11 + intercept]
    targets, weights = rng.random((2, len(design)))
    cells = rng.integers(n_cells, size=len(design), dtype=np.int32) if n_cells > 1 else None
    return Block(LAYOUTS[layout](X), rows, targets, weights, cells, centre, intercept), design


def make_formula(loss="squared_error"):
    return RiskObjective(Variance(1.0), REGRESSION_LOSSES[loss], 0.7).formula()


@pytest.mark.parametrize("n_cells", [1, 3, 20])
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_kernels_match_their_numpy_twins(layout, rows, n_cells):
    block, design = make_block(layout, ROWS[rows], n_cells, intercept=n_cells == 1)
    points, formula = np.random.default_rng(1).standard_normal((2, block.width)), make_formula()
    for base in [(), (design @ points[1],)]:
        scores, sums = fused_sweep.sweep(block, n_cells, formula, points[0], *base)
        expected = sweep.sweep(block, n_cells, formula, points[0], *base)[1]
        assert_allclose(scores, design @ points[0], atol=1e-12)
        assert_allclose(sums.moments, expected.moments, rtol=1e-11, atol=1e-10)
        assert_allclose(sums.jacobian, expected.jacobian, rtol=1e-11, atol=1e-9)
    assert_allclose(sweep.squared_norms(block, points), np.sum((points @ design.T) ** 2, axis=0))


@pytest.mark.parametrize("passes", [sweep, fused_sweep])
@pytest.mark.parametrize("loss", REGRESSION_LOSSES)
def test_jacobians_match_finite_differences(loss, passes):
    block, _ = make_block("rows", ROWS["run"])
    (x, direction), formula = np.random.default_rng(1).random((2, 12)), make_formula(loss)
    ahead, behind = (passes.sweep(block, 1, formula, x + h * direction)[1] for h in (1e-6, -1e-6))
    jacobian = passes.sweep(block, 1, formula, x)[1].jacobian
    assert_allclose(jacobian @ direction, (ahead.moments - behind.moments) / 2e-6, rtol=1e-7)


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_block_algebra_matches_the_explicit_design(layout, rows):
    block, design = make_block(layout, ROWS[rows])
    signed = block.weights - 0.3
    positive, negative = block.gram(signed)
    assert_allclose(positive - negative, (design.T * signed) @ design, atol=1e-10)
    assert_allclose(positive + negative, (design.T * abs(signed)) @ design, atol=1e-10)
    assert_allclose(block.gram_diagonal(block.weights), block.weights @ design**2)
    assert_allclose(block.transposed_dot(signed), signed @ design, atol=1e-10)
    columns = np.array([1, 4, 11])
    assert_allclose(block.keep_columns(columns).dot(np.ones(3)), design[:, columns].sum(axis=1))


def test_a_kernel_lets_nan_through():
    block, _ = make_block("rows", ROWS["run"])
    block.matrix[100, 3] = np.inf
    assert np.isnan(fused_sweep.sweep(block, 1, make_formula(), np.zeros(12))[1].moments).all()


@pytest.mark.parametrize("passes", [sweep, fused_sweep])
def test_the_logistic_loss_keeps_its_digits(passes):
    scores = np.r_[-np.geomspace(1e-9, 600, 20), 0, np.geomspace(1e-9, 600, 20)]
    ones, cells = np.ones(41), np.arange(41, dtype=np.int32)
    block = Block(scores[:, None].repeat(2, 1), slice(0, 41), ones, ones, cells, np.zeros(2), True)
    sums = passes.sweep(block, 41, LOGISTIC, np.array([1.0, 0, 0]))[1]
    assert_allclose(sums.moments[:, 0], -special.log_expit(scores), rtol=1e-13)
    assert_allclose(sums.jacobian[:, 0, -1], -special.expit(-scores), rtol=1e-13)
