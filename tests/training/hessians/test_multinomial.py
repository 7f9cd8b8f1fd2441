"""The preconditioner of iterative solves with the multinomial Hessian."""

import numpy as np
import pytest

from sklearn_compose.objectives.losses import multinomial
from sklearn_compose.objectives.risks import Variance
from sklearn_compose.training.curvature import hessian_at
from tests.support.problems import make_problem


@pytest.mark.parametrize("damping", [0.0, 1.0])
@pytest.mark.parametrize("held", [[], [1], [0, 4, 8]])
def test_the_near_inverse_does_not_depend_on_the_ridge(held, damping):
    problem, (x, _) = make_problem(Variance(0.1), multinomial, 200)
    free = np.delete(np.arange(len(x)), held)
    face = hessian_at(problem, problem.table, problem.snapshot(x), damping).restrict(free)
    shift, units = np.full(len(free), 1e-9), np.eye(len(free))
    solve = face.near_inverse(shift)
    inverse = np.array([solve(unit) for unit in units])
    matrix = np.array([face.matvec(unit) for unit in units]) + np.diag(shift)
    eigenvalues = np.linalg.eigvals(inverse @ matrix).real
    assert eigenvalues.min() > 0.2 and eigenvalues.max() < 3
