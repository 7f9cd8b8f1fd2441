"""The choice between epochs of sampled steps and quasi-Newton steps, by their gain for their work.

Work is counted in passes over the data, never by the clock, so a seed fixes the fit. An epoch's
*gain* is the logarithm of the factor by which it divides the gap.
"""

import math
from dataclasses import dataclass

_TRIALS = 3  # sampled epochs that are seen before their gain is believed over the prediction


@dataclass
class EpochChoice:
    """Samples only while that is predicted, and then seen, to gain more for each pass."""

    _gain: float = 0.0
    _work: float = 0.0
    _epochs: int = 0

    def prefers_sampling(self, gain: float, work: float, quasi_newton_gain: float) -> bool:
        """Compare a sampled epoch's predicted gain and work with a step of one pass."""
        seen = self._gain / self._work if self._epochs >= _TRIALS else math.inf
        return min(gain / work, seen) > quasi_newton_gain

    def record(self, gain: float, work: float) -> None:
        """Note the outcome of a sampled epoch. Earlier ones count for less and less."""
        memory = 1 - 1 / _TRIALS
        self._gain, self._work = memory * self._gain + gain, memory * self._work + work
        self._epochs += 1
