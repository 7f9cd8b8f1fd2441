"""The least offsets at which each capped class has few enough errors.

Raising a class's offset lowers its errors, and can only add to the others'. So the iteration ::

    offsets[k] = max(offsets[k], the quantile of k's rows' break-even offsets that meets its cap)

never passes a solution that is above its start, and ends at the least one. Adding a constant to
every offset changes nothing, so if there is a solution, there is one above the start that equals
it for some class. An iteration that has raised *every* class thus proves that there is none.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.certificates.class_caps import ClassRows
from sklearn_compose.certificates.false_positive_cap import empirical_exceedances, order_threshold

_SWEEPS = 25  # in a round; caps that are not near a conflict are met within one
_EXACT_ROUNDS = 12  # each moves on by one score, which is what probabilities with few levels need
_ROUNDS = _EXACT_ROUNDS + 40  # later ones pass twice as many as the last, and so all in the end
_STEPS = 1000  # caps that could be met are given to a thousandth


@dataclass(frozen=True, eq=False)
class CappedRows:
    """The rows on which caps must be met. A class may have several sets, each with the same cap.

    A row is an error unless its class wins by ``margin``.
    """

    sets: list[ClassRows]
    margin: float

    @classmethod
    def of(cls, scores: Array, labels: Indices, caps: Mapping[int, float], margin: float) -> Self:
        """Collect the rows of the capped classes."""
        sets = (ClassRows.of(label, scores, labels) for label in caps)
        return cls([rows for rows in sets if len(rows)], margin)

    def least_offsets(self, caps: Mapping[int, float], start: Array) -> Array | None:
        """Return the least offsets from ``start`` up that meet the caps, or None if none do.

        A class whose offset starts at minus infinity is left out, with its cap.
        """
        offsets = start.copy()
        present = start > -np.inf
        limits = [
            (rows, empirical_exceedances(len(rows), caps[rows.label]))
            for rows in self.sets
            if present[rows.label] and rows.label in caps
        ]
        for round_ in range(_ROUNDS):
            before = offsets.copy()
            for _ in range(_SWEEPS):
                if not self._sweep(limits, offsets):
                    return offsets
                rising = offsets > before
                if np.array_equal(rising, present):
                    return None
            # Some classes keep taking rows from each other. Either their caps conflict even without
            # the other classes, or they must rise together and win rows from those.
            if self.least_offsets(caps, _only(rising, offsets)) is None:
                return None
            steps = self._steps_to_win(rising, offsets)
            if steps.size:
                offsets[rising] += steps[: 2 ** max(round_ - _EXACT_ROUNDS, 0)][-1]
        return None

    def _steps_to_win(self, rising: Mask, offsets: Array) -> Array:
        """Return, in order, the common raises at which some classes win rows from the others."""
        others = _only(~rising, offsets)
        behind = [r.break_even(others) - offsets[r.label] for r in self.sets if rising[r.label]]
        steps = np.unique(np.concatenate(behind))
        return steps[steps > -self.margin] + 2 * self.margin

    def _sweep(self, limits: list[tuple[ClassRows, int]], offsets: Array) -> bool:
        """Raise each offset in turn until its cap is met, and say whether any has moved."""
        moved = False
        for rows, allowed in limits:
            threshold = order_threshold(rows.break_even(offsets), allowed)
            if threshold + self.margin > offsets[rows.label]:
                offsets[rows.label] = threshold + 2 * self.margin
                moved = True
        return moved

    def can_meet(self, caps: Mapping[int, float]) -> bool:
        """Whether any offsets meet the caps. The other classes need never be predicted."""
        classes = np.arange(len(self.sets[0].deficits)) if self.sets else np.arange(0)
        start = _only(np.isin(classes, list(caps)), np.zeros(len(classes)))
        return self.least_offsets(caps, start) is not None

    def conflict(self, caps: Mapping[int, float]) -> list[int]:
        """Given caps that cannot be met, return classes in conflict, none of which is spare."""
        kept = dict(caps)
        for label in caps:
            others = {k: cap for k, cap in kept.items() if k != label}
            if not self.can_meet(others):
                kept = others
        return sorted(kept)

    def loosened(self, caps: Mapping[int, float]) -> tuple[list[int], dict[int, float] | None]:
        """Return the classes in any conflict, and the caps with theirs raised until all are met.

        Each of those caps moves the same share of the way to 1. The result is None if no caps below
        1 will do, as when the scores are constant.
        """
        involved: list[int] = []

        def at(step: int) -> dict[int, float]:
            raised = {
                k: np.ceil(round(caps[k] * _STEPS + (1 - caps[k]) * step, 6)) for k in involved
            }
            return dict(caps) | {k: min(int(n), _STEPS - 1) / _STEPS for k, n in raised.items()}

        rest = dict(caps)
        while not self.can_meet(rest):
            involved += self.conflict(rest)
            rest = {k: cap for k, cap in caps.items() if k not in involved}
        while not self.can_meet(at(_STEPS)):
            more = set(self.conflict(at(_STEPS))) - set(involved)
            if not more:
                return sorted(involved), None
            involved += more
        least = bisect_left(range(_STEPS), True, lo=1, key=lambda step: self.can_meet(at(step)))
        return sorted(involved), at(least)


def _only(classes: Mask, offsets: Array) -> Array:
    return np.where(classes, offsets, -np.inf)
