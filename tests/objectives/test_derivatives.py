"""Every objective's derivatives and estimates, against finite differences and full sums."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_compose.data.formula import Formula
from sklearn_compose.data.loading import make_table
from sklearn_compose.engine.lagrangian import AugmentedLagrangian
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.objectives import losses
from sklearn_compose.objectives.constraints import BandedRates, loss_and_decision
from sklearn_compose.objectives.group_risk import GroupRiskObjective
from sklearn_compose.objectives.risks import RISKS, make_risk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.batches import sampled_gradients
from sklearn_compose.training.curvature import curvature_sampler, hessian_at
from sklearn_compose.training.problem import Problem
from tests.support.conic import risk_value
from tests.support.problems import make_problem

SMOOTHED = [replace(make_risk(name, 0.7, 0.1), smoothing=0.01) for name in sorted(RISKS)]
LOSSES = [
    losses.squared_error,
    losses.log_cosh,
    losses.negative_return,
    losses.logistic,
    losses.multinomial,
]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("risk", SMOOTHED, ids=repr)
def test_gradient_and_hessian(risk, loss):
    check_derivatives(*make_problem(risk, loss, 50))


@pytest.mark.parametrize("loss", [losses.logistic, losses.soft_error])
def test_those_of_banded_rates(loss):
    rng = np.random.default_rng(0)
    X, targets = rng.standard_normal((50, 3)), rng.choice([-3.0, -2, -1, 1, 2, 3], 50)
    targets = np.sign(targets) if loss is losses.logistic else targets
    table = make_table(X, targets, np.full(50, 0.02), True, np.arange(50) % 8, n_cells=8)
    objective = BandedRates(
        Formula(loss, loss_and_decision, 2, np.full(2, 0.7)),
        rng.random(16),
        levels=np.array([[0.05, 0.02], [0, 0]]),
        augmentation=AugmentedLagrangian(rng.random((2, 2, 2, 4)), 10.0),
        shares=8 * rng.random((2, 4, 2)),
        offsets=rng.random((2, 4)) / 10,
        slopes=np.array([1, 0.8]),
    )
    check_derivatives(Problem(table, objective, Penalty()), 0.3 * rng.standard_normal((2, 4)))


@pytest.mark.parametrize("n_groups", [4, 70])
@pytest.mark.parametrize("loss", [losses.squared_error, losses.multinomial])
@pytest.mark.parametrize("risk", SMOOTHED, ids=repr)
def test_those_of_a_risk_over_groups(risk, loss, n_groups):
    problem, points = make_problem(risk, loss, 140)
    table, cells = problem.table, np.arange(140) % n_groups
    table = replace(table, blocks=[replace(table.blocks[0], cells=cells)], n_cells=n_groups)
    check_derivatives(Problem(table, GroupRiskObjective(risk, loss), Penalty()), points)


def check_derivatives(problem, points):
    x, direction = points
    here, ahead, behind = (problem.snapshot(x + step * direction) for step in (0, 1e-6, -1e-6))
    assert here.gradient @ direction == pytest.approx((ahead.value - behind.value) / 2e-6, rel=1e-6)
    hessian, expected = (
        hessian_at(problem, problem.table, here, 0.0),
        (ahead.gradient - behind.gradient) / 2e-6,
    )
    positive, negative = hessian.parts()
    assert_allclose((positive - negative) @ direction, expected, rtol=1e-5, atol=1e-8)
    assert_allclose(hessian.matvec(direction), expected, rtol=1e-5, atol=1e-8)
    assert_allclose(hessian.diagonal(), (positive + negative).diagonal())


@pytest.mark.parametrize("loss", [losses.squared_error, losses.multinomial])
@pytest.mark.parametrize("risk", [risk for risk in SMOOTHED if not risk.barrier], ids=repr)
def test_estimates_are_exact_at_the_snapshot_and_close_nearby(risk, loss):
    problem, (x, direction) = make_problem(risk, loss, 20_000)
    snapshot, moved = problem.snapshot(x), x + 0.1 * direction
    sampler = curvature_sampler(problem.table, snapshot, False)
    (estimate,) = sampled_gradients(problem, sampler, snapshot, (5000,), 1)
    truth = problem.snapshot(moved).gradient
    assert_allclose(estimate(x), snapshot.gradient, rtol=1e-10)
    assert np.linalg.norm(estimate(moved) - truth) < 0.15 * np.linalg.norm(
        truth - snapshot.gradient
    )


@pytest.mark.parametrize("fraction", [1e-9, 0.1, 0.5, 1.0])
@pytest.mark.parametrize("digits", [0, 12])
def test_a_tail_is_found_without_collecting_the_losses(fraction, digits):
    rng = np.random.default_rng(0)
    values, weights = rng.standard_t(2, (3, 5000)).round(digits), rng.poisson(1, (3, 5000))
    weights = weights / weights.sum()
    scattered = RowLosses(lambda task: list(map(task, values, weights)), local=False)
    expected = risk_value("cvar", values.ravel(), weights.ravel(), 1, fraction)
    assert make_risk("cvar", 1, fraction).value(scattered) == pytest.approx(expected, rel=1e-9)
