"""The rows from which Hessians and variance-reduced gradients are taken."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from sklearn_compose._costs import EpochCosts, epoch_costs, sampling_cost
from sklearn_compose._typing import Array
from sklearn_compose.data.sampling import Batch, Sampler
from sklearn_compose.data.table import Table
from sklearn_compose.objectives.problems.snapshot import Snapshot

if TYPE_CHECKING:
    from sklearn_compose.objectives.problems.linear import LinearProblem

_DRAWN_SCORES = 2**17  # a megabyte


@dataclass(frozen=True, eq=False)
class RowTerms:
    """The rows of a Hessian, and the ``sampler`` of batches. Without one, every sum is full."""

    problem: "LinearProblem"
    table: Table
    sampler: Sampler | None = None
    effort: float = 1.0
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
        problem, x = self.problem, self.problem.rows.unflatten(snapshot.x)
        whole = self.table is problem.rows.table
        scores = snapshot.scores if whole else self.table.map(lambda block: block.dot(x))
        problem.oracle_calls += self.table.n_rows
        return problem.hessian_of(self.table, scores, snapshot, damping)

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
