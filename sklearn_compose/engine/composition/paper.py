"""The paper's own schedules: fixed constants, the Euclidean norm, and no line search.

An epoch has ``m = ceil(sqrt(L / mu) / 2)`` steps. ``doc/engine.rst`` gives the other constants.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sklearn_compose.engine.composition.levels import Composition, Level
from sklearn_compose.engine.composition.newton_check import MAX_STEPS, check_by_newton
from sklearn_compose.engine.curvature import secant_convexity
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.planner import Plan, gap_estimate
from sklearn_compose.engine.preconditioners.norms import DiagonalPreconditioner
from sklearn_compose.engine.schedule import Nock, Schedule

#: Maps ``L`` and ``mu`` to the batch sizes.
BatchRule: TypeAlias = Callable[[float, float], Sequence[float]]


def theorem_batches(
    levels: Sequence[Level], option: str, lipschitz: float, mu: float
) -> list[float]:
    """Return the batch sizes under which an epoch provably leaves 12/13 of the gap."""
    bound = np.array([level.jacobian_bound for level in levels], dtype=float)
    smooth = np.array([level.smoothness for level in levels], dtype=float)
    if np.isnan(bound + smooth).any():
        raise ValueError('schedule="theorem" needs jacobian_bound and smoothness on every level.')
    depth = len(levels)
    if depth == 2:
        inner = np.array([bound[0] ** 2 * smooth[1], bound[1] * smooth[0]]) ** 2 / mu**2
        sampled = [*(2160 * inner), 1080 * (lipschitz / mu) ** 2]
        if _takes_option_1(option, levels, sampled):
            return [*(720 * inner), math.inf]
        return sampled

    # Appendix B. Products stand in for its ratios, so that a zero bound does no harm.
    below = np.array([bound[:k].prod() for k in range(depth)])
    above = np.array([bound[k + 1 :].prod() * 2.0 ** (depth - 1 - k) for k in range(depth)])
    composed = [
        sum(smooth[i] * below[i] ** 2 * bound[i + 1 : k + 1].prod() for i in range(k + 1))
        for k in range(depth)
    ]
    factor = 180 * (2 * depth - 1) / mu**2
    of_values = 4 * factor * (above * below**2 * smooth) ** 2
    sizes = [of_values[k + 1 :].sum() for k in range(depth - 1)]
    return with_option(option, levels, [*sizes, *(2 * factor * (above * composed) ** 2)])


def experiment_batches(
    levels: Sequence[Level], option: str, lipschitz: float, mu: float
) -> list[float]:
    """Return the paper's experimental batches: ``kappa**2 / 256``, or ``/ 16`` for the last."""
    square = (lipschitz / mu) ** 2
    return with_option(option, levels, [square / 256] * (2 * len(levels) - 2) + [square / 16])


def with_option(option: str, levels: Sequence[Level], sizes: Sequence[float]) -> list[float]:
    """Make the outermost batch a full sum if Option I applies."""
    return [*sizes[:-1], math.inf if _takes_option_1(option, levels, sizes) else sizes[-1]]


def _takes_option_1(option: str, levels: Sequence[Level], sizes: Sequence[float]) -> bool:
    """The paper samples the outer sum only if it is an order of magnitude above ``A + B``."""
    if option != "auto":
        return option == "I"
    return levels[-1].size <= max(10 * sum(sizes[:-1]), 2 * sizes[-1])


@dataclass
class PaperPlanner:
    """Plans the paper's Algorithm 1, or with ``nock`` its Algorithm 2."""

    lipschitz: float
    strong_convexity: float
    batch_rule: BatchRule
    problem: Composition
    #: In the next snapshot, each iterate weighs ``theta = 1 + 1 / (this * m)`` times the last.
    averaging_divisor: float
    nock: Nock | None
    #: NoCK is given no ``mu``, so the last point and the move from it estimate one.
    _last: Point | None = None
    _measured: float = math.inf
    #: The gap that the last check found, and the objective below which to check again.
    _refuted: tuple[float, float] = (math.inf, math.inf)

    def plan(self, point: Point, tol: float) -> Plan:
        proximal = self.nock.proximal_term(point.x) if self.nock else None
        extra = proximal.strength if proximal else 0.0
        lipschitz = self.lipschitz + extra
        mu = self.strong_convexity + extra
        length = math.ceil(math.sqrt(lipschitz / mu) / 2)
        alpha = 2 * length / (3 * lipschitz)
        sizes = zip(self.batch_rule(lipschitz, mu), self.problem.sum_sizes, strict=True)
        schedule = Schedule(
            epoch_length=length,
            momentum=1 / (2 * length),
            snapshot_momentum=1 / (2 * length),
            mirror_step=alpha / (1 + alpha * mu),
            gradient_step=1 / (3 * lipschitz + mu),
            averaging=1 + 1 / (self.averaging_divisor * length),
            strong_convexity=mu,
            batch_sizes=tuple(max(math.ceil(min(size, total)), 1) for size, total in sizes),
        )
        metric = DiagonalPreconditioner(np.ones(len(point.x)))
        if proximal and self._last:
            self._measured = secant_convexity(self._measured, self._last, point, metric)
        self._last = point
        if self._measured < math.inf:  # the proximal term's mu would overstate the gap
            mu = max(mu, self._measured)
        optimality = gap_estimate(point, metric, lipschitz, mu).relative
        if proximal and optimality <= tol:  # that mu was a guess
            optimality = self._checked_gap(point, tol)
        return Plan(
            metric=metric,
            schedule=schedule,
            lipschitz=self.lipschitz,
            strong_convexity=self.strong_convexity,
            optimality=optimality,
            proximal_term=proximal,
            estimates=self.problem.estimates,
            safeguarded=False,
            continues=not (self.nock and self.nock.at_stage_start),
        )

    def observe(self, share: float, end: Point | None) -> None:
        if self.nock:
            self.nock.count_epoch()

    def _checked_gap(self, point: Point, tol: float) -> float:
        """Return the relative gap by Newton's step, which is measured but never taken."""
        gap, worthwhile = self._refuted
        if gap > tol and point.objective > worthwhile:
            return gap
        (estimate,) = self.problem.estimates(point.snapshot, self.problem.sum_sizes, 1)
        diagonal = np.full(len(point.x), self.lipschitz)
        found = check_by_newton(point, estimate, diagonal, tol, MAX_STEPS)
        gap = point.relative(found.decrease)
        if gap <= tol and not found.complete:
            gap = math.inf
        # A check is expensive, so the next waits for a quarter of the promised decrease.
        progress = 0.0 if found.changes_face else found.decrease / 4
        self._refuted = gap, point.objective - progress - point.rounding
        return gap
