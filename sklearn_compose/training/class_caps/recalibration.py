"""Offsets that correct a classifier's bias towards some classes.

With true probabilities, the logarithms of the classes' costs are the best offsets to raise from.
Real probabilities can be off, as after training on balanced classes. So each offset in turn is
moved to where it leaves the least cost of errors, if the gain is beyond sampling noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sklearn_compose._typing import Array, Indices

_STANDARD_ERRORS = 2.5  # a gain is the best of many thresholds', so 2 would often be met by chance
_SWEEPS = 3
_MOST_ROWS = 20_000  # find a gain of a fifth of a point; more would only take time


@dataclass(frozen=True, eq=False)
class CostedRows:
    """Rows with scores of shape (n_classes, n_rows), and the cost of mislabelling each."""

    scores: Array
    labels: Indices
    costs: Array

    def cost(self, offsets: Array) -> float:
        return float(self.costs @ ((self.scores + offsets[:, None]).argmax(axis=0) != self.labels))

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
        best, own = rivals.max(axis=0), self.labels == label
        rows = np.flatnonzero(own | (rivals[self.labels, np.arange(len(best))] == best))
        break_even = best[rows] - self.scores[label, rows]
        order = np.argsort(break_even)
        break_even, changes = break_even[order], np.where(own, self.costs, -self.costs)[rows[order]]

        # Entry i of these sums is for an offset that gives the class the first i rows.
        gains, squares = np.append(0, np.cumsum(changes)), np.append(0, np.cumsum(changes**2))
        now = np.searchsorted(break_even, offsets[label])
        gains, noise = gains - gains[now], np.sqrt(np.abs(squares - squares[now]))
        between = 1 + np.flatnonzero(np.diff(break_even) > 4 * margin)
        clear = between[gains[between] > _STANDARD_ERRORS * noise[between]]
        if not clear.size:
            return offsets[label]
        chosen = clear[gains[clear].argmax()]
        return (break_even[chosen - 1] + break_even[chosen]) / 2


def best_start(
    scores: Array,
    labels: Indices,
    costs: Array,
    start: Array,
    meet_caps: Callable[[Array], Array | None],
    margin: float,
) -> Array:
    """Return the offsets from which ``meet_caps`` reaches the least cost, by default ``start``.

    One candidate is the best without caps. The next moves the classes that the caps have left
    alone, now that the others have taken some of their rows.
    """
    met = meet_caps(start)
    _, firsts = np.unique(labels, return_index=True)
    if met is None or len(firsts) < len(start):
        return start
    classes = np.argsort(firsts).tolist()  # an order that renaming them does not change
    some = np.argsort(labels, kind="stable")[:: len(labels) // (_MOST_ROWS + 1) + 1]
    rows = CostedRows(np.ascontiguousarray(scores[some].T), labels[some], costs[some] / costs.max())

    for under_caps in (False, True):
        origin = met if under_caps else start
        free = [k for k in classes if origin[k] == start[k]]
        candidate = start + (rows.descend(origin, free, margin) - origin)
        found = meet_caps(candidate)
        if found is not None and rows.cost(found) < rows.cost(met):
            start, met = candidate, found
    return start
