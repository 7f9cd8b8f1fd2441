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
from typing import Any, NamedTuple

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


def linear_unknowns(n_features: int, n_rows: int) -> float:
    """Return the size of a linear model, capped so that many columns do not starve the test."""
    return min(n_features + 1, np.sqrt(n_rows) / 2)


def best_calibration_size(
    n_negatives: int, n_unknowns: float, max_fpr: float, confidence: float
) -> int:
    """Return how many negatives to hold out so as to miss the fewest positives, or 0.

    Holding out more brings the threshold nearer the cap, but leaves fewer to train on.
    The two constants are the misses that each costs when the classes are Gaussian and
    moderately apart. Only sizes at which one more negative may pass are worth trying.
    """
    largest = n_negatives - MIN_TRAINING_NEGATIVES
    counts = np.unique(np.geomspace(1, max_fpr * n_negatives + 1, 64).astype(int)) - 1
    sizes = _smallest_sizes(counts, max_fpr, confidence)
    counts = counts[sizes <= largest]
    sizes = sizes[sizes <= largest]
    if not sizes.size:
        return 0
    slack = 0.17 * np.log(max_fpr * (sizes + 1) / (counts + 1))
    return int(sizes[np.argmin(slack + n_unknowns / (n_negatives - sizes))])


def _smallest_sizes(exceedances: np.ndarray, max_fpr: float, confidence: float) -> Indices:
    failures = stats.nbinom.ppf(confidence, exceedances + 1, max_fpr)
    sizes = np.fmin(failures + exceedances, 2.0**62).astype(np.intp)
    for _ in range(2):
        sizes += ~_certifies(exceedances, sizes, max_fpr, confidence)
    return sizes


class CapRequest(NamedTuple):
    """A certificate that is asked for: that some classes' error rates are within their caps."""

    #: The cap of each capped class, by its number.
    caps: dict[int, float]
    confidence: float
    calibration_size: Any
    #: Gives the size of the model that so many independent rows of a class would train. It is None
    #: if nothing is to be fitted.
    n_unknowns: Callable[[int], float] | None
    #: For messages: the argument with the caps, and what follows a count of each class's rows.
    argument: str
    nouns: list[str]

    @property
    def leaves_rows(self) -> bool:
        """Whether some rows must be left: to train on, or to balance several caps on."""
        return self.n_unknowns is not None or len(self.caps) > 1

    def hold_out(
        self, labels: Indices, clusters: Indices | None, rng: np.random.Generator
    ) -> HeldOut:
        """Choose the rows of the capped classes to test, or warn and choose none."""
        stratum = np.full(len(self.nouns), UNTESTED)
        stratum[list(self.caps)] = np.arange(len(self.caps))
        candidates = Candidates.among(stratum[labels], clusters, rng)
        needed = np.array([negatives_needed(cap, self.confidence) for cap in self.caps.values()])
        sizes = self._sizes(candidates.counts, np.bincount(labels)[list(self.caps)].sum())

        if (sizes >= needed).all():
            held_out = candidates.hold_out(sizes, rng)
            left = np.bincount(labels[~held_out.withheld], minlength=len(self.nouns))
            required = self.caps if self.n_unknowns is None else range(len(left))
            gone = [self.nouns[k] for k in required if self.leaves_rows and not left[k]]
            if not gone:
                return held_out
            shortfall = (
                f"the `groups` that were held out leave 0 {' and 0 '.join(gone)} to train on"
            )
            advice = " Those are needed in more groups."
        elif self.calibration_size != "auto":
            shortfall = f"calibration_size gives {self._counted(sizes)}"
            advice = candidates.advice_on_groups(np.max(needed / np.maximum(sizes, 1)))
        else:
            source = "y has" if clusters is None else "the groups give"
            shortfall = f"{source} {self._counted(candidates.counts)}"
            spare = 0
            if self.leaves_rows:
                spare = MIN_TRAINING_NEGATIVES
                shortfall += f", and training takes at least {spare}"
            advice = candidates.advice_on_groups(
                np.max((needed + spare) / candidates.counts.clip(1))
            )
        needs = f"{needed[0]} held-out {self.nouns[0]}"
        if self.argument == "max_errors":  # whose nouns are "of class ..."
            needs = f"these held-out rows: {self._counted(needed)}"
        warn(
            f"Certifying {self.argument} with confidence={self.confidence} needs {needs}; but "
            f"{shortfall}. It is met on the training data only, and certified_ is False.{advice}",
            cause="too few rows of a class",
        )
        return HeldOut.nothing(len(labels))

    def _sizes(self, available: Indices, total: int) -> Indices:
        """Return how many of the ``available`` independent rows, out of ``total``, to hold out."""
        size = self.calibration_size
        if size != "auto":
            count = int(size) if isinstance(size, Integral) else round(size * total)
            if count > total - self.leaves_rows:
                rows = " or ".join(self.nouns[k] for k in sorted(self.caps))
                reason = ", and some must be left to train on" if self.leaves_rows else ""
                raise ValueError(
                    f"calibration_size asks for {count} rows ({rows}), but y has {total}{reason}."
                )
            return count * available // total  # the same share of the independent ones
        if not self.leaves_rows:
            return available
        sizes = np.zeros_like(available)
        for k, cap in enumerate(self.caps.values()):
            unknowns = (self.n_unknowns or assumed_unknowns)(available[k])
            sizes[k] = best_calibration_size(available[k], unknowns, cap, self.confidence)
        if len(self.caps) > 1:  # on a few rows, one stray row can fail every model
            return np.where(sizes > 0, np.maximum(sizes, available // 2), 0)
        return sizes

    def _counted(self, counts: Indices) -> str:
        pairs = sorted(zip(self.caps, counts, strict=True))
        return ", ".join(f"{count} {self.nouns[k]}" for k, count in pairs)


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
        if self.confidence is None:
            return HeldOut.nothing(len(positive))
        request = CapRequest(
            {0: self.max_fpr},
            self.confidence,
            self.calibration_size,
            n_unknowns,
            argument=f"max_fpr={self.max_fpr}",
            nouns=["negatives", "positives"],
        )
        return request.hold_out(positive.astype(np.intp), clusters, rng)

    def _operating_rate(self, n_held_out: int) -> float:
        """Return the mean false-positive rate of the threshold that is to come."""
        if not n_held_out or self.confidence is None:
            return self.max_fpr
        count = certified_exceedances(n_held_out, self.max_fpr, self.confidence)
        return (count + 1) / (n_held_out + 1)

    def _calibrate(self, scores: Array, held_out: bool) -> float:
        """Return the order statistic of these scores of negatives, and say what it certifies."""
        size = len(scores)
        self.certified_ = held_out
        self.certified_fpr_ = math.nan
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
