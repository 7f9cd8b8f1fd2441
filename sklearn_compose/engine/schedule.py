"""The constants of an epoch, and how they follow from the curvature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sklearn_compose._typing import Array

_MAX_EPOCH_LENGTH = 64  # a longer epoch would outlast its metric
_FULL_SUM_GAIN = 0.1  # what an epoch on full sums leaves of the error
_LAST_ONLY = 1e3  # an averaging that in effect keeps the last iterate
_MAX_SNAPSHOT_MOMENTUM = 0.2  # from 0.1 to 0.4, the epochs on images differed by a fifth at most
_TAIL = 6  # in the next snapshot, the last iterate weighs exp of this times the first


@dataclass(frozen=True)
class Schedule:
    """The constants of one epoch.

    Attributes
    ----------
    epoch_length : int
        Steps between snapshots (the paper's ``m``).
    momentum : float
        Weight of the mirror iterate in the query point (``tau_1``).
    snapshot_momentum : float
        Weight of the snapshot in the query point (``tau_2``).
    mirror_step : float
        Step of the mirror iterate (``alpha / (1 + alpha mu)``).
    gradient_step : float
        Step of the gradient iterate (``1 / (3 L + mu)`` in the paper).
    averaging : float
        Ratio of the weights of successive iterates in the next snapshot (``theta``).
    strong_convexity : float
        The curvature that is moved from ``f`` into the proximal steps (``mu``).
    batch_sizes : tuple of int
        Terms drawn for one gradient estimate (``A``, ``B``, ``C``).
    """

    epoch_length: int
    momentum: float
    snapshot_momentum: float
    mirror_step: float
    gradient_step: float
    averaging: float
    strong_convexity: float
    batch_sizes: tuple[int, ...]


def katyusha_schedule(
    lipschitz: float, strong_convexity: float, variance: float, length: int, batch: int
) -> Schedule:
    """Return ``step = 1 / (L + variance)`` and ``tau_1 = sqrt(max(m * tau_2, 1) * mu * step)``.

    These are Katyusha's constants for batches (Allen-Zhu, 2017). ``variance`` is the relative
    variance of a batch's change of gradient. ``tau_2`` is half of it, and both momenta are capped.
    """
    step = 1 / (lipschitz + variance)
    snapshot_momentum = min(variance / 2, _MAX_SNAPSHOT_MOMENTUM)
    momentum = min(math.sqrt(max(length * snapshot_momentum, 1) * strong_convexity * step), 0.5)
    return Schedule(
        epoch_length=length,
        momentum=momentum,
        snapshot_momentum=snapshot_momentum,
        mirror_step=step / (momentum + step * strong_convexity),
        gradient_step=step,
        averaging=1 + _TAIL / length,
        strong_convexity=strong_convexity,
        batch_sizes=(batch,),
    )


def full_sum_schedule(lipschitz: float, strong_convexity: float, *n_terms: int) -> Schedule:
    """Return accelerated steps on exact gradients. If ``L == mu``, that is one step of ``1 / L``.

    There are ``log(gain) / log(1 - sqrt(mu / L))`` of them. ``n_terms`` are the sums' lengths.
    """
    contraction = min(max(1 - math.sqrt(strong_convexity / lipschitz), 1e-9), 1 - 1e-9)
    length = min(math.ceil(math.log(_FULL_SUM_GAIN) / math.log(contraction)), _MAX_EPOCH_LENGTH)
    return nesterov_schedule(lipschitz, strong_convexity, length, n_terms, _LAST_ONLY)


def nesterov_schedule(
    lipschitz: float, mu: float, length: int, batch_sizes: Sequence[int], averaging: float
) -> Schedule:
    """Return the steps of Nesterov's optimal method, which has no snapshot momentum."""
    rate = math.sqrt(mu / lipschitz)
    return Schedule(
        epoch_length=length,
        momentum=rate / (1 + rate),
        snapshot_momentum=0.0,
        mirror_step=1 / (rate * lipschitz),
        gradient_step=1 / lipschitz,
        averaging=averaging,
        strong_convexity=mu,
        batch_sizes=tuple(batch_sizes),
    )


@dataclass(frozen=True)
class ProximalTerm:
    """The term ``strength / 2 * |x - anchor|^2``, in the epoch's metric."""

    strength: float
    anchor: Array


@dataclass
class Nock:
    """NoCK, the paper's Algorithm 2: SoCK for problems that are not strongly convex.

    It minimises ``objective + strength / 2 * |x - anchor|^2``, which is. After each stage,
    ``strength`` is multiplied by ``decay``.

    The paper halves the strength and keeps the anchor at the start. Moving the anchor to the
    start of each stage, as the proximal point method does, removes the term's bias, so the
    strength can fall much faster.
    """

    strength: float
    decay: float
    stage_length: int
    moving_anchor: bool
    _anchor: Array | None = None
    _epochs: int = 0

    def proximal_term(self, x: Array) -> ProximalTerm:
        """Return the term for an epoch that starts at ``x``."""
        if self._anchor is None or (self.moving_anchor and self.at_stage_start):
            self._anchor = x
        return ProximalTerm(self.strength, self._anchor)

    @property
    def at_stage_start(self) -> bool:
        return self._epochs % self.stage_length == 0

    def count_epoch(self) -> None:
        self._epochs += 1
        if self.at_stage_start:
            self.strength *= self.decay
