"""Offsets that correct a classifier's bias towards some classes.

With true probabilities, the logarithms of the classes' costs are the best offsets to raise from.
Real probabilities can be off, as after training on balanced classes. So each offset in turn is
moved to where it leaves the least cost of errors, if the gain is beyond sampling noise.
The rows that show this are never those of a certificate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sklearn_compose._typing import Array, Indices

_STANDARD_ERRORS = 2.5  # a gain is the best of many thresholds', so 2 would often be met by chance
_SWEEPS = 3
_TIE = 1e-12  # costs sum to at most 1, so a smaller gain is a rounding error
_MOST_ROWS = 20_000  # find a gain of a fifth of a point; more would only take time
_STEPS = np.geomspace(2, 0.03, 10)  # in log-probability: from a factor of 7 down to 3%
_MOST_WORK = 10**8  # scores that the pattern search may read, which takes a second or two

#: From offsets to the least above them that meet the caps, or to None.
MeetCaps = Callable[[Array], Array | None]


@dataclass(frozen=True, eq=False)
class CostedRows:
    """Rows with scores of shape (n_classes, n_rows), and the cost of mislabelling each."""

    scores: Array
    labels: Indices
    costs: Array

    @classmethod
    def of(cls, scores: Array, labels: Indices, weights: Array, totals: Array) -> Self:
        """Take at most `_MOST_ROWS` rows, and share each class's ``totals`` out by ``weights``."""
        some = np.arange(len(labels))
        if len(some) > _MOST_ROWS:  # in no order that the table's own could follow
            some = np.sort(np.random.default_rng(0).choice(some, _MOST_ROWS, replace=False))
        labels = labels[some]
        weights = weights[some]
        costs = totals[labels] * weights / np.bincount(labels, weights)[labels]
        return cls(np.ascontiguousarray(scores[some].T), labels, costs)

    @cached_property
    def classes(self) -> list[int]:
        """The classes in the order of their first rows, which renaming them does not change."""
        return self.labels[np.sort(np.unique(self.labels, return_index=True)[1])].tolist()

    def losses(self, offsets: Array) -> Array:
        return self.costs * ((self.scores + offsets[:, None]).argmax(axis=0) != self.labels)

    def cost(self, offsets: Array) -> float:
        return float(self.losses(offsets).sum())

    def descend(self, offsets: Array, classes: list[int], margin: float) -> Array:
        """Return the offsets after coordinate descent on those of some classes."""
        offsets = offsets.copy()
        for _ in range(_SWEEPS):
            before = offsets.copy()
            for label in classes:
                offsets[label] = self._best_offset(label, offsets, margin)
            if np.array_equal(before, offsets):
                break
        return offsets

    def _best_offset(self, label: int, offsets: Array, margin: float) -> float:
        """Search one offset exactly. Only its class's rows, and those a rival gets right, count."""
        rivals = self.scores + offsets[:, None]
        rivals[label] = -np.inf
        best = rivals.max(axis=0)
        own = self.labels == label
        rows = np.flatnonzero(own | (rivals[self.labels, np.arange(len(best))] == best))
        break_even = best[rows] - self.scores[label, rows]
        order = np.argsort(break_even)
        break_even = break_even[order]
        changes = np.where(own, self.costs, -self.costs)[rows[order]]

        # Entry i of these sums is for an offset that gives the class the first i rows.
        gains = np.append(0, np.cumsum(changes))
        squares = np.append(0, np.cumsum(changes**2))
        now = np.searchsorted(break_even, offsets[label])
        gains = gains - gains[now]
        noise = np.sqrt(np.abs(squares - squares[now]))
        between = 1 + np.flatnonzero(np.diff(break_even) > 4 * margin)
        clear = between[gains[between] > _STANDARD_ERRORS * noise[between]]
        if not clear.size:
            return offsets[label]
        chosen = clear[np.argmax(gains[clear] > gains[clear].max() - _TIE)]
        return (break_even[chosen - 1] + break_even[chosen]) / 2


def best_start(
    rows: CostedRows, start: Array, meet_caps: MeetCaps, margin: float, *, final: bool
) -> Array:
    """Return the offsets from which ``meet_caps`` reaches the least cost, by default ``start``.

    One candidate is the best without caps. The next moves the classes that the caps have left
    alone, now that the others have taken some of their rows. If these caps are ``final``, and no
    test will tighten them, a search along them follows.
    """
    met = meet_caps(start)
    if met is None or len(rows.classes) < len(start):
        return start
    for under_caps in (False, True):
        origin = met if under_caps else start
        free = [k for k in rows.classes if origin[k] == start[k]]
        candidate = start + (rows.descend(origin, free, margin) - origin)
        found = meet_caps(candidate)
        if found is not None and rows.cost(found) < rows.cost(met) - _TIE:
            start = candidate
            met = found
    if final and (met > start).any():
        return _search_along_caps(rows, start, met, meet_caps)
    return start


def _search_along_caps(rows: CostedRows, start: Array, met: Array, meet_caps: MeetCaps) -> Array:
    """Try steps in each offset, and meet the caps again after each (a pattern search).

    Unlike `CostedRows.descend`, this sees what a move costs through the caps. Its result is kept if
    it gains more than a standard error.
    """
    steps = np.outer(_STEPS, [1, -1]).ravel()
    work = len(steps) * len(start) * rows.scores.size
    best = start
    best_met = met
    least = rows.cost(met)
    for _ in range(min(_SWEEPS, _MOST_WORK // work)):
        before = least
        for label in rows.classes:
            origin = best
            centre = best_met[label]
            is_raised = centre > origin[label]  # by its cap, which would undo any step down
            for step in steps[steps > 0] if is_raised else steps:
                candidate = np.where(np.arange(len(start)) == label, centre + step, origin)
                found = meet_caps(candidate)
                cost = np.inf if found is None else rows.cost(found)
                if found is not None and cost < least - _TIE:
                    best = candidate
                    best_met = found
                    least = cost
        if least == before:
            break
    gains = rows.losses(met) - rows.losses(best_met)
    return best if gains.sum() > np.linalg.norm(gains) else start
