"""The default grids of a search, scaled to the data."""

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.model_selection.shared_fits import SharedFits

_POINTS = 8
#: The least and the most aversion that is worth validating, over the mean loss if it has units.
_RANGES = {"variance": (5e-3, 0.5), "entropic": (1e-2, 1.0), "cvar": (0.02, 0.7)}
_UNITLESS_RANGE = (0.05, 1.0)
_AMPLE_ROWS = 1000  # for each unknown: no penalty can then gain more than a thousandth
_RIDGE = np.array([0.1, 1, 10, 100])  # rows' worth of a typical column's variance
_LASSO = np.geomspace(1e-3, 0.3, 5)  # of the penalty that leaves no coefficient


def default_aversions(fits: SharedFits) -> Array:
    """Return 0, and aversions from the first that changes a fit to those that overfit."""
    model = fits.template
    if hasattr(model, "budget"):
        return fits.aversion_grid(_POINTS)
    grid = np.geomspace(*_RANGES.get(model.risk, _UNITLESS_RANGE), _POINTS - 1)
    unit = fits.plain_loss() if fits.objective.risk.has_units else 1.0
    return np.append(0.0, grid / (unit or 1.0))


def default_alphas(fits: SharedFits) -> Array:
    """Return the model's own ``alpha``, and stronger ones unless rows abound."""
    model, rows = fits.template, fits.solver.rows
    table, zero = rows.table, np.zeros(rows.n_unknowns)
    if table.n_rows >= _AMPLE_ROWS * rows.n_unknowns:
        return np.array([model.alpha], float)
    formula = fits.objective.with_aversion(0.0).formula()
    slopes = table.sweep(formula, rows.unflatten(zero))[1].jacobian[0, 0]
    slopes = np.abs(slopes.reshape(-1, table.width)[:, : len(table.centre)])
    if hasattr(model, "budget"):  # from a few assets to nearly equal weights
        grid = slopes.mean() * table.width * np.geomspace(0.03, 3, 3)
    elif model.l1_ratio:
        grid = np.median(slopes.max(axis=0)) * _LASSO / model.l1_ratio
    else:
        variances = table.total(lambda b: b.gram_diagonal(b.weights))[: len(table.centre)]
        typical = np.median(variances[variances > 0]) if variances.any() else 0.0
        curvature = 1.0 if fits.objective.is_regression else 0.25
        grid = curvature * typical * _RIDGE / table.n_rows
    return np.unique(np.append(grid, model.alpha))
