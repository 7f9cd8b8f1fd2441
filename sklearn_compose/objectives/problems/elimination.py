"""The inverse of a sparse table's Gram matrix, where most columns are one category's levels.

No row has two of those, so their block is diagonal. Eliminating it leaves a small dense
system (the Schur complement), whatever the weights: conjugate gradients then need a few steps,
not hundreds.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from sklearn_compose import _costs as costs
from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.table import RowVector, Table

_JITTER = 1e-11  # of the diagonal: above the rounding of the elimination
_CATEGORY_SHARE = 0.25  # of the columns or the rows; rare words that never meet have far less


def gram_inverse(table: Table, weights: RowVector, shift: Array) -> Callable[[Array], Array] | None:
    """Invert ``design.T @ diag(weights) @ design + diag(shift)``, if that is cheap and definite."""
    levels = table.exclusive_columns
    n_levels = levels.stop - levels.start
    if not n_levels or not costs.elimination_pays(table.width - n_levels, table.row_entries):
        return None
    if not _is_category(table, levels):
        return None
    rest = np.delete(np.arange(table.width), levels)
    gram = sparse.csr_array(table.total(_uncentred_gram, weights))
    diagonal = gram.diagonal()
    shift = shift + _JITTER * np.abs(diagonal)
    if not np.all((pivots := (diagonal + shift)[levels]) > 0):
        return None
    cross = gram[levels][:, rest]
    scaled = sparse.csr_array(sparse.diags_array(1 / pivots) @ cross)
    core = gram[rest][:, rest].toarray() - (cross.T @ scaled).toarray()
    core[np.diag_indices_from(core)] += shift[rest]
    factor, failed = linalg.lapack.dpotrf(core.T, lower=True, clean=False, overwrite_a=True)
    if failed:
        return None
    centre = table.centre

    def solve(rhs: Array) -> Array:
        """The centred design is the uncentred one with another intercept."""
        rhs, x = rhs.copy(), np.empty_like(rhs)
        rhs[: len(centre)] += table.intercept * rhs[-1] * centre
        x[rest] = linalg.lapack.dpotrs(factor, rhs[rest] - rhs[levels] @ scaled, lower=True)[0]
        x[levels] = rhs[levels] / pivots - scaled @ x[rest]
        x[-1] += table.intercept * (centre @ x[: len(centre)])
        return x

    return solve if table.intercept or not centre.any() else None


def _is_category(table: Table, levels: slice) -> bool:
    """Whether some exclusive columns are too many, or in too many rows, to be so by chance."""

    def count(block: Block) -> int:
        columns = block.stored().indices
        return int(np.count_nonzero((levels.start <= columns) & (columns < levels.stop)))

    many = levels.stop - levels.start >= _CATEGORY_SHARE * table.width
    return many or table.total(count) >= _CATEGORY_SHARE * table.n_rows


def _uncentred_gram(block: Block, weights: Array) -> sparse.sparray:
    design = block.stored()
    if block.intercept:
        design = sparse.hstack([design, sparse.csr_array(np.ones((len(block), 1)))], format="csr")
    weighted = design.astype(float)
    weighted.data = weighted.data * np.repeat(weights, np.diff(design.indptr))
    return design.T.tocsr() @ weighted
