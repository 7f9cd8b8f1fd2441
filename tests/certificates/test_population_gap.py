"""The certificate's error rates, summed exactly over every outcome or simulated."""

import numpy as np
import pytest
from scipy import stats

from sklearn_compose.certificates.fairness_gap import Parity, ParityLimit
from sklearn_compose.certificates.population_gap import GapTest, candidates, rows_needed


def gap_test(sizes, limit, confidence=0.9):
    groups = np.repeat(np.arange(len(sizes)), sizes)
    parity = Parity("demographic_parity", 2 * groups, np.ones(len(groups)), len(sizes))
    return GapTest(parity, limit, confidence)


@pytest.mark.parametrize("limit", [ParityLimit(0.3), ParityLimit(None, 0.5)], ids=str)
def test_no_unfair_pair_of_rates_passes_more_often_than_allowed(limit):
    sizes, ((slope, level),) = np.array([24, 45]), limit.bands
    test, counts = gap_test(sizes, limit), list(np.ndindex(*sizes + 1))
    passes = np.reshape([test._passes(np.array([k]) / sizes) for k in counts], sizes + 1)
    high = np.linspace(level / slope + 1e-9, 1, 200)
    chances = []
    for rates in ([high, slope * high - level], [slope * high - level, high]):
        first, second = (
            stats.binom.pmf(np.arange(n + 1), n, p[:, None])
            for n, p in zip(sizes, rates, strict=True)
        )
        chances.append(np.einsum("pi,ij,pj->p", first, passes, second))
    assert 0.06 < np.max(chances) <= 0.1


def test_large_samples_lose_little_to_a_normal_test():
    test, error = (
        gap_test([5000, 20_000], ParityLimit(0.05), 0.95),
        np.sqrt(0.21 / 5000 + 0.21 / 20_000),
    )
    passes = [test._passes(np.array([[0.28, 0.33 - z * error]])) for z in (1.6, 1.8)]
    assert passes == [False, True]


def test_no_model_after_a_failure_is_scored_or_kept():
    fair, unfair, scored = np.ones(600), np.repeat([1.0, -1.0], 300), []
    test = gap_test([300, 300], ParityLimit(0.2))
    assert test.run([fair, unfair, fair], lambda x: scored.append(x) or x) == (1, 0.2)
    assert len(scored) == 2


def test_the_certified_gap_covers_the_true_one_after_any_selection():
    rng, test = np.random.default_rng(0), gap_test([300, 300], ParityLimit(0.2))
    gaps, missed, certified = np.linspace(0.02, 0.12, 4), 0, []
    for _ in range(200):
        draws = rng.random(600)
        passed, gap = test.run([0.4 + np.repeat([0, g], 300) - draws for g in gaps], np.asarray)
        missed += passed and gaps[passed - 1] > gap
        certified.append(gap)
    assert missed <= stats.binom.isf(0.01, 200, 0.1)
    assert np.median(certified) < 0.19  # clearly below the limit, which is the fallback


@pytest.mark.parametrize("limit", [ParityLimit(0.05), ParityLimit(None, 0.8)], ids=str)
def test_the_rows_needed_are_about_those_with_which_equal_rates_pass(limit):
    needed, half = rows_needed(limit, 0.95), np.full((1, 2), 0.5)
    assert gap_test([2 * int(0.6 * needed)] * 2, limit, 0.95)._passes(half)
    assert not gap_test([2 * int(0.4 * needed)] * 2, limit, 0.95)._passes(half)


def test_each_compared_set_gives_its_share_and_weightless_rows_give_none():
    cells, weights = np.repeat([0, 1, 2, 3], [10, 20, 40, 82]), np.append(np.ones(150), [0, 0])
    rng = np.random.default_rng(0)
    pool = candidates(Parity("equalized_odds", cells, weights, 2), None, rng)
    held_out = pool.hold_out(3 * pool.counts // 10, rng).withheld
    assert np.bincount(cells[held_out]).tolist() == [3, 6, 12, 24]
    assert not held_out[-2:].any()
