"""A check of convergence for the log loss, whose curvature can vanish one step away.

A row with margin ``m`` has a loss, a slope and a curvature that are all near ``exp(-m)``. If one
of its features is huge, such as a missing-value code of 99999999, that curvature still dominates
the feature's coefficient long after the loss is negligible. Each Newton step then adds about 1 to
the margin and promises next to nothing, however far the optimum is.

A step that adds ``t`` to a margin models the row's slope as ``(1 - t) * exp(-m)``. While each ``t``
is well below 1 those slopes are feasible dual variables, and the step's promise is a duality gap.
"""

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import RowVector, Table

#: Well below the ``1 / e`` that a step adds if its Hessian is one step old.
_GROWING = 0.25
#: At this margin, plus the logarithm of its largest entry, a row's slope in every column is below
#: 1e-20. That hides nothing, and ends the fit of separable classes, whose margins grow for ever.
_FLAT = 46.0


def grows_margins(table: Table, scores: RowVector, move: Array) -> bool:
    """Whether a move takes some row of a table outside the range of its quadratic model."""
    stack = table.unflatten(move)

    def of_block(block: Block, scores: Array) -> bool:
        growing = _margins(block.dot(stack), block.targets) > _GROWING
        rows = np.flatnonzero(np.atleast_2d(growing).any(axis=0))
        if not rows.size:
            return False
        largest = abs(block.take(rows).stored()).max(axis=1)
        largest = largest.toarray().ravel() if sparse.issparse(largest) else largest
        curved = _margins(scores, block.targets)[..., rows] < _FLAT + np.log1p(largest)
        return bool(np.any(growing[..., rows] & curved))

    return any(table.map(of_block, scores))


def _margins(scores: Array, targets: Array) -> Array:
    """Return by how much each row's own class scores above each other class."""
    if scores.ndim == 1:
        return targets * scores
    return np.take_along_axis(scores, targets.astype(np.intp)[None], axis=0) - scores
