"""The paper's test problem."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import LinearOperator

from sklearn_compose.engine import Level

Loss = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def linear(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scores, np.ones_like(scores)


class MeanVariance:
    """``mean(l) + weight * var(l) + l1 * |x|_1``, for ``l = loss(data @ x)``.

    As in the paper, the inner maps are ``(x, l_j(x))``, and the outer functions are
    ``l_i(z) + weight * (l_i(z) - m)**2`` of ``(z, m)``. The paper gives neither weight;
    a ``weight`` of 0.2 reproduces its ``L``.
    """

    def __init__(
        self, data: np.ndarray, weight: float = 0.2, l1: float = 1e-3, loss: Loss = linear
    ) -> None:
        self.data, self.weight, self.l1, self.loss = data, weight, l1, loss
        self.size, self.width = data.shape
        self.levels = [
            Level(self.size, value=self._inner, vjp=self._inner_vjp, jacobian=self._jacobian),
            Level(self.size, value=self._outer, vjp=self._outer_vjp),
        ]

    def rows(self, batch: np.ndarray) -> np.ndarray:
        return self.data if len(batch) == self.size else self.data[batch]

    def objective(self, x: np.ndarray) -> float:
        losses = self.loss(self.data @ x)[0]
        return losses.mean() + self.weight * losses.var() + self.l1 * np.abs(x).sum()

    def prox(self, x: np.ndarray, step: float) -> np.ndarray:
        return np.sign(x) * np.maximum(np.abs(x) - step * self.l1, 0)

    def outer_slopes(self, u: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each outer function's derivatives in its row's score and in ``m``."""
        losses, slopes = self.loss(rows @ u[:-1])
        deviations = 2 * self.weight * (losses - u[-1])
        return np.column_stack([(1 + deviations) * slopes, -deviations])

    def _inner(self, x: np.ndarray, batch: np.ndarray) -> np.ndarray:
        return np.append(x, self.loss(self.rows(batch) @ x)[0].mean())

    def _mean_slope(self, x: np.ndarray, batch: np.ndarray) -> np.ndarray:
        rows = self.rows(batch)
        return self.loss(rows @ x)[1] @ rows / len(batch)

    def _inner_vjp(self, x: np.ndarray, batch: np.ndarray, c: np.ndarray) -> np.ndarray:
        return c[:-1] + c[-1] * self._mean_slope(x, batch)

    def _jacobian(self, x: np.ndarray, batch: np.ndarray) -> LinearOperator:
        slope = self._mean_slope(x, batch)
        return LinearOperator(
            (self.width + 1, self.width),
            matvec=lambda v: np.append(v, slope @ v),
            rmatvec=lambda c: c[:-1] + c[-1] * slope,
            dtype=float,
        )

    def _outer(self, u: np.ndarray, batch: np.ndarray) -> float:
        losses = self.loss(self.rows(batch) @ u[:-1])[0]
        return np.mean(losses + self.weight * (losses - u[-1]) ** 2)

    def _outer_vjp(self, u: np.ndarray, batch: np.ndarray, c: float) -> np.ndarray:
        rows = self.rows(batch)
        of_scores, of_mean = self.outer_slopes(u, rows).T
        return c * np.append(of_scores @ rows, of_mean.sum()) / len(batch)


class Quadratic:
    """The same problem for the linear loss in closed form, which gives the truth."""

    def __init__(self, problem: MeanVariance) -> None:
        data, self.l1 = problem.data, problem.l1
        self.mean = data.mean(axis=0)
        covariance = data.T @ data / len(data) - np.outer(self.mean, self.mean)
        self.hessian = 2 * problem.weight * covariance
        self.strong_convexity, self.lipschitz = np.linalg.eigvalsh(self.hessian)[[0, -1]]

    def objective(self, x: np.ndarray) -> float:
        return self.mean @ x + x @ self.hessian @ x / 2 + self.l1 * np.abs(x).sum()

    @cached_property
    def optimum(self) -> float:
        """The optimal value, from the dual: least squares over a box."""
        whitening = np.linalg.inv(np.linalg.cholesky(self.hessian))
        dual = optimize.lsq_linear(
            self.l1 * whitening, -whitening @ self.mean, bounds=(-1, 1), method="bvls", tol=1e-15
        )
        return -dual.cost

    def gap(self, x: np.ndarray) -> float:
        """The relative gap, which is 1 at the start."""
        return 1 - self.objective(x) / self.optimum
