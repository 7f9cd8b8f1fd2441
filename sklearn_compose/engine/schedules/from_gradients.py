"""The automatic schedule for a user's composition, whose Hessian is not at hand."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.composition.levels import Composition, Snapshot
from sklearn_compose.engine.metrics.norms import EuclideanMetric
from sklearn_compose.engine.nock import Nock
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Plan, gap_estimate
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.schedule import nesterov_schedule
from sklearn_compose.engine.schedules.curvature import SecantConvexity, estimate_curvature

_PROBE_BATCH = 500  # for Lanczos; a problem with no longer sum is measured in full
_MAX_EPOCH_LENGTH = 2000
# These were tuned on the paper's problem, where the optimum is flat in each of them.
_EPOCH_FOLDS = 4.5  # an epoch is long enough to divide the error by exp of this
_BATCH_FACTOR = 0.85
_TAIL = 5.0  # the last iterate weighs exp of this times the first


class GradientPlanner:
    """Estimates ``L``, ``mu`` and each batch's noise, and plans from them.

    ``L`` comes from Lanczos steps on a batch. Batches blur ``mu``, so it comes from the
    snapshots' exact gradients.
    """

    def __init__(self, problem: Composition, method: str, option: str) -> None:
        self._problem, self._method, self._option = problem, method, option
        self._nock: Nock | None = None
        self._optimality = math.inf
        self._caution = 1.0  # multiplies L and the batches
        self._stale = True
        self._lipschitz, self._mu = math.inf, SecantConvexity()
        self._deviations: Array

    def plan(self, point: Point, tol: float) -> Plan:
        metric = EuclideanMetric(len(point.x))
        if self._stale:
            self._measure(point, metric)
        self._mu.update(point)
        if self._method == "auto":
            self._method = "nock" if self._mu.value <= 1e-8 * self._lipschitz else "sock"
        if self._method == "nock" and self._nock is None:
            self._nock = Nock(self._lipschitz / 100, 0.25, stage_length=1, moving_anchor=True)

        pull = self._nock.pull(point.x) if self._nock else None
        extra = pull.strength if pull else 0.0
        lipschitz = self._caution * self._lipschitz + extra
        mu = min(max(self._mu.value + extra, 1e-12 * lipschitz), lipschitz)
        length = min(math.ceil(_EPOCH_FOLDS * math.sqrt(lipschitz / mu)), _MAX_EPOCH_LENGTH)
        schedule = nesterov_schedule(
            lipschitz, mu, length, self._batch_sizes(lipschitz, mu, length), 0.0, 1 + _TAIL / length
        )
        optimality = gap_estimate(point, metric, lipschitz, self._mu.value or mu).relative
        self._stale, self._optimality = optimality > self._optimality / 2, optimality
        return Plan(metric, schedule, self._lipschitz, self._mu.value, optimality, pull)

    def observe(self, share: float) -> None:
        if self._nock:
            self._nock.count_epoch()
        self._stale |= share < 1
        self._caution = 2 * self._caution if share < 1 else max(self._caution / 1.5, 1.0)

    def _measure(self, point: Point, metric: EuclideanMetric) -> None:
        problem, snapshot = self._problem, cast(Snapshot, point.snapshot)
        small = max(problem.sum_sizes) <= _PROBE_BATCH
        (estimate,) = problem.estimates(snapshot, (_PROBE_BATCH,) * len(problem.sum_sizes), 1)
        radius = 1e-6 * (np.linalg.norm(point.x) or 1.0)
        smooth = Penalty(l2=point.penalty.l2)
        found = estimate_curvature(estimate, snapshot, smooth, metric, 40 if small else 5, radius)
        self._lipschitz = 1.1 * max(found.largest, -found.smallest)
        self._mu.value = min(
            self._mu.value, max(found.smallest, 0.0) if small else self._lipschitz / 50
        )
        self._deviations = np.zeros(len(problem.sum_sizes)) if small else self._noise(point, radius)

    def _noise(self, point: Point, radius: float) -> Array:
        """Return the deviation that one draw of each batch adds, per root of curvature."""
        problem, snapshot = self._problem, cast(Snapshot, point.snapshot)
        step = np.random.default_rng(0).standard_normal(len(point.x))
        step *= radius / np.linalg.norm(step)
        shared = problem.draw([_PROBE_BATCH] * len(problem.sum_sizes))
        curvature = abs(
            step @ (problem.estimate(snapshot, shared, point.x + step) - snapshot.gradient)
        )
        variances = []
        for slot in range(len(shared)):
            draws = []
            for _ in range(3):
                batches = list(shared)
                batches[slot] = problem.draw([32] * len(shared))[slot]
                draws.append(problem.estimate(snapshot, batches, point.x + step))
            variances.append(32 * np.var(draws, axis=0, ddof=1).sum())
        return np.sqrt(np.array(variances) / max(curvature, 1e-6 * self._lipschitz * radius**2))

    def _batch_sizes(self, lipschitz: float, mu: float, length: int) -> Sequence[int]:
        """Share out the draws so that their noise is what acceleration can bear."""
        totals, deviations = np.array(self._problem.sum_sizes), self._deviations
        if totals.max() <= _PROBE_BATCH:
            return totals.tolist()
        bearable = _BATCH_FACTOR * self._caution * deviations.sum() ** 2 / math.sqrt(lipschitz * mu)
        # Fewer draws than this would save little beside the snapshot.
        draws = max(bearable, 0.35 * totals.sum() / length)
        sizes = np.ceil(draws * deviations / (deviations.sum() or 1.0)).clip(1, totals)
        full = 2 * sizes >= totals  # a draw is evaluated twice
        full[-1] = self._option == "I" or (full[-1] and self._option == "auto")
        return np.where(full, totals, sizes).astype(int).tolist()
