"""Portfolios with sector limits and costs, once and walked forward, against skfolio."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import TimeSeriesSplit

from benchmarks.harness import duration, race, rst_table, versus, warmed
from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.model_selection import walk_forward
from tests.support.tables import factor_returns

N_SECTORS, SECTOR_RANGE, CAP, COST = 10, (0.06, 0.14), 0.05, 2e-4
N_WINDOWS, HELD = 50, 21


def portfolio(risk: str, n_assets: int, **settings: Any) -> MeanVariancePortfolio:
    limits = [(range(k, n_assets, N_SECTORS), *SECTOR_RANGE) for k in range(N_SECTORS)]
    return MeanVariancePortfolio(
        0.1 if risk == "cvar" else 5.0,
        risk=risk,
        bounds=(0, CAP),
        limits=limits,
        previous_weights=np.full(n_assets, 1 / n_assets),
        transaction_cost=COST,
        random_state=0,
    ).set_params(**settings)


def by_skfolio(model: MeanVariancePortfolio, returns: np.ndarray) -> np.ndarray:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    goal, weight = ObjectiveFunction.MAXIMIZE_RATIO, 1.0
    if model.risk_aversion != "max_ratio":
        # It maximises mean - weight * risk, both after costs, and its variance divides by n - 1.
        factor = 1 / (1 - model.risk_aversion) if model.risk == "cvar" else 1 - 1 / len(returns)
        goal, weight = ObjectiveFunction.MAXIMIZE_UTILITY, model.risk_aversion * factor
    sectors = 1.0 * (np.arange(returns.shape[1]) % N_SECTORS == np.arange(N_SECTORS)[:, None])
    peer = MeanRisk(
        goal,
        RiskMeasure[model.risk.upper()],
        risk_aversion=weight,
        cvar_beta=0.9,
        max_weights=CAP,
        left_inequality=np.vstack([-sectors, sectors]),
        right_inequality=np.repeat([-SECTOR_RANGE[0], SECTOR_RANGE[1]], N_SECTORS),
        previous_weights=model.previous_weights,
        transaction_costs=COST,
    )
    return peer.fit(returns).weights_


def gap(model: MeanVariancePortfolio, weights: np.ndarray, returns: np.ndarray) -> float:
    """Return the fitted model's relative excess over the objective of other weights."""
    own, model.weights_ = model.weights_, weights
    cost = COST * np.abs(weights - model.previous_weights).sum()
    if model.risk_aversion == "max_ratio":
        cost /= model.predict(returns).std()
    theirs = cost - model.score(returns)
    model.weights_ = own
    return (model.objective_ - theirs) / abs(theirs)


def once() -> Iterator[list[str]]:
    returns = factor_returns(2500, 500)
    for name, model in [
        ("variance", portfolio("variance", 500)),
        ("cvar", portfolio("cvar", 500)),
        ("best Sharpe ratio", portfolio("variance", 500, risk_aversion="max_ratio")),
    ]:
        seconds, found = race(
            5, ours=warmed(partial(model.fit, returns)), peer=partial(by_skfolio, model, returns)
        )
        figures = duration(seconds["ours"]), versus(*seconds.values())
        yield [f"{name}, 2,500 x 500", *figures, f"{gap(model, found['peer'], returns):.0e}"]


def walked(window: int, n_assets: int) -> list[str]:
    """skfolio is given each window's drifted weights, so that both solve the same problems."""
    returns = factor_returns(window + N_WINDOWS * HELD, n_assets)
    cv = TimeSeriesSplit(N_WINDOWS, max_train_size=window, test_size=HELD)
    walk = partial(walk_forward, portfolio("variance", n_assets), returns, cv=cv)
    fits = [
        (model, returns[train])
        for model, (train, _) in zip(walk().estimators, cv.split(returns), strict=True)
    ]
    seconds, found = race(5, ours=walk, peer=lambda: [by_skfolio(*fit) for fit in fits])
    worst = max(
        gap(model, weights, past)
        for (model, past), weights in zip(fits, found["peer"], strict=True)
    )
    label = f"variance, {N_WINDOWS} windows of {window:,} x {n_assets}"
    return [label, duration(seconds["ours"]), versus(*seconds.values()), f"{worst:.0e}"]


def run() -> dict[str, str]:
    rows = [*once(), walked(500, 100), walked(2500, 500)]
    return {"trading": rst_table(["problem", "time", "vs skfolio", "gap"], rows)}
