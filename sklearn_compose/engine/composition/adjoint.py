"""A composition that is differentiated backwards, so that no Jacobian is ever formed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.engine.composition.levels import BaseComposition
from sklearn_compose.engine.problem import GradientEstimate

# A minimum of zero has no size for a gap to be relative to, so the scale has a floor: this share
# of the first value. That counts as 1 at most, or a start far uphill would excuse any gap.
_LEAST_SCALE = 1e-10
_SUM_ROUNDING, _INPUT_ROUNDING = 1e-14, 1e-15  # relative, in the value and in a level's input


@dataclass(frozen=True, eq=False)
class AdjointSnapshot:
    """The input of each level at ``x``, and the gradient of the value in that input."""

    x: Array
    value: float
    gradient: Array
    scale: float
    rounding: float
    inputs: list[Array]
    #: One for each input, and then 1 for the value itself.
    adjoints: list[Any]


class AdjointComposition(BaseComposition):
    """The problem of the automatic schedule.

    The paper anchors each batch's Jacobian to the snapshot's mean Jacobian, which costs a pass
    for each output. This anchors each batch's product with the adjoint, which costs one pass.
    Both estimates are exact at the snapshot, with errors in proportion to the distance from it.
    """

    def snapshot(self, x: Array) -> AdjointSnapshot:
        inputs, value = self._forward(x)
        adjoints: list[Any] = [1.0]
        for depth, level in reversed(list(enumerate(self.levels))):
            point = inputs[depth]
            adjoint = np.array(level.vjp(point, self._full[level.size], adjoints[0]), dtype=float)
            if adjoint.shape != point.shape:
                raise ValueError(
                    f"The vjp of level {depth} has shape {adjoint.shape}, not {point.shape}. "
                    "vjp must return the mean over the batch."
                )
            adjoints.insert(0, adjoint)
        self.oracle_calls += sum(self.sum_sizes)

        self._first_size = self._first_size or min(abs(value), 1.0)
        scale = abs(value) + _LEAST_SCALE * self._first_size
        exposure = sum(float(np.abs(u) @ np.abs(c)) for u, c in zip(inputs, adjoints, strict=False))
        rounding = _SUM_ROUNDING * scale + _INPUT_ROUNDING * exposure
        return AdjointSnapshot(x, value, adjoints[0], scale, rounding, inputs, adjoints)

    def estimates(
        self, snapshot: AdjointSnapshot, batch_sizes: tuple[int, ...], count: int
    ) -> Iterator[GradientEstimate]:
        for _ in range(count):
            yield self.anchored(snapshot, self.draw(batch_sizes))

    def anchored(self, snapshot: AdjointSnapshot, batches: Sequence[Indices]) -> GradientEstimate:
        """Return the gradient on these batches, each shifted to be exact at the snapshot."""
        inputs, adjoints, inner = snapshot.inputs, snapshot.adjoints, len(self.levels) - 1
        forward, backward = [], []
        for depth, level in enumerate(self.levels):
            if depth < inner:
                batch, shift = batches[depth], np.zeros(1)
                if len(batch) < level.size:
                    shift = inputs[depth + 1] - level.value(inputs[depth], batch)
                    self.oracle_calls += len(batch)
                forward.append((level.value, batch, shift))
            batch, shift = batches[inner + depth], np.zeros(1)
            if len(batch) < level.size:
                shift = adjoints[depth] - level.vjp(inputs[depth], batch, adjoints[depth + 1])
                self.oracle_calls += len(batch)
            backward.append((level.vjp, batch, shift))
        calls = sum(map(len, batches))

        def estimate(x: Array) -> Array:
            points = [x]
            for value, batch, shift in forward:
                points.append(shift + value(points[-1], batch))
            adjoint: Any = 1.0
            for vjp, batch, shift in reversed(backward):
                adjoint = shift + vjp(points.pop(), batch, adjoint)
            self.oracle_calls += calls
            return adjoint

        return estimate
