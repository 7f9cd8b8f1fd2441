"""The risks written for cvxpy, as a reference for benchmarks and tests."""

from typing import Any

import cvxpy as cp
import numpy as np


def risk_of(
    name: str, losses: Any, weights: np.ndarray, aversion: float, tail_fraction: float = 0.1
) -> tuple[Any, list[Any]]:
    """Return a risk of convex losses, and the constraints that its expression needs."""
    constraints = []
    if name == "entropic":
        return cp.log_sum_exp(aversion * losses + np.log(weights)) / aversion, constraints
    if name == "cvar":
        edge = cp.Variable()
        tail = edge + weights @ cp.pos(losses - edge) / tail_fraction
        return (1 - aversion) * (weights @ losses) + aversion * tail, constraints
    if not losses.is_affine():  # the risk grows with each loss, so these bounds are tight
        bounds = cp.Variable(len(weights))
        losses, constraints = bounds, [bounds >= losses]
    mean = cp.Variable()
    deviations = cp.pos(losses - mean) if name == "semideviation" else losses - mean
    deviations = cp.multiply(np.sqrt(weights), deviations)
    spread = cp.sum_squares(deviations) if name == "variance" else cp.norm2(deviations)
    return mean + aversion * spread, [*constraints, mean == weights @ losses]
