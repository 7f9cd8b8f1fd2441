import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_compose import _costs
from sklearn_compose.data.chunks import in_chunks
from sklearn_compose.data.loading import make_table
from sklearn_compose.data.statistics import column_centres, column_sizes
from sklearn_compose.inputs.pairing import pair_rows

X = np.random.default_rng(0).standard_normal((60_000, 18))
ROW = np.arange(len(X))


def table_of(matrix, rows=None):
    n = matrix.shape[0] if rows is None else rows.sum()
    vectors = np.zeros(n), np.full(n, 1 / n)
    return make_table(matrix, *vectors, rows=rows, intercept=True)


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("runs", [_costs.MAX_RUNS, _costs.MAX_RUNS + 1])
def test_only_scattered_rows_of_a_column_major_or_sparse_matrix_are_copied(layout, runs):
    matrix, rows = layout(X), ROW % (len(X) // runs) > 0
    table = table_of(matrix, rows)
    in_place = runs <= _costs.MAX_RUNS or layout is np.ascontiguousarray
    assert {block.matrix is matrix for block in table.blocks} == {in_place}
    assert_allclose(table.scores(np.ones(19)), X[rows].sum(axis=1) + 1, atol=1e-12)


def test_plain_sweeps_are_neither_sampled_nor_cut_up():
    table = table_of(X)
    whole, _ = table.select(lambda block: (block.take(np.arange(len(block))), block.weights))
    assert table.large and not table.with_plain_sweeps().large
    assert len(table.of(whole).blocks) > len(table.with_plain_sweeps().of(whole).blocks) == 1


def test_two_outliers_move_neither_the_centres_nor_the_sizes():
    dirty = X[:500].copy()
    dirty[[3, 9], 0] = 1e12
    # The median of means is a mean of 100 standard normal values, so 0.3 is three deviations.
    assert abs(column_centres(table_of(dirty))[0]) < 0.3
    assert column_sizes(table_of(dirty))[0] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("x_chunks", [None, 4])
@pytest.mark.parametrize("y_chunks", [None, 3])
def test_arrays_and_chunks_answer_alike(x_chunks, y_chunks):
    def given(values, size):
        return values if size is None else da.from_array(values, size)

    x, y, kept = X[:10, 0], X[:10, 1], ROW[:10] % 3 > 0
    first, second = pair_rows(given(x, x_chunks), np.asarray, y=given(y, y_chunks))
    chunks = in_chunks(first)
    assert_array_equal(in_chunks(chunks.apply(np.multiply, second)).collect(), x * y)
    assert_array_equal(in_chunks(chunks.take(kept)).collect(), x[kept])
    assert_array_equal(chunks.map(lambda piece: piece[0]), x[list(chunks.starts)])
