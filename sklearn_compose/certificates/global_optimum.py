"""A test that a stationary point of a risk is its global minimum."""

import numpy as np

from sklearn_compose._costs import CERTIFICATE_WORK
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import Table
from sklearn_compose.objectives.losses import squared_error
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.snapshot import TableSnapshot

_PROBED_ROWS = 64  # so many of each block are tried first: a negative q there saves a full pass
_MARGIN = 8  # q reaches zero for a decrease of q**2 / (2 * its slope), and a gap is an estimate


def certifies_global_minimum(
    objective: RiskObjective,
    table: Table,
    snapshot: TableSnapshot,
    ridge: Array | float,
    gap: float,
) -> bool:
    """Return whether a stationary point is provably the global minimum.

    The risk is convex in the losses, so it lies above its tangent ``mean(q * l)`` plus a constant,
    where ``q`` is its derivative in each loss. If that tangent is convex in the coefficients, the
    stationary point minimises it, and so the risk as well.

    It is convex if no ``q`` is negative. For the squared error it is a quadratic, and is also
    convex if its Hessian ``X.T @ diag(w * q) @ X + diag(ridge)`` is positive semidefinite, for the
    rows' weights ``w``. False means only that neither was shown.

    The point is stationary only to within a ``gap``. So a ``q`` counts as negative if it could
    reach zero for a decrease of about that size.
    """
    if objective.risk.monotone or snapshot.outer.convex:
        return True
    formula = snapshot.formula
    row = snapshot.row_function

    def weigh(block: Block, scores: Array) -> tuple[Array, float]:
        losses = formula.loss(scores, block.targets, formula.params[0])[0]
        weights, curvatures = row.in_loss(block, losses)
        return weights, np.min(weights - np.sqrt(_MARGIN * gap * np.abs(curvatures)))

    def sample_minimum(block: Block) -> float:
        some = block.take(slice(0, min(len(block), _PROBED_ROWS)))
        return weigh(some, some.dot(x))[1]

    x = table.unflatten(snapshot.x)
    affordable = table.has_gram and table.n_rows * table.width**2 <= CERTIFICATE_WORK
    has_hessian = formula.loss is squared_error and affordable
    if not has_hessian and min(table.map(sample_minimum)) < 0:
        return False
    weights, lowest = table.derive(weigh, snapshot.scores)
    if min(lowest) >= 0 or not has_hessian:
        return bool(min(lowest) >= 0)
    positive, negative = table.gram(weights)
    slack = 1e-12 * (positive + negative).diagonal() + 1e-300
    try:
        np.linalg.cholesky(positive - negative + np.diag(ridge + slack))
    except np.linalg.LinAlgError:
        return False
    return True
