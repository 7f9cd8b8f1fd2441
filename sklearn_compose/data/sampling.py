"""Importance sampling of rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import RowVector, Table

_SKETCH_COLUMNS = 8
_MAX_LEVERAGE_ROUNDS = 3


class Batch(NamedTuple):
    """Sampled rows, weighted so that their sums estimate the table's without bias."""

    table: Table
    #: The values of the row vector that was carried along.
    carried: RowVector


class Sampler:
    """Draws rows in proportion to ``importance(block, *pieces)``.

    Draws are stratified along the rows, which lowers their variance, makes sure of every
    important row, and reads memory in order.
    """

    def __init__(
        self, table: Table, importance: Callable[..., Array], *vectors: RowVector
    ) -> None:
        def accumulate(block: Block, *pieces: Array) -> tuple[Array, float]:
            cumulative = np.cumsum(importance(block, *pieces), dtype=float)
            return cumulative, cumulative[-1]

        self._table = table
        self._cumulative, masses = table.derive(accumulate, *vectors)
        self._edges = np.cumsum([0.0, *masses])

    def draw(
        self, size: int, count: int, carry: RowVector, rng: np.random.Generator
    ) -> list[Batch]:
        """Return ``count`` batches of ``size`` rows, all from one visit to the table."""
        edges, n_draws = self._edges, size * count
        mass = edges[-1] / size
        points = (np.arange(n_draws) + rng.random(n_draws)) * (edges[-1] / n_draws)
        points = np.minimum(points, np.nextafter(edges[-1], 0))
        pieces = np.split(points, np.searchsorted(points, edges[1:-1]))
        local_points = [piece - edge for piece, edge in zip(pieces, edges, strict=False)]

        def pick(block: Block, cumulative: Array, at: Array, values: Array) -> tuple[Block, Array]:
            at = np.minimum(at, np.nextafter(cumulative[-1], 0))
            positions = np.searchsorted(cumulative, at, side="right")
            share = cumulative[positions] - np.where(positions > 0, cumulative[positions - 1], 0)
            rows = block.take(positions)
            return replace(rows, weights=rows.weights * (mass / share)), values[positions]

        drawn, carried = self._table.select(pick, self._cumulative, local_points, carry)
        # Deal each run of `count` neighbours round the batches, from a random first one.
        runs, turns = np.arange(size) * count, rng.integers(count, size=size)
        batches = []
        for index in range(count):
            hand = runs + (turns + index) % count
            table = self._table.of(drawn.take(hand))
            batches.append(Batch(table, table.split(carried[hand])))
        return batches


def leverages(table: Table, sample_size: int, rng: np.random.Generator) -> RowVector:
    """Estimate each row's share in determining the fit. They sum to the design's rank.

    A row that alone fixes a direction, such as the one row of a rare dummy, has 1.
    """
    current, _ = table.derive(lambda block: (block.weights, None))
    for _ in range(_MAX_LEVERAGE_ROUNDS):
        (pilot,) = Sampler(table, lambda _, piece: piece, current).draw(sample_size, 1, current, rng)
        gram = pilot.table.gram(pilot.table.map(lambda block: block.weights))[0]
        current, total = _sketched_leverages(table, gram, rng)
        # Rows in directions that the pilot missed all come out at 1. If they are many,
        # they would crowd out the rest, so draw a pilot that has them.
        if total <= 3 * table.width:
            break
    return current


def _sketched_leverages(
    table: Table, gram: Array, rng: np.random.Generator
) -> tuple[RowVector, float]:
    centre = np.append(table.centre, 1.0)[: table.width]
    gram[np.diag_indices_from(gram)] += 1e-10 * gram.diagonal() + 1e-18 * centre**2 + 1e-100
    factor = linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
    signs = rng.choice([-1.0, 1.0], size=(table.width, _SKETCH_COLUMNS))
    sketch = linalg.solve_triangular(factor, signs, lower=True, trans="T", check_finite=False)
    sketch = np.ascontiguousarray(sketch) / np.sqrt(_SKETCH_COLUMNS)

    def measure(block: Block) -> tuple[np.ndarray, float]:
        leverage = np.empty(len(block), np.float32)
        for start in range(0, len(block), 2**13):
            some = slice(start, min(start + 2**13, len(block)))
            projected = block.take(some).dot(sketch)
            squares = np.einsum("ij,ij->i", projected, projected)
            # A sketch can miss a row by chance; the floor bounds its weight in a batch.
            leverage[some] = np.minimum(block.weights[some] * (squares + 0.05 * block.width), 1)
        return leverage, float(leverage.sum())

    leverage, totals = table.derive(measure)
    return leverage, sum(totals)
