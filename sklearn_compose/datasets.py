"""Synthetic data."""

from typing import Any

import numpy as np

from sklearn_compose._arguments import check_count, check_number
from sklearn_compose._typing import Array
from sklearn_compose.inputs.seeds import make_generator

__all__ = ["make_correlated_returns"]

_BLOCK_ROWS = 4096  # are transformed at a time and in place, so that no second table is needed


def make_correlated_returns(
    n_samples: int = 5000,
    *,
    n_assets: int = 500,
    specific_variance: float = 30.0,
    random_state: Any = None,
) -> Array:
    """Draw the data of Xu and Xu's experiments.

    Rows are independent and normal, with mean zero and covariance
    ``F.T @ F + specific_variance * I``, for a square ``F`` of standard normal entries.

    Parameters
    ----------
    n_samples : int, default=5000
        The number of rows (the paper's ``n``).
    n_assets : int, default=500
        The number of columns (``N``).
    specific_variance : float, default=30.0
        The paper's ``v``. The condition number is near ``4 * n_assets / v``.
    random_state : int, RandomState, Generator or None, default=None
        Seeds ``F`` and the rows.

    Returns
    -------
    returns : ndarray of shape (n_samples, n_assets)

    Examples
    --------
    >>> make_correlated_returns(100, n_assets=5, random_state=0).shape
    (100, 5)
    """
    check_count("n_samples", n_samples)
    check_count("n_assets", n_assets)
    check_number("specific_variance", specific_variance)
    rng = make_generator(random_state)
    factors = rng.standard_normal((n_assets, n_assets))
    root = np.linalg.qr(np.vstack([factors, np.sqrt(specific_variance) * np.eye(n_assets)]), "r")
    returns = rng.standard_normal((n_samples, n_assets))
    for block in np.split(returns, range(_BLOCK_ROWS, n_samples, _BLOCK_ROWS)):
        block[:] = block @ root
    return returns
