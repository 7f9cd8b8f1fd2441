"""An objective of a linear model's scores, in the form that the engine solves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from sklearn_compose._costs import ONE_GRAM_WIDTH
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.sampled_table import Rows
from sklearn_compose.data.sampling import Batch, Sampler
from sklearn_compose.data.sweep import Sums
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.objectives.base import Objective, Outer
from sklearn_compose.objectives.losses import SATURATING_LOSSES
from sklearn_compose.objectives.problems.hessian import RowHessian

_MIN_DAMPING = 1e-12  # keeps a Hessian's scale where no row has any curvature
_FLATTENED = 0.5  # one Newton step leaves 1 / e of the curvature of a row that dominates a column


class RowFunction(NamedTuple):
    """A row's part in the objective, with the outer function's gradient held fixed."""

    formula: Formula
    factors: Array  # (moment, cell)

    def factors_of(self, block: Block) -> Array:
        return self.factors[:, 0] if block.cells is None else self.factors.take(block.cells, axis=1)

    def in_loss(self, block: Block, losses: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives in each loss, times the row's weight."""
        jets = self.formula.moments((losses, 1.0, 0.0), losses, self.formula.params)
        terms = list(zip(self.factors_of(block), jets, strict=True))
        slope, curvature = (sum(factor * jet[order] for factor, jet in terms) for order in (1, 2))
        return block.weights * slope, block.weights * curvature

    def derivatives(self, block: Block, scores: Array) -> Array:
        """Return the first and second derivatives in each score."""
        factors = self.factors_of(block)
        derivatives = np.zeros((2, *scores.shape))
        for factor, jet in zip(factors, self.formula(scores, block.targets), strict=True):
            derivatives[0] += factor * jet[1]
            derivatives[1] += factor * jet[2]
        return derivatives


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The state of a `LinearProblem` at ``x``."""

    x: Array
    value: float
    gradient: Array
    scale: float
    rounding: float
    formula: Formula
    sums: Sums
    outer: Outer
    #: Returns each row's score: those of the sweep, if it kept them.
    find_scores: Callable[[], RowVector]

    @cached_property
    def scores(self) -> RowVector:
        return self.find_scores()

    def outer_curvature(self) -> tuple[Array, Array]:
        return self.outer.curvature(self.sums.jacobian.reshape(-1, len(self.x)))

    @property
    def row_function(self) -> RowFunction:
        return RowFunction(self.formula, self.outer.gradient.reshape(self.sums.moments.shape).T)


class LinearProblem:
    """``Phi(sum_i weight_i * phi(design_i @ x, target_i))``.

    This is the paper's problem with a single outer function, so estimates are Option I.
    """

    def __init__(self, rows: Rows, objective: Objective) -> None:
        self.rows = rows
        self.objective = objective
        self.n_terms = rows.table.n_rows
        self.max_sample = rows.table.max_sample
        self.oracle_calls = 0
        self._sampler: Any = None  # made with each sampled Hessian
        self._last: tuple[Array, Sums] | None = None

    @property
    def sampling_cost(self) -> float:
        few_steps = self.objective.is_quadratic or self.objective.is_heuristic
        at_once = few_steps and self.rows.table.width <= ONE_GRAM_WIDTH
        full = at_once or self.objective.has_barrier or not self._formable
        return math.inf if full else self.rows.table.sampling_cost

    @property
    def _formable(self) -> bool:
        return self.rows.table.has_gram

    def snapshot(self, x: Array) -> Snapshot:
        formula, table, point = self.objective.formula(), self.rows.table, self.rows.unflatten(x)
        if self._last and table.large:  # a good guess of the pivot saves a second sweep
            before, (moments, jacobian) = self._last
            formula = self.objective.formula_after(moments, jacobian @ (x - before))
        scores, sums = table.sweep(formula, point)
        self.oracle_calls += 2 * self.n_terms + 1
        if refined := self.objective.refine(formula, sums.moments, table, scores):
            formula = refined
            scores, sums = table.sweep(formula, point)
            self.oracle_calls += 2 * self.n_terms
        self._last = (x, sums) if np.isfinite(sums.jacobian).all() else self._last
        return self._snapshot(x, formula, sums, lambda: scores)

    def snapshot_from(self, x: Array, sums: Sums) -> Snapshot:
        """Return the snapshot from a first sweep that was shared with other problems."""
        self.oracle_calls += 2 * self.n_terms + 1
        scores = partial(self.rows.table.vector, lambda block: block.dot(x))
        return self._snapshot(x, self.objective.formula(), sums, scores)

    def needs_refining(self, snapshot: Snapshot) -> bool:
        """Whether a snapshot from a shared sweep has lost digits that a second would save."""
        return (
            self.objective.refine(snapshot.formula, snapshot.sums.moments, self.rows.table, ())
            is not None
        )

    def _snapshot(
        self, x: Array, formula: Formula, sums: Sums, scores: Callable[[], RowVector]
    ) -> Snapshot:
        outer = self.objective.outer(sums.moments, formula.params)
        gradient = outer.gradient @ sums.jacobian.reshape(-1, len(x))
        floor, rounding = self.objective.precision(outer.scale, self.rows.score_size(x))
        scale = outer.scale + floor
        return Snapshot(x, outer.value, gradient, scale, rounding, formula, sums, outer, scores)

    def estimates(
        self, snapshot: Snapshot, batch_sizes: tuple[int, ...], count: int
    ) -> list[Callable[[Array], Array]]:
        (size,) = batch_sizes
        if size >= self.n_terms or count == 0:
            return [lambda x: self.snapshot(x).gradient] * count
        batches = self._sampler.draw(size, count, snapshot.scores, self.rows.rng)
        return [partial(self._estimate, snapshot, batch) for batch in batches]

    def _estimate(self, snapshot: Snapshot, batch: Batch, x: Array) -> Array:
        exact, formula, point = snapshot.sums, snapshot.formula, self.rows.unflatten(x)
        _, change = batch.table.sweep(formula, point, batch.carried)
        self.oracle_calls += 2 * batch.table.n_rows + 1
        # The snapshot's Jacobian gives the first-order change of the moments exactly,
        # which leaves their sampling error of second order.
        moments = exact.moments + exact.jacobian @ (x - snapshot.x) + change.moments
        gradient = self.objective.outer(moments, formula.params).gradient
        return gradient @ (exact.jacobian + change.jacobian).reshape(-1, len(x))

    def hessian(self, snapshot: Snapshot, sample_size: int, damping: float) -> RowHessian:
        table, scores = self.rows.table, snapshot.scores
        if sample_size < self.n_terms:
            thorough = sample_size > self.rows.pilot_size  # the engine has met trouble
            self._sampler = None  # frees a vector before the next is made
            self._sampler = self._curvature_sampler(snapshot, self.rows.leverages(thorough))
            ((table, scores),) = self._sampler.draw(sample_size, 1, scores, self.rows.rng)
        self.oracle_calls += table.n_rows
        return self._row_hessian(table, scores, snapshot, damping)

    def has_flattened(self, hessian: RowHessian, snapshot: Snapshot) -> bool:
        if snapshot.formula.loss not in SATURATING_LOSSES:
            return False
        now = self.hessian_on(hessian.table, snapshot)
        return bool(np.any(now.diagonal() < _FLATTENED * hessian.diagonal()))

    def hessian_sample(self, snapshot: Snapshot, size: int) -> Table:
        """Return a copy of the rows that matter most to the Hessians near a snapshot."""
        sampler = self._curvature_sampler(snapshot, self.rows.leverages())
        ((table, _),) = sampler.draw(size, 1, snapshot.scores, self.rows.rng)
        return replace(table, blocks=table.map(Block.compact))

    def hessian_on(self, sample: Table, snapshot: Snapshot) -> RowHessian:
        self.oracle_calls += sample.n_rows
        x = self.rows.unflatten(snapshot.x)
        return self._row_hessian(sample, sample.map(lambda b: b.dot(x)), snapshot, 0.0)

    def _row_hessian(
        self, table: Table, scores: RowVector, snapshot: Snapshot, damping: float
    ) -> RowHessian:
        parts = self._damping(table, scores, snapshot, damping)
        curvatures = table.vector(lambda block, c, extra: block.weights * (c + extra), *parts)
        outer = snapshot.outer_curvature()
        return RowHessian(table, curvatures, *outer, self._formable, snapshot.outer.convex)

    def _damping(
        self, table: Table, scores: RowVector, snapshot: Snapshot, damping: float
    ) -> tuple[RowVector, RowVector]:
        """Return each row's curvature, and what damping adds to it."""
        objective, row = self.objective, snapshot.row_function
        saturates = row.formula.loss in SATURATING_LOSSES
        if objective.has_barrier:  # which damps better, and makes short steps normal
            damping *= 1e-6

        def measure(block: Block, scores: Array) -> tuple[tuple[Array, Array], Array]:
            slope, curvature = row.derivatives(block, scores)
            distances = objective.kink_distance(scores, block.targets)
            sums = np.append(distances @ block.weights, np.sum(slope**2 @ block.weights))
            # A row whose loss has gone flat gets no curvature, however large its features are.
            least = _MIN_DAMPING * (np.minimum(np.abs(slope), 1.0) if saturates else 1.0)
            return (curvature, np.maximum(damping, least) / distances), sums

        pieces, sums = table.derive(measure, scores)
        distance, squared_slope = np.sum(sums, axis=0)
        # The curvature at which a mean row's slope would use up the whole objective.
        unit = distance * squared_slope / snapshot.scale if snapshot.scale else 0.0
        curvatures = table.vector(lambda _, piece: piece[0], pieces)
        return curvatures, table.vector(lambda _, piece: unit * piece[1], pieces)

    def _curvature_sampler(self, snapshot: Snapshot, leverages: RowVector) -> Sampler:
        """Sample by leverage times curvature, which is a row's share of the Hessian."""
        table, row = self.rows.table, snapshot.row_function

        def magnitude(block: Block, scores: Array) -> tuple[Array, float]:
            curvature = (
                np.abs(row.derivatives(block, scores)[1]).reshape(-1, len(block)).sum(axis=0)
            )
            return curvature, float(block.weights @ curvature)

        curvatures, sums = table.derive(magnitude, snapshot.scores)
        # A row that is flat now may not be flat a step away.
        floor = sum(sums) / 4 or 1.0
        return Sampler(table, lambda _, c, leverage: leverage * (c + floor), curvatures, leverages)
