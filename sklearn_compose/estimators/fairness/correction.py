"""The rows that the fair wrapper's threshold is fitted to, and the problem that they pose."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose.certificates.fairness_gap import Parity, ParityLimit
from sklearn_compose.data.loading import make_table, opened
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.estimators.base import row_products
from sklearn_compose.training.fair.goals import ErrorRate, weighted_log_loss
from sklearn_compose.training.fair.incumbent import Incumbent
from sklearn_compose.training.fair.search import minimise_error_rate
from sklearn_compose.training.problem import Problem, elastic_net

_MAX_EPOCHS = 2000
_SIGNAL_STEP = 2.0**-26  # far above the classifiers' rounding errors, and far below any that matter
_RIDGE = 1e-5  # the groups' signals are collinear, and a saturated sigmoid is flat


class Found(NamedTuple):
    """A fair correction, the goal's point that it stands for, and how the search went."""

    correction: Array
    x: Array
    status: Status
    log: Log


@dataclass(frozen=True, eq=False)
class Scored:
    """Rows with their `cross_fitting.signals`, from models that have not seen them.

    A *correction* is the signals' coefficients, followed by an intercept. The search for it is not
    convex, so its result would depend on the order of the classes' and groups' names. The `goal`
    therefore numbers those, and their signals, as they first occur among the rows. The search would
    also magnify the signals' rounding errors, so the goal has them rounded to `_SIGNAL_STEP`.
    """

    parity: Parity
    signals: Array

    def subset(self, rows: Mask) -> Self:
        return replace(self, parity=self.parity.subset(rows), signals=self.signals[rows])

    @cached_property
    def groups(self) -> Indices:
        """The groups, in the goal's order."""
        return np.argsort(np.unique(self.parity.cells // 2, return_index=True)[1])

    @cached_property
    def _first_label(self) -> int:
        """The class that the goal numbers 0. If that is 1, the goal's scores are negated."""
        return int(self.parity.labels[0])

    @cached_property
    def _columns(self) -> Indices:
        """The signals, in the goal's order."""
        comparisons = np.argsort(self.parity.among[:, self._first_label])
        return np.append(0, 1 + self.parity.n_groups * comparisons[:, None] + self.groups)

    @contextmanager
    def goal(self) -> Iterator[ErrorRate]:
        """Yield the expected error rate of a decision that is linear in the signals."""
        parity = self.parity
        cells = 2 * np.argsort(self.groups)[parity.cells // 2] + (parity.labels ^ self._first_label)
        parity = replace(parity, cells=cells, favourable=parity.favourable ^ self._first_label)
        signals = np.ascontiguousarray(self.signals[:, self._columns])
        signals = np.rint(signals / _SIGNAL_STEP) * _SIGNAL_STEP
        signals[:, 0] *= (-1) ** self._first_label
        margins = signals[:, 0].copy()
        cells = cells.astype(np.int32)
        n_cells = 2 * parity.n_groups
        table = make_table(signals, margins, parity.weights, True, cells, n_cells=n_cells)
        penalty = Penalty(**elastic_net(table, _RIDGE, 0.0))
        objective = weighted_log_loss(parity, np.ones(2))
        with opened(table, np.random.default_rng(0), centre_targets=False) as table:
            yield ErrorRate(Problem(table, objective, penalty), parity, margins)

    def correction(self, goal: ErrorRate, x: Array) -> Array:
        """Return the correction at a point of the goal's, for the signals as they were given."""
        coef, intercept = goal.problem.table.coefficients(x)
        found = np.append(coef[np.argsort(self._columns)], intercept)
        found[1:] *= (-1) ** self._first_label
        return found

    def search(self, limit: ParityLimit) -> Found:
        """Return the best correction that is found within the limit."""
        log = Log(_MAX_EPOCHS)
        with self.goal() as goal:
            x, status = minimise_error_rate(goal, limit, log)
            correction = self.correction(goal, x)
            # The search saw rounded signals, so a row may be on the other side of its threshold.
            scores = corrected_scores(self.signals, correction)
            clear = np.abs(scores).min() > _SIGNAL_STEP * np.abs(correction).sum()
            unchanged = not correction[1:].any()
            if not (clear or (unchanged and limit.admits(self.parity.rates(scores)))):
                best = Incumbent(goal, limit)
                best.offer(x, (-1) ** self._first_label * scores)
                x = best.x
            return Found(self.correction(goal, x), x, status, log)


def corrected_scores(signals: Array, correction: Array) -> Array:
    return row_products(signals, correction[:-1]) + correction[-1]
