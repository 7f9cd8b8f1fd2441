"""The certificate that several classes' error rates are all within their caps.

A model predicts ``argmax_k (scores[k] + offsets[k])``. It *passes* if, for every capped class,
``P(Binomial(n, cap) <= errors) <= 1 - confidence`` on that class's ``n`` held-out rows. A model
that breaks a cap can pass only if that one class's test errs, so the level needs no correction
for the number of classes (an intersection-union test).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.certificates import false_positive_cap as one_cap
from sklearn_compose.certificates.held_out import before_first_failure


@dataclass(frozen=True, eq=False)
class ClassRows:
    """Some rows of one class, as the amounts by which each other class's score is above its own."""

    label: int
    #: Of shape (n_classes, n_rows), with minus infinity for the class itself.
    deficits: Array

    @classmethod
    def of(cls, label: int, scores: Array, labels: Indices) -> Self:
        own = scores[labels == label]
        deficits = np.ascontiguousarray(own.T - own[:, label])
        deficits[label] = -np.inf
        return cls(label, deficits)

    def __len__(self) -> int:
        return self.deficits.shape[1]

    def break_even(self, offsets: Array) -> Array:
        """Return, for each row, the class's own offset above which it is labelled correctly."""
        rivals = np.flatnonzero(offsets > -np.inf)
        return (self.deficits[rivals] + offsets[rivals, None]).max(axis=0, initial=-np.inf)


@dataclass(frozen=True, eq=False)
class CapTest:
    """The held-out rows of each capped class, and the most errors on them that pass.

    A row is an error unless its class wins by ``margin``, so that neither a tie nor rounding can
    make the model worse than it tested.
    """

    rows: list[ClassRows]
    allowed: list[int]
    margin: float

    @classmethod
    def on(
        cls,
        scores: Array,
        labels: Indices,
        caps: dict[int, float],
        confidence: float,
        margin: float,
    ) -> Self:
        rows = [ClassRows.of(label, scores, labels) for label in caps]
        allowed = [one_cap.certified_exceedances(len(r), caps[r.label], confidence) for r in rows]
        return cls(rows, allowed, margin)

    def passes(self, offsets: Array) -> bool:
        return all(
            np.sum(rows.break_even(offsets) + self.margin > offsets[rows.label]) <= allowed
            for rows, allowed in zip(self.rows, self.allowed, strict=True)
        )

    def run(self, sequence: Sequence[Array]) -> Array | None:
        """Return the last offsets that pass in a fixed-sequence test, or None.

        Before the ``sequence`` come its first offsets with ``t`` added for all capped classes, for
        every ``t`` from infinity down to 0. No capped class's errors rise with ``t``, so the last
        of those to pass is given by an order statistic.
        """
        passed = before_first_failure(sequence, self.passes)
        if passed:
            return passed[-1]
        if not sequence:
            return None
        first = sequence[0]
        capped = np.isin(np.arange(len(first)), [rows.label for rows in self.rows])
        shift = 0.0
        for rows, allowed in zip(self.rows, self.allowed, strict=True):
            own = first[rows.label]
            lost = rows.break_even(np.where(capped, first, -np.inf)) + self.margin > own
            shifts = np.where(lost, np.inf, rows.break_even(np.where(capped, -np.inf, first)) - own)
            shift = max(shift, one_cap.order_threshold(shifts, allowed))
        if np.isfinite(shift):
            return first + (shift + 2 * self.margin) * capped
        return None
