"""Fits along a grid of risk aversions."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sklearn_compose._arguments import check_count
from sklearn_compose._typing import Array
from sklearn_compose._warnings import once
from sklearn_compose.estimators.inspection import linear_terms
from sklearn_compose.estimators.pipelines import fit_and_trace_steps
from sklearn_compose.estimators.shared_fits import Fit, open_fits
from sklearn_compose.inputs.pairing import check_order, drop_zero_weights
from sklearn_compose.splits.positions import for_rows
from sklearn_compose.training.problem import UnboundedError
from sklearn_compose.training.useless_optima import warn_if_useless


@once()
def risk_path(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    risk_aversions: Any = None,
    n_points: int = 20,
    sample_weight: Any = None,
    risk_groups: Any = None,
) -> Bunch:
    """Fit an estimator at each of some risk aversions, for much less than separate fits.

    Parameters
    ----------
    estimator : estimator or Pipeline
        One of this package's estimators with a ``risk_aversion``, or a pipeline that
        ends in one. It is cloned, and a pipeline's other steps are fitted once.
    X, y : array-like
        The training data.
    risk_aversions : array-like, default=None
        The grid. The default is scaled to the data.
    n_points : int, default=20
        The length of the default grid. Points at which a portfolio is unbounded are dropped.
    sample_weight : array-like of shape (n_samples,), default=None
        Weights of the rows, for the last step. No step sees a row of zero weight.
    risk_groups : array-like of shape (n_samples,), default=None
        Each row's group, for a risk of the groups' mean losses.

    Returns
    -------
    path : Bunch
        Each field has an entry for each point of the grid.

        ``risk_aversions``
            The grid.
        ``estimators``
            The fitted estimators or pipelines.
        ``coefs``, ``intercepts``, ``objectives``
            Their coefficients or portfolio weights, intercepts and objectives.
        ``means``, ``risks``
            The mean of the training losses, and the measure of their spread that
            ``risk_aversion`` weighs. For a portfolio, ``risks`` against ``-means`` is the
            efficient frontier.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_compose import MeanVarianceRegressor
    >>> X, y = load_diabetes(return_X_y=True, scaled=False)
    >>> path = risk_path(MeanVarianceRegressor(), X, y, n_points=5)
    >>> path.means.round()
    array([1430., 1430., 1430., 1462., 1552.])
    """
    check_count("n_points", n_points, 2)
    params = {"sample_weight": sample_weight}
    if risk_groups is not None:
        params["risk_groups"] = risk_groups
    check_order({"X": X, "y": y, **params})
    grid = None if risk_aversions is None else check_grid("risk_aversions", risk_aversions)
    X, params, kept = drop_zero_weights(X, {"y": y, **params})
    if kept is not None:
        estimator = for_rows(estimator, kept, len(kept))
    y = params.pop("y")
    steps, Xt, _ = fit_and_trace_steps(estimator, X, y, {})
    with open_fits(steps.model, Xt, y, params) as fits:
        points = fits.along(fits.path_aversions(n_points) if grid is None else grid)
        errors = [point for point in points if isinstance(point, UnboundedError)]
        if errors and (grid is not None or len(errors) == len(points)):
            raise errors[0]
        models, solutions = zip(*(point for point in points if isinstance(point, Fit)), strict=True)
        for solution in solutions:
            warn_if_useless(solution)
        means, risks = np.transpose([solution.mean_and_spread() for solution in solutions])
    coefs, intercepts = linear_terms(models)
    return Bunch(
        risk_aversions=np.array([model.risk_aversion for model in models]),
        estimators=[steps.ending_in(model) for model in models],
        coefs=coefs,
        intercepts=intercepts,
        objectives=np.array([model.objective_ for model in models]),
        means=means,
        risks=risks,
    )


def check_grid(name: str, values: Any) -> Array:
    """Return a user's grid as a vector of floats."""
    try:
        grid = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers: {error}") from error
    if grid.ndim != 1 or not grid.size:
        raise ValueError(f"{name} must be a non-empty list; got shape {grid.shape}.")
    return grid
