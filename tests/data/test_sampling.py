import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_compose.data.loading import make_table
from sklearn_compose.data.sampling import LeverageEstimator, Sampler


def table_of(X):
    n = len(X)
    return make_table(X, np.arange(n) / n, np.full(n, 1 / n), intercept=True)


def test_batches_are_unbiased_and_carry_their_own_rows():
    table = table_of(np.random.default_rng(0).standard_normal((80_000, 2)))
    targets = table.map(lambda block: block.targets)
    sampler = Sampler(table, lambda block: 0.1 + block.targets**3)
    means = []
    for _ in range(100):
        batch, carried, _ = sampler.draw(20, 4, targets)[0]
        assert_allclose(carried[0], batch.blocks[0].targets)
        means.append(batch.total(lambda block: block.weights @ block.targets))
    assert np.mean(means) == pytest.approx(0.5, abs=4 * np.std(means) / 10)


@pytest.mark.parametrize("seed", range(5))
def test_leverages_find_rare_dummies(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.standard_normal((60_000, 6)), np.zeros((60_000, 3))])
    for column, count in zip((6, 7, 8), (1, 10, 100), strict=True):
        X[rng.choice(60_000, count, replace=False), column] = 1
    exact = (np.linalg.qr(np.column_stack([X, np.ones(60_000)]))[0] ** 2).sum(axis=1)
    estimator = LeverageEstimator(table_of(X))
    estimate = np.concatenate(estimator.measured)
    assert not estimator.look_even
    assert LeverageEstimator(table_of(X[:, :6])).look_even
    assert 0.5 < estimate.sum() / exact.sum() < 3
    assert np.all((estimate / exact)[X[:, 6:].any(axis=1)] > 0.25)
