"""One pass over a block: the scores, the moments and their Jacobian."""

from typing import NamedTuple

import numpy as np

from sklearn_compose._costs import PRODUCT_ENTRIES, SMALL_ENTRIES
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import Formula


class Sums(NamedTuple):
    """Weighted sums of a formula over the rows of each cell."""

    moments: Array  # (cell, moment)
    jacobian: Array  # (cell, moment, unknown)


def sweep(
    block: Block,
    n_cells: int,
    formula: Formula,
    x: Array,
    base_scores: Array | None = None,
    base_params: Array | None = None,
) -> tuple[Array, Sums]:
    """Return the block's scores at ``x`` and its sums. The kernels are this, compiled.

    With a base, which is the state at a snapshot, the sums are of what the snapshot's
    own sums cannot tell: each moment less its tangent there, and the Jacobian's change.
    Only here may ``x`` be a stack, for a loss of several scores in one cell.
    """
    scores = block.dot(x)
    values, slopes = _evaluate(formula, scores, block.targets)
    if base_scores is not None and base_params is not None:
        base = formula._replace(params=base_params)
        base_values, base_slopes = _evaluate(base, base_scores, block.targets)
        tangents = base_slopes * (scores - base_scores)
        values -= base_values + tangents.reshape(len(values), -1, len(block)).sum(axis=1)
        slopes -= base_slopes

    if block.cells is None:
        jacobian = block.transposed_dot((slopes * block.weights).reshape(-1, len(block)))
        return scores, Sums((values @ block.weights)[None], jacobian.reshape(1, -1, x.size))

    moments = np.empty((n_cells, formula.n_moments))
    jacobian = np.empty((n_cells, formula.n_moments, len(x)))
    n_parts = min(n_cells * len(block) // SMALL_ENTRIES + 1, n_cells)
    for cells in np.array_split(np.arange(n_cells), n_parts):
        weights = block.weights * (block.cells == cells[:, None])
        moments[cells] = weights @ values.T
        stack = (weights[:, None] * slopes).reshape(-1, len(block))
        jacobian[cells] = block.transposed_dot(stack).reshape(len(cells), -1, len(x))
    return scores, Sums(moments, jacobian)


def sweep_each(block: Block, formula: Formula, points: Array) -> Sums:
    """Return the sums at each of a stack of points, in place of each cell, by matrix products."""
    moments = np.zeros((formula.n_moments, len(points)))
    jacobian = np.zeros((formula.n_moments, *points.shape))
    # A run of rows stays in the cache between its two products.
    height = max(PRODUCT_ENTRIES // (block.width + 8 * len(points)), 2**8)
    for start in range(0, len(block), height):
        part = block.take(slice(start, min(start + height, len(block))))
        jets = formula(part.dot(points), part.targets)
        moments += [value @ part.weights for value, _, _ in jets]
        slopes = np.empty((len(jets), len(points), len(part)))
        for row, (_, slope, _) in zip(slopes, jets, strict=True):
            np.multiply(slope, part.weights, out=row)
        jacobian += part.transposed_dot(slopes.reshape(-1, len(part))).reshape(jacobian.shape)
    return Sums(moments.T, jacobian.transpose(1, 0, 2))


def squared_norms(block: Block, stack: Array) -> Array:
    """Return each row's sum of squared scores over a stack of points."""
    return (block.dot(stack) ** 2).sum(axis=0)


def _evaluate(formula: Formula, scores: Array, targets: Array) -> tuple[Array, Array]:
    values = np.empty((formula.n_moments, len(targets)))
    slopes = np.empty((formula.n_moments, *scores.shape))
    for moment, (value, slope, _) in enumerate(formula(scores, targets)):
        values[moment], slopes[moment] = value, slope
    return values, slopes
