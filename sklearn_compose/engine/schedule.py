"""The constants of an epoch, and how they follow from the curvature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sklearn_compose._costs import epoch_draws

_MAX_EPOCH_LENGTH = 64  # a longer epoch would outlast its metric
_FULL_SUM_GAIN = 0.1  # what an epoch on full sums leaves of the error
_MIN_STEPS, _SPARE_STEPS = 5, 2  # of a sampled epoch: the spare ones average out the noise
_MAX_VARIANCE = 0.25  # of a batch; with more, the momentum amplifies the noise
_TAIL = 6  # the last iterate weighs exp of this times the first
_LAST_ONLY = 1e3  # an averaging that in effect keeps the last iterate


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


def tuned_schedule(
    lipschitz: float,
    strong_convexity: float,
    n_terms: int,
    noise: float,
    sampling_cost: float,
    max_sample: int,
    reduction: float = math.inf,
) -> Schedule:
    """Return an epoch of ``log(error) / log(1 - sqrt(mu / L))`` accelerated steps.

    A batch of ``b`` terms estimates a change of gradient with a relative variance of
    ``noise / b``, so all of an epoch's draws leave ``error = sqrt(noise / draws)``. It draws no
    more than it needs to divide the gap by ``reduction``. An infinite ``noise`` asks for full
    sums; with those, and ``L == mu``, the epoch is one proximal Newton step.
    """
    rate = math.sqrt(strong_convexity / lipschitz)
    contraction = max(1 - rate, 1e-9)  # of the error, in one accelerated step

    def steps_to_reach(error: float) -> int:
        return min(math.ceil(math.log(error) / math.log(contraction)), _MAX_EPOCH_LENGTH)

    if math.isinf(noise):
        length = steps_to_reach(_FULL_SUM_GAIN)
        return nesterov_schedule(lipschitz, strong_convexity, length, [n_terms], 0.0, _LAST_ONLY)
    drawn = epoch_draws(n_terms, noise, sampling_cost, reduction)
    length = max(steps_to_reach(math.sqrt(noise / drawn)) + _SPARE_STEPS, _MIN_STEPS)
    batch = math.ceil(max(drawn / (length - 1), noise / _MAX_VARIANCE))
    batch = min(batch, max_sample // (length - 1))
    variance, averaging = noise / batch, 1 + _TAIL / length
    return nesterov_schedule(
        lipschitz, strong_convexity, length, [batch], min(variance, 1.0) / 2, averaging
    )


def nesterov_schedule(
    lipschitz: float,
    strong_convexity: float,
    length: int,
    batch_sizes: Sequence[int],
    snapshot_momentum: float,
    averaging: float,
) -> Schedule:
    """Return the steps that, with no snapshot momentum, are Nesterov's optimal method."""
    rate = math.sqrt(strong_convexity / lipschitz)
    return Schedule(
        epoch_length=length,
        momentum=rate / (1 + rate),
        snapshot_momentum=snapshot_momentum,
        mirror_step=1 / (rate * lipschitz),
        gradient_step=1 / lipschitz,
        averaging=averaging,
        strong_convexity=strong_convexity,
        batch_sizes=tuple(batch_sizes),
    )


def single_step(n_terms: int) -> Schedule:
    """Return an epoch that is one proximal step of length 1, on the exact gradient."""
    return nesterov_schedule(1.0, 1.0, 1, [n_terms], 0.0, 1.0)
