"""One pass over a block: the scores, the moments and their Jacobian."""

from collections.abc import Sequence
from functools import reduce
from itertools import groupby
from operator import iadd
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sklearn_compose._costs import PRODUCT_ENTRIES, SMALL_ENTRIES
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.formula import Formula, softmax_loss


class Sums(NamedTuple):
    """Weighted sums of a formula over the rows of each cell."""

    moments: Array  # (cell, moment)
    jacobian: Array  # (cell, moment, unknown)

    @staticmethod
    def total(parts: Sequence["Sums"]) -> "Sums":
        """Add the parts up, in the arrays of the first."""
        return Sums(*(reduce(iadd, arrays) for arrays in zip(*parts, strict=True)))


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

    `fused_sweep.sweep` is the compiled form.
    """
    parts = _parts(block, 1)
    if len(parts) > 1:
        bases = [None if base_scores is None else base_scores[part] for part in parts]
        found = [
            sweep(block.take(part), n_cells, formula, x, base)
            for part, base in zip(parts, bases, strict=True)
        ]
        return np.concatenate([s for s, _ in found]), Sums.total([s for _, s in found])
    block = block.for_products()
    scores = block.dot(x)
    values, slopes = _evaluate(formula, scores, block.targets)
    if base_scores is not None:
        base_values, base_slopes = _evaluate(formula, base_scores, block.targets)
        values -= base_values + base_slopes * (scores - base_scores)
        slopes -= base_slopes
    moments = _cell_sums(block, n_cells, values)
    return scores, Sums(moments, _cell_products(block, n_cells, slopes * block.weights))


def sweep_stack(
    block: Block,
    n_cells: int,
    formula: Formula,
    x: Array,
    base_scores: Array | None = None,
) -> tuple[Array, Sums]:
    """Return what `sweep` does, for the multinomial loss and an ``x`` of shape (class, width).

    `fused_stack.sweep` is the compiled form.
    """
    scores = np.empty((len(x), len(block)))
    moments = np.zeros((n_cells, formula.n_moments))
    jacobian = np.zeros((n_cells, formula.n_moments, *x.shape))
    for positions in _parts(block, len(x)):
        part = block.take(positions).for_products()
        scores[:, positions] = own = part.dot(x)
        values, factors, slopes = _evaluate_stack(formula, own, part)
        terms = [(factors * part.weights, slopes)]
        if base_scores is not None:
            base = base_scores[:, positions]
            values_before, factors, slopes = _evaluate_stack(formula, base, part)
            values -= values_before + factors * np.einsum("kr,kr->r", slopes, own - base)
            terms.append((-factors * part.weights, slopes))
        moments += _cell_sums(part, n_cells, values)
        _add_stack_products(part, terms, jacobian)
    return scores, Sums(moments, jacobian.reshape(n_cells, formula.n_moments, -1))


def _add_stack_products(block: Block, terms: list[tuple[Array, Array]], jacobian: Array) -> None:
    """Add ``(factors[k] * slopes) @ design`` to moment ``k`` of the Jacobian, for each term.

    Neighbouring moments whose factors are zero on the same rows share one product, which leaves
    those rows out if they are the majority.
    """
    live = np.any([factors != 0 for factors, _ in terms], axis=0)
    for _, group in groupby(range(len(live)), lambda moment: live[moment].tobytes()):
        moments = list(group)
        run = slice(moments[0], moments[-1] + 1)
        rows = np.flatnonzero(live[moments[0]])
        if not rows.size:
            continue
        part = block
        own = terms
        if 2 * len(rows) < len(block):
            part = block.take(rows).compact()
            own = [(f.take(rows, axis=1), s.take(rows, axis=1)) for f, s in terms]
        scaled = reduce(iadd, (factors[run, None] * slopes for factors, slopes in own))
        products = _cell_products(part, len(jacobian), scaled.reshape(-1, len(part)))
        jacobian[:, run] += products.reshape(jacobian[:, run].shape)


def _cell_sums(block: Block, n_cells: int, values: Array) -> Array:
    """Return the weighted sums of (count, row) values, with the shape (cell, count)."""
    if block.cells is None:
        return (values @ block.weights)[None]
    return np.column_stack([np.bincount(block.cells, v, n_cells) for v in values * block.weights])


def _cell_products(block: Block, n_cells: int, slopes: Array) -> Array:
    """Return ``slopes @ design`` over each cell's rows, with the shape (cell, count, width)."""
    if block.cells is None:
        return block.transposed_dot(slopes)[None]
    # With the slopes in a sparse (cell x count, row) matrix, more cells cost no more time.
    count, size = slopes.shape
    slots = (block.cells[:, None] * count + np.arange(count)).ravel()
    entries = slopes.T.ravel(), slots, np.arange(size + 1) * count
    products = block.transposed_dot(sparse.csc_array(entries, (n_cells * count, size)))
    return products.reshape(n_cells, count, -1)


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


def stack_scores(block: Block, stack: Array) -> Array:
    """Return the scores of `sweep_stack`, without its sums."""
    return np.hstack([block.take(p).for_products().dot(stack) for p in _parts(block, len(stack))])


def squared_norms(block: Block, stack: Array) -> Array:
    """Return ``norm(stack @ design[i])**2`` for each row ``i``."""
    scores = (block.take(part).dot(stack) for part in _parts(block, len(stack)))
    return np.concatenate([np.einsum("kr,kr->r", s, s) for s in scores])


def _parts(block: Block, n_points: int) -> list[slice]:
    """Cut a block into runs that stay in the cache between their two products."""
    if sparse.issparse(block.matrix):  # a run's products take time for each column, however short
        height = max(PRODUCT_ENTRIES // (8 * n_points), block.width // 4, 2**8)
    else:
        height = max(PRODUCT_ENTRIES // (block.width + 8 * n_points), 2**8)
    if block.matrix.shape[0] * block.matrix.shape[1] <= SMALL_ENTRIES:
        return [slice(0, len(block))]
    return [slice(k, min(k + height, len(block))) for k in range(0, len(block) or 1, height)]


def _evaluate(formula: Formula, scores: Array, targets: Array) -> tuple[Array, Array]:
    values = np.empty((formula.n_moments, len(targets)))
    slopes = np.empty((formula.n_moments, *scores.shape))
    for moment, (value, slope, _) in enumerate(formula(scores, targets)):
        values[moment] = value
        slopes[moment] = slope
    return values, slopes


def _evaluate_stack(formula: Formula, scores: Array, block: Block) -> tuple[Array, Array, Array]:
    """Return the moments, their derivatives in the loss, and the loss's in the scores."""
    losses, slopes = softmax_loss(scores, block.targets)
    values, factors = np.empty((2, formula.n_moments, len(block)))
    for moment, jet in enumerate(formula.moments((losses, 1.0, 0.0), losses, formula.params)):
        values[moment], factors[moment], _ = jet
    return values, factors, slopes


class ReleasableScores(Sequence[Array]):
    """A row vector of the scores at ``x``. Once released, a piece is computed when it is read."""

    def __init__(self, blocks: Sequence[Block], x: Array, pieces: Sequence[Array]) -> None:
        self._blocks = blocks
        self._x = x.copy()
        self._pieces: Sequence[Array] | None = pieces

    def release(self) -> None:
        self._pieces = None

    def __len__(self) -> int:
        return len(self._blocks)

    def __getitem__(self, index: Any) -> Any:
        if self._pieces is not None:
            return self._pieces[index]
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        return stack_scores(self._blocks[index], self._x)
