"""Differences between groups in a sample, and limits on them.

A *rate* is the weighted share of favourable predictions among some of a group's rows. A
*comparison* is one such rate for every group: equalized odds has two, among the rows of each label,
and the other constraints have one. Rates therefore have the shape (comparison, group).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sklearn_compose._typing import Array, Indices, Mask

#: The labels among which each constraint compares the rates of favourable predictions.
#: Here 1 is the favourable class.
RATE_CONSTRAINTS: dict[str, list[tuple[int, ...]]] = {
    "demographic_parity": [(0, 1)],
    "equal_opportunity": [(1,)],
    "equalized_odds": [(0,), (1,)],
}
ROUNDING = 1e-12  # of a rate, however it is summed


class ParityLimit(NamedTuple):
    """How far apart the groups' rates may be: in their difference, their ratio, or both."""

    bound: float | None
    min_ratio: float | None = None

    @property
    def bands(self) -> list[tuple[float, float]]:
        """Each ``(slope, level)`` with ``slope * greatest rate - least rate <= level``."""
        of_gap = [] if self.bound is None else [(1.0, self.bound)]
        return of_gap + ([] if self.min_ratio is None else [(self.min_ratio, 0.0)])

    def excess(self, rates: Array) -> Array:
        """Return by how much the limit is broken, by rates of shape (comparison, group, ...)."""
        least = rates.min(axis=1)
        greatest = rates.max(axis=1)
        return np.max([slope * greatest - least - level for slope, level in self.bands], axis=0)

    def admits(self, rates: Array) -> Mask:
        """Whether the rates of each comparison are equal, or safely within the limit.

        To favour nobody is no way to meet a ratio.
        """
        within = np.all((self.excess(rates) <= -ROUNDING) | (np.ptp(rates, axis=1) == 0), axis=0)
        return within if self.min_ratio is None else within & rates.any(axis=(0, 1))

    def tightened(self, share: float) -> "ParityLimit":
        """Return the limit with only a share of its room."""
        bound = None if self.bound is None else share * min(self.bound, 1.0)
        return ParityLimit(
            bound, None if self.min_ratio is None else 1 - share * (1 - self.min_ratio)
        )

    def __str__(self) -> str:
        return " and ".join(f"{k}={v:g}" for k, v in self._asdict().items() if v is not None)


@dataclass(frozen=True, eq=False)
class Parity:
    """Weighted rows in cells, numbered ``2 * group + label``. A score above 0 predicts label 1."""

    constraint: str
    cells: Indices
    weights: Array
    n_groups: int
    favourable: int = 1

    @property
    def labels(self) -> Indices:
        return self.cells % 2

    @cached_property
    def masses(self) -> Array:
        """The weight of each group (row) and label (column)."""
        return self.totals(1.0).reshape(-1, 2)

    @cached_property
    def among(self) -> Array:
        """Marks the labels (columns) of the rows in each comparison (row)."""
        order = [1 - self.favourable, self.favourable]
        return np.array([np.isin(order, some) for some in RATE_CONSTRAINTS[self.constraint]], float)

    @cached_property
    def sizes(self) -> Array:
        """The weight behind each rate, of shape (comparison, group)."""
        return self.among @ self.masses.T

    def require_rates(self, groups: np.ndarray, classes: np.ndarray) -> None:
        """Refuse a group that lacks the rows for a rate."""
        if not self.sizes.all():
            comparison, group = np.argwhere(self.sizes == 0)[0]
            raise ValueError(
                f"Group {groups.tolist()[group]!r} has no rows of class "
                f"{classes.tolist()[self.among[comparison].argmax()]!r}, so its rate for "
                f"{self.constraint} is undefined. Merge it with another group, or drop it."
            )

    def subset(self, rows: Mask | Indices) -> Self:
        return replace(
            self, cells=self.cells[rows], weights=self.weights[rows] / self.weights[rows].sum()
        )

    def totals(self, values: np.ndarray | float) -> Array:
        """Return the weighted sum of the values in each cell."""
        return np.bincount(self.cells, self.weights * values, 2 * self.n_groups)

    def means(self, totals: Array) -> Array:
        """Turn totals of shape (cell, ...) into means of shape (comparison, group, ...)."""
        sums = np.tensordot(self.among, totals.reshape(-1, 2, *totals.shape[1:]), (1, 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            return sums / self.sizes.reshape(self.sizes.shape + (1,) * (totals.ndim - 1))

    def rates(self, scores: Array) -> Array:
        """Return the rates of favourable predictions, with NaN for any that has no rows."""
        return self.means(self.totals((scores > 0) == self.favourable))

    def covariances(self, totals: Array) -> Array:
        """Return each group's covariance with a value, from its totals along the first axis."""
        by_group = totals[::2] + totals[1::2]
        return by_group - np.multiply.outer(self.masses.sum(axis=1), by_group.sum(axis=0))

    def gap(self, scores: Array) -> float:
        """Return what the constraint's ``bound`` is on, or NaN if that is undefined."""
        if self.constraint == "covariance":
            return float(np.abs(self.covariances(self.totals(scores))).max())
        return float(np.ptp(self.rates(scores), axis=-1).max())

    def ratio(self, scores: Array) -> float:
        """Return the least rate over the greatest. Rates that are all zero are equal."""
        rates = self.rates(scores)
        least = rates.min(axis=-1)
        greatest = rates.max(axis=-1)
        return float(np.divide(least, greatest, out=np.ones_like(least), where=greatest != 0).min())
