"""Compositions of any number of finite sums, given as NumPy callables.

With the inputs ``u_0 = x`` and ``u_(k+1) = f_k(u_k)``, the *adjoint* ``c_k`` is the gradient of the
final value in ``u_k``. It obeys ``c_k = J_k.T @ c_(k+1)``, which is one call of a level's ``vjp``.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from sklearn_compose._arguments import check_count, check_number
from sklearn_compose._typing import Array, Indices
from sklearn_compose.engine.oracle import GradientEstimate, Snapshot

# Gaps are relative to scale = |value| + _LEAST_SCALE * min(|first value|, 1). The second term
# allows for a minimum of zero. Without its cap, a very poor start would make any gap look small.
_LEAST_SCALE = 1e-10
_SUM_ROUNDING = 1e-14  # relative, in the value
_INPUT_ROUNDING = 1e-15  # and in a level's input


@dataclass(frozen=True)
class Level:
    """One level of a composition: the mean of ``size`` differentiable maps.

    Each callable returns a **mean over the components** ``batch``, an integer array that
    may repeat. A full sum passes ``arange(size)``, and no other batch is that long.

    Parameters
    ----------
    size : int
        The number of components.
    value : callable
        ``value(u, batch)`` is the mean of the maps at ``u``: a vector, or a number for
        the outermost level.
    vjp : callable
        ``vjp(u, batch, c)`` is the mean of ``J.T @ c`` over their Jacobians ``J`` at
        ``u``. ``c`` has the shape of the value.
    jacobian : callable, default=None
        ``jacobian(u, batch)`` is the mean Jacobian, as an array, a sparse matrix or a
        ``LinearOperator``. The paper's schedules keep one for each level, and without this
        build it from one ``vjp`` for each output: give it where the outputs are many. The
        automatic schedule needs none.
    jacobian_bound, smoothness : float, default=None
        Bounds on the norm of each Jacobian (the paper's ``B``) and on its Lipschitz
        constant (``L``). Only ``schedule="theorem"`` needs them.
    """

    size: int
    _: KW_ONLY
    value: Callable[[Array, Indices], Any]
    vjp: Callable[[Array, Indices, Any], Array]
    jacobian: Callable[[Array, Indices], Any] | None = None
    jacobian_bound: float | None = None
    smoothness: float | None = None

    def __post_init__(self) -> None:
        check_count("size", self.size)
        for name in ("jacobian_bound", "smoothness"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))


@dataclass(frozen=True, eq=False)
class LevelSnapshot(Snapshot):
    """The input of each level at ``x``, and the gradient of the value in that input."""

    inputs: list[Array]
    #: One for each input, and then 1 for the value itself.
    adjoints: list[Any]
    #: Each level's mean Jacobian, for the paper's estimates.
    jacobians: list[Any]


class Composition:
    """The `Oracle` of some levels, from the innermost to the outermost.

    An estimate has a batch for the value of each level but the last, and then one for the
    Jacobian of each level. For two levels these are the paper's ``A``, ``B`` and ``C``:
    that is Option II, and with ``C`` the full sum it is Option I.

    The paper corrects each batch's Jacobian with the snapshot's mean Jacobian, which costs a pass
    for each output. Without ``keeps_jacobians``, each batch's product is corrected with the adjoint
    instead, which costs one pass. Both estimates are exact at the snapshot, with errors in
    proportion to the distance from it.
    """

    def __init__(
        self, levels: Sequence[Level], rng: np.random.Generator, keeps_jacobians: bool = False
    ) -> None:
        self.levels = list(levels)
        self.oracle_calls = 0
        #: The length of the sum that each batch is drawn from.
        self.sum_sizes = tuple(level.size for level in [*levels[:-1], *levels])
        self._rng = rng
        self._keeps_jacobians = keeps_jacobians
        self._full = {size: np.arange(size) for size in self.sum_sizes}
        self._first_size = 0.0

    def snapshot(self, x: Array) -> LevelSnapshot:
        # 1. Evaluate the levels, from the innermost.
        inputs = [x]
        for depth, level in enumerate(self.levels):
            inputs.append(np.array(level.value(inputs[-1], self._full[level.size]), dtype=float))
            if inputs[-1].ndim != (depth < len(self.levels) - 1):
                raise ValueError(
                    f"The value of level {depth} has shape {inputs[-1].shape}. It must be the mean "
                    "over the batch: a vector, or a number for the last level."
                )

        # 2. Differentiate them, from the outermost.
        adjoints: list[Any] = [1.0]
        jacobians: list[Any] = []
        for depth, level in reversed(list(enumerate(self.levels))):
            point, output = inputs[depth : depth + 2]
            if self._keeps_jacobians:
                jacobians.insert(0, mean_jacobian(level, point, self._full[level.size], output))
                _check_shape(f"Jacobian of level {depth}", jacobians[0], (output.size, point.size))
                adjoint = jacobians[0].T @ np.atleast_1d(adjoints[0])
            else:
                adjoint = np.array(level.vjp(point, self._full[level.size], adjoints[0]), float)
                _check_shape(f"vjp of level {depth}", adjoint, point.shape)
            adjoints.insert(0, adjoint)
        self.oracle_calls += sum(self.sum_sizes)

        value = float(inputs.pop())
        self._first_size = self._first_size or min(abs(value), 1.0)
        scale = abs(value) + _LEAST_SCALE * self._first_size
        sensitivity = sum(np.abs(u) @ np.abs(c) for u, c in zip(inputs, adjoints, strict=False))
        rounding = _SUM_ROUNDING * scale + _INPUT_ROUNDING * float(sensitivity)
        return LevelSnapshot(x, value, adjoints[0], scale, rounding, inputs, adjoints, jacobians)

    def draw(self, batch_sizes: Sequence[int]) -> list[Indices]:
        """Draw each batch uniformly with replacement, or take its full sum."""
        return [
            self._full[total] if size >= total else self._rng.integers(total, size=size)
            for size, total in zip(batch_sizes, self.sum_sizes, strict=True)
        ]

    def estimates(
        self, snapshot: LevelSnapshot, batch_sizes: tuple[int, ...], count: int
    ) -> Iterator[GradientEstimate]:
        for _ in range(count):
            yield self.anchored(snapshot, self.draw(batch_sizes))

    def anchored(self, snapshot: LevelSnapshot, batches: Sequence[Indices]) -> GradientEstimate:
        """Return the function that estimates the gradient on these batches.

        With ``U`` and ``C`` for the snapshot's inputs and adjoints, it computes::

            u[k + 1] = value(u[k], batch) - value(U[k], batch) + U[k + 1]
            c[k] = vjp(u[k], batch, c[k + 1]) - vjp(U[k], batch, C[k + 1]) + C[k]

        and returns ``c[0]``. A full sum needs no correction. The terms at the snapshot are
        computed once, since a probe of the Hessian calls the function many times.
        """
        inputs = snapshot.inputs
        inner = len(self.levels) - 1
        forward = []
        for depth, (level, batch) in enumerate(zip(self.levels[:-1], batches, strict=False)):
            shift = np.zeros(1)
            if len(batch) < level.size:
                shift = inputs[depth + 1] - level.value(inputs[depth], batch)
            forward.append((level.value, batch, shift))
        backward = []
        for depth, (level, batch) in enumerate(zip(self.levels, batches[inner:], strict=True)):
            shift = np.zeros(1)
            if len(batch) < level.size and not self._keeps_jacobians:
                adjoint, outer = snapshot.adjoints[depth : depth + 2]
                shift = adjoint - level.vjp(inputs[depth], batch, outer)
            backward.append((level.vjp, batch, shift))
        sizes = np.array(list(map(len, batches)))
        self.oracle_calls += int(sizes @ (sizes < self.sum_sizes))

        def estimate(x: Array) -> Array:
            self.oracle_calls += int(sizes.sum())
            points = [x]
            for value, batch, shift in forward:
                points.append(shift + value(points[-1], batch))
            if self._keeps_jacobians:
                return self._by_jacobians(snapshot, points, batches[inner:])
            adjoint: Any = 1.0
            for vjp, batch, shift in reversed(backward):
                adjoint = shift + vjp(points.pop(), batch, adjoint)
            return adjoint

        return estimate

    def _by_jacobians(
        self, snapshot: LevelSnapshot, inputs: list[Array], batches: Sequence[Indices]
    ) -> Array:
        """Return the paper's gradient (its Appendix B), in which each Jacobian is estimated as::

            J[k] = jacobian(u[k], batch) - jacobian(U[k], batch) + mean Jacobian at U[k]

        The chain rule is applied from the outermost level by ``vjp``, so no ``J[k]`` is formed. A
        level's correction then passes through the inner levels' mean Jacobians at the snapshot.
        """
        sampled: Any = 1.0
        correction = np.zeros(1)
        for depth, level in reversed(list(enumerate(self.levels))):
            batch = batches[depth]
            exact = snapshot.jacobians[depth]
            if len(batch) < level.size:
                at_snapshot = level.vjp(snapshot.inputs[depth], batch, sampled)
                correction = exact.T @ (correction + sampled) - at_snapshot
            else:
                correction = exact.T @ correction
            sampled = np.asarray(level.vjp(inputs[depth], batch, sampled), dtype=float)
        return sampled + correction


def _check_shape(name: str, derivative: Any, shape: tuple[int, ...]) -> None:
    if derivative.shape != shape:
        raise ValueError(
            f"The {name} has shape {derivative.shape}, not {shape}. vjp must return the mean over "
            "the batch."
        )


def mean_jacobian(level: Level, point: Array, batch: Indices, output: Array) -> Any:
    """Return a level's mean Jacobian, with one row if its ``output`` is a number."""
    if output.ndim == 0:
        return np.asarray(level.vjp(point, batch, 1.0), dtype=float)[None]
    if level.jacobian is not None:
        return level.jacobian(point, batch)
    return np.array([level.vjp(point, batch, row) for row in np.eye(len(output))], dtype=float)
