"""The gradients of a sampled epoch: how many rows each step draws, and its estimate from them.

A batch of ``b`` rows estimates a change of gradient with a relative variance of ``p / b``, where
``p`` is the effective number of unknowns. So an epoch that draws ``n`` rows in all divides the gap
by about ``n / p``, if it has enough steps for the condition number of its metric.
"""

import math
from collections.abc import Iterator
from functools import partial

from sklearn_compose._typing import Array
from sklearn_compose.data.sampling import Batch, Sampler
from sklearn_compose.data.table import Table
from sklearn_compose.engine.oracle import GradientEstimate
from sklearn_compose.objectives.snapshot import TableSnapshot
from sklearn_compose.training.problem import Problem

#: Steps in a metric that is near the Hessian: three reach the noise, and one more averages it.
_FEW_STEPS = 4
#: Draws for each effective unknown, below which an epoch gains too little for its snapshot.
_LEAST_DRAWS = 32
#: The share of the rows above which a new snapshot gains more than further draws.
_DRAWN_SHARE = 0.15
#: Factor on the draws that should just reach ``tol``, since a narrow miss costs a whole epoch.
_DRAW_MARGIN = 1.5
#: In a rough metric, smaller batches let single rows, flat until then, derail an epoch.
_ROUGH_BATCH = 1000
#: The least and the most steps there. A longer epoch would outlast its metric.
_LEAST_STEPS = 16
_MOST_STEPS = 200
#: Scores that are drawn in one visit to the table, to keep their copies to a megabyte.
_DRAWN_SCORES = 2**17


def epoch_shape(
    table: Table, dimension: float, is_rough: bool, reduction: float
) -> tuple[int, int]:
    """Return the steps of an epoch, and the rows in each batch, which are at most half of all.

    In a rough metric it is a pass of draws in small batches. In one near the Hessian it is a few
    large batches, no larger than it takes to divide the gap by ``reduction``.
    """
    if is_rough:
        batch = max(dimension / 2, _ROUGH_BATCH)
        length = min(max(table.n_rows / batch, _LEAST_STEPS), _MOST_STEPS)
    else:
        draws = min(_DRAWN_SHARE * table.n_rows, _DRAW_MARGIN * reduction * dimension)
        draws = max(draws, _LEAST_DRAWS * dimension)
        batch = min(draws / (_FEW_STEPS - 1), table.n_rows / 2)
        length = min(1 + draws / batch, _LEAST_STEPS)
    return round(length), math.ceil(min(batch, table.n_rows / 2, table.max_sample))


def sampled_gradients(
    problem: Problem,
    sampler: Sampler,
    snapshot: TableSnapshot,
    batch_sizes: tuple[int, ...],
    count: int,
) -> Iterator[GradientEstimate]:
    """Yield ``count`` estimates of the gradient, each on a batch of its own."""
    (size,) = batch_sizes
    table = problem.table
    at_once = max(min(_DRAWN_SCORES // table.n_scores, table.max_sample) // size, 1)
    for first in range(0, count, at_once):
        for batch in sampler.draw(size, min(at_once, count - first), snapshot.scores):
            yield partial(_estimate, problem, snapshot, batch)


def _estimate(problem: Problem, snapshot: TableSnapshot, batch: Batch, x: Array) -> Array:
    """Return ``J(x).T @ grad Phi(m(x))``, for estimates of the moments and their Jacobian.

    ``J(x)`` is the snapshot's plus the batch's change. The snapshot's Jacobian gives the
    first-order change of ``m`` exactly, so the batch estimates only the remainder. The outer
    function is not sampled, which is the paper's Option I.
    """
    exact = snapshot.sums
    _, change = batch.table.sweep(snapshot.formula, batch.table.unflatten(x), batch.carried)
    problem.oracle_calls += 2 * batch.table.n_rows + 1
    moments = exact.moments + exact.jacobian @ (x - snapshot.x) + change.moments
    gradient = problem.objective.outer(moments, snapshot.formula.params).gradient
    return gradient @ (exact.jacobian + change.jacobian).reshape(-1, len(x))
