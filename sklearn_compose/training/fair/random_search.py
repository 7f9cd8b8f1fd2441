"""A repair for few coefficients, with which fair models are rare and far apart: try many."""

import numpy as np
from scipy import linalg

from sklearn_compose._typing import Array
from sklearn_compose.training.fair.incumbent import Incumbent

_STEPS = 0.01, 1.5  # the least and the greatest, over the size of the scores
_JITTER = 1e-4  # of the Gram matrix's diagonal, which keeps steps off its null space
_PARENTS = 6


def scatter(best: Incumbent, centres: list[Array], size: int, generations: int) -> list[Array]:
    """Offer clouds of points around the centres and the best found. Return the best few.

    The clouds are a fixed pattern, so that no seed changes a fit.
    """
    solver, rng = best.goal.solver, np.random.default_rng(0)
    table = solver.rows.table
    gram = table.gram(table.vector(lambda block: block.weights))[0]
    diagonal = _JITTER * gram.diagonal() + solver.penalty.l2 + (gram.diagonal() == 0)
    root = linalg.cholesky(gram + np.diag(diagonal), check_finite=False)
    kept, values = best.x[None], np.array([best.objective])

    for _ in range(generations):
        parents = np.vstack([centres, kept])[rng.integers(len(centres) + len(kept), size=size)]
        directions = rng.standard_normal((table.width, size)) / np.sqrt(table.width)
        lengths = np.linalg.norm(parents @ root.T, axis=1) * np.geomspace(*_STEPS, size)
        points = parents + linalg.solve_triangular(root, directions * lengths, check_finite=False).T
        points, found = best.offer(points, table.scores(points))
        kept, values = np.vstack([kept, points]), np.append(values, found)
        order = np.argsort(values.round(10), kind="stable")[:_PARENTS]
        kept, values = kept[order], values[order]
    return list(kept[np.isfinite(values)])
