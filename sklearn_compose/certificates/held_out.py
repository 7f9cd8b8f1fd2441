"""Holding rows out of training, so that a certificate can test a model on independent ones.

A certificate is about rates within *strata*, such as the negatives, or each sensitive group. It
needs rows that are independent draws from their stratum, and independent of the training rows.

The user's ``groups`` say which rows are dependent. Here they are called *clusters*, to keep them
apart from sensitive groups. A cluster is held out whole, and at most one of its rows is tested.
Taking one from every cluster would count small clusters as much as large ones, and so certify
another rate than that of all rows. Instead every row of a stratum has the same chance of being
taken, and a cluster that is smaller than the largest may give none (rejection sampling).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from sklearn_compose._arguments import check_number, check_size
from sklearn_compose._typing import Indices, Mask

UNTESTED = -1  # the stratum of a row that no rate counts, such as one of zero weight


def check_certificate(confidence: float | None, calibration_size: Any) -> None:
    """Check the two arguments that every certified classifier has."""
    if confidence is not None:
        check_number("confidence", confidence, 0, 1, ends="()")
    check_size("calibration_size", calibration_size)


class HeldOut(NamedTuple):
    """The rows that training must not see, and those of them that the certificate tests."""

    withheld: Mask
    tested: Mask

    @classmethod
    def nothing(cls, n_rows: int) -> Self:
        return cls(np.zeros(n_rows, bool), np.zeros(n_rows, bool))


@dataclass(frozen=True, eq=False)
class Candidates:
    """The ``rows`` that may be tested: all that have a stratum, or at most one of each cluster.

    No draw depends on how strata or clusters are numbered, nor on rows that are `UNTESTED`.
    """

    rows: Indices
    strata: Indices
    clusters: Indices | None

    @classmethod
    def among(cls, strata: Indices, clusters: Indices | None, rng: np.random.Generator) -> Self:
        """Find them from each row's stratum and cluster, which are numbered from 0."""
        rows = np.flatnonzero(strata != UNTESTED)
        if clusters is not None and np.bincount(clusters[rows]).max(initial=0) > 1:
            rows = rows[_one_from_each_cluster(strata[rows], clusters[rows], rng)]
        return cls(rows, strata, clusters)

    @property
    def counts(self) -> Indices:
        """The number of candidates in each stratum."""
        return np.bincount(self.strata[self.rows], minlength=self.strata.max() + 1)

    def hold_out(self, sizes: Indices, rng: np.random.Generator) -> HeldOut:
        """Draw ``sizes[s]`` candidates of each stratum ``s``, and withhold their clusters."""
        tested = np.zeros(len(self.strata), bool)
        counts = self.counts
        if len(counts) == 1:  # no need to shuffle them all
            tested[rng.choice(self.rows, sizes[0], replace=False)] = True
        else:
            rows = rng.permutation(self.rows)
            rows = rows[np.argsort(self.strata[rows], kind="stable")]
            ranks = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
            tested[rows[ranks < np.repeat(sizes, counts)]] = True
        if self.clusters is None:
            return HeldOut(tested, tested)
        return HeldOut(np.isin(self.clusters, self.clusters[tested]), tested)

    def advice_on_groups(self, shortfall: float) -> str:
        """Say how many clusters would give ``shortfall`` times the candidates, if any are given."""
        if self.clusters is None:
            return ""
        present = len(np.unique(self.clusters[self.strata != UNTESTED]))
        needed = max(int(np.ceil(present * shortfall)), present + 1)
        return (
            " Rows that share a label in `groups` are not independent, so a group gives at most "
            "one row to test, and one that is smaller than the largest may give none. About "
            f"{needed:,} groups like these {present:,} are needed."
        )


def _one_from_each_cluster(strata: Indices, clusters: Indices, rng: np.random.Generator) -> Indices:
    """Return at most one row of each cluster, with one chance for all the rows of a stratum.

    That chance is ``c / (the most rows of the stratum in any cluster)``, for the largest ``c``
    at which no cluster's chances sum to more than 1.
    """
    _, firsts, inverse = np.unique(clusters, return_index=True, return_inverse=True)
    order = np.argsort(firsts[inverse], kind="stable")  # clusters in the order of their first rows
    strata = strata[order]
    clusters = inverse[order]
    _, cells, sizes = np.unique(
        strata * len(firsts) + clusters, return_inverse=True, return_counts=True
    )
    largest = np.zeros(strata.max() + 1, np.intp)
    np.maximum.at(largest, strata, sizes[cells])
    chances = 1 / largest[strata]
    chances /= np.bincount(clusters, chances).max()

    # Lay the chances end to end, and draw a point within 1 of the start of each cluster.
    starts = np.flatnonzero(np.diff(clusters, prepend=-1))
    edges = np.append(0.0, np.cumsum(chances))
    drawn = np.searchsorted(edges, edges[starts] + rng.random(len(starts)), side="right") - 1
    return np.sort(order[drawn[drawn < np.append(starts[1:], len(order))]])


_Model = TypeVar("_Model")


def before_first_failure(
    sequence: Iterable[_Model], passes: Callable[[_Model], bool]
) -> list[_Model]:
    """Return the models that pass before one fails. Later ones are not even computed.

    This is the fixed-sequence test. The models are put in order without the held-out rows. The last
    to pass can break its limit only if the first model that breaks it has passed. That is a single
    test, so the level needs no correction for the number of models.
    """
    return list(takewhile(passes, sequence))
