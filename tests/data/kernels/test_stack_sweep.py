"""Sweeps with a score for each class: NumPy against the definition, and the kernel against it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

from sklearn_compose.data import sweep, table
from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.kernels import fused_stack, register_blocks
from sklearn_compose.data.kernels.compiler import compile_cached
from sklearn_compose.data.loading import make_table
from sklearn_compose.data.threads import Threads
from sklearn_compose.objectives.losses import multinomial
from sklearn_compose.objectives.risks.semideviation import upper_moments

FORMULA = Formula(multinomial, upper_moments, 4, np.array([0.0, 3.0, 0.0, 0.0]))
LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": lambda X: np.asfortranarray(X, np.float32),
    "sparse": sparse.csr_array,
}


def make_block(layout, n_classes=7, n_cells=1, listed=False, intercept=True, n_rows=211):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 19)) * (rng.random((300, 19)) < 0.4)
    block = Block(
        LAYOUTS[layout](X),
        rng.integers(300, size=n_rows) if listed else slice(5, 5 + n_rows),
        rng.integers(n_classes, size=n_rows).astype(float),
        rng.random(n_rows) / n_rows,
        rng.integers(n_cells - 1, size=n_rows, dtype=np.int32) if n_cells > 1 else None,
        rng.standard_normal(19) / 3,
        intercept,
    )
    return block, *rng.standard_normal((2, n_classes, block.width)) / 2


def by_definition(block, n_cells, x):
    """Return the scores, and the sums from each row's own term and gradient."""
    design = np.vstack([tile.copy() for _, tile in block.tiles()])
    scores, chosen = design @ x.T, np.eye(len(x))[block.targets.astype(int)]
    loss = special.logsumexp(scores, axis=1) - (scores * chosen).sum(axis=1)
    excess, above = np.maximum(loss - 3, 0), 1.0 * (loss > 3)
    members = np.eye(n_cells)[np.zeros(len(loss), int) if block.cells is None else block.cells]
    members *= block.weights[:, None]
    factors = np.array([np.ones_like(loss), 2 * excess, above, 0 * loss])
    slopes = special.softmax(scores, axis=1) - chosen
    jacobian = np.einsum("rc,mr,rk,rj->cmkj", members, factors, slopes, design, optimize=True)
    moments = (np.array([loss, excess**2, excess, above]) @ members).T
    return scores.T, moments, jacobian.reshape(n_cells, 4, -1)


@pytest.mark.long
@pytest.mark.parametrize("function", [sweep.sweep_stack, fused_stack.sweep])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "n_classes, n_cells, listed, intercept",
    [(3, 1, False, True), (10, 1, True, False), (7, 4, False, False), (23, 90, True, True)],
)
def test_sums_and_their_changes(function, layout, n_classes, n_cells, listed, intercept):
    block, x, start = make_block(layout, n_classes, n_cells, listed, intercept)
    scores, moments, jacobian = by_definition(block, n_cells, x)
    found, sums = function(block, n_cells, FORMULA, x)
    for ours, expected in zip((found, *sums), (scores, moments, jacobian), strict=True):
        assert_allclose(ours, expected, rtol=1e-13, atol=1e-14)

    base, base_moments, base_jacobian = by_definition(block, n_cells, start)
    _, change = function(block, n_cells, FORMULA, x, base)
    remainder = moments - base_moments - base_jacobian @ (x - start).ravel()
    assert_allclose(change.moments, remainder, atol=1e-13)
    assert_allclose(change.jacobian, jacobian - base_jacobian, atol=1e-14)


@pytest.mark.parametrize("function", [sweep.sweep_stack, fused_stack.sweep])
def test_a_loss_near_zero_keeps_its_digits(function):
    ones = np.ones(1)
    block = Block(np.ones((1, 1)), slice(0, 1), ones, ones, None, np.zeros(1), False)
    _, sums = function(block, 1, FORMULA, np.array([[0.0], [60.0], [0.0]]))
    assert_allclose(sums.moments[0, 0], 2 * np.exp(-60), rtol=1e-13)
    assert_allclose(sums.jacobian[0, 0], np.exp(-60) * np.array([1, -2, 1]), rtol=1e-13)


@pytest.mark.parametrize("layout", ["rows", "sparse"])
def test_blocks_that_share_a_jacobian_sum_alike_on_any_threads(layout):
    block, x, _ = make_block(layout)
    blocks = [block.take(slice(k, min(k + 50, len(block)))) for k in range(0, len(block), 50)]
    found = []
    for threads in (Threads(1), Threads(3)):
        found.append(fused_stack.sweep_blocks(blocks, 1, FORMULA, x, [None] * 5, threads))
        threads.close()
    scores, _, jacobian = by_definition(block, 1, x)
    assert_array_equal(found[0][1].jacobian, found[1][1].jacobian)
    assert_allclose(found[1][1].jacobian, jacobian, atol=1e-14)
    assert_allclose(np.hstack(found[1][0]), scores, atol=1e-14)


def test_register_blocks_do_what_their_numpy_forms_say():
    def both(coef, tile, products, sums, rows):
        register_blocks.inner_products(coef, tile, products, 1, 3, np.intp(0), np.intp(0))
        register_blocks.add_combinations(products, tile, sums, rows, np.intp(2), 1, 8)

    rng = np.random.default_rng(0)
    plain = [rng.random(shape) for shape in [(7, 24), (6, 24), (7, 6), (7, 24)]]
    compiled, rows = [array.copy() for array in plain], np.array([4, 0, 5], np.intp)
    both(*plain, rows)
    compile_cached(both, ())(*compiled, rows)
    for ours, expected in zip(compiled, plain, strict=True):
        assert_allclose(ours, expected, rtol=1e-14)


def test_only_the_latest_bulky_scores_are_kept(monkeypatch):
    monkeypatch.setattr(table, "_MANY_SCORES", 0)
    block, x, later = make_block("rows")
    arrays = block.stored(), block.targets, block.weights
    rows = make_table(*arrays, intercept=True)
    first, _ = rows.sweep(FORMULA, x)
    (kept,) = first
    assert first[0] is kept
    second, _ = rows.sweep(FORMULA, later)
    assert first[0] is not kept and second[0] is second[0]
    assert_allclose(rows.map(lambda _, piece: piece, first), [kept], atol=1e-14)


def test_a_batch_that_is_halved_for_the_threads_gives_the_same_sums(kernels, monkeypatch):
    block, x, start = make_block("rows", listed=True)
    arrays = block.stored(), block.targets, block.weights
    rows = make_table(*arrays, intercept=True)
    batch, base = replace(rows, large=True).of(block), block.dot(start)
    monkeypatch.setattr(table, "_SHARED_PRODUCT", 0)
    (scores,), sums = batch.sweep(FORMULA, x, [base])
    expected, expected_sums = sweep.sweep_stack(block, 1, FORMULA, x, base)
    for ours, theirs in zip((scores, *sums), (expected, *expected_sums), strict=True):
        assert_allclose(ours, theirs, atol=1e-13)
