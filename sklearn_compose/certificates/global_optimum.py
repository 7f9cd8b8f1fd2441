"""A test that a stationary point of a risk is its global minimum."""

import numpy as np

from sklearn_compose._costs import CERTIFICATE_WORK
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import Table
from sklearn_compose.objectives.linear_problem import Snapshot
from sklearn_compose.objectives.losses import squared_error
from sklearn_compose.objectives.risk_objective import RiskObjective


def certifies_global_minimum(
    objective: RiskObjective, table: Table, snapshot: Snapshot, ridge: Array | float
) -> bool:
    """Return whether the tangent problem at a stationary point is known to be convex.

    The risk is convex in the losses, so it lies above its tangent ``mean(q * l)`` plus a
    constant, where ``q`` is its derivative in each loss. If that is convex in the
    coefficients, the stationary point minimises it, and so the risk as well. It is when
    no ``q`` is negative; for the squared error, the Hessian decides the other cases.
    """
    if objective.risk.monotone or snapshot.outer.convex:
        return True
    formula, factors = snapshot.formula, snapshot.outer.gradient

    def weigh(block: Block, scores: Array) -> tuple[Array, float]:
        losses = formula.loss(scores, block.targets, formula.params[0])[0]
        jets = formula.moments((losses, 1.0, 0.0), scores, formula.params)
        weights = block.weights * sum(f * jet[1] for f, jet in zip(factors, jets, strict=True))
        return weights, weights.min()

    weights, lowest = table.derive(weigh, snapshot.scores)
    if min(lowest) >= 0:
        return True
    affordable = table.has_gram and table.n_rows * table.width**2 <= CERTIFICATE_WORK
    if formula.loss is not squared_error or not affordable:
        return False
    positive, negative = table.gram(weights)
    slack = 1e-12 * (positive + negative).diagonal() + 1e-300
    try:
        np.linalg.cholesky(positive - negative + np.diag(ridge + slack))
    except np.linalg.LinAlgError:
        return False
    return True
