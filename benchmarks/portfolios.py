"""Portfolios against skfolio and cvqp: long-only, with limits and costs, and walked forward."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.model_selection import TimeSeriesSplit

from benchmarks.harness import duration, race, rst_table, versus, warmed
from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.model_selection import walk_forward
from tests.support.tables import factor_returns

N_SECTORS, SECTOR_RANGE, CAP, COST = 10, (0.06, 0.14), 0.05, 2e-4
N_WINDOWS, HELD = 20, 21
LONG_ONLY = [
    ("variance", 2500, 500),
    ("variance", 1000, 2000),
    ("variance", 50_000, 500),
    ("cvar", 10_000, 200),
]
CVAR_AVERSION = 0.5
_NO_STOP = {"abstol": 1e-9, "reltol": 1e-9}
CVQP_RUNS = {
    "cvqp": {},
    "cvqp, 750 steps": _NO_STOP | {"max_iter": 750},
    "cvqp, 5,000 steps": _NO_STOP | {"max_iter": 5000},
}
PER_CENT = 100  # cvqp's tolerances suit returns of about 1
ROW_WEIGHT = 10.0  # on its linear constraints, which did best of those from 1 to 100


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
    peer = MeanRisk(goal, RiskMeasure[model.risk.upper()], risk_aversion=weight, cvar_beta=0.9)
    if model.limits is None:
        return peer.fit(returns).weights_
    sectors = 1.0 * (np.arange(returns.shape[1]) % N_SECTORS == np.arange(N_SECTORS)[:, None])
    peer.set_params(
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
    cost = 0.0 if model.limits is None else COST * np.abs(weights - model.previous_weights).sum()
    if model.risk_aversion == "max_ratio":
        cost /= model.predict(returns).std()
    theirs = cost - model.score(returns)
    model.weights_ = own
    return (model.objective_ - theirs) / abs(theirs)


def against_skfolio(name: str, model: MeanVariancePortfolio, returns: np.ndarray) -> list[str]:
    ours = warmed(partial(model.fit, returns))
    seconds, found = race(5, 3.0, ours=ours, peer=partial(by_skfolio, model, returns))
    figures = duration(seconds["ours"]), "skfolio", versus(*seconds.values())
    label = f"{name}, {len(returns):,} x {returns.shape[1]:,}"
    return [label, *figures, f"{gap(model, found['peer'], returns):.0e}"]


def once() -> Iterator[list[str]]:
    for risk, *shape in LONG_ONLY:
        aversion = CVAR_AVERSION if risk == "cvar" else 5.0
        model = MeanVariancePortfolio(aversion, risk=risk, random_state=0)
        yield against_skfolio(risk, model, factor_returns(*shape))
    for name, model in [
        ("variance, limits", portfolio("variance", 500)),
        ("cvar, limits", portfolio("cvar", 500)),
        ("best Sharpe ratio, limits", portfolio("variance", 500, risk_aversion="max_ratio")),
    ]:
        yield against_skfolio(name, model, factor_returns(2500, 500))


def by_cvqp(returns: np.ndarray, **settings: float) -> np.ndarray:
    """Minimise ``(1 - a) * mean(l) + a * t``, where ``CVaR(l - t) <= 0``, and make it feasible."""
    import cvqp

    losses = -PER_CENT * returns
    n_dates, n_assets = losses.shape
    costs = np.append((1 - CVAR_AVERSION) * losses.mean(axis=0), CVAR_AVERSION)
    rows = sparse.vstack(
        [np.append(np.ones(n_assets), 0)[None], sparse.eye(n_assets, n_assets + 1)]
    )
    lower, upper = np.append(1.0, np.zeros(n_assets)), np.append(1.0, np.full(n_assets, np.inf))
    excess = np.column_stack([losses, -np.ones(n_dates)])
    linear = (ROW_WEIGHT * part for part in (rows.tocsr(), lower, upper))
    found = cvqp.solve(None, costs, excess, *linear, 0.9, 0.0, settings=cvqp.Settings(**settings))
    weights = found.x[:-1].clip(0)
    return weights / weights.sum()


def against_cvqp(*shape: int) -> Iterator[list[str]]:
    """It is not exact, so each of its runs also meets our loosest ``tol`` that is as exact."""
    returns = factor_returns(*shape)
    label = f"cvar, {shape[0]:,} x {shape[1]:,}"
    fits = {}
    for tol in 1e-4, 1e-5, 1e-6, 1e-7, 1e-8:
        model = MeanVariancePortfolio(CVAR_AVERSION, risk="cvar", tol=tol, random_state=0)
        fits[tol] = model, race(1, fit=partial(model.fit, returns))[0]["fit"]
    default = min(fits)
    for peer, settings in CVQP_RUNS.items():
        seconds, found = race(1, peer=partial(by_cvqp, returns, **settings))
        gaps = {tol: gap(model, found["peer"], returns) for tol, (model, _) in fits.items()}
        loosest = max((tol for tol in fits if gaps[tol] <= 0), default=default)
        for tol in sorted({default, loosest}):
            ours = fits[tol][1]
            name = label if tol == default else f"{label}, tol={tol:.0e}"
            yield [name, duration(ours), peer, versus(ours, seconds["peer"]), f"{gaps[tol]:.0e}"]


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
    label = f"variance, limits, {N_WINDOWS} windows of {window:,} x {n_assets}"
    return [label, duration(seconds["ours"]), "skfolio", versus(*seconds.values()), f"{worst:.0e}"]


def run() -> dict[str, str]:
    rows = [*once(), walked(500, 100), walked(2500, 500)]
    rows += against_cvqp(10_000, 1000)
    return {"portfolios": rst_table(["problem", "fit", "peer", "vs peer", "gap"], rows)}
