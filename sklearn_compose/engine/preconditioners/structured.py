"""The metric of a Hessian that is too large to form, from a structured approximation to it."""

import numpy as np

from sklearn_compose._typing import Array, Indices
from sklearn_compose.engine.preconditioners import linalg
from sklearn_compose.engine.preconditioners.linalg import LinearMap
from sklearn_compose.engine.preconditioners.norms import Metric
from sklearn_compose.engine.problem import Approximation, Hessian

#: The metric's ridge over the objective's. A direction that is flat on the sample need not be on
#: all rows, or one step later. On Fashion-MNIST this saved a fifth of the passes.
_RIDGE_FACTOR = 2.5


class StructuredMetric(Metric):
    """``A + U.T @ U``: the problem's approximation ``A``, and the outer function's curvature.

    ``U`` has few rows, such as one for each active constraint, and enters by Woodbury's formula.
    Products and solves cost about as much as a few hundred rows, and never read the data.
    """

    iterative_on_faces = True

    def __init__(
        self, hessian: Hessian, ridge: Array | float, earlier: Approximation | None
    ) -> None:
        super().__init__()
        self.approximation, self._rows = hessian.structured(_RIDGE_FACTOR * ridge, earlier)
        self.diagonal = self.approximation.diagonal + np.sum(self._rows**2, axis=0)
        self._solve = linalg.woodbury(
            self.approximation.solve, self._rows, np.ones(len(self._rows))
        )
        self._last: tuple[Array, Array] | None = None

    def matvec(self, vector: Array) -> Array:
        # The gap, the estimate of mu and the secant update all ask about the same move.
        if self._last is None or not np.array_equal(vector, self._last[0]):
            image = self.approximation.matvec(vector) + (self._rows @ vector) @ self._rows
            self._last = vector.copy(), image
        return self._last[1].copy()

    def _factor(self, free: Indices, rows: Array) -> LinearMap:
        if len(free) == len(self.diagonal) and not len(rows):
            return self._solve
        return self._face_solver(self._solve, free, rows)
