"""The rows from which Hessians and variance-reduced gradients are taken."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from sklearn_compose._typing import Array
from sklearn_compose.data.sampling import Batch, Sampler
from sklearn_compose.data.table import Table
from sklearn_compose.objectives.problems.snapshot import Snapshot

if TYPE_CHECKING:
    from sklearn_compose.objectives.problems.linear import LinearProblem


@dataclass(frozen=True, eq=False)
class RowTerms:
    """The rows of a Hessian, and the ``sampler`` of batches. Without one, every sum is full."""

    problem: "LinearProblem"
    table: Table
    sampler: Sampler | None = None

    def hessian(self, snapshot: Snapshot, damping: float) -> Any:
        problem, x = self.problem, self.problem.rows.unflatten(snapshot.x)
        whole = self.table is problem.rows.table
        scores = snapshot.scores if whole else self.table.map(lambda block: block.dot(x))
        problem.oracle_calls += self.table.n_rows
        return problem.hessian_of(self.table, scores, snapshot, damping)

    def estimates(
        self, snapshot: Snapshot, batch_sizes: tuple[int, ...], count: int
    ) -> list[Callable[[Array], Array]]:
        problem, (size,) = self.problem, batch_sizes
        if self.sampler is None or size >= problem.n_terms or count == 0:
            return problem.estimates(snapshot, batch_sizes, count)
        batches = self.sampler.draw(size, count, snapshot.scores, problem.rows.rng)
        return [partial(self._estimate, snapshot, batch) for batch in batches]

    def _estimate(self, snapshot: Snapshot, batch: Batch, x: Array) -> Array:
        """Return ``J(x).T @ grad Phi(m(x))``, for estimates of the moments and their Jacobian.

        ``J(x)`` is the snapshot's plus the batch's change. The snapshot's Jacobian gives the
        first-order change of ``m`` exactly, so the batch estimates only the remainder.
        """
        problem, exact, formula = self.problem, snapshot.sums, snapshot.formula
        _, change = batch.table.sweep(formula, problem.rows.unflatten(x), batch.carried)
        problem.oracle_calls += 2 * batch.table.n_rows + 1
        moments = exact.moments + exact.jacobian @ (x - snapshot.x) + change.moments
        gradient = problem.objective.outer(moments, formula.params).gradient
        return gradient @ (exact.jacobian + change.jacobian).reshape(-1, len(x))
