"""Thresholds that keep the precision above a floor.

At a threshold that was fixed beforehand, the positives among ``n`` flagged fresh rows are binomial,
with the population's precision as their chance. So it *passes* if its ``k`` positives have ::

    P(Binomial(n, floor) >= k) <= 1 - confidence

Precision need not rise with the threshold, so thresholds are tested downwards in a fixed sequence.
The highest flag too few rows to pass, so the sequence starts where other rows promise most power.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from sklearn_compose._typing import Array, Mask
from sklearn_compose.certificates.false_positive_cap import negatives_needed
from sklearn_compose.certificates.held_out import before_first_failure

#: Where a threshold lies between two scores. No other model's score is likely to tie with it there.
_BETWEEN = (3 - 5**0.5) / 2
#: Scores that differ by less than this share may tie but for rounding, in float32.
_TIED = 1e-6
#: The least that the final model must flag at a threshold, over what the folds' models flag.
_REACHED = 0.5


def _thresholds_between(scores: Array) -> Array:
    """Return a threshold below each distinct score, in falling order."""
    levels = np.unique(scores)[::-1]
    lower = np.append(levels[1:], levels[-1] - max(abs(levels[-1]), 1.0))
    is_gap = levels - lower > _TIED * np.abs(levels)
    return (lower + _BETWEEN * (levels - lower))[is_gap]


def _above(thresholds: Array, scores: Array) -> Array:
    return 1.0 * len(scores) - np.searchsorted(np.sort(scores), thresholds, side="right")


class Flagged(NamedTuple):
    """How many rows are above each of some falling thresholds, and how many are positives."""

    thresholds: Array
    rows: Array
    hits: Array

    @classmethod
    def at(cls, thresholds: Array, scores: Array, positive: Mask) -> Self:
        return cls(thresholds, _above(thresholds, scores), _above(thresholds, scores[positive]))

    @classmethod
    def proposed(cls, scores: Array, positive: Mask, own_scores: Array) -> Self:
        """Count at the thresholds between out-of-fold scores, that the final model can use too.

        Its ``own_scores``, of its training rows, may stop short of the folds', as a tree's do.
        """
        thresholds = _thresholds_between(scores)
        shares = _above(thresholds, scores) / len(scores)
        is_usable = _above(thresholds, own_scores) / len(own_scores) >= _REACHED * shares
        is_usable[-1] = True
        return cls.at(thresholds[is_usable], scores, positive)

    def times(self, factor: float) -> Self:
        """Return the counts to expect of ``factor`` times the rows."""
        return self._replace(rows=factor * self.rows, hits=factor * self.hits)

    def lower_bounds(self, confidence: float) -> Array:
        """Return Clopper and Pearson's bound on each precision, which is zero without a hit."""
        return np.nan_to_num(stats.beta.ppf(1 - confidence, self.hits, self.rows - self.hits + 1))

    def most_powerful(self, factor: float, floor: float, confidence: float) -> int:
        """Return the position likeliest to pass on ``factor`` times the rows, by a normal law.

        The variance is both that of the test and that of the estimate from these rows.
        """
        precisions = (self.hits + 1) / (self.rows + 2)  # a few rows are never proof of perfection
        needed = floor + stats.norm.ppf(confidence) * np.sqrt(
            floor * (1 - floor) / (factor * self.rows)
        )
        variances = precisions * (1 - precisions) / self.rows * (1 + 1 / factor)
        could_pass = factor * self.rows >= negatives_needed(1 - floor, confidence)
        powers = np.where(could_pass, (precisions - needed) / np.sqrt(variances), -np.inf)
        return int(np.argmax(powers)) if could_pass.any() else len(powers) - 1

    def last_to_pass(self, floor: float, confidence: float) -> float | None:
        """Return the threshold that a fixed-sequence test keeps, or None if the first fails."""
        passes = stats.binom.sf(self.hits - 1, self.rows, floor) <= 1 - confidence
        passed = before_first_failure(range(len(passes)), passes.__getitem__)
        return float(self.thresholds[passed[-1]]) if passed else None
