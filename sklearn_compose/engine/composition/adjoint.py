"""A composition that is differentiated in reverse mode, so that no Jacobian is ever formed.

With the inputs ``u_0 = x`` and ``u_(k+1) = f_k(u_k)``, the *adjoint* ``c_k`` is the gradient of the
final value in ``u_k``. It obeys ``c_k = J_k.T @ c_(k+1)``, which is one call of a level's ``vjp``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.engine.composition.levels import BaseComposition
from sklearn_compose.engine.problem import GradientEstimate

# Gaps are relative to scale = |value| + _LEAST_SCALE * min(|first value|, 1). The second term
# allows for a minimum of zero. Without its cap, a very poor start would make any gap look small.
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
    """The problem that the automatic schedule solves, with variance-reduced gradients.

    The paper corrects each batch's Jacobian with the snapshot's mean Jacobian, which costs a pass
    for each output. This corrects each batch's product with the adjoint, which costs one pass. Both
    estimates are exact at the snapshot, with errors in proportion to the distance from it.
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
        sensitivity = sum(
            float(np.abs(u) @ np.abs(c)) for u, c in zip(inputs, adjoints, strict=False)
        )
        rounding = _SUM_ROUNDING * scale + _INPUT_ROUNDING * sensitivity
        return AdjointSnapshot(x, value, adjoints[0], scale, rounding, inputs, adjoints)

    def estimates(
        self, snapshot: AdjointSnapshot, batch_sizes: tuple[int, ...], count: int
    ) -> Iterator[GradientEstimate]:
        for _ in range(count):
            yield self.anchored(snapshot, self.draw(batch_sizes))

    def anchored(self, snapshot: AdjointSnapshot, batches: Sequence[Indices]) -> GradientEstimate:
        """Return the function that estimates the gradient on these batches.

        With ``U`` and ``C`` for the snapshot's inputs and adjoints, it computes::

            u[k + 1] = value(u[k], batch) - value(U[k], batch) + U[k + 1]
            c[k] = vjp(u[k], batch, c[k + 1]) - vjp(U[k], batch, C[k + 1]) + C[k]

        and returns ``c[0]``. A full sum needs no correction.
        """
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
