"""The default grids of a search, scaled to the data."""

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.model_selection.shared_fits import SharedFits
from sklearn_compose.training.automatic_aversion import priced_aversions

#: What the plain fit's risk is above its mean loss. The last costs about 3% of that mean.
_PREMIUMS = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.55, 0.8])
_WIDE_POINTS = 10
_AMPLE_ROWS = 1000  # for each unknown: no penalty can then gain more than a thousandth
_RIDGE = np.array([0.1, 1, 10, 100])  # rows' worth of a typical column's variance
_LASSO = np.geomspace(1e-3, 0.3, 5)  # of the penalty that leaves no coefficient


def default_aversions(fits: SharedFits, scored: bool) -> Array:
    """Return the whole range for a user's scorer or a portfolio, and otherwise the cheap part.

    The tail alone is no judge of a large aversion: it would give up any mean loss, and
    prefers even odds to every classifier.
    """
    if scored or hasattr(fits.template, "budget"):
        return fits.aversion_grid(_WIDE_POINTS)
    return np.unique(priced_aversions(fits.solver, fits.objective, fits.plain[1], _PREMIUMS))


def default_alphas(fits: SharedFits) -> Array:
    """Return the model's own ``alpha``, and stronger ones unless rows abound."""
    model, rows = fits.template, fits.solver.rows
    table, zero = rows.table, np.zeros(rows.n_unknowns)
    if table.n_rows >= _AMPLE_ROWS * rows.n_unknowns:
        return np.array([model.alpha], float)
    formula = fits.objective.with_aversion(0.0).formula()
    slopes = table.sweep(formula, rows.unflatten(zero))[1].jacobian[:, 0].sum(axis=0)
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
