"""Products with a principal submatrix of a matrix that is known only through its products."""

from collections.abc import Callable

import numpy as np

from sklearn_compose._typing import Array, Indices


def on_subset(
    operator: Callable[[Array], Array], free: Indices, size: int
) -> Callable[[Array], Array]:
    """Return the product with ``A[free][:, free]``, given that with ``A``."""

    def product(vector: Array) -> Array:
        full = np.zeros(size)
        full[free] = vector
        return operator(full)[free]

    return operator if len(free) == size else product
