"""The risks written for cvxpy and from their definitions, as references."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special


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


def least_risk(name: str, losses: Any, weights: np.ndarray) -> tuple[Any, list[Any]]:
    """Return what an infinite aversion minimises, for affine losses."""
    if name == "entropic":
        return cp.max(losses), []
    value, constraints = risk_of(name, losses, weights, 1.0)
    return value if name == "cvar" else value - weights @ losses, constraints


def risk_value(
    name: str, losses: np.ndarray, weights: np.ndarray, aversion: float, tail_fraction: float = 0.1
) -> float:
    """Each risk, straight from its definition."""
    weights = weights / weights.sum()
    mean = weights @ losses
    if aversion == np.inf:
        whole = (
            losses.max()
            if name == "entropic"
            else risk_value(name, losses, weights, 1, tail_fraction)
        )
        return whole if name in ("entropic", "cvar") else whole - mean
    if name == "entropic":
        return special.logsumexp(aversion * losses, b=weights) / aversion
    if name == "cvar":
        order = np.argsort(-losses)
        taken = np.diff(np.minimum(np.cumsum(weights[order]), tail_fraction), prepend=0)
        return (1 - aversion) * mean + aversion * taken @ losses[order] / tail_fraction
    deviations = np.maximum(losses - mean, 0) if name == "semideviation" else losses - mean
    return mean + aversion * (weights @ deviations**2) ** (1 if name == "variance" else 0.5)
