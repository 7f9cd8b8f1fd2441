"""A check of convergence for the log loss, whose curvature can vanish one step away.

A row with margin ``m`` has a loss, a slope and a curvature that are all near ``exp(-m)``. If one
of its features is huge, such as a sentinel of 99999999, that curvature still dominates the
feature's coefficient long after the loss is negligible. Each Newton step then adds about 1 to
the margin and promises next to nothing, however far the optimum is. At a true optimum the step
changes no margin by much, which tells the two apart.
"""

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.sampled_table import Rows
from sklearn_compose.objectives.losses import SATURATING_LOSSES
from sklearn_compose.objectives.problems.linear import Snapshot

_GROWING = 0.5  # a step that adds so much to a margin is outside the range of its quadratic model
_FLAT = 700.0  # the margin from which exp(-m) underflows


def saturating_start(rows: Rows, snapshot: Snapshot, step: Array) -> Array | None:
    """Return the point along a Newton step at which the margins that it grows are flat.

    Return None if it grows none, so that the step's small promise can be believed.
    """
    if snapshot.formula.loss not in SATURATING_LOSSES or not np.isfinite(step).all():
        return None
    move = rows.unflatten(step)

    def least_growth(block: Block, scores: Array) -> float:
        growth = _margins(block.dot(move), block.targets)
        growing = (growth > _GROWING) & (_margins(scores, block.targets) < _FLAT)
        return growth.min(where=growing, initial=np.inf)

    growth = min(rows.table.map(least_growth, snapshot.scores))
    return None if np.isinf(growth) else snapshot.x + _FLAT / growth * step


def _margins(scores: Array, targets: Array) -> Array:
    """Return by how much each row's own class scores above each other class."""
    if scores.ndim == 1:
        return targets * scores
    return np.take_along_axis(scores, targets.astype(np.intp)[None], axis=0) - scores
