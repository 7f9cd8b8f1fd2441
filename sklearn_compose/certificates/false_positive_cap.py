"""Thresholds that cap the false-positive rate.

The guarantee is that of Tong, Feng and Li (2018): the population's false-positive rate
above an order statistic of fresh negatives has a known distribution, whatever the scores.
If at most ``k`` of ``n`` held-out negatives are above the threshold, then ::

    P(false-positive rate > max_fpr) <= P(Binomial(n, max_fpr) <= k)

Here ``k`` is called the number of *exceedances*.
"""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from scipy import stats

from sklearn_compose._arguments import check_number
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.held_out import UNTESTED, Candidates, HeldOut, check_certificate

MIN_TRAINING_NEGATIVES = 5
NO_RECALL = 0.01
_MIN_UNKNOWNS = 10


def negatives_needed(max_fpr: float, confidence: float) -> int:
    """Return the fewest held-out negatives that can certify the cap."""
    return int(_smallest_sizes(np.zeros(1), max_fpr, confidence)[0])


def certified_exceedances(size: int, max_fpr: float, confidence: float) -> int:
    """Return the most of ``size`` negatives that may pass a certified threshold, or -1."""
    counts = int(stats.binom.ppf(1 - confidence, size, max_fpr)) + np.arange(-1, 2)
    return int(counts[_certifies(counts, size, max_fpr, confidence)].max(initial=-1))


def _certifies(exceedances: Any, size: Any, max_fpr: float, confidence: float) -> Mask:
    """The one test that settles both counts, which SciPy's quantiles give only to within 1."""
    return stats.binom.cdf(exceedances, size, max_fpr) <= 1 - confidence


def empirical_exceedances(size: int, max_fpr: float) -> int:
    """Return the most of ``size`` negatives that are within the cap."""
    count = min(math.floor(size * max_fpr) + 1, size - 1)
    return count - (count / size > max_fpr)


def order_threshold(scores: Array, exceedances: int) -> float:
    """Return the lowest score that at most ``exceedances`` of the scores are above."""
    rank = len(scores) - 1 - exceedances
    return float(np.partition(scores, rank)[rank])


def assumed_unknowns(n_negatives: int) -> float:
    """Return a size for an unknown classifier, at which it gets at least half of the negatives."""
    return max(_MIN_UNKNOWNS, np.sqrt(n_negatives) / 2)


def best_calibration_size(
    n_negatives: int, n_unknowns: float, max_fpr: float, confidence: float
) -> int:
    """Return how many negatives to hold out so as to miss the fewest positives, or 0.

    Holding out more brings the threshold nearer the cap, but leaves fewer to train on.
    The two constants are the misses that each costs when the classes are Gaussian and
    moderately apart. Only sizes at which one more negative may pass are worth trying.
    """
    largest = n_negatives - (MIN_TRAINING_NEGATIVES if n_unknowns else 0)
    counts = np.unique(np.geomspace(1, max_fpr * n_negatives + 1, 64).astype(int)) - 1
    sizes = _smallest_sizes(counts, max_fpr, confidence)
    counts, sizes = counts[sizes <= largest], sizes[sizes <= largest]
    if not sizes.size:
        return 0
    slack = 0.17 * np.log(max_fpr * (sizes + 1) / (counts + 1))
    return int(sizes[np.argmin(slack + n_unknowns / (n_negatives - sizes))])


def _smallest_sizes(exceedances: np.ndarray, max_fpr: float, confidence: float) -> Indices:
    failures = stats.nbinom.ppf(confidence, exceedances + 1, max_fpr)
    sizes = (failures + exceedances).astype(np.intp)
    for _ in range(2):
        sizes += ~_certifies(exceedances, sizes, max_fpr, confidence)
    return sizes


class FalsePositiveCapMixin:
    """Holds out negatives before training, and sets the threshold on them after it."""

    max_fpr: float
    confidence: float | None
    calibration_size: Any

    def _check_cap(self) -> None:
        check_number("max_fpr", self.max_fpr, 0, 1, ends="()")
        check_certificate(self.confidence, self.calibration_size)

    def _hold_out(
        self,
        positive: Mask,
        n_unknowns: Callable[[int], float] | None,
        rng: np.random.Generator,
        clusters: Indices | None = None,
    ) -> HeldOut:
        """Choose the negatives that set the threshold, and withhold them with their ``clusters``.

        ``n_unknowns`` gives the size of the model that a number of independent negatives would
        train. It is None for a model that needs no training rows.
        """
        nothing, trained = HeldOut.nothing(len(positive)), n_unknowns is not None
        if self.confidence is None:
            return nothing
        candidates = Candidates.among(np.where(positive, UNTESTED, 0), clusters, rng)
        size, available = self.calibration_size, len(candidates.rows)
        n_negatives = np.sum(~positive)
        needed = negatives_needed(self.max_fpr, self.confidence)
        has = f"y has {available}" if clusters is None else f"the groups give {available}"
        if size != "auto":
            size = int(size) if isinstance(size, Integral) else round(size * n_negatives)
            if size > n_negatives - trained:
                reason = ", and some must be left to train on" if trained else ""
                raise ValueError(
                    f"calibration_size asks for {size} negatives, but y has {n_negatives}{reason}."
                )
            size = size * available // n_negatives  # the same share of the independent ones
            shortfall, factor = f"calibration_size gives {size}", needed / max(size, 1)
        elif n_unknowns is not None:
            unknowns = n_unknowns(available)
            size = best_calibration_size(available, unknowns, self.max_fpr, self.confidence)
            shortfall = f"{has}, of which training takes {MIN_TRAINING_NEGATIVES}"
            factor = (needed + MIN_TRAINING_NEGATIVES) / available
        else:
            size, shortfall, factor = available, has, needed / available

        if size < needed:
            advice = candidates.advice_on_groups(factor)
        else:
            held_out = candidates.hold_out(np.array([size]), rng)
            if not trained or positive[~held_out.withheld].any():
                return held_out
            shortfall = "the `groups` that were held out for them have all the positives"
            advice = " Positives are needed in more groups."
        warn(
            f"Certifying max_fpr={self.max_fpr} with confidence={self.confidence} needs "
            f"{needed} held-out negatives, but {shortfall}. The cap is met on the "
            f"training data only, and certified_ is False.{advice}",
            cause="too few negatives",
        )
        return nothing

    def _operating_rate(self, n_held_out: int) -> float:
        """Return the mean false-positive rate of the threshold that is to come."""
        if not n_held_out or self.confidence is None:
            return self.max_fpr
        count = certified_exceedances(n_held_out, self.max_fpr, self.confidence)
        return (count + 1) / (n_held_out + 1)

    def _calibrate(self, scores: Array, held_out: bool) -> float:
        """Return the order statistic of these scores of negatives, and say what it certifies."""
        size, self.certified_, self.certified_fpr_ = len(scores), held_out, math.nan
        self.n_calibration_ = size if held_out else 0
        if held_out and self.confidence is not None:
            count = certified_exceedances(size, self.max_fpr, self.confidence)
            bound = stats.beta.ppf(self.confidence, count + 1, size - count)
            self.certified_fpr_ = float(min(bound, self.max_fpr))  # they differ by rounding
        else:
            count = empirical_exceedances(size, self.max_fpr)
        return order_threshold(scores, count)

    def _warn_if_blind(self, negatives: Array, positives: Array, threshold: float) -> None:
        """Warn if next to no positive, or without any no negative, is above the threshold."""
        below = negatives[negatives <= threshold]
        tied = np.isclose(below, below.max(), rtol=1e-6, atol=0).sum() / len(negatives)
        all_tied = len(below) == len(negatives) and tied > 1.5 / len(negatives)
        if positives.size and np.mean(positives > threshold) >= min(NO_RECALL, self.max_fpr / 2):
            return
        if all_tied:
            cause = (
                f"{tied:.1%} of the negatives tie at the highest score, which is too many to let "
                "through. Use scores with finer steps, such as those of more neighbours, larger "
                "leaves, an ensemble or more features"
            )
        elif positives.size:
            cause = "the highest scores go to negatives. Check pos_label and the features"
        else:
            return
        warn(
            f"The classifier catches almost no positives under max_fpr={self.max_fpr}: {cause}, "
            "or raise max_fpr.",
            cause="no recall",
        )
