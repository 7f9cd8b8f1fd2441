"""The measured rounding of scores, against that of every row."""

import numpy as np
from scipy import special

from sklearn_compose.certificates.score_noise import score_noise, winning_margin


def test_the_noise_covers_rows_that_were_not_probed():
    """Half of the rows are whole numbers, which lose nothing in single precision.

    All eight probes are such rows in one table of 256. A single probe would be in every other.
    """
    covered = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X, coef = 100 * rng.standard_normal((400, 3)), rng.standard_normal(3)
        X[::2] = X[::2].round()
        scores = X @ coef
        _, of_cast = score_noise(lambda rows, coef=coef: rows @ coef, X, scores, np.median(scores))
        covered.append(of_cast >= np.median(np.abs(X.astype(np.float32) @ coef - scores)[1::2]))
    assert np.mean(covered) >= 0.97


def test_a_tie_is_broken_by_more_than_an_offset_rounds():
    margin = winning_margin(lambda rows: np.full((len(rows), 3), np.log(1 / 3)), np.eye(20))
    least_offset = np.log(np.finfo(float).tiny)  # that of a class with no cost
    assert least_offset + margin > least_offset


def test_large_scores_leave_a_clear_lead_a_win():
    X = 1e6 * np.random.default_rng(0).standard_normal((50, 3))
    margin = winning_margin(lambda rows: special.log_softmax(rows, axis=1), X)
    assert margin < np.log(0.501 / 0.499)
