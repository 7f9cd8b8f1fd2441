"""A risk over groups: its speed, and the worst group on new data."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from fairlearn import reductions
from joblib import Parallel, delayed
from sklearn.linear_model import Ridge
from sklearn.model_selection import train_test_split

from benchmarks.harness import duration, race, rst_table, versus, warmed
from sklearn_compose import RiskAverseRegressor
from tests.support.conic import risk_value
from tests.support.groups import ALPHA, by_cvxpy, group_losses, grouped
from tests.support.tables import REGRESSION, read, regression_table

N_SPLITS = 2
REAL = {
    "diamonds": "cut",
    "cps": "region",
    "sacramento": "type",
    "ames": "Bldg_Type",
    "flights": "carrier",
}
MOST_ROWS = 30_000


def speed() -> Iterator[list[str]]:
    X, y, groups = grouped(50_000, 50, 20)
    for risk in ("semideviation", "entropic", "cvar"):
        model = RiskAverseRegressor(risk, random_state=0)
        fit = warmed(partial(model.fit, X, y, risk_groups=groups))
        peer = partial(by_cvxpy, risk, 0.5, X, y, groups)
        seconds, found = race(ours=fit, peer=peer)
        row = [risk, duration(seconds["ours"]), versus(seconds["ours"], seconds["peer"])]
        w = found["peer"]
        value = risk_value(risk, group_losses(X @ w[:-1] + w[-1], y, groups), np.ones(20), 0.5)
        yield [*row, f"{model.objective_ / (value + ALPHA * w[:-1] @ w[:-1] / 2) - 1:.0e}"]


def bounded_group_loss(X: Any, y: Any, groups: Any, X_test: Any, bound: float) -> np.ndarray:
    """Fit fairlearn's reduction, which wants a target in 0..1, and return its mean prediction."""
    low, span = y.min(), np.ptp(y)
    moment = reductions.BoundedGroupLoss(
        reductions.SquareLoss(-1, 2), upper_bound=2 * bound / span**2
    )
    fit = reductions.ExponentiatedGradient(
        Ridge(), moment, eps=1e-3, nu=1e-8, max_iter=25, eta0=2 * span**2 / y.var()
    )
    fit.fit(X, (y - low) / span, sensitive_features=groups)
    return low + span * sum(
        w * fit.predictors_[k].predict(X_test) for k, w in fit.weights_.items() if w > 0
    )


def held_out(name: str, seed: int) -> np.ndarray:
    """Return the worst group's loss and the mean loss, for each model."""
    warnings.simplefilter("ignore")
    X, y = regression_table(name)
    groups = read(*REGRESSION[name][:2]).loc[X.index, REAL[name]]
    kept = (groups.map(groups.value_counts()) >= max(40, len(y) / 200)).to_numpy()
    rows = np.flatnonzero(kept)[:: len(y) // MOST_ROWS + 1]
    X = X.loc[:, ~X.columns.str.startswith(f"{REAL[name]}_")]
    table = X.to_numpy()[rows], y.to_numpy()[rows], pd.factorize(groups.iloc[rows])[0]
    X, X_test, y, y_test, groups, groups_test = train_test_split(
        *table, test_size=0.4, random_state=seed, stratify=table[2]
    )
    balance = len(y) / (groups.max() + 1) / np.bincount(groups)[groups]
    ours = [
        RiskAverseRegressor(
            "cvar", risk_aversion=a, tail_fraction=0.01, alpha=1 / len(y), random_state=0
        ).fit(X, y, risk_groups=groups)
        for a in (0.5, 1)
    ]
    found = [Ridge().fit(X, y).predict(X_test), Ridge().fit(X, y, balance).predict(X_test)]
    found += [bounded_group_loss(X, y, groups, X_test, ours[0].group_losses_.max())]
    found += [model.predict(X_test) for model in ours]
    return np.array(
        [[group_losses(p, y_test, groups_test).max(), np.mean((p - y_test) ** 2)] for p in found]
    )


def quality() -> Iterator[list[str]]:
    for name, column in REAL.items():
        found = np.mean(Parallel(-1)(delayed(held_out)(name, k) for k in range(N_SPLITS)), axis=0)
        yield [
            f"{name}, {column}",
            *(f"{worst:.2f} / {mean:.2f}" for worst, mean in found[1:] / found[0]),
        ]


def run() -> dict[str, str]:
    models = ["balanced Ridge", "BoundedGroupLoss", "ours, aversion 0.5", "ours, aversion 1"]
    return {
        "groups-speed": rst_table(["risk", "fit", "vs cvxpy after QR", "gap"], list(speed())),
        "groups-quality": rst_table(["table, groups", *models], list(quality())),
    }
