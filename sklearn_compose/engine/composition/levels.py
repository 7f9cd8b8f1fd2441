"""Compositions of any number of finite sums, given as NumPy callables."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from sklearn_compose._arguments import check_count, check_number
from sklearn_compose._typing import Array, Indices
from sklearn_compose.engine.problem import GradientEstimate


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
class Snapshot:
    """The input and the mean Jacobian of each level at ``x``."""

    x: Array
    value: float
    gradient: Array
    scale: float
    rounding: float
    inputs: list[Array]
    jacobians: list[Any]


class BaseComposition:
    """The levels, from the innermost to the outermost, and the batches that are drawn from them.

    An estimate has a batch for the value of each level but the last, and then one for the
    Jacobian of each level. For two levels these are the paper's ``A``, ``B`` and ``C``:
    that is Option II, and with ``C`` the full sum it is Option I.
    """

    def __init__(self, levels: Sequence[Level], rng: np.random.Generator) -> None:
        self.levels, self.oracle_calls, self._rng = list(levels), 0, rng
        #: The length of the sum that each batch is drawn from.
        self.sum_sizes = tuple(level.size for level in [*levels[:-1], *levels])
        self._full = {size: np.arange(size) for size in self.sum_sizes}
        self._first_size: float | None = None

    def draw(self, batch_sizes: Sequence[int]) -> list[Indices]:
        """Draw each batch uniformly with replacement, or take its full sum."""
        return [
            self._full[total] if size >= total else self._rng.integers(total, size=size)
            for size, total in zip(batch_sizes, self.sum_sizes, strict=True)
        ]

    def _forward(self, x: Array) -> tuple[list[Array], float]:
        """Return each level's input and the last one's value, on full sums."""
        inputs = [x]
        for depth, level in enumerate(self.levels):
            output = np.array(level.value(inputs[-1], self._full[level.size]), dtype=float)
            if output.ndim != (depth < len(self.levels) - 1):
                raise ValueError(
                    f"The value of level {depth} has shape {output.shape}. It must be the mean "
                    "over the batch: a vector, or a number for the last level."
                )
            inputs.append(output)
        return inputs[:-1], float(inputs[-1])


class Composition(BaseComposition):
    """The paper's multi-level problem, with the paper's estimate of the gradient."""

    def snapshot(self, x: Array) -> Snapshot:
        (inputs, value), jacobians = self._forward(x), []
        outputs = [*inputs[1:], np.array(value)]
        for depth, (level, point, output) in enumerate(
            zip(self.levels, inputs, outputs, strict=True)
        ):
            jacobians.append(mean_jacobian(level, point, self._full[level.size], output))
            if jacobians[-1].shape != (output.size, point.size):
                raise ValueError(
                    f"The Jacobian of level {depth} has shape {jacobians[-1].shape}, not "
                    f"{(output.size, point.size)}. vjp must return the mean over the batch."
                )
        self.oracle_calls += sum(self.sum_sizes)

        gradient = np.ones(1)
        for jacobian in reversed(jacobians):
            gradient = jacobian.T @ gradient
        # Gaps are relative to the scale, whose second term allows for a minimum of zero.
        self._first_size = self._first_size or abs(value)
        scale = abs(value) + 1e-10 * self._first_size
        return Snapshot(x, value, gradient, scale, 1e-14 * scale, inputs, jacobians)

    def estimates(
        self, snapshot: Snapshot, batch_sizes: tuple[int, ...], count: int
    ) -> Iterator[GradientEstimate]:
        for _ in range(count):
            yield partial(self.estimate, snapshot, self.draw(batch_sizes))

    def estimate(self, snapshot: Snapshot, batches: Sequence[Indices], x: Array) -> Array:
        """Return the paper's estimate of the gradient at ``x`` (its Appendix B).

        With ``U`` for the snapshot's inputs, each level's value and Jacobian are estimated as::

            u[k + 1] = value(u[k], batch) - value(U[k], batch) + U[k + 1]
            J[k] = jacobian(u[k], batch) - jacobian(U[k], batch) + mean Jacobian at U[k]

        The chain rule is applied from the outermost level by ``vjp``, so no ``J[k]`` is formed. A
        level's correction then passes through the inner levels' mean Jacobians at the snapshot.
        """
        levels, anchors, inputs = self.levels, snapshot.inputs, [x]
        for depth, level in enumerate(levels[:-1]):
            batch = batches[depth]
            output = np.asarray(level.value(inputs[-1], batch), dtype=float)
            if len(batch) < level.size:
                output = output - level.value(anchors[depth], batch) + anchors[depth + 1]
            inputs.append(output)

        # `sampled` passes through the batches' Jacobians, and `correction` through the snapshot's.
        sampled: Any = 1.0
        correction = np.zeros(1)
        for depth, level in reversed(list(enumerate(levels))):
            batch, exact = batches[len(levels) - 1 + depth], snapshot.jacobians[depth]
            if len(batch) < level.size:
                correction = exact.T @ (correction + sampled) - level.vjp(
                    anchors[depth], batch, sampled
                )
            else:
                correction = exact.T @ correction
            sampled = np.asarray(level.vjp(inputs[depth], batch, sampled), dtype=float)

        sizes = zip(map(len, batches), self.sum_sizes, strict=True)
        self.oracle_calls += sum(total if size == total else 2 * size for size, total in sizes)
        return sampled + correction


def mean_jacobian(level: Level, point: Array, batch: Indices, output: Array) -> Any:
    """Return a level's mean Jacobian, with one row if its ``output`` is a number."""
    if output.ndim == 0:
        return np.asarray(level.vjp(point, batch, 1.0), dtype=float)[None]
    if level.jacobian is not None:
        return level.jacobian(point, batch)
    return np.array([level.vjp(point, batch, row) for row in np.eye(len(output))], dtype=float)
