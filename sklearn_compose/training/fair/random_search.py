"""A random search for a better fair model, among perturbations of those found so far.

With few rows the rates move in large jumps, so good fair models are isolated points that a
smoothed problem misses. Each generation tries many candidates ::

    x + step * |R x| * R^-1 z / sqrt(width),    z ~ N(0, I),    R' R = Gram matrix + ridge

around a few parents ``x``, so that ``step`` is the relative change in the scores. Each candidate
is made fair by `Incumbent.offer`, and the best few join the parents.
"""

import numpy as np
from scipy import linalg

from sklearn_compose._typing import Array, Indices
from sklearn_compose.training.fair.incumbent import OBJECTIVE_DECIMALS, GoalT, Incumbent

_STEPS = 0.01, 1.5  # the least and the greatest
_JITTER = 1e-4  # of the Gram matrix's diagonal, which keeps steps off its null space
_PARENTS = 6
_COSINE_DECIMALS = 8  # columns whose cosines agree this far are copies, up to rounding


def random_search(
    best: Incumbent[GoalT], starts: list[Array], size: int, generations: int
) -> list[Array]:
    """Offer ``size`` candidates in each generation, and return the best few fair ones.

    ``starts`` are always among the parents, and the first is the unconstrained fit. The draws are
    the same in every fit, so that the result does not depend on ``random_state``.
    """
    solver, rng = best.goal.solver, np.random.default_rng(0)
    table = solver.rows.table
    gram = table.gram(table.vector(lambda block: block.weights))[0]
    columns, signs = _canonical_columns(gram, starts[0])
    gram += np.diag(_JITTER * gram.diagonal() + solver.penalty.l2 + (gram.diagonal() == 0))
    root = linalg.cholesky(gram[np.ix_(columns, columns)], check_finite=False) * signs[:, None]
    kept, values = best.x[None], np.array([best.objective])

    for _ in range(generations):
        points = np.vstack([starts, kept])[rng.integers(len(starts) + len(kept), size=size)]
        draws = rng.standard_normal((table.width, size)) / np.sqrt(table.width)
        lengths = np.linalg.norm(points[:, columns] @ root.T, axis=1) * np.geomspace(*_STEPS, size)
        points[:, columns] += linalg.solve_triangular(root, draws * lengths, check_finite=False).T
        points, found = best.offer(points, table.scores(points))
        kept, values = np.vstack([kept, points]), np.append(values, found)
        order = np.argsort(values.round(OBJECTIVE_DECIMALS), kind="stable")[:_PARENTS]
        kept, values = kept[order], values[order]
    return list(kept[np.isfinite(values)])


def _canonical_columns(gram: Array, x: Array) -> tuple[Indices, Array]:
    """Return the columns by falling ``|cosine|`` with the scores of ``x``, and the cosines' signs.

    A Cholesky factor in this order and with these signs gives the same candidates however the
    columns are ordered, scaled or negated, and whichever class is numbered 1.
    """
    products = gram @ x
    lengths = np.sqrt(gram.diagonal() * abs(x @ products))
    cosines = np.divide(products, lengths, out=np.zeros_like(x), where=lengths > 0)
    columns = np.argsort(-np.abs(cosines).round(_COSINE_DECIMALS), kind="stable")
    return columns, np.where(cosines[columns] < 0, -1.0, 1.0)
