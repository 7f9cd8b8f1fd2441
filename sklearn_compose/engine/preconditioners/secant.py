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
    #: ``s @ y`` and ``s @ M @ s``.
    seen: float
    modelled: float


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
    secant = Secant(move, change, image, float(move @ change), float(move @ image))
    return metric.updated(move, change) or SecantPreconditioner(metric, secant)


class SecantPreconditioner(Preconditioner):
    """``B + sum(y y' / (s'y) - M s s' M / (s'M s))``: a base metric ``B``, and its BFGS updates."""

    def __init__(self, metric: Preconditioner, secant: Secant) -> None:
        super().__init__()
        self.base: Preconditioner = metric
        self.secants: list[Secant] = [secant]
        if isinstance(metric, SecantPreconditioner):
            self.base = metric.base
            self.secants = [*metric.secants, secant]
        growth = secant.change**2 / secant.seen - secant.image**2 / secant.modelled
        self.diagonal = metric.diagonal + np.maximum(growth, 0.0)
        self.is_hessian = metric.is_hessian
        self.iterative = metric.iterative

    @property
    def singular(self) -> bool:
        return self.base.singular

    def matvec(self, vector: Array) -> Array:
        product = self.base.matvec(vector)
        for _, change, image, seen, modelled in self.secants:
            product += (change @ vector / seen) * change - (image @ vector / modelled) * image
        return product

    def _factor(self, free: Indices, rows: Array) -> LinearMap:
        everything = np.arange(len(self.diagonal))
        is_whole = len(free) == len(everything) and not len(rows)
        if is_whole or self.base.iterative_on_faces:
            inverse = partial(_two_loops, self.secants, self.base.solver(everything))
            return inverse if is_whole else self._face_solver(inverse, free, rows)
        added = [secant.change[free] / np.sqrt(secant.seen) for secant in self.secants]
        removed = [secant.image[free] / np.sqrt(secant.modelled) for secant in self.secants]
        signs = np.repeat([1.0, -1.0], len(self.secants))
        return woodbury(self.base.solver(free, rows), np.array(added + removed), signs)


def _two_loops(secants: list[Secant], solve: LinearMap, rhs: Array) -> Array:
    """Apply the inverse by the two-loop recursion of L-BFGS, around one solve in the base."""
    shares = []
    for secant in reversed(secants):
        shares.append(secant.move @ rhs / secant.seen)
        rhs = rhs - shares[-1] * secant.change
    solution = solve(rhs)
    for secant, share in zip(secants, reversed(shares), strict=True):
        solution = solution + (share - secant.change @ solution / secant.seen) * secant.move
    return solution
