"""Secant (BFGS) updates of any metric."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.engine.preconditioners.linalg import LinearMap, woodbury
from sklearn_compose.engine.preconditioners.norms import Preconditioner

_LEAST_SECANT = 0.2  # Powell's constant
_MAX_SECANTS = 40  # a metric with more starts again from its base, since each adds to every solve


class Secant(NamedTuple):
    """A move ``s``, the change of gradient ``y`` along it, and the metric's own ``M @ s``."""

    move: Array
    change: Array
    image: Array


def corrected(metric: Preconditioner, move: Array, change: Array) -> Preconditioner:
    """Return ``M + y y' / (s'y) - M s s' M / (s'M s)``, which maps the move ``s`` to ``y``.

    If the ``change`` of gradient shows less than a fifth of the metric's curvature, ``y`` is a
    blend of it and ``M s`` that shows a fifth (Powell's damping), so the result stays definite.
    """
    if isinstance(metric, SecantPreconditioner) and len(metric.secants) >= _MAX_SECANTS:
        metric = metric.base
    image = metric.matvec(move)
    seen = move @ change
    modelled = metric.squared_norm(move)
    if not (0 < modelled < np.inf and np.isfinite(seen)):
        return metric
    if seen < _LEAST_SECANT * modelled:
        change = image + (1 - _LEAST_SECANT) * modelled / (modelled - seen) * (change - image)
    if not (move @ change > 0 and np.isfinite(change).all()):
        return metric
    return metric.updated(move, change) or SecantPreconditioner(metric, Secant(move, change, image))


class SecantPreconditioner(Preconditioner):
    """``B + A.T @ A - R.T @ R``: a base metric ``B``, and two rows for each BFGS update."""

    def __init__(self, metric: Preconditioner, secant: Secant) -> None:
        super().__init__()
        earlier = metric.secants if isinstance(metric, SecantPreconditioner) else []
        self.base: Preconditioner = (
            metric.base if isinstance(metric, SecantPreconditioner) else metric
        )
        self.secants: list[Secant] = [*earlier, secant]
        self._added = np.array([y / np.sqrt(s @ y) for s, y, _ in self.secants])
        self._removed = np.array([image / np.sqrt(s @ image) for s, _, image in self.secants])
        change = self._added[-1] ** 2 - self._removed[-1] ** 2
        self.diagonal = metric.diagonal + np.maximum(change, 0.0)
        self.is_hessian = metric.is_hessian
        self.iterative = metric.iterative

    @property
    def singular(self) -> bool:
        return self.base.singular

    def matvec(self, vector: Array) -> Array:
        updates = (self._added @ vector) @ self._added - (self._removed @ vector) @ self._removed
        return self.base.matvec(vector) + updates

    def _factor(self, free: Indices, rows: Array) -> LinearMap:
        size = len(self.diagonal)
        if len(free) == size and not len(rows):
            return partial(self._two_loops, self.base.solver(free))
        if self.base.iterative_on_faces:
            return self._face_solver(
                partial(self._two_loops, self.base.solver(np.arange(size))), free, rows
            )
        updates = np.vstack([self._added[:, free], self._removed[:, free]])
        return woodbury(
            self.base.solver(free, rows), updates, np.repeat([1.0, -1.0], len(self.secants))
        )

    def _two_loops(self, solve: LinearMap, rhs: Array) -> Array:
        """Apply the inverse by the two-loop recursion of L-BFGS, around one solve in the base."""
        shares = []
        for move, change, _ in reversed(self.secants):
            shares.append(move @ rhs / (move @ change))
            rhs = rhs - shares[-1] * change
        solution = solve(rhs)
        for (move, change, _), share in zip(self.secants, reversed(shares), strict=True):
            solution = solution + (share - change @ solution / (move @ change)) * move
        return solution
