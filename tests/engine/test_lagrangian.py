from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_compose.data.loading import make_table
from sklearn_compose.engine.lagrangian import AugmentedLagrangian, augmented_lagrangian_method
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.objectives.constraints import LOGISTIC, ConstrainedMoments
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.solving import solve_constrained
from tests.support.reference import make_classification

X, Y, GROUPS = make_classification(300, n_groups=4)
SIGNS = 2.0 * Y - 1


def bound_group_losses(levels, method="auto"):
    """Minimise the first group's loss, under a bound on that of each other group."""
    weights, cells = 1 / np.bincount(GROUPS)[GROUPS], GROUPS.astype(np.int32)
    table = make_table(X, SIGNS, weights, False, cells, n_cells=4)
    objective = ConstrainedMoments(LOGISTIC, np.eye(4)[0], np.eye(4)[1:], np.array(levels))
    lagrangian = AugmentedLagrangian(np.zeros(3))
    problem = Problem(table, objective, Penalty(l2=0.01), method)
    solution = solve_constrained(problem, lagrangian, np.zeros(5), 1e-8, 1e-9, Log(500))
    return solution.result, lagrangian.multipliers


@pytest.mark.parametrize("method", ["sock", "nock"])
def test_solution_and_multipliers_match_cvxpy(method):
    w, levels = cp.Variable(5), [0.47, 0.47, 5.0]
    members = [group == GROUPS for group in range(4)]
    losses = [cp.mean(cp.logistic(-cp.multiply(SIGNS[m], X[m] @ w))) for m in members]
    constraints = [loss <= level for loss, level in zip(losses[1:], levels, strict=True)]
    best = cp.Problem(cp.Minimize(losses[0] + 0.005 * cp.sum_squares(w)), constraints).solve()
    result, multipliers = bound_group_losses(levels, method)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert_allclose(multipliers, [c.dual_value for c in constraints], rtol=1e-3, atol=1e-5)
    assert multipliers.max() > 0.01


def test_infeasible_constraints_are_reported():
    result, _ = bound_group_losses([0.05, 5.0, 5.0])
    assert result.status is Status.INFEASIBLE
    assert result.optimality > 0.1


def test_the_terms_are_the_paper_s_psi():
    u, v, beta = np.array([-3.0, -0.01, 0.5]), np.array([1.0, 2.0, 0.0]), 7.0
    clipped = np.maximum(beta * u, -v)
    expected = np.sum(clipped**2 / (2 * beta) + v * clipped / beta)
    assert AugmentedLagrangian(v, beta)(u)[0] == pytest.approx(expected)


def test_a_subproblem_that_fails_is_no_evidence_of_infeasibility():
    solved, _ = bound_group_losses([5.0, 5.0, 5.0])
    lagrangian, violated = AugmentedLagrangian(np.zeros(1)), np.ones(1)

    def stuck(x):
        objective = 1 + lagrangian(violated)[0]
        return replace(solved, objective=objective, status=Status.STALLED), violated

    result = augmented_lagrangian_method(stuck, lagrangian, solved.x, feasibility=1e-9, log=Log(50))
    assert result.status is Status.STALLED


def test_a_constraint_in_small_units_is_met_and_not_called_infeasible():
    """Minimise ``x**2 / 2`` with ``1e-5 * (1 - x) <= 0``, which small weights barely move."""
    solved, _ = bound_group_losses([5.0, 5.0, 5.0])
    lagrangian, unit = AugmentedLagrangian(np.zeros(1)), 1e-5

    def exact(x):
        curvature = lagrangian.weight * unit**2
        x = (unit * lagrangian.multipliers + curvature) / (1 + curvature)
        objective = x @ x / 2 + lagrangian(unit * (1 - x))[0]
        return replace(solved, x=x, objective=objective), unit * (1 - x)

    result = augmented_lagrangian_method(
        exact, lagrangian, np.zeros(1), feasibility=1e-12, log=Log(50)
    )
    assert result.converged
    assert_allclose(result.x, 1, rtol=1e-6)
