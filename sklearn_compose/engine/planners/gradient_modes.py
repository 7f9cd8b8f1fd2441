"""How the automatic schedule finds its constants, in a Hessian's metric or in a diagonal one.

With the Hessian ``H`` and the metric ``M``, ``L`` and ``mu`` estimate the extreme eigenvalues of
``inv(M) @ H``. If a proximal step of ``1 / L`` promises the decrease ``d``, the gap to the optimum
is at most ``d * L / mu``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.engine.composition.adjoint import AdjointComposition, AdjointSnapshot
from sklearn_compose.engine.composition.learned_metric import CONFIRMED, PROBE_BATCH, LearnedMetric
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Gap, gap_estimate
from sklearn_compose.engine.planners.curvature import SecantConvexity, estimate_curvature
from sklearn_compose.engine.planners.probing import Probe
from sklearn_compose.engine.planners.rounding import only_corrects_rounding
from sklearn_compose.engine.point import Point

_LEAST_RATIO = 1e-8  # on a diagonal, convergence is checked once the gap is small at this mu / L
_IDLE_GAIN = 1e-18  # a relative gain below this is no progress to the driver
_NOISE_BATCH, _NOISE_DRAWS = 64, 3  # enough for the noise to within a factor of 2


@dataclass
class Constants:
    """``L``, ``mu`` and the noise of each batch. They carry over when the mode changes."""

    lipschitz: float = 1.0
    mu: SecantConvexity = field(default_factory=SecantConvexity)
    #: For each batch, the result of `Mode._noise`. None until measured in the present metric.
    deviations: Array | None = None


class Mode(ABC):
    """The rules that depend on the kind of metric."""

    #: Whether a step of length 1 in the metric is a quasi-Newton step.
    has_newton_step: bool
    #: An epoch has ``folds * sqrt(L / mu)`` steps, to divide the error by about ``exp(folds)``.
    folds: float
    #: An epoch draws at least this share of a snapshot's terms, since fewer would save little.
    draws: float
    #: An epoch is slow if the next step promises this share of what the last one did, or more.
    slow: float
    #: `Plan.runaway`. Noise grows with the distance moved, which in a long epoch is many steps.
    runaway: float

    def __init__(
        self, problem: AdjointComposition, learned: LearnedMetric, constants: Constants
    ) -> None:
        self._problem, self.learned, self.constants = problem, learned, constants
        self._totals = np.array(problem.sum_sizes)

    @abstractmethod
    def gap(self, point: Point) -> Gap:
        """Return the step of ``1 / L``, and the gap if ``mu`` were as large as ``L``."""

    @abstractmethod
    def is_flat(self) -> bool:
        """Whether ``mu`` is negligible, so that NoCK is needed."""

    @abstractmethod
    def observe(self, point: Point) -> None:
        """Update ``mu`` from a new snapshot."""

    @abstractmethod
    def affordable_length(self, length: int, draws: int) -> int:
        """Return how many of ``length`` steps, of ``draws`` terms each, are worth their cost."""

    def optimality(self, point: Point, gap: Gap) -> float:
        """Return the relative gap, for the least ``mu`` that the metric leaves possible."""
        if only_corrects_rounding(point, self.learned.metric, gap):
            return 0.0
        return self._worst_gap(point, gap)

    def ensure_measured(self, point: Point) -> None:
        """Measure the constants, unless they are known in the present metric."""
        if self.constants.deviations is None:
            probe = Probe(point, self.learned.metric)
            self._measure_curvature(point, probe)
            self.constants.deviations = self._noise(point, *probe.random_steps(1))

    @abstractmethod
    def _worst_gap(self, point: Point, gap: Gap) -> float:
        """Return ``gap.relative * L / mu``, for a pessimistic ``mu``."""

    @abstractmethod
    def _measure_curvature(self, point: Point, probe: Probe) -> None:
        """Set ``L`` and ``mu`` in `constants`."""

    @abstractmethod
    def _curvature_along(self, point: Point, step: Array, batches: Sequence[Indices]) -> float:
        """Return an estimate of ``step @ H @ step``."""

    def _lanczos(self, point: Point, probe: Probe, steps: int) -> tuple[float, float]:
        """Return the least eigenvalue, and ``L`` with a margin of 10%, from new batches."""
        estimate, smooth = self.learned.fresh_estimate(point), Penalty(l2=point.penalty.l2)
        found = estimate_curvature(
            estimate, point.snapshot, smooth, self.learned.metric, steps, probe.radius
        )
        return found.smallest, 1.1 * max(found.largest, -found.smallest) or 1.0

    def _noise(self, point: Point, step: Array) -> Array:
        """Return ``sqrt(variance / curvature)`` along ``step``, for one draw of each batch."""
        problem, metric = self._problem, self.learned.metric
        snapshot, variances = cast(AdjointSnapshot, point.snapshot), np.zeros(len(self._totals))
        solve = metric.solver(np.arange(len(step)))
        shared = problem.draw([PROBE_BATCH] * len(variances))
        for slot in np.flatnonzero(self._totals > PROBE_BATCH):
            draws = []
            for _ in range(_NOISE_DRAWS):
                batches = list(shared)
                batches[slot] = problem.draw([_NOISE_BATCH] * len(shared))[slot]
                draws.append(problem.anchored(snapshot, batches)(point.x + step))
            errors = draws - np.mean(draws, axis=0)
            variances[slot] = _NOISE_BATCH * sum(e @ solve(e) for e in errors) / (_NOISE_DRAWS - 1)
        curvature = self._curvature_along(point, step, shared)
        return np.nan_to_num(np.sqrt(variances / curvature), posinf=0.0)


class HessianMode(Mode):
    """``M`` is a measured Hessian, so that ``L`` and ``mu`` are near 1."""

    has_newton_step = True
    folds, draws, slow, runaway = 3.0, 0.12, 0.1, 3.0  # tuned on the benchmarks' problems

    def gap(self, point: Point) -> Gap:
        return gap_estimate(point, self.learned.metric, 1.0, 1.0)

    def is_flat(self) -> bool:
        return self.learned.flat

    def observe(self, point: Point) -> None:
        """Do nothing: the snapshots correct the metric itself, by BFGS updates."""

    def affordable_length(self, length: int, draws: int) -> int:
        return length

    def _worst_gap(self, point: Point, gap: Gap) -> float:
        return gap.relative / CONFIRMED

    def _measure_curvature(self, point: Point, probe: Probe) -> None:
        smallest, lipschitz = self._lanczos(point, probe, 3)
        self.constants.lipschitz = max(lipschitz, 1.0)
        self.constants.mu.value = min(max(smallest, CONFIRMED), 1.0)

    def _curvature_along(self, point: Point, step: Array, batches: Sequence[Indices]) -> float:
        return self.learned.metric.squared_norm(step)


class DiagonalMode(Mode):
    """``M`` is a scale for each variable, so that ``mu`` may be far below ``L``."""

    has_newton_step = False
    folds, draws, slow, runaway = 4.5, 0.35, 0.5, 10.0  # tuned on the paper's problem

    def gap(self, point: Point) -> Gap:
        self.ensure_measured(point)
        lipschitz = self.constants.lipschitz
        return gap_estimate(point, self.learned.metric, lipschitz, lipschitz)

    def is_flat(self) -> bool:
        return self.constants.mu.value <= _LEAST_RATIO * self.constants.lipschitz

    def observe(self, point: Point) -> None:
        self.constants.mu.update(point, self.learned.metric)

    def affordable_length(self, length: int, draws: int) -> int:
        # No epoch costs more than the Hessian that would replace it.
        return math.ceil(min(length, self.learned.price / draws))

    def _worst_gap(self, point: Point, gap: Gap) -> float:
        lipschitz = self.constants.lipschitz
        proven = float(np.min(point.penalty.l2 / self.learned.metric.diagonal))
        ratio = _LEAST_RATIO if gap.relative > _IDLE_GAIN else 1.0
        assumed = min(ratio * lipschitz, self.constants.mu.value or math.inf)
        return gap.relative * max(lipschitz / max(proven, assumed), 1.0)

    def _measure_curvature(self, point: Point, probe: Probe) -> None:
        constants, exact = self.constants, self._totals.max() <= PROBE_BATCH
        smallest, constants.lipschitz = self._lanczos(point, probe, 40 if exact else 5)
        # Batches are too noisy to show mu. Start from a guess, which the snapshots will correct.
        first = max(smallest, 0.0) if exact else constants.lipschitz / 50
        constants.mu.value = min(constants.mu.value, first)

    def _curvature_along(self, point: Point, step: Array, batches: Sequence[Indices]) -> float:
        snapshot = cast(AdjointSnapshot, point.snapshot)
        change = self._problem.anchored(snapshot, batches)(point.x + step) - snapshot.gradient
        least = _LEAST_RATIO * self.learned.metric.squared_norm(step)
        return float(max(abs(step @ (change + point.penalty.l2 * step)), least))
