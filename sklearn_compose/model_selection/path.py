"""Fits along a grid of risk aversions."""

import copy
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch

from sklearn_compose._arguments import check_count
from sklearn_compose._typing import Array
from sklearn_compose._warnings import once
from sklearn_compose.inputs.pairing import check_order
from sklearn_compose.training.portfolio_weights import UnboundedError


@once()
def risk_path(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    risk_aversions: Any = None,
    n_points: int = 20,
    sample_weight: Any = None,
) -> Bunch:
    """Fit an estimator at each of some risk aversions, each fit starting from the last.

    Parameters
    ----------
    estimator : estimator or Pipeline
        One of this package's estimators with a ``risk_aversion``, or a pipeline that
        ends in one. It is cloned, and a pipeline's other steps are fitted once.
    X, y : array-like
        The training data.
    risk_aversions : array-like, default=None
        The grid, fitted in the order given. The default grid is scaled to the data, and
        makes a good ``param_grid``.
    n_points : int, default=20
        The length of the default grid. Points at which a portfolio is unbounded are dropped.
    sample_weight : array-like of shape (n_samples,), default=None
        Weights of the rows, for the last step.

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
    check_order({"X": X, "y": y, "sample_weight": sample_weight})
    model, head = clone(estimator), []
    if isinstance(model, Pipeline):
        front, (name, model) = model[:-1], model.steps[-1]
        if len(front):
            X, head = front.fit_transform(X, y), front.steps
    if not hasattr(model, "_risk_aversion_grid"):
        raise ValueError(
            "estimator must be one of sklearn_compose's estimators with a risk_aversion, "
            f"or a Pipeline that ends in one; got {type(model).__name__}."
        )
    if risk_aversions is None:
        grid = clone(model)._risk_aversion_grid(X, y, sample_weight, n_points)
    else:
        grid = _check_grid(risk_aversions)

    warm_start, fitted = model.warm_start, []
    model.set_params(warm_start=True)
    for risk_aversion in grid:
        model.set_params(risk_aversion=float(risk_aversion))
        try:
            model.fit(X, y, sample_weight=sample_weight)
        except UnboundedError:
            if risk_aversions is None and risk_aversion < grid[-1]:
                continue
            raise
        fitted.append(copy.deepcopy(model).set_params(warm_start=warm_start))

    means, risks = np.transpose([fit._mean_and_spread(X, y, sample_weight) for fit in fitted])
    wrap, portfolio = isinstance(estimator, Pipeline), hasattr(model, "weights_")
    return Bunch(
        risk_aversions=np.array([fit.risk_aversion for fit in fitted]),
        estimators=[Pipeline([*head, (name, fit)]) for fit in fitted] if wrap else fitted,
        coefs=np.array([fit.weights_ if portfolio else fit.coef_ for fit in fitted]),
        intercepts=np.array([0.0 if portfolio else fit.intercept_ for fit in fitted]),
        objectives=np.array([fit.objective_ for fit in fitted]),
        means=means,
        risks=risks,
    )


def _check_grid(risk_aversions: Any) -> Array:
    try:
        grid = np.array(risk_aversions, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"risk_aversions must be numbers: {error}") from error
    if grid.ndim != 1 or not grid.size:
        raise ValueError(f"risk_aversions must be a non-empty list; got shape {grid.shape}.")
    return grid
