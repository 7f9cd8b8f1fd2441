"""NoCK, the paper's Algorithm 2: SoCK for problems that are not strongly convex.

It minimises ``objective + strength / 2 * |x - anchor|^2``, which is, and lowers the strength from
stage to stage.
"""

from dataclasses import dataclass

from sklearn_compose._typing import Array


@dataclass(frozen=True)
class ProximalTerm:
    """The term ``strength / 2 * |x - anchor|^2``, in the epoch's metric."""

    strength: float
    anchor: Array


@dataclass
class Nock:
    """The sequence of proximal terms: after each stage, ``strength`` is multiplied by ``decay``.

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
