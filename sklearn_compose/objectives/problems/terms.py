"""The rows from which Hessians and variance-reduced gradients are taken."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from sklearn_compose._costs import EpochCosts, epoch_costs, sampling_cost
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.sampling import Batch, Sampler
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.objectives.problems.saturation import grows_margins
from sklearn_compose.objectives.problems.snapshot import Snapshot

if TYPE_CHECKING:
    from sklearn_compose.objectives.problems.linear import LinearProblem

_DRAWN_SCORES = 2**17  # a megabyte
#: Rows for each sampled row, from which a copy of the sample is too small to matter.
_COPIED_SHARE = 8


@dataclass(frozen=True, eq=False)
class RowTerms:
    """The rows of a Hessian, and the ``sampler`` of batches. Without one, every sum is full."""

    problem: "LinearProblem"
    table: Table
    sampler: Sampler | None = None
    effort: float = 1.0
    #: For a sample, `Batch.own_weights`.
    own_weights: RowVector | None = None
    is_structured: bool = False
    guide: "RowTerms | None" = None
    single_precision: bool = False

    def in_single_precision(self) -> "RowTerms":
        return replace(self, single_precision=True)

    @property
    def n_terms(self) -> int:
        return self.problem.n_terms

    @property
    def size(self) -> int:
        return self.table.n_rows

    @property
    def max_draws(self) -> int:
        return self.problem.rows.table.max_sample

    @cached_property
    def costs(self) -> EpochCosts:
        rows, table = self.problem.rows, self.problem.rows.table
        shape = table.n_rows, table.width, table.row_entries
        read = sampling_cost(table.n_rows, table.width, table.row_entries, table.column_major)
        found = epoch_costs(*shape, rows.n_scores, self.size, min(read, 1e3), self.is_structured)
        # A pass of draws from a cluster would bring the whole table to the driver.
        draws = self.sampler is not None and (table.local or not self.is_structured)
        return found if draws else found._replace(draw=math.inf)

    def hessian(self, snapshot: Snapshot, damping: float) -> Any:
        self.problem.oracle_calls += self.table.n_rows
        return self.problem.hessian_of(
            self.table, self._scores(self.table, snapshot), snapshot, damping
        )

    def lower_hessian(self, snapshot: Snapshot) -> Any:
        table = self.table
        if self.own_weights is not None:
            blocks = table.map(lambda block, own: replace(block, weights=own), self.own_weights)
            table = replace(table, blocks=blocks)
        if _COPIED_SHARE * self.size <= self.n_terms:
            table = replace(table, blocks=table.vector(Block.centred_copy))
        self.problem.oracle_calls += table.n_rows
        # A risk is convex in the losses, so it is more curved than its tangent ``sum(q * loss)``.
        # The curvature of constraints, or of a risk over a few groups, is convex by itself.
        outer, signs = snapshot.outer_curvature()
        outer = outer[:0] if (signs < 0).any() else outer
        tangent = snapshot.row_function.tangent
        return self.problem.hessian_in_losses(table, self._scores(table, snapshot), tangent, outer)

    def saturate(self, snapshot: Snapshot, step: Array) -> bool:
        if not (self.problem.saturates and step.any()):
            return False
        return grows_margins(
            self.table, self._scores(self.table, snapshot), self.problem.rows.unflatten(step)
        )

    def _scores(self, table: Table, snapshot: Snapshot) -> RowVector:
        rows = self.problem.rows
        if table is rows.table:
            return snapshot.scores
        x = rows.unflatten(snapshot.x)
        return table.map(lambda block: block.dot(x))

    def estimates(
        self, snapshot: Snapshot, batch_sizes: tuple[int, ...], count: int
    ) -> Iterator[Callable[[Array], Array]]:
        problem, (size,) = self.problem, batch_sizes
        if self.sampler is None or size >= problem.n_terms:
            yield from problem.estimates(snapshot, batch_sizes, count)
            return
        # A long epoch's rows are drawn in instalments, to keep their copies of the scores small.
        at_once = (
            max(_DRAWN_SCORES // (size * problem.rows.n_scores), 1)
            if self.is_structured
            else count or 1
        )
        for first in range(0, count, at_once):
            some = min(at_once, count - first)
            for batch in self.sampler.draw(size, some, snapshot.scores, problem.rows.rng):
                yield partial(self._estimate, snapshot, batch)

    def _estimate(self, snapshot: Snapshot, batch: Batch, x: Array) -> Array:
        """Return ``J(x).T @ grad Phi(m(x))``, for estimates of the moments and their Jacobian.

        ``J(x)`` is the snapshot's plus the batch's change. The snapshot's Jacobian gives the
        first-order change of ``m`` exactly, so the batch estimates only the remainder.
        """
        problem, exact, formula = self.problem, snapshot.sums, snapshot.formula
        move, unflatten = x - snapshot.x, problem.rows.unflatten
        rounded = unflatten(move) if self.single_precision else None
        _, change = batch.table.sweep(formula, unflatten(x), batch.carried, rounded)
        problem.oracle_calls += 2 * batch.table.n_rows + 1
        moments = exact.moments + exact.jacobian @ move + change.moments
        gradient = problem.objective.outer(moments, formula.params).gradient
        return gradient @ (exact.jacobian + change.jacobian).reshape(-1, len(x))
