"""The constants of an epoch, and how they follow from the curvature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sklearn_compose._costs import epoch_draws
from sklearn_compose.engine.problem import EpochCosts, Terms

_MAX_EPOCH_LENGTH = 64  # a longer epoch would outlast its metric
_FULL_SUM_GAIN = 0.1  # what an epoch on full sums leaves of the error
_MIN_STEPS, _SPARE_STEPS = 5, 2  # of a sampled epoch: the spare ones average out the noise
_MAX_VARIANCE = 0.25  # of a batch; with more, the momentum amplifies the noise
_TAIL = 6  # the last iterate weighs exp of this times the first
# Of a long epoch. On images and embeddings, halving or doubling any of these changed the number of
# epochs by a fifth at most. Smaller batches let single rows, flat until then, derail an epoch.
_LEAST_BATCH, _SNAPSHOT_MOMENTUM, _LONG_TAIL = 1000, 0.2, 3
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

    @property
    def draws(self) -> int:
        """The terms that a restarted epoch draws for its first sum."""
        return (self.epoch_length - 1) * self.batch_sizes[0]


def work_of(schedule: Schedule, costs: EpochCosts, n_terms: int) -> float:
    """Return the passes over the data that an epoch takes, with the snapshot at its end."""
    if schedule.batch_sizes[0] >= n_terms:
        return schedule.epoch_length
    return 1 + costs.epoch + schedule.epoch_length * costs.step + schedule.draws * costs.draw


def full_sum_schedule(lipschitz: float, strong_convexity: float, n_terms: int) -> Schedule:
    """Return accelerated steps on exact gradients. If ``L == mu``, that is one Newton step."""
    length = _steps_to_reach(_FULL_SUM_GAIN, lipschitz, strong_convexity)
    return nesterov_schedule(lipschitz, strong_convexity, length, [n_terms], 0.0, _LAST_ONLY)


def short_schedule(
    lipschitz: float, strong_convexity: float, noise: float, terms: Terms, reduction: float
) -> Schedule:
    """Return a few accelerated steps on large batches, for a metric that is near the Hessian.

    A batch of ``b`` terms estimates a change of gradient with a relative variance of
    ``noise / b``, so all of an epoch's draws leave an error of ``sqrt(noise / draws)``. It takes
    the steps that reach that, and draws no more than it needs to divide the gap by ``reduction``.
    """
    drawn = epoch_draws(terms.n_terms, noise, terms.costs.draw * terms.n_terms, reduction)
    length = _steps_to_reach(math.sqrt(noise / drawn), lipschitz, strong_convexity) + _SPARE_STEPS
    length = max(length, _MIN_STEPS)
    batch = math.ceil(max(drawn / (length - 1), noise / _MAX_VARIANCE))
    batch = min(batch, terms.max_draws // (length - 1))
    variance, averaging = noise / batch, 1 + _TAIL / length
    return nesterov_schedule(
        lipschitz, strong_convexity, length, [batch], min(variance, 1.0) / 2, averaging
    )


def long_schedule(
    lipschitz: float, strong_convexity: float, noise: float, terms: Terms
) -> Schedule:
    """Return Katyusha's own kind of epoch: a pass of draws in small batches, for a rough metric.

    With batches of ``b``, the step is ``1 / (L + noise / b)``, and the momentum is
    ``sqrt(length * snapshot_momentum * mu * step)``, up to a half (Allen-Zhu, 2017).
    """
    batch = math.ceil(max(noise / lipschitz, _LEAST_BATCH))
    length = max(terms.n_terms // batch, _MIN_STEPS)
    step, anchor = 1 / (lipschitz + noise / batch), _SNAPSHOT_MOMENTUM
    momentum = min(math.sqrt(strong_convexity * step * max(length * anchor, 1)), 0.5)
    mirror_step = step / (momentum + step * strong_convexity)
    averaging = 1 + _LONG_TAIL / length
    return Schedule(
        length, momentum, anchor, mirror_step, step, averaging, strong_convexity, (batch,)
    )


def _steps_to_reach(error: float, lipschitz: float, strong_convexity: float) -> int:
    """Return ``log(error) / log(1 - sqrt(mu / L))``, the accelerated steps that leave an error."""
    contraction = min(max(1 - math.sqrt(strong_convexity / lipschitz), 1e-9), 1 - 1e-9)
    return min(math.ceil(math.log(error) / math.log(contraction)), _MAX_EPOCH_LENGTH)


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
