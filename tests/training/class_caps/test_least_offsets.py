"""The search for offsets, against enumeration."""

from itertools import product

import numpy as np
import pytest

from sklearn_compose.training.class_caps.least_offsets import CappedRows
from tests.support.class_caps import class_errors, gaussian_classes


@pytest.mark.parametrize("n_capped", [2, 3])
@pytest.mark.parametrize("seed", range(20))
def test_the_least_solution_is_found_whenever_there_is_one(seed, n_capped):
    X, y, _ = gaussian_classes(60, 3, 1.5, seed)
    scores = np.round(2 * X)  # whole numbers, so that rows tie and a grid holds every rule
    caps = dict(enumerate(np.random.default_rng(seed).uniform(0.1, 0.5, n_capped)))
    steps = np.arange(0, 12, 1 / 3)
    grid = np.array(list(product(steps, steps, steps if n_capped == 3 else [0.0])))
    grid = grid[grid.min(axis=1) == 0]
    weighted = scores + grid[:, None]
    wrong = (weighted > weighted[:, np.arange(60), y][..., None] - 0.1).sum(axis=2) > 1
    meets = np.all([wrong[:, y == k].mean(axis=1) <= cap for k, cap in caps.items()], axis=0)

    found = CappedRows.of(scores, y, caps, 1e-9).least_offsets(caps, np.zeros(3))
    assert (found is not None) == meets.any()
    if found is not None:
        assert np.all(
            class_errors(y, (scores + found).argmax(axis=1))[:n_capped] <= [*caps.values()]
        )
        assert np.all(found <= grid[meets].min(axis=0) + 1e-6)


def test_classes_that_trade_a_tied_row_rise_together():
    # Classes 0 and 1 can keep only one of the first two rows, so one must win a row from class 2.
    scores = np.array([[0, 0, -99], [0, 0, -99], [0, -9, 5], [-9, 0, 5.0]])
    caps = {0: 0.5, 1: 0.5}
    rows = CappedRows.of(scores, np.array([0, 1, 0, 1]), caps, 1e-10)
    found = rows.least_offsets(caps, np.zeros(3))
    assert np.all(class_errors(np.array([0, 1, 0, 1]), (scores + found).argmax(axis=1)) <= 0.5)
