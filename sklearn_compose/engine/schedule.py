"""The constants of an epoch, and how they follow from the curvature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_MAX_EPOCH_LENGTH = 64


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


def hessian_sample_size(n_terms: int, n_unknowns: int) -> int:
    """Return how many terms to build a metric from.

    Ten for each unknown give a condition number near 4. More are taken while they cost
    less than a snapshot.
    """
    affordable = min(50 * n_unknowns, 6 * n_terms // n_unknowns)
    return max(10 * n_unknowns, affordable, 4000)


def tuned_schedule(
    lipschitz: float,
    strong_convexity: float,
    n_terms: int,
    noise: float,
    sampling_cost: float,
    max_sample: int,
) -> Schedule:
    """Derive an epoch from ``L`` and ``mu``.

    A batch of ``b`` terms estimates a change of gradient with a relative variance of
    ``noise / b``; an infinite ``noise`` asks for full sums. With those, and ``L == mu``,
    the epoch is one proximal Newton step.
    """
    rate = math.sqrt(strong_convexity / lipschitz)
    contraction = max(1 - rate, 1e-9)  # of the error, in one accelerated step

    def steps_to_reach(error: float) -> int:
        return min(math.ceil(math.log(error) / math.log(contraction)), _MAX_EPOCH_LENGTH)

    if math.isinf(noise):
        length, batch, variance, averaging = steps_to_reach(0.1), n_terms, 0.0, 1e3
    else:
        # Sampling sets a floor under an epoch's error. The floor falls only as the root
        # of the terms drawn, so past a fraction of a snapshot a new snapshot is cheaper.
        drawn = max(
            min(0.6 * n_terms / sampling_cost, 1e4 * noise), 32 * noise, min(n_terms / 6, 8000)
        )
        length = max(steps_to_reach(math.sqrt(noise / drawn)) + 2, 5)
        batch = min(math.ceil(max(drawn / (length - 1), 4 * noise)), max_sample // (length - 1))
        variance = noise / batch
        averaging = 1 + 6 / length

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
