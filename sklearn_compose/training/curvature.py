"""A problem's curvature at a snapshot: its Hessians, and a sampler that follows them.

The Hessian is ``sum_i weight_i * c_i * outer(design_i, design_i)``, for each row's curvature
``c_i``, plus a few rows from the outer function. With many classes ``c_i`` is a matrix.
"""

from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.sampling import Batch, Sampler, leverages
from sklearn_compose.data.table import RowVector, Table
from sklearn_compose.objectives.snapshot import LossDerivatives, RowFunction, TableSnapshot
from sklearn_compose.training.hessians.multinomial import (
    MultinomialHessian,
    curvature_bounds,
    row_blocks,
)
from sklearn_compose.training.hessians.rows import RowHessian
from sklearn_compose.training.problem import Problem

TableHessian: TypeAlias = RowHessian | MultinomialHessian

_MIN_DAMPING = 1e-12  # keeps a Hessian's scale where no row has any curvature
#: The same for the log loss. More would hide the other rows of a column that holds a huge code.
_MIN_LOG_DAMPING = 1e-24
#: A barrier damps better by itself, and makes short steps normal, so it gets this share.
_BARRIER_DAMPING = 1e-6
#: Of the mean curvature, added to each row's for sampling: one that is flat may not be a step away.
_CURVATURE_FLOOR = 0.25


def hessian_at(
    problem: Problem, rows: Table, snapshot: TableSnapshot, damping: float
) -> TableHessian:
    """Return the Hessian, with its sum taken over ``rows``: the problem's table, or a sample of it.

    ``damping`` is added to each row's curvature, in units where 1 keeps a Newton step within the
    range of the data.
    """
    problem.oracle_calls += rows.n_rows
    scores = scores_of(problem, rows, snapshot)
    curvatures, added = _damped_curvatures(problem, rows, scores, snapshot, damping)
    outer = *snapshot.outer_curvature(), problem.table.has_hessian, snapshot.outer.convex
    if rows.n_scores > 1:
        pieces = rows.vector(partial(row_blocks, snapshot.row_function.in_loss), scores, added)
        return MultinomialHessian(rows, pieces, *outer, np.arange(rows.n_unknowns))
    pieces = rows.vector(lambda block, c, extra: block.weights * (c + extra), curvatures, added)
    return RowHessian(rows, pieces, *outer)


def lower_hessian(problem: Problem, sample: Batch | None, snapshot: TableSnapshot) -> TableHessian:
    """Return a part of the table's Hessian, from a sample's rows at their own weights, or all rows.

    Where the objective is convex, both it and the rest are positive semidefinite.
    """
    rows = problem.table
    if sample is not None:
        blocks = sample.table.map(
            lambda block, own: replace(block, weights=own), sample.own_weights
        )
        rows = replace(sample.table, blocks=blocks)
    # A risk is convex in the losses, so it is more curved than its tangent ``sum(q * loss)``.
    # The curvature of constraints, or of a risk over a few groups, is convex by itself.
    outer, signs = snapshot.outer_curvature()
    if (signs < 0).any():
        outer = np.empty((0, rows.n_unknowns))
    scores = scores_of(problem, rows, snapshot)
    return hessian_in_losses(problem, rows, scores, snapshot.row_function.tangent, outer)


def hessian_in_losses(
    problem: Problem, rows: Table, scores: RowVector, derivatives: LossDerivatives, outer: Array
) -> TableHessian:
    """Return the Hessian of a sum of convex functions of the losses, plus ``outer.T @ outer``."""
    problem.oracle_calls += rows.n_rows
    formula = problem.objective.formula()
    shared = outer, np.ones(len(outer)), problem.table.has_hessian, True
    if rows.n_scores > 1:
        pieces = rows.vector(partial(row_blocks, derivatives), scores)
        return MultinomialHessian(rows, pieces, *shared, np.arange(rows.n_unknowns))

    def curvature(block: Block, scores: Array) -> Array:
        losses, slopes, curvatures = formula.loss(scores, block.targets, formula.params[0])
        first, second = derivatives(block, losses)
        return first * curvatures + second * slopes**2

    return RowHessian(rows, rows.vector(curvature, scores), *shared)


def scores_of(problem: Problem, rows: Table, snapshot: TableSnapshot) -> RowVector:
    """Return the scores of some rows at a snapshot, which already has those of the whole table."""
    if rows is problem.table:
        return snapshot.scores
    return rows.score_vector(snapshot.x)


def curvature_sampler(table: Table, snapshot: TableSnapshot, thorough: bool) -> Sampler:
    """Sample by ``leverage * (|curvature| + floor)``, about a row's share of the Hessian."""
    sizes = curvature_sizes(table, snapshot)
    floor = _CURVATURE_FLOOR * table.total(lambda block, c: block.weights @ c, sizes) or 1.0
    return Sampler(table, lambda _, c, own: own * (c + floor), sizes, leverages(table, thorough))


def curvature_sizes(table: Table, snapshot: TableSnapshot) -> RowVector:
    """Return the size of each row's curvature in its scores, without its weight."""
    sizes_of = _curvature_sizes if table.n_scores == 1 else curvature_bounds
    return table.vector(partial(sizes_of, snapshot.row_function), snapshot.scores)


def _curvature_sizes(row: RowFunction, block: Block, scores: Array) -> Array:
    return np.abs(row.derivatives(block, scores)[1])


def _damped_curvatures(
    problem: Problem, rows: Table, scores: RowVector, snapshot: TableSnapshot, damping: float
) -> tuple[RowVector, RowVector]:
    """Return each row's curvature, and what damping adds to it.

    That is ``damping * mean(slope**2) / objective * mean(distance) / distance``, for the row's
    distance from a kink of its loss.
    """
    objective = problem.objective
    row = snapshot.row_function
    saturates = objective.saturates
    if objective.has_barrier:
        damping *= _BARRIER_DAMPING

    def measure(block: Block, scores: Array) -> tuple[tuple[Array, Array], Array]:
        slope, curvature = row.derivatives(block, scores)
        distances = objective.kink_distance(scores, block.targets)
        sums = np.array([distances @ block.weights, (slope**2 @ block.weights).sum()])
        # A row whose loss has gone flat gets no curvature, however large its features are.
        least = _MIN_LOG_DAMPING * np.minimum(np.abs(slope), 1.0) if saturates else _MIN_DAMPING
        return (curvature, np.maximum(damping, least) / distances), sums

    pieces, sums = rows.derive(measure, scores)
    distance, squared_slope = sum(sums[1:], sums[0])
    # The curvature at which a mean row's slope would use up the whole objective.
    unit = distance * squared_slope / snapshot.scale if snapshot.scale else 0.0
    curvatures = rows.vector(lambda _, piece: piece[0], pieces)
    return curvatures, rows.vector(lambda _, piece: unit * piece[1], pieces)
