"""Gaps between groups' rates, measured apart from the package, and fairlearn as a reference."""

import warnings
from typing import Any

import numpy as np
from fairlearn import reductions
from scipy import special, stats
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from sklearn_compose import FairClassifier

MOMENTS = {
    "demographic_parity": (reductions.DemographicParity, [(0, 1)]),
    "equal_opportunity": (reductions.TruePositiveRateParity, [(1,)]),
    "equalized_odds": (reductions.EqualizedOdds, [(0,), (1,)]),
}


def rate_gap(constraint: str, chances: Any, y: Any, groups: Any, weights: Any = None) -> float:
    """Return the largest difference between two groups' chances of a positive prediction."""
    weights, gaps = np.ones(len(y)) if weights is None else weights, []
    for labels in MOMENTS[constraint][1]:
        cells = [(groups == group) & np.isin(y, labels) for group in np.unique(groups)]
        gaps.append(np.ptp([np.average(chances[c], weights=weights[c]) for c in cells]))
    return max(gaps)


def exponentiated_gradient(constraint: str, X: Any, y: Any, groups: Any) -> np.ndarray:
    """Fit fairlearn's reduction, and return each row's chance of a positive prediction."""
    X, moment = scale(X), MOMENTS[constraint][0](difference_bound=0.01)
    fit = reductions.ExponentiatedGradient(LogisticRegression(max_iter=1000), moment)
    fit.fit(X, y, sensitive_features=groups)
    return sum(w * fit.predictors_[k].predict(X) for k, w in fit.weights_.items() if w > 0)


def simulate(shares: Any, n_rows: int, seed: int, **settings: Any) -> tuple[float, Any]:
    """Fit groups of Gaussian rows, and return the model's exact gap on their population."""
    rng, means = np.random.default_rng(seed), np.outer(np.linspace(0, 1, len(shares)), [1, 0, 0])
    groups = rng.choice(len(shares), n_rows, p=shares)
    X = means[groups] + rng.standard_normal((n_rows, 3))
    y = rng.random(n_rows) < special.expit(X @ [1.5, 1, 0.5] - 0.7)
    with warnings.catch_warnings(action="ignore"):
        model = FairClassifier(random_state=seed, **settings).fit(X, y, sensitive_features=groups)
    spread = np.linalg.norm(model.coef_) or 1e-300
    return np.ptp(stats.norm.cdf(model.decision_function(means) / spread)), model
