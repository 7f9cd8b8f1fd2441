"""Factoring a matrix that is positive semidefinite, up to rounding.

*Jitter* is a small share of the diagonal that is added to it, so that the factor exists.
"""

import numpy as np
from scipy.linalg import lapack

from sklearn_compose._typing import Array

#: The usual share. Much less would let rounding in a gradient move a fit along the null space.
JITTER = 1e-13
_UNDERFLOW = 1e-290  # the jitter of a smaller entry would be lost, so it counts as zero
#: What is tried in turn, as shares of the diagonal. The last makes any such matrix definite.
_RETRIES = np.logspace(-11, 1, 7)


def jitter_for(diagonal: Array, ridge: Array | float = 0.0, share: float = JITTER) -> Array:
    """Return ``share * diagonal``, or 1 where neither it nor the ridge has any curvature.

    Nothing depends on such a coordinate, so any positive number will do for it.
    """
    return np.where(diagonal + ridge > _UNDERFLOW, share * diagonal, 1.0)


def cholesky(matrix: Array) -> Array | None:
    """Return the lower factor of a symmetric matrix, or None if it is not positive definite."""
    # The transpose is the same matrix in the order that LAPACK wants.
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    return None if failed else factor


def forced_cholesky(matrix: Array, diagonal: Array | None = None) -> Array:
    """Return the lower factor, with as much jitter as that takes.

    ``diagonal`` has the size of each diagonal entry before any cancellation.
    """
    diagonal = matrix.diagonal() if diagonal is None else diagonal
    for share in (0.0, *_RETRIES):
        factor = cholesky(matrix + np.diag(share * diagonal) if share else matrix)
        if factor is not None:
            return factor
    raise FloatingPointError("The curvature of the objective is not finite.")
