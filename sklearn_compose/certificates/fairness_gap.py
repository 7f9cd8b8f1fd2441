"""Differences between groups, measured on a classifier's scores."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklearn_compose._typing import Array, Indices

#: The labels among which each constraint compares the rates of positive predictions.
RATE_CONSTRAINTS: dict[str, list[tuple[int, ...]]] = {
    "demographic_parity": [(0, 1)],
    "equal_opportunity": [(1,)],
    "equalized_odds": [(0,), (1,)],
}


def _among(constraint: str) -> Array:
    return np.array([np.isin([0, 1], labels) for labels in RATE_CONSTRAINTS[constraint]], float)


@dataclass(frozen=True, eq=False)
class Parity:
    """Weighted rows in cells, numbered ``2 * group + label``."""

    cells: Indices
    weights: Array
    n_groups: int

    @cached_property
    def masses(self) -> Array:
        """The weight of each group (row) and label (column)."""
        return self.totals(1.0).reshape(-1, 2)

    def totals(self, values: np.ndarray | float) -> Array:
        """Return the weighted sum of the values in each cell."""
        return np.bincount(self.cells, self.weights * values, 2 * self.n_groups)

    def rate_map(self, constraint: str) -> Array:
        """Return the map from cell totals to rates, of shape (comparison, group, cell)."""
        eye = np.eye(self.n_groups)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.array(
                [np.kron(eye, a) / (self.masses @ a)[:, None] for a in _among(constraint)]
            )

    def covariance_map(self) -> Array:
        """Return the map from cell totals to each group's covariance with the values."""
        shares = self.masses.sum(axis=1)
        return np.repeat(np.eye(self.n_groups) - shares[:, None], 2, axis=1)

    def gap(self, constraint: str, scores: Array) -> float:
        """Return what the constraint bounds, or NaN if a group's rate is undefined."""
        if constraint == "covariance":
            return float(np.abs(self.covariance_map() @ self.totals(scores)).max())
        return float(np.ptp(self.rates(constraint, self.totals(scores > 0)), axis=-1).max())

    def rates(self, constraint: str, totals: Array) -> Array:
        """Return the rates, of shape (..., comparison, group), for a stack of cell totals."""
        by_label = totals.reshape(*totals.shape[:-1], -1, 2)
        among = _among(constraint)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.swapaxes((by_label @ among.T) / (self.masses @ among.T), -1, -2)

    def nearest_fair_threshold(self, constraint: str, scores: Array, bound: float) -> float:
        """Return a threshold near 0 at which the gap is within the bound.

        There always is one, since predicting one class leaves no gap.
        """
        levels = np.unique(scores[self.weights > 0])
        # Scores that differ only by rounding must stay on one side.
        cuts = (levels[:-1] + levels[1:])[np.diff(levels) > 1e-9 * np.abs(levels).max()] / 2
        most = max(2**18 // self.n_groups, 64)
        cuts = np.r_[levels[0] - 1e-3, cuts[:: len(cuts) // most + 1], levels[-1] + 1e-3]
        bins = np.searchsorted(cuts, scores) * 2 * self.n_groups + self.cells
        counts = np.bincount(bins, self.weights, (len(cuts) + 1) * 2 * self.n_groups)
        above = np.cumsum(counts.reshape(len(cuts) + 1, -1)[:0:-1], axis=0)[::-1]
        gaps = np.ptp(self.rates(constraint, above), axis=-1).max(axis=-1)
        gaps[[0, -1]] = -1
        fair = cuts[gaps <= bound - 1e-12]
        return float(fair[np.abs(fair).argmin()])
