"""The methods that the paper compares with.

Each is an endless generator of ``(oracle calls so far, point)``, once for each epoch.
The paper gives their constants but not their updates, so each says how far it was checked.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from sklearn_compose.engine.composition.levels import Composition
from tests.support.paper_problem import MeanVariance

Trace = Iterator[tuple[int, np.ndarray]]


def accelerated_gradient(
    problem: MeanVariance, x: np.ndarray, lipschitz: float, strong_convexity: float
) -> Trace:
    """Nesterov's proximal method on exact gradients."""
    composition = Composition(problem.levels, np.random.default_rng(0))
    root, ahead = math.sqrt(lipschitz / strong_convexity), x
    while True:
        gradient = composition.snapshot(ahead).gradient
        x, previous = problem.prox(ahead - gradient / lipschitz, 1 / lipschitz), x
        ahead = x + (root - 1) / (root + 1) * (x - previous)
        yield composition.oracle_calls, x


def vrsc_pg(
    problem: MeanVariance,
    x: np.ndarray,
    rng: np.random.Generator,
    step: float,
    length: int,
    batches: Sequence[int],
) -> Trace:
    """Huo et al. (2018). The update agrees with third-party code for a linear inner map."""
    composition = Composition(problem.levels, rng)
    while True:
        for estimate in composition.estimates(composition.snapshot(x), tuple(batches), length):
            x = problem.prox(x - step * estimate(x), step)
        yield composition.oracle_calls, x


def scvrg(
    problem: MeanVariance,
    x: np.ndarray,
    rng: np.random.Generator,
    step: float,
    total_steps: float,
    batches: Sequence[int],
    budget: float = math.inf,
) -> Trace:
    """Lin et al. (2018). The update agrees with their code for a linear inner map.

    Epochs grow by half, so the last is cut short when the oracle ``budget`` is spent.
    """
    composition, anchor, done = Composition(problem.levels, rng), x, 0
    for epoch in count():
        length, total, taken = math.ceil(5 * 1.5**epoch), np.zeros_like(x), 0
        for estimate in composition.estimates(composition.snapshot(anchor), tuple(batches), length):
            done, taken = done + 1, taken + 1
            size = step * math.sqrt(total_steps / (2 * total_steps - min(done, total_steps)))
            x = problem.prox(x - size * estimate(x), size)
            total += x
            if composition.oracle_calls > budget:
                break
        anchor = total / taken
        yield composition.oracle_calls, anchor


class _Table:
    """A SAGA table: what each component gave when last visited, and its mean contribution."""

    def __init__(self, problem: MeanVariance, entries: np.ndarray, spreads_rows: bool) -> None:
        # With `spreads_rows`, an entry's first column multiplies the component's data row.
        self._problem, self._entries, self._spreads_rows = problem, entries, spreads_rows
        self._mean = self._total(entries, problem.data) / problem.size

    def visit(self, batch: np.ndarray, rows: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Return the estimate of the mean, and then store the entries."""
        change = entries - self._entries[batch]
        estimate = self._mean + self._total(change, rows) / len(batch)
        distinct = np.zeros((len(batch), 1))
        distinct[np.unique(batch, return_index=True)[1]] = 1
        self._mean = self._mean + self._total(distinct * change, rows) / self._problem.size
        self._entries[batch] = entries
        return estimate

    def _total(self, entries: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if not self._spreads_rows:
            return entries.sum(axis=0)
        return np.append(entries[:, 0] @ rows, entries[:, 1:].sum(axis=0))


def c_saga(
    problem: MeanVariance,
    x: np.ndarray,
    rng: np.random.Generator,
    step: float,
    length: int,
    batch: int,
    general: bool = False,
) -> Trace:
    """C-SAGA of Zhang and Xiao (2019), or with ``general`` their GC-SAGA.

    Neither was checked against other code, and GC-SAGA, which also samples the outer sum,
    is a reconstruction. That tables are refilled every ``length`` steps is our reading
    of the paper's inner loop. A draw counts as one call, since its partner is stored.
    """
    size, everything, calls = problem.size, np.arange(problem.size), 0

    def draw() -> tuple[np.ndarray, np.ndarray]:
        chosen = everything if batch >= size else rng.integers(size, size=batch)
        return chosen, problem.rows(chosen)

    def inner_entries(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        losses, slopes = problem.loss(rows @ x)
        return np.column_stack([np.broadcast_to(x, rows.shape), losses]), slopes[:, None]

    while True:
        outputs, slopes = inner_entries(problem.data)
        values, jacobians = _Table(problem, outputs, False), _Table(problem, slopes, True)
        if general:
            gradients = _Table(problem, problem.outer_slopes(outputs.mean(0), problem.data), True)
        calls += (2 + general) * size
        for _ in range(length):
            chosen, rows = draw()
            outputs, slopes = inner_entries(rows)
            inner, slope = (
                values.visit(chosen, rows, outputs),
                jacobians.visit(chosen, rows, slopes),
            )
            if general:
                chosen, rows = draw()
                outer = gradients.visit(chosen, rows, problem.outer_slopes(inner, rows))
            else:
                outer = problem.levels[1].vjp(inner, everything, 1.0)
            x = problem.prox(x - step * (outer[:-1] + outer[-1] * slope), step)
            calls += 2 * len(chosen) + (len(chosen) if general else size)
        yield calls, x
