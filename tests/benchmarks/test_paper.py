import json
import sys
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from benchmarks.paper import __main__ as command
from benchmarks.paper import baselines, experiments
from sklearn_compose.datasets import make_correlated_returns
from sklearn_compose.engine import check_gradient
from tests.support.paper_problem import MeanVariance, Quadratic

DATA = make_correlated_returns(60, n_assets=4, specific_variance=1, random_state=0)
CURVED = MeanVariance(DATA, l1=0.05, loss=lambda s: (np.sin(s), np.cos(s)))
METHODS = {
    "vrsc_pg": lambda *start, batch: baselines.vrsc_pg(*start, 5, [batch] * 3),
    "scvrg": lambda *start, batch: baselines.scvrg(*start, 1e15, [batch] * 3),
    "c_saga": lambda *start, batch: baselines.c_saga(*start, 5, batch),
    "gc_saga": lambda *start, batch: baselines.c_saga(*start, 5, batch, general=True),
}


def test_the_generator_has_the_paper_s_covariance():
    data = make_correlated_returns(40_000, n_assets=50, specific_variance=10, random_state=0)
    eigenvalues = np.linalg.eigvalsh(np.cov(data.T))
    assert eigenvalues[0] == pytest.approx(10, rel=0.06)
    assert eigenvalues.mean() == pytest.approx(60, rel=0.06)


def test_the_problem_s_derivatives_and_optimum():
    assert check_gradient(CURVED.levels, np.linspace(-1, 1, 4)).max() < 1e-7
    x, centred = cp.Variable(4), DATA - DATA.mean(axis=0)
    objective = cp.mean(DATA @ x) + 0.2 * cp.sum_squares(centred @ x) / 60 + 0.1 * cp.norm1(x)
    expected = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert Quadratic(MeanVariance(DATA, l1=0.1)).optimum == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_full_batches_give_proximal_gradient_steps(name):
    start = np.linspace(-1, 1, 4)
    smooth, path = MeanVariance(DATA, l1=0, loss=CURVED.loss).objective, [start]
    step = 0.1 / np.sqrt(2) if name == "scvrg" else 0.1
    for _ in range(5):
        path.append(CURVED.prox(path[-1] - step * optimize.approx_fprime(path[-1], smooth), step))
    _, x = next(METHODS[name](CURVED, start, np.random.default_rng(0), 0.1, batch=60))
    assert_allclose(x, np.mean(path[1:], axis=0) if name == "scvrg" else path[-1], atol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_sampled_baselines_converge(name):
    problem = MeanVariance(DATA)
    truth = Quadratic(problem)
    start = problem, np.zeros(4), np.random.default_rng(0), 0.2 / truth.lipschitz
    *_, (_, x) = islice(METHODS[name](*start, batch=10), 12 if name == "scvrg" else 150)
    assert truth.gap(x) < 1e-8


@pytest.mark.long
def test_the_quick_reproduction(monkeypatch, capsys):
    every_method = experiments.strongly_convex_methods

    def without_saga(*arguments):  # which is slow, and has its own tests above
        return {name: run for name, run in every_method(*arguments).items() if "saga" not in name}

    monkeypatch.setattr(experiments, "strongly_convex_methods", without_saga)
    monkeypatch.setattr(sys, "argv", ["paper", "--quick", "--json"])
    command.main()
    calls = json.loads(capsys.readouterr().out)["oracles_per_n"]
    for name, expected in {"sock": 383, "gock": 204, "vrsc_pg": 1390, "agd": 258}.items():
        assert calls[name] == pytest.approx(expected, rel=0.25)
    assert calls["auto"] < calls["gock"]
