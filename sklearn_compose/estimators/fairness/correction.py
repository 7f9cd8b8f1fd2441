"""The rows that the fair wrapper's threshold is fitted to, and the problem that they pose."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.fairness_gap import Parity, ParityLimit
from sklearn_compose.data.loading import make_table, opened
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.training.fair.goals import ErrorRate, weighted_log_loss
from sklearn_compose.training.fair.incumbent import Incumbent
from sklearn_compose.training.fair.search import minimise_error_rate
from sklearn_compose.training.problem import Problem, elastic_net

_TOL = 1e-5
_MAX_EPOCHS = 2000
_SIGNAL_STEP = 2.0**-26  # far above the classifiers' rounding errors, and far below any that matter
_RIDGE = 1e-5  # the groups' signals are collinear, and a saturated sigmoid is flat
#: How often a fold may decide otherwise than the mean, as a share of how often an unrelated model
#: would. Linear models reach about 0.1 on 1,500 rows, boosted trees 0.25 and single trees 0.5.
_MAX_DISAGREEMENT = 0.15
#: How far that may move the rates, in standard errors on the unseen rows. Chance alone moves a
#: linear model's by about 0.2.
_MAX_CHANGE = 0.6
#: Rows behind a rate. With under the first number, its sampling error is above the few points by
#: which single models misjudge their mean; with over the second, it is below them.
_FEW_ROWS = 30
_MANY_ROWS = 300


@dataclass(frozen=True, eq=False)
class Scored:
    """Rows with their `cross_fitting.signals`, from models that have not seen them."""

    parity: Parity
    signals: Array

    def subset(self, rows: Mask) -> Self:
        return replace(self, parity=self.parity.subset(rows), signals=self.signals[rows])

    @contextmanager
    def goal(self) -> Iterator[ErrorRate]:
        """Yield the expected error rate of a decision that is linear in the signals."""
        parity = self.parity
        margins = self.signals[:, 0].copy()
        cells = parity.cells.astype(np.int32)
        table = make_table(
            self.signals, margins, parity.weights, True, cells, n_cells=2 * parity.n_groups
        )
        penalty = Penalty(**elastic_net(table, _RIDGE, 0.0))
        objective = weighted_log_loss(parity, np.ones(2))
        with opened(table, np.random.default_rng(0), centre_targets=False) as table:
            yield ErrorRate(Problem(table, objective, penalty), parity, margins)

    def fair_correction(self, limit: ParityLimit) -> tuple[Array, Status, Log]:
        """Return the signals' coefficients with an intercept, how the search ended, and its log."""
        log = Log(_MAX_EPOCHS)
        orientation = Orientation.of(self.parity)
        with orientation.apply(self).goal() as goal:
            x, status = minimise_error_rate(goal, limit, _TOL, log)
            correction = orientation.correction(goal, x)
        # The search saw rounded signals, so a row may be on the other side of its threshold.
        scores = self.signals @ correction[:-1] + correction[-1]
        clear = np.abs(scores).min() > _SIGNAL_STEP * np.abs(correction).sum()
        unchanged = not correction[1:].any()
        if clear or (unchanged and limit.admits(self.parity.rates(scores))):
            return correction, status, log
        with self.goal() as goal:
            best = Incumbent(goal, limit)
            best.offer(goal.problem.table.point(correction[:-1], correction[-1]), scores)
            return np.append(*goal.problem.table.coefficients(best.x)), status, log


@dataclass(frozen=True, eq=False)
class Orientation:
    """Numbers the classes, the groups and their signals as they first occur among the rows.

    The search is not convex, so its result would otherwise depend on the order of their names.
    It would also magnify the signals' rounding errors, so they are rounded to `_SIGNAL_STEP`.
    """

    #: The old numbers of the groups and of the signals, in their new order.
    groups: Indices
    columns: Indices
    swaps_classes: bool

    @classmethod
    def of(cls, parity: Parity) -> Self:
        first_label = parity.labels[0]
        groups = np.argsort(np.unique(parity.cells // 2, return_index=True)[1])
        comparisons = np.argsort(parity.among[:, first_label])
        lifts = 1 + parity.n_groups * comparisons[:, None] + groups
        return cls(groups, np.append(0, lifts), bool(first_label))

    def apply(self, scored: Scored) -> Scored:
        parity = scored.parity
        signals = np.ascontiguousarray(scored.signals[:, self.columns])
        signals = np.rint(signals / _SIGNAL_STEP) * _SIGNAL_STEP
        cells = 2 * np.argsort(self.groups)[parity.cells // 2] + parity.labels
        parity = replace(parity, cells=cells)
        if self.swaps_classes:
            signals[:, 0] *= -1
            parity = replace(parity, cells=parity.cells ^ 1, favourable=1 - parity.favourable)
        return Scored(parity, signals)

    def correction(self, goal: ErrorRate, x: Array) -> Array:
        """Return the coefficients and the intercept of a solution, for the signals as given."""
        coef, intercept = goal.problem.table.coefficients(x)
        found = np.append(coef[np.argsort(self.columns)], intercept)
        if self.swaps_classes:
            found[1:] *= -1
        return found

    def point(self, goal: ErrorRate, correction: Array) -> Array:
        """Invert `correction`."""
        own = np.append(correction[0], -correction[1:]) if self.swaps_classes else correction
        return goal.problem.table.point(own[self.columns], own[-1])


def folds_act_as_their_mean(unseen: Parity, by_fold: Array, correction: Array) -> bool:
    """Whether single folds' models decide as their mean does, and give the same rates.

    If so, out-of-fold rows tell the truth about the mean too. ``by_fold`` has the signals of the
    unseen rows, with shape (fold, row, signal).
    """
    scores = by_fold @ correction[:-1] + correction[-1]
    single = np.mean([unseen.rates(own) for own in scores], axis=0)
    decisions = scores.mean(axis=0) > 0
    share = unseen.weights @ decisions
    disagreement = np.mean((scores > 0) != decisions, axis=0) @ unseen.weights
    if np.isnan(single).any() or disagreement > _MAX_DISAGREEMENT * 2 * share * (1 - share):
        return False
    effective_rows = unseen.sizes / unseen.means(unseen.totals(unseen.weights))
    squared_changes = (unseen.rates(scores.mean(axis=0)) - single) ** 2
    variances = single * (1 - single) / effective_rows
    ratios = np.divide(squared_changes, variances, out=np.zeros_like(single), where=variances > 0)
    return bool(ratios.mean() <= _MAX_CHANGE**2)


def trusted_rows(parity: Parity, unseen: Mask, groups: np.ndarray) -> Mask:
    """Mark the unseen rows, and the out-of-fold rows behind any rate that has few of those."""

    def counts(rows: Mask) -> Array:
        return replace(parity, weights=1.0 * rows).sizes

    scarce = counts(unseen) < _FEW_ROWS
    misplaced = scarce & (counts(~unseen) > _MANY_ROWS)
    if misplaced.any():
        group = np.argwhere(misplaced)[0, 1]
        warn(
            f"Few of the rows that no fold trains on are of group {groups.tolist()[group]!r}, so "
            "its rate is measured on single folds' models, and may differ for their mean. Pass a "
            "cv that mixes the groups."
        )
    return unseen | ((scarce.T @ parity.among).ravel() > 0)[parity.cells]
