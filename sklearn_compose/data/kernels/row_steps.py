"""Katyusha steps on one sparse row each, which touch only that row's columns.

With ``tau_1 + tau_2 = 1`` a step needs only ``u``, the mirror iterate less the snapshot. For a
row ``a``, the centre ``c``, the snapshot's gradient ``G`` and the row's slope ``psi'``, it is::

    change = weight * (psi'(score + tau_1 * (a - c) @ u) - psi'(score))
    u = (u - step * (G + change * (a - c))) / (1 + step * ridge)

Only ``change * a`` differs between the columns' updates. So ``u = scale * v + drift * G + along *
c`` keeps the rest in three numbers, and a fourth keeps ``c @ u``. The mean of the iterates is kept
in the same way. The few dense columns are updated in full, each with its own ridge.

``v`` and ``G`` are in float32, for half the traffic with memory. That rounds only the move: the
snapshot's scores and gradient stay exact, so the error vanishes with the move.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block, read_only
from sklearn_compose.data.formula import Formula, compilable, exp
from sklearn_compose.data.kernels.compiler import compile_cached
from sklearn_compose.data.kernels.fused_sweep import stored_arrays
from sklearn_compose.data.kernels.register_blocks import prefetch

#: The steps by which a row's entries are fetched ahead. Its columns are fetched one step ahead.
_AHEAD = 3
_LINE = 16  # numbers of four bytes in a cache line


class Draws(NamedTuple):
    """The row of each step, in order."""

    #: Each weight has been divided by the chance of drawing its row.
    rows: Block
    #: The scores at the snapshot, with the shape (step, score).
    scores: Array
    #: The dense columns, and in a last column ``a @ c``.
    dense: Array


class Unknowns(NamedTuple):
    """The sparse or the dense unknowns. The arrays have the shape (score, column)."""

    gradient: Array
    ridge: Any
    #: The first ``u``, which the steps replace by the last.
    mirror: Array
    #: Receives the mean of ``tau_1 * u`` over the later half of the steps.
    move: Array


class Constants(NamedTuple):
    step: float
    momentum: float
    #: A size that the scores may have, which keeps a move within the range of float32.
    unit: float


def run_steps(
    draws: Draws,
    formula: Formula,
    factors: Array,
    sparse: Unknowns,
    dense: Unknowns,
    scales: Array,
    constants: Constants,
) -> None:
    """Take a step on each of the draws. A row's slope is ``sum_k factors[k, cell] * phi_k'``.

    The steps multiply the sparse columns by ``scales``, which are zero for the dense ones. The
    ``sparse`` arrays are those of the columns as they are, and may have further columns.
    """
    step, momentum, unit = constants
    rows = draws.rows
    data, columns, pointers = stored_arrays(rows.matrix)
    spans = np.array([pointers.take(rows.rows), pointers[1:].take(rows.rows)], np.uint64)
    cells = np.zeros(len(rows), np.int32) if rows.cells is None else rows.cells
    of_steps = spans, rows.targets, rows.weights, cells, draws.scores, draws.dense
    shared = formula.params, factors, sparse.gradient, rows.centre, scales
    n_scores = len(sparse.mirror)
    block = np.array([step * dense.gradient.T, dense.mirror.T, 0 * dense.mirror.T], order="C")
    block /= unit
    _kernel(formula.loss if n_scores == 1 else None, formula.moments)(
        data,
        columns,
        *(read_only(np.ascontiguousarray(values)) for values in (*of_steps, *shared)),
        *map(float, (step, momentum, unit, 1 / (1 + step * sparse.ridge))),
        1 / (1 + step * dense.ridge),
        block,
        np.empty((len(scales), 3 * n_scores + 1), np.float32),
        np.zeros((2, n_scores), np.float32).ravel(),
        np.zeros((6, n_scores)),
        sparse.mirror,
        sparse.move,
    )
    dense.mirror[:] = unit * block[1].T
    dense.move[:] = unit * momentum * block[2].T


@compilable
def _softmax_slopes(scores: Array, target: int) -> float:
    """Replace a row's scores by the slopes of `formula.softmax_loss`, and return that loss."""
    top = scores[0]
    for k in range(len(scores)):
        top = scores[k] if scores[k] > top else top
    margin = top - scores[target]
    total = 0.0
    for k in range(len(scores)):
        scores[k] = exp(scores[k] - top)
        total += scores[k]
    inverse = 1.0 / total
    for k in range(len(scores)):
        scores[k] *= inverse
    scores[target] -= 1.0
    return margin + np.log(total)


@cache
def _kernel(loss: Any, terms: Any) -> Callable[..., None]:
    """Return the loop for a formula. Without a ``loss`` it is that of many classes.

    It is one function, and is given its scratch arrays, since either change would add seconds of
    compiling.
    """

    def row_steps(
        data: Array,
        columns: Any,
        spans: Any,
        targets: Array,
        weights: Array,
        cells: Any,
        base_scores: Array,
        dense: Array,
        params: Array,
        factors: Array,
        gradient: Array,
        centre: Array,
        column_scales: Array,
        step: float,
        momentum: float,
        unit: float,
        shrink: float,
        dense_shrink: Array,
        block: Array,  # the dense unknowns' step * G, u and mean of u
        state: Array,  # each column's step * G, v, correction to the mean of u, and scale
        products: Array,
        work: Array,
        mirror: Array,
        move: Array,
    ) -> None:
        n_steps = len(targets)
        n_dense = len(dense_shrink)
        n_scores = np.uint64(len(mirror) if loss is None else 1)
        pair = n_scores + n_scores
        width = pair + n_scores + np.uint64(1)
        scores = work[0]
        change = work[1]
        along = work[2]
        mean_along = work[3]
        centre_mirror = work[4]  # c @ u
        centre_gradient = work[5]  # c @ (step * G)
        centre_norm = 0.0  # c @ c

        for j in range(np.uint64(len(state))):
            own = column_scales[j]
            inverse = 1 / (own * unit) if own else 0.0
            own_centre = own * centre[j]
            centre_norm += own_centre * own_centre
            state[j, pair + n_scores] = own
            for k in range(n_scores):
                state[j, k] = step / unit * own * gradient[k, j]
                state[j, n_scores + k] = inverse * mirror[k, j]
                state[j, pair + k] = 0.0
                centre_gradient[k] += own_centre * state[j, k]
                centre_mirror[k] += own_centre * state[j, n_scores + k]

        scale = 1.0
        drift = mean_scale = mean_drift = 0.0
        for t in range(n_steps):
            far = min(t + _AHEAD, n_steps - 1)
            for e in range(spans[0, far], spans[1, far], _LINE // 2):
                prefetch(data, e)
                prefetch(columns, e)
            near = min(t + 1, n_steps - 1)
            for e in range(spans[0, near], spans[1, near]):
                for k in range(np.uint64(0), width, np.uint64(_LINE)):
                    prefetch(state, columns[e] * width + k)

            # 1. The row's product with u. With one score, the sums stay in registers.
            of_gradient = of_v = np.float32(0.0)
            for k in range(pair):
                products[k] = 0.0
            for e in range(spans[0, t], spans[1, t]):
                j = columns[e]
                entry = np.float32(data[e] * state[j, pair + n_scores])
                if loss is None:
                    for k in range(pair):
                        products[k] += entry * state[j, k]
                else:
                    of_gradient += entry * state[j, 0]
                    of_v += entry * state[j, 1]
            overlap = dense[t, n_dense]
            for k in range(n_scores):
                change[k] = drift * (of_gradient + products[k]) + along[k] * overlap
                change[k] += scale * (of_v + products[n_scores + k]) - centre_mirror[k]
            for j in range(n_dense):
                for k in range(n_scores):
                    change[k] += dense[t, j] * block[1, j, k]

            # 2. Its slope at the query point, less that at the snapshot.
            for side in range(2):
                for k in range(n_scores):
                    scores[k] = base_scores[t, k] + (0.0 if side else momentum * unit * change[k])
                if loss is None:
                    value = _softmax_slopes(scores, int(targets[t]))
                    jets = terms((value, 1.0, 0.0), value, params)
                else:
                    jets = terms(loss(scores[0], targets[t], params[0]), scores[0], params)
                    scores[0] = 1.0
                factor = 0.0
                for m in range(len(jets)):
                    factor += step / unit * weights[t] * factors[m, cells[t]] * jets[m][1]
                for k in range(n_scores):
                    change[k] = change[k] - factor * scores[k] if side else factor * scores[k]

            # 3. The step. The mean of the earlier iterates must not see the change of v.
            for k in range(n_scores):
                products[k] = -change[k] / scale
                products[n_scores + k] = change[k] * (mean_scale / scale)
            for e in range(spans[0, t], spans[1, t]):
                j = columns[e]
                entry = np.float32(data[e] * state[j, pair + n_scores])
                for k in range(pair):
                    state[j, n_scores + k] += entry * products[k]
            share = (t >= n_steps // 2) / (n_steps - n_steps // 2)
            scale *= shrink
            drift = shrink * (drift - 1.0)
            mean_scale += share * scale
            mean_drift += share * drift
            for k in range(n_scores):
                along[k] = shrink * (along[k] + change[k])
                mean_along[k] += share * along[k]
                fall = centre_gradient[k] + change[k] * (overlap - centre_norm)
                centre_mirror[k] = shrink * (centre_mirror[k] - fall)
            for j in range(n_dense):
                for k in range(n_scores):
                    fall = block[0, j, k] + change[k] * dense[t, j]
                    block[1, j, k] = dense_shrink[j] * (block[1, j, k] - fall)
                    block[2, j, k] += share * block[1, j, k]

        for j in range(np.uint64(len(state))):
            own = column_scales[j]
            for k in range(n_scores):
                last = drift * state[j, k] + scale * state[j, n_scores + k]
                mean = mean_drift * state[j, k] + mean_scale * state[j, n_scores + k]
                mean += state[j, pair + k] + mean_along[k] * own * centre[j]
                mirror[k, j] = unit * own * (last + along[k] * own * centre[j])
                move[k, j] = unit * own * momentum * mean

    return compile_cached(row_steps, callees=(loss or _softmax_slopes, terms))
