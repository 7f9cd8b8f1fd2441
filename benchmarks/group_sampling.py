"""Three ways to take an epoch of a risk over groups: on sampled rows, sampled groups, or all."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from sklearn_compose.data.block import Block
from sklearn_compose.objectives.problems.linear import LinearProblem, Snapshot
from sklearn_compose.objectives.problems.terms import RowTerms


class SampledRows(LinearProblem):
    """The paper's Option I: rows are drawn, and the sum over groups is full."""

    @property
    def sampling_cost(self) -> float:
        return self.rows.table.sampling_cost


class FullSums(LinearProblem):
    """Proximal Newton steps."""

    @property
    def sampling_cost(self) -> float:
        return math.inf


class _GroupTerms(RowTerms):
    def estimates(self, *arguments: Any) -> Any:
        return self.problem._group_estimates(*arguments)


class SampledGroups(SampledRows):
    """Option II: groups are drawn, each with all of its rows. The risk must be a variance."""

    objective: Any

    @cached_property
    def _members(self) -> tuple[Block, np.ndarray, np.ndarray]:
        """All rows, their order by group, and where each group starts in it."""
        whole = self.rows.table.select(lambda b: (b.take(np.arange(len(b))), np.empty(0)))[0]
        return whole, np.argsort(whole.cells), np.append(0, np.cumsum(np.bincount(whole.cells)))

    def terms(self, snapshot: Snapshot, effort: float, prefer_formed: bool = False) -> RowTerms:
        return _GroupTerms(**vars(super().terms(snapshot, effort)))

    def _group_estimates(
        self, snapshot: Snapshot, batch_sizes: tuple[int, ...], count: int
    ) -> list[Callable]:
        if batch_sizes[0] >= self.n_terms:
            return self.estimates(snapshot, batch_sizes, count)
        n_groups = self.rows.table.n_cells
        size = math.ceil(batch_sizes[0] * n_groups / self.n_terms)
        draws = (self.rows.rng.choice(n_groups, size, replace=False) for _ in range(count))
        return [self._on_groups(snapshot, np.sort(drawn)) for drawn in draws]

    def _on_groups(self, snapshot: Snapshot, drawn: np.ndarray) -> Callable:
        (whole, order, starts), n_groups = self._members, self.rows.table.n_cells
        sizes, aversion = np.diff(starts)[drawn], self.objective.risk.aversion
        cells = np.repeat(np.arange(len(drawn)), sizes)
        ranks = np.arange(len(cells)) - (np.cumsum(sizes) - sizes)[cells]
        block = whole.take(order[starts[drawn][cells] + ranks]).compact()
        totals, jacobian = snapshot.sums.moments[:, 0], snapshot.sums.jacobian[:, 0]
        of_mean, growth = jacobian.sum(axis=0), n_groups / len(drawn)
        before = snapshot.outer.gradient[drawn] @ jacobian[drawn]

        def estimate(x: np.ndarray) -> np.ndarray:
            values, slopes, _ = self.objective.loss(block.dot(x), block.targets, 0.0)
            found, move = np.bincount(cells, block.weights * values), x - snapshot.x
            remainder = np.sum(found - totals[drawn] - jacobian[drawn] @ move)
            mean = totals.sum() + of_mean @ move + growth * remainder
            tilts = 1 + 2 * aversion * (n_groups * found - mean)
            now = block.transposed_dot(tilts[cells] * block.weights * slopes)
            return snapshot.gradient + growth * (now - before)

        return estimate
