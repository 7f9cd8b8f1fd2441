"""What a skilled user would write for mean-variance regression, without this package.

Each peer is told the optimum and stops the moment it is within the gap, so it pays for
no stopping rule.
"""

import numpy as np
from scipy import linalg, optimize


class MeanVarianceProblem:
    """The squared-error objective with a ridge, on standardised columns and an intercept."""

    def __init__(self, X: np.ndarray, y: np.ndarray, risk_aversion: float, alpha: float) -> None:
        self.design = np.empty((len(X), X.shape[1] + 1), order="F" if np.isfortran(X) else "C")
        columns = self.design[:, :-1]
        self.mean = X.mean(axis=0)
        np.subtract(X, self.mean, out=columns)
        self.scale = np.sqrt(np.einsum("ij,ij->j", columns, columns) / len(X))
        self.scale[self.scale == 0] = 1.0
        columns /= self.scale
        self.design[:, -1] = 1.0
        self.y, self.risk_aversion = y, risk_aversion
        self.ridge = np.append(alpha / self.scale**2, 0.0)
        self.start = np.append(np.zeros(X.shape[1]), y.mean())

    def value(self, x: np.ndarray, residual: np.ndarray) -> float:
        loss = 0.5 * residual**2
        return loss.mean() + self.risk_aversion * loss.var() + 0.5 * self.ridge @ x**2

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = self.design @ x - self.y
        loss = 0.5 * residual**2
        mean = loss.mean()
        loss -= mean
        value = mean + self.risk_aversion * (loss @ loss) / len(loss) + 0.5 * self.ridge @ x**2
        slopes = (1 + 2 * self.risk_aversion * loss) * residual
        return value, slopes @ self.design / len(loss) + self.ridge * x

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Return ``design.T @ diag(weights) @ design`` by symmetric products of blocks."""
        total = np.zeros((len(self.ridge),) * 2)
        for start in range(0, len(weights), 4096):
            signed = weights[start : start + 4096]
            block = self.design[start : start + 4096] * np.sqrt(np.abs(signed))[:, None]
            total += block.T @ block
            if (signed < 0).any():
                negative = block[signed < 0]
                total -= 2 * negative.T @ negative
        return total


def lbfgsb(problem: MeanVarianceProblem, target: float) -> float:
    """Run SciPy's L-BFGS-B with the analytic gradient, and return the objective reached."""

    def stop(intermediate_result: optimize.OptimizeResult) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    options = {"maxiter": 5000, "maxfun": 10_000, "ftol": 0.0, "gtol": 0.0}
    return optimize.minimize(
        problem.value_and_gradient,
        problem.start,
        jac=True,
        method="L-BFGS-B",
        callback=stop,
        options=options,
    ).fun


def newton_cholesky(problem: MeanVarianceProblem, target: float) -> float:
    """Run Newton's method from least squares, and return the objective reached."""
    design, y, weight = problem.design, problem.y, problem.risk_aversion
    n_rows, ridge = len(y), np.diag(problem.ridge)
    gram = design.T @ design / n_rows + ridge
    x = np.linalg.solve(gram, y @ design / n_rows)
    residual = design @ x - y
    value = problem.value(x, residual)

    for _ in range(200):
        if value <= target:
            break
        loss = 0.5 * residual**2
        tilt = 1 + 2 * weight * (loss - loss.mean())
        slope, mean_slope = np.stack([tilt * residual, residual]) @ design / n_rows
        hessian = problem.gram((tilt + 4 * weight * loss) / n_rows) + ridge
        hessian -= 2 * weight * np.outer(mean_slope, mean_slope)
        for shift in [0.0, *weight * loss.mean() * 2.0 ** np.arange(-6, 4)]:
            try:
                factor = np.linalg.cholesky(hessian + shift * gram)
                break
            except np.linalg.LinAlgError:
                continue
        step = -linalg.cho_solve((factor, True), slope + problem.ridge * x)
        change, length = design @ step, 1.0
        while (trial := problem.value(x + length * step, residual + length * change)) > value:
            length /= 2
        if trial >= value * (1 - 1e-15):
            break
        x, residual, value = x + length * step, residual + length * change, trial
    return value
