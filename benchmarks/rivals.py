"""The hardest baseline, L-BFGS in our own metric on our own kernels; and L1 fits."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.linear_model import ElasticNet

from benchmarks.harness import duration, race, rst_table, versus, warmed
from benchmarks.regression import ALPHA, RISK_AVERSION, TABLES, fit
from sklearn_compose import MeanVarianceRegressor
from sklearn_compose.engine.line_search import advance
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import make_metric
from sklearn_compose.objectives.losses import squared_error
from sklearn_compose.objectives.problems.linear import LinearProblem
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks import Variance
from sklearn_compose.training.starts import regression_start


def preconditioned_lbfgs(X: np.ndarray, y: np.ndarray) -> tuple[float, int]:
    """Take our start, metric and stopping rule, but no sampled step. Return value and passes."""
    model = MeanVarianceRegressor(RISK_AVERSION, alpha=ALPHA, random_state=0)
    objective = RiskObjective(Variance(RISK_AVERSION), squared_error)
    with model._solver(model._sample(X, y, sample_weight=None)[0]) as solver:
        problem = LinearProblem(solver.rows, objective)
        point = Point.evaluate(problem, solver.penalty, regression_start(solver, objective))
        hessian = problem.hessian(point.snapshot, solver.rows.pilot_size, 0.0)
        inverse, pairs = make_metric(hessian, solver.penalty.l2).solver(np.arange(len(point.x))), []
        for _ in range(300):
            direction, factors = -point.gradient, []
            for move, change in reversed(pairs):
                factors.append(move @ direction / (move @ change))
                direction = direction - factors[-1] * change
            direction = inverse(direction)
            for (move, change), factor in zip(pairs, reversed(factors), strict=True):
                direction = direction + (factor - change @ direction / (move @ change)) * move
            if -point.gradient @ direction <= model.tol * point.scale:
                break
            previous, (point, _) = point, advance(problem, point, point.x + direction)
            move, change = point.x - previous.x, point.gradient - previous.gradient
            pairs += [(move, change)] if move @ change > 0 else []
        return point.objective, round(problem.oracle_calls / (2 * len(y)))


def against_lbfgs(name: str, X: Any, y: Any) -> list[str]:
    seconds, results = race(
        5, ours=warmed(partial(fit, X, y)), lbfgs=partial(preconditioned_lbfgs, X, y)
    )
    (value, passes), model = results["lbfgs"], results["ours"]
    figures = [str(model.n_iter_), str(passes), versus(*seconds.values())]
    return [name, duration(seconds["ours"]), *figures, f"{model.objective_ / value - 1:.0e}"]


def hardest() -> Iterator[list[str]]:
    import dask.array as da
    from distributed import Client

    for name, load in TABLES.items():
        yield against_lbfgs(name, *map(np.asarray, load()))
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        table = da.random.default_rng(0).standard_normal((1_000_000, 101), chunks=(50_000, 101))
        X, y = table[:, 1:].persist(), (table[:, 0] + table.sum(axis=1) / 10).persist()
        yield against_lbfgs("1,000,000 x 100, Dask", X, y)


def lasso() -> Iterator[list[str]]:
    import skglm

    for name in ("Gaussian", "nycflights13", "diamonds"):
        X, y = map(np.asarray, TABLES[name]())
        # A hundredth of what would hold a typical column at zero.
        alpha = 1e-2 * np.median(np.abs((y - y.mean()) @ X)) / len(y)
        models = {
            "ours": MeanVarianceRegressor(0, alpha=alpha, l1_ratio=1, random_state=0),
            "ElasticNet": ElasticNet(
                alpha, l1_ratio=1, precompute=True, tol=1e-7, max_iter=100_000
            ),
            "skglm": skglm.Lasso(alpha, tol=1e-3 * alpha, max_iter=20, max_epochs=100),
        }
        warmed(partial(models["ours"].fit, X, y))
        models["skglm"].fit(X[:500], y[:500])  # compiles
        seconds, fits = race(5, 4, **{k: partial(m.fit, X, y) for k, m in models.items()})
        values = {
            k: np.mean((m.predict(X) - y) ** 2) / 2 + alpha * np.abs(m.coef_).sum()
            for k, m in fits.items()
        }
        row = [
            name,
            f"{np.count_nonzero(fits['ours'].coef_)} of {X.shape[1]}",
            duration(seconds["ours"]),
        ]
        for peer in ("ElasticNet", "skglm"):
            row += [
                versus(seconds["ours"], seconds[peer]),
                f"{values['ours'] / values[peer] - 1:.0e}",
            ]
        yield row


def run() -> dict[str, str]:
    return {
        "rivals-lbfgs": rst_table(
            ["table", "fit", "our epochs", "its passes", "vs L-BFGS", "gap"], list(hardest())
        ),
        "rivals-lasso": rst_table(
            ["table", "non-zero", "fit", "vs ElasticNet", "gap", "vs skglm", "gap"], list(lasso())
        ),
    }
