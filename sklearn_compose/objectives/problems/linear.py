"""An objective of a linear model's scores, in the form that the engine solves."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.sampled_table import Rows
from sklearn_compose.data.sampling import Sampler
from sklearn_compose.data.sweep import Sums
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.objectives.base import Objective
from sklearn_compose.objectives.losses import SATURATING_LOSSES
from sklearn_compose.objectives.problems.hessian import RowHessian
from sklearn_compose.objectives.problems.snapshot import LossDerivatives, RowFunction, Snapshot
from sklearn_compose.objectives.problems.terms import RowTerms

_MIN_DAMPING = 1e-12  # keeps a Hessian's scale where no row has any curvature
#: The same for the log loss. More would hide the other rows of a column that holds a huge code.
_MIN_LOG_DAMPING = 1e-24


class LinearProblem:
    """``Phi(sum_i weight_i * phi(design_i @ x, target_i))``.

    This is the paper's problem with a single outer function, so estimates are Option I.
    """

    def __init__(self, rows: Rows, objective: Objective) -> None:
        self.rows = rows
        self.objective = objective
        self.n_terms = rows.table.n_rows
        self.oracle_calls = 0
        self.saturates = objective.formula().loss in SATURATING_LOSSES
        self._last: tuple[Array, Sums] | None = None

    @property
    def sampling_cost(self) -> float:
        few_steps = self.objective.is_quadratic or self.objective.is_heuristic
        at_once = few_steps and self.rows.table.width <= costs.ONE_GRAM_WIDTH
        full = at_once or self.objective.has_barrier or not self._formable
        return math.inf if full else self.rows.table.sampling_cost

    @property
    def _formable(self) -> bool:
        return self.rows.table.has_gram

    def snapshot(self, x: Array) -> Snapshot:
        formula, table, point = self.objective.formula(), self.rows.table, self.rows.unflatten(x)
        if self._last and table.large:  # a good guess of the loss shift saves a second sweep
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
        floor, rounding = self.objective.precision(outer.scale, self.rows, x)
        scale = outer.scale + floor
        return Snapshot(x, outer.value, gradient, scale, rounding, formula, sums, outer, scores)

    def estimates(
        self, snapshot: Snapshot, batch_sizes: tuple[int, ...], count: int
    ) -> list[Callable[[Array], Array]]:
        """Return exact gradients. Sampled ones come from `terms`."""
        return [lambda x: self.snapshot(x).gradient] * count

    def is_convex_at(self, snapshot: Snapshot) -> bool:
        return snapshot.outer.convex

    def terms(self, snapshot: Snapshot, effort: float, prefer_formed: bool = False) -> RowTerms:
        rows, table = self.rows, self.rows.table
        exact = effort > costs.STRUCTURED_EFFORT or self.objective.has_barrier
        if rows.is_structured and not (self._formable and (exact or prefer_formed)):
            terms = self._sample(
                snapshot, costs.STRUCTURED_SAMPLE, min(effort, costs.STRUCTURED_EFFORT)
            )
            terms = replace(terms, is_structured=True)
            return RowTerms(self, table, guide=terms) if exact else terms
        if (
            math.isinf(self.sampling_cost)
            or effort * rows.pilot_size > self.n_terms / costs.SAMPLE_SHARE
        ):
            return RowTerms(self, table)
        size = rows.pilot_size
        if table.local:  # a cluster's sample comes to the driver, whose memory is to stay flat
            size = costs.metric_sample_size(self.n_terms, rows.n_unknowns, size)
        return self._sample(snapshot, size, effort)

    def _sample(self, snapshot: Snapshot, size: int, effort: float) -> RowTerms:
        """Draw rows by their shares of the Hessian, or take all if they are few."""
        rows, size = self.rows, int(effort * size)
        if size >= self.n_terms or (size > rows.table.max_sample and not rows.is_structured):
            return RowTerms(self, rows.table)
        sampler = self._curvature_sampler(snapshot, rows.leverages(thorough=effort > 1))
        (sample,) = sampler.draw(min(size, rows.table.max_sample), 1, snapshot.scores, rows.rng)
        return RowTerms(self, sample.table, sampler, effort, sample.own_weights)

    def hessian_in_losses(
        self, table: Table, scores: RowVector, derivatives: LossDerivatives, outer: Array
    ) -> RowHessian:
        """Return the Hessian of a sum of convex functions of a loss, plus ``outer.T @ outer``."""
        formula = self.objective.formula()

        def curvature(block: Block, scores: Array) -> Array:
            losses, slopes, curvatures = formula.loss(scores, block.targets, formula.params[0])
            first, second = derivatives(block, losses)
            return first * curvatures + second * slopes**2

        curvatures = table.vector(curvature, scores)
        return RowHessian(table, curvatures, outer, np.ones(len(outer)), self._formable, True)

    def hessian_of(
        self, table: Table, scores: RowVector, snapshot: Snapshot, damping: float
    ) -> RowHessian:
        """Return the Hessian at a snapshot, with its sum taken over the rows of ``table``."""
        parts = self._damping(table, scores, snapshot, damping)
        curvatures = table.vector(lambda block, c, extra: block.weights * (c + extra), *parts)
        outer = snapshot.outer_curvature()
        return RowHessian(table, curvatures, *outer, self._formable, snapshot.outer.convex)

    def _damping(
        self, table: Table, scores: RowVector, snapshot: Snapshot, damping: float
    ) -> tuple[RowVector, RowVector]:
        """Return each row's curvature, and what damping adds to it.

        That is ``damping * mean(slope**2) / objective * mean(distance) / distance``, for the row's
        distance from a kink of its loss.
        """
        objective, row = self.objective, snapshot.row_function
        saturates = self.saturates
        if objective.has_barrier:  # which damps better, and makes short steps normal
            damping *= 1e-6

        def measure(block: Block, scores: Array) -> tuple[tuple[Array, Array], Array]:
            slope, curvature = row.derivatives(block, scores)
            distances = objective.kink_distance(scores, block.targets)
            sums = np.array([distances @ block.weights, (slope**2 @ block.weights).sum()])
            # A row whose loss has gone flat gets no curvature, however large its features are.
            least = _MIN_LOG_DAMPING * np.minimum(np.abs(slope), 1.0) if saturates else _MIN_DAMPING
            return (curvature, np.maximum(damping, least) / distances), sums

        pieces, sums = table.derive(measure, scores)
        distance, squared_slope = sum(sums[1:], sums[0])
        # The curvature at which a mean row's slope would use up the whole objective.
        unit = distance * squared_slope / snapshot.scale if snapshot.scale else 0.0
        curvatures = table.vector(lambda _, piece: piece[0], pieces)
        return curvatures, table.vector(lambda _, piece: unit * piece[1], pieces)

    def _curvature_sampler(self, snapshot: Snapshot, leverages: RowVector) -> Sampler:
        """Sample by ``leverage * (|curvature| + floor)``, about a row's share of the Hessian."""
        table, row = self.rows.table, snapshot.row_function

        sizes_of = self._curvature_sizes

        def magnitude(block: Block, scores: Array) -> tuple[Array, float]:
            curvature = sizes_of(row, block, scores)
            return curvature, float(block.weights @ curvature)

        curvatures, sums = table.derive(magnitude, snapshot.scores)
        # A row that is flat now may not be flat a step away.
        floor = sum(sums) / 4 or 1.0
        return Sampler(table, lambda _, c, leverage: leverage * (c + floor), curvatures, leverages)

    @staticmethod
    def _curvature_sizes(row: RowFunction, block: Block, scores: Array) -> Array:
        return np.abs(row.derivatives(block, scores)[1])
