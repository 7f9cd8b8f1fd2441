"""The paper's two experiments: its instances, and each method with its settings."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.paper import baselines
from sklearn_compose.datasets import make_correlated_returns
from sklearn_compose.engine import minimize
from tests.support.paper_problem import MeanVariance, Quadratic

GAP = 1e-8


class Instance(NamedTuple):
    """A size, a value of ``v``, and the oracle calls per row at which runs are stopped."""

    n: int
    v: float
    budget: float
    convex: bool = False


STRONGLY_CONVEX = [
    Instance(5000, 30, 3000),
    Instance(5000, 60, 3000),
    Instance(50_000, 10, 1600),
    Instance(50_000, 30, 1600),
]
CONVEX = [Instance(n, v, 250, convex=True) for n in (50_000, 250_000) for v in (0, 10)]


@dataclass
class Curve:
    """A run's oracle calls per row, processor seconds and relative gap after each epoch."""

    truth: Quadratic
    instance: Instance
    points: list[tuple[float, float, float]] = field(default_factory=lambda: [(0.0, 0.0, 1.0)])
    started: float = field(default_factory=time.process_time)

    def record(self, calls: int, x: np.ndarray) -> bool:
        """Add a point, and return whether the run is over."""
        gap = self.truth.gap(x)
        self.points.append((calls / self.instance.n, time.process_time() - self.started, gap))
        return not GAP < gap < 1e6 or calls >= self.instance.budget * self.instance.n


def _ours(problem: MeanVariance, seed: int, curve: Curve, **settings: Any) -> None:
    minimize(
        problem.levels,
        np.zeros(problem.width),
        l1=problem.l1,
        tol=0,
        callback=lambda x, epoch: curve.record(epoch.oracle_calls, x),
        random_state=seed,
        **settings,
    )


def _follow(trace: baselines.Trace, curve: Curve) -> None:
    while not curve.record(*next(trace)):
        pass


def strongly_convex_methods(
    problem: MeanVariance, truth: Quadratic, seed: int
) -> dict[str, Callable[[Curve], None]]:
    n, lipschitz, mu = problem.size, truth.lipschitz, truth.strong_convexity
    kappa, start = lipschitz / mu, (problem, np.zeros(problem.width), np.random.default_rng(seed))
    ours = partial(_ours, problem, seed)
    literal = partial(ours, schedule="experiment", lipschitz=lipschitz, strong_convexity=mu)
    batches = [math.ceil(kappa**2 / share) for share in (256, 256, 16)]
    saga = partial(baselines.c_saga, *start, 1 / (2 * lipschitz), batch=math.ceil(n ** (2 / 3) / 2))
    traces = {
        "vrsc_pg": baselines.vrsc_pg(*start, 1 / (5 * lipschitz), math.ceil(kappa / 4), batches),
        "c_saga": saga(math.ceil((kappa + n ** (1 / 3)) / 2)),
        "gc_saga": saga(math.ceil((kappa + 2 * n ** (1 / 3)) / 2), general=True),
        "agd": baselines.accelerated_gradient(*start[:2], lipschitz, mu),
    }
    return {
        "sock": partial(literal, option="I"),
        "gock": partial(literal, option="II"),
        **{name: partial(_follow, trace) for name, trace in traces.items()},
        "auto": ours,
    }


def convex_methods(
    problem: MeanVariance, truth: Quadratic, seed: int, budget: float
) -> dict[str, Callable[[Curve], None]]:
    lipschitz, accuracy, cap = truth.lipschitz, 1e-4, min(problem.size // 200, 500)
    stages = math.ceil(math.log2(lipschitz / accuracy))
    nock = partial(
        _ours, problem, seed, schedule="experiment", method="nock", option="II", lipschitz=lipschitz
    )

    def theory(stage_lipschitz: float, mu: float) -> list[float]:
        return [min((stage_lipschitz / (share * mu)) ** 2, cap) for share in (400, 400, 20)]

    def scvrg(batch: int) -> Callable[[Curve], None]:
        start = problem, np.zeros(problem.width), np.random.default_rng(seed)
        steps = 10 * (1.5**stages - 1)
        trace = baselines.scvrg(*start, 1 / (5 * lipschitz), steps, [batch] * 3, budget)
        return partial(_follow, trace)

    return {
        "nock_theory": partial(nock, batch_sizes=theory),
        "scvrg_theory": scvrg(cap),  # its formula is far above the cap
        "nock_heuristic": partial(nock, batch_sizes=[500] * 3),
        "scvrg_heuristic": scvrg(50),
    }


def run_trial(instance: Instance, seed: int) -> dict[str, np.ndarray]:
    """Return each method's curve. As in the paper, trials share an instance's data."""
    with threadpool_limits(1):
        data = make_correlated_returns(instance.n, specific_variance=instance.v, random_state=0)
        problem = MeanVariance(data)
        truth, curves = Quadratic(problem), {}
        truth.gap(np.zeros(problem.width))  # finds the optimum before any clock starts
        if instance.convex:
            methods = convex_methods(problem, truth, seed, instance.budget * instance.n)
        else:
            methods = strongly_convex_methods(problem, truth, seed)
        for name, method in methods.items():
            method(curve := Curve(truth, instance))
            curves[name] = np.array(curve.points)
        return curves
