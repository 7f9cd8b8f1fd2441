"""One pass over a block: the scores, the moments and their Jacobian."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sklearn_compose._costs import PRODUCT_ENTRIES, SMALL_ENTRIES
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import Formula


class Sums(NamedTuple):
    """Weighted sums of a formula over the rows of each cell."""

    moments: Array  # (cell, moment)
    jacobian: Array  # (cell, moment, unknown)

    @staticmethod
    def total(parts: Sequence["Sums"]) -> "Sums":
        return Sums(*(sum(arrays[1:], arrays[0]) for arrays in zip(*parts, strict=True)))


def sweep(
    block: Block,
    n_cells: int,
    formula: Formula,
    x: Array,
    base_scores: Array | None = None,
) -> tuple[Array, Sums]:
    """Return the scores ``s = design @ x``, and for each cell the sums over its rows::

        moments[k]  = sum(w_i * phi_k(s_i))
        jacobian[k] = sum(w_i * phi_k'(s_i) * design[i])

    With ``base_scores`` ``b``, the scores at a snapshot, the terms are those of variance
    reduction: ``phi(s) - phi(b) - phi'(b) * (s - b)`` and ``phi'(s) - phi'(b)``.

    `fused_sweep.sweep` is the compiled form. Only this one takes an ``x`` of shape
    (n_scores, width), for a loss of several scores.
    """
    if len(parts := _parts(block, x.size // block.width)) > 1:
        bases = [None if base_scores is None else base_scores[..., part] for part in parts]
        found = [
            sweep(block.take(part), n_cells, formula, x, base)
            for part, base in zip(parts, bases, strict=True)
        ]
        return np.concatenate([s for s, _ in found], axis=-1), Sums.total([s for _, s in found])
    block = block.for_products()
    scores = block.dot(x)
    values, slopes = _evaluate(formula, scores, block.targets)
    if base_scores is not None:
        base_values, base_slopes = _evaluate(formula, base_scores, block.targets)
        tangents = base_slopes * (scores - base_scores)
        values -= base_values + tangents.reshape(len(values), -1, len(block)).sum(axis=1)
        slopes -= base_slopes

    if block.cells is None:
        jacobian = block.transposed_dot((slopes * block.weights).reshape(-1, len(block)))
        return scores, Sums((values @ block.weights)[None], jacobian.reshape(1, -1, x.size))

    # With the slopes in a sparse (cell x moment, row) matrix, more cells cost no more time.
    values, slopes = values * block.weights, (slopes * block.weights).reshape(-1, len(block))
    moments = np.column_stack([np.bincount(block.cells, own, n_cells) for own in values])
    count, size = slopes.shape
    slots = (block.cells[:, None] * count + np.arange(count)).ravel()
    entries = slopes.T.ravel(), slots, np.arange(size + 1) * count
    jacobian = block.transposed_dot(sparse.csc_array(entries, (n_cells * count, size)))
    return scores, Sums(moments, jacobian.reshape(n_cells, len(values), -1))


def sweep_each(block: Block, formula: Formula, points: Array) -> Sums:
    """Return the sums of `sweep` at each of (n_points, width) points, by matrix products.

    Cells are ignored, and the first axis of the sums is the point.
    """
    moments = np.zeros((formula.n_moments, len(points)))
    jacobian = np.zeros((formula.n_moments, *points.shape))
    for positions in _parts(block, len(points)):
        part = block.take(positions).for_products()
        jets = formula(part.dot(points), part.targets)
        moments += [value @ part.weights for value, _, _ in jets]
        slopes = np.empty((len(jets), len(points), len(part)))
        for row, (_, slope, _) in zip(slopes, jets, strict=True):
            np.multiply(slope, part.weights, out=row)
        jacobian += part.transposed_dot(slopes.reshape(-1, len(part))).reshape(jacobian.shape)
    return Sums(moments.T, jacobian.transpose(1, 0, 2))


def squared_norms(block: Block, stack: Array) -> Array:
    """Return ``norm(stack @ design[i])**2`` for each row ``i``."""
    scores = (block.take(part).dot(stack) for part in _parts(block, len(stack)))
    return np.concatenate([np.einsum("kr,kr->r", s, s) for s in scores])


def _parts(block: Block, n_points: int) -> list[slice]:
    """Cut a block into runs that stay in the cache between their two products."""
    entries = 0 if sparse.issparse(block.matrix) else block.width
    height = max(PRODUCT_ENTRIES // (entries + 8 * n_points), 2**8)
    if block.matrix.shape[0] * block.matrix.shape[1] <= SMALL_ENTRIES:
        return [slice(0, len(block))]
    return [slice(k, min(k + height, len(block))) for k in range(0, len(block) or 1, height)]


def _evaluate(formula: Formula, scores: Array, targets: Array) -> tuple[Array, Array]:
    values = np.empty((formula.n_moments, len(targets)))
    slopes = np.empty((formula.n_moments, *scores.shape))
    for moment, (value, slope, _) in enumerate(formula(scores, targets)):
        values[moment], slopes[moment] = value, slope
    return values, slopes
