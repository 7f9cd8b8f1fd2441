"""`engine.minimize` against L-BFGS-B, on four compositions that both see only as callables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special
from threadpoolctl import threadpool_limits

from benchmarks.harness import duration, race, ratio, rst_table
from sklearn_compose.engine import Level, minimize

SIZES = [2_000, 20_000, 200_000, 1_000_000]
WIDTH = 20
L2 = 1e-4
GAP = 1e-8


def features(rng: np.random.Generator, n: int, width: int, spread: float) -> np.ndarray:
    """Gaussian rows, with singular values from 1 to ``1 / spread`` along random directions."""
    rotation = np.linalg.qr(rng.standard_normal((width, width)))[0]
    return rng.standard_normal((n, width)) @ (np.geomspace(1, 1 / spread, width) * rotation).T


def rows(array: np.ndarray, batch: np.ndarray) -> np.ndarray:
    return array if len(batch) == len(array) else array.take(batch, axis=0)


def policy_evaluation(rng: np.random.Generator, X: np.ndarray) -> list[Level]:
    """The squared norm of the expected temporal-difference update."""
    following = 0.5 * X + 0.75**0.5 * rng.permutation(X)
    differences = X - 0.9 * following
    rewards = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(len(X))

    def value(x: np.ndarray, batch: np.ndarray) -> np.ndarray:
        return (rows(differences, batch) @ x - rows(rewards, batch)) @ rows(X, batch) / len(batch)

    def vjp(x: np.ndarray, batch: np.ndarray, c: np.ndarray) -> np.ndarray:
        return rows(X, batch) @ c @ rows(differences, batch) / len(batch)

    square = Level(1, value=lambda u, _: u @ u / 2, vjp=lambda u, _, c: c * u)
    return [Level(len(X), value=value, vjp=vjp), square]


def log_sum_exp(rng: np.random.Generator, X: np.ndarray) -> list[Level]:
    """The entropic risk of a linear loss."""
    A = X + X[: X.shape[1]].mean(axis=0)

    def value(x: np.ndarray, batch: np.ndarray) -> np.ndarray:
        return np.exp(rows(A, batch) @ x).mean(keepdims=True)

    def vjp(x: np.ndarray, batch: np.ndarray, c: np.ndarray) -> np.ndarray:
        drawn = rows(A, batch)
        return np.exp(drawn @ x) @ drawn * (c / len(batch))

    log = Level(1, value=lambda u, _: np.log(u[0]), vjp=lambda u, _, c: c / u)
    return [Level(len(A), value=value, vjp=vjp), log]


def cox(rng: np.random.Generator, X: np.ndarray, periods: int = 50) -> list[Level]:
    """Breslow's partial likelihood. The inner mean is each period's risk set, and a linear term."""
    scores = X @ rng.standard_normal(X.shape[1])
    times = rng.exponential(np.exp(-scores / scores.std()))
    period = times.argsort().argsort() * periods // len(X)
    died = rng.random(len(X)) < 0.7
    deaths, linear = np.bincount(period, died) / len(X), died @ X / len(X)

    def value(x: np.ndarray, batch: np.ndarray) -> np.ndarray:
        leaving = np.bincount(rows(period, batch), np.exp(rows(X, batch) @ x), periods)
        return np.append(leaving[::-1].cumsum()[::-1] / len(batch), linear @ x)

    def vjp(x: np.ndarray, batch: np.ndarray, c: np.ndarray) -> np.ndarray:
        drawn = rows(X, batch)
        weights = c[:-1].cumsum()[rows(period, batch)] * np.exp(drawn @ x)
        return weights @ drawn / len(batch) + c[-1] * linear

    likelihood = Level(
        1,
        value=lambda u, _: deaths @ np.log(u[:-1]) - u[-1],
        vjp=lambda u, _, c: c * np.append(deaths / u[:-1], -1.0),
    )
    return [Level(len(X), value=value, vjp=vjp), likelihood]


def three_levels(rng: np.random.Generator, X: np.ndarray) -> list[Level]:
    """A linear loss's mean plus its smoothed upper semideviation: the mean, the excess, a root."""
    n, target = len(X), X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(len(X))
    A = X + 0.2 * X[: X.shape[1]].mean(axis=0)

    def losses(x: np.ndarray, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawn = rows(A, batch)
        return drawn, drawn @ x - rows(target, batch)

    def mean_vjp(x: np.ndarray, batch: np.ndarray, c: np.ndarray) -> np.ndarray:
        return c[:-1] + np.full(len(batch), c[-1] / len(batch)) @ rows(A, batch)

    def excess(u: np.ndarray, batch: np.ndarray) -> np.ndarray:
        over = np.logaddexp(0, losses(u[:-1], batch)[1] - u[-1])
        return np.array([u[-1], over @ over / len(batch)])

    def excess_vjp(u: np.ndarray, batch: np.ndarray, c: np.ndarray) -> np.ndarray:
        drawn, loss = losses(u[:-1], batch)
        slopes = (
            np.logaddexp(0, loss - u[-1]) * special.expit(loss - u[-1]) * (2 * c[1] / len(loss))
        )
        return np.append(slopes @ drawn, c[0] - slopes.sum())

    return [
        Level(n, value=lambda x, batch: np.append(x, losses(x, batch)[1].mean()), vjp=mean_vjp),
        Level(n, value=excess, vjp=excess_vjp),
        Level(
            1,
            value=lambda u, _: u[0] + np.sqrt(u[1]),
            vjp=lambda u, _, c: c * np.array([1, 0.5 / np.sqrt(u[1])]),
        ),
    ]


PROBLEMS: dict[str, Callable[[np.random.Generator, np.ndarray], list[Level]]] = {
    "policy evaluation": policy_evaluation,
    "log-sum-exp": log_sum_exp,
    "Cox": cox,
    "three levels": three_levels,
}


def lbfgsb(levels: list[Level], width: int, goal: float = -np.inf) -> Any:
    """Run until the objective is at most ``goal``, with one value and one vjp for each level."""
    batches = [np.arange(level.size) for level in levels]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        inputs, adjoint = [x], 1.0
        for level, batch in zip(levels, batches, strict=True):
            inputs.append(level.value(inputs[-1], batch))
        value = inputs.pop()
        for level, batch in zip(levels[::-1], batches[::-1], strict=True):
            adjoint = level.vjp(inputs.pop(), batch, adjoint)
        return value + L2 * x @ x / 2, adjoint + L2 * x

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun <= goal:
            raise StopIteration

    settings = {"method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 0}, "callback": stop}
    return optimize.minimize(objective, np.zeros(width), jac=True, **settings)


def compare(name: str, n: int, spread: float, width: int = WIDTH) -> list[str]:
    rng = np.random.default_rng(0)
    levels = PROBLEMS[name](rng, features(rng, n, width, spread))
    ours = partial(minimize, levels, np.zeros(width), l2=L2, random_state=0)
    best = ours(tol=1e-13).objective
    theirs = partial(lbfgsb, levels, width, best + GAP * abs(best))
    seconds, results = race(7, 1.0, 0.0, ours=ours, theirs=theirs)
    gap = (results["ours"].objective - min(best, results["theirs"].fun)) / abs(best)
    assert results["ours"].converged and gap <= GAP
    speed = ratio(seconds["theirs"] / seconds["ours"])
    return [duration(seconds["ours"]), speed, str(results["theirs"].nfev)]


def run() -> dict[str, str]:
    with threadpool_limits(1):
        table = [
            [name, f"{n:,}", *compare(name, n, 1), *compare(name, n, 10)]
            for name in PROBLEMS
            for n in SIZES
        ]
    columns = ["vs L-BFGS-B", "its passes"]
    header = ["problem", "terms", "independent", *columns, "correlated", *columns]
    return {"compositions-speed": rst_table(header, table)}
