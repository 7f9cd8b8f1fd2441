import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_compose.engine.limits import Limits
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.preconditioners.norms import DensePreconditioner
from sklearn_compose.engine.proximal import active_set, splitting
from sklearn_compose.engine.proximal.step import proximal_step

SIZE, COST = 60, 0.2
HELD = np.full(SIZE, 1 / SIZE)
SECTORS = 1.0 * (np.arange(SIZE) % 5 == np.arange(5)[:, None])
#: The L1 weight, the lower bound, and the limits on the gross exposure and the turnover.
CASES = {
    "long only": (0.0, 0.0, np.inf, np.inf),
    "two kinks": (0.1, -0.05, np.inf, np.inf),
    "gross": (0.0, -0.05, 1.4, np.inf),
    "turnover": (0.0, 0.0, np.inf, 0.5),
}


@pytest.fixture(scope="module", params=CASES)
def problem(request):
    """A step that is nearly a linear program, and cvxpy's solution of it."""
    l1, lower, gross, turnover = CASES[request.param]
    rng = np.random.default_rng(0)
    root, gradient = rng.standard_normal((2 * SIZE, SIZE)) / 5, rng.standard_normal(SIZE)
    limits = Limits.of([(row, 0.15, 0.25) for row in SECTORS], [gross, turnover], HELD, ())
    penalty = Penalty(l1, 0.0, lower, 0.08, 1.0, cost=COST, anchor=HELD, limits=limits)

    u = cp.Variable(SIZE)
    objective = gradient @ u + cp.sum_squares(root @ (u - HELD)) / 2
    objective += l1 * cp.norm1(u) + COST * cp.norm1(u - HELD)
    rules = [u >= lower, u <= 0.08, cp.sum(u) == 1, SECTORS @ u >= 0.15, SECTORS @ u <= 0.25]
    rules += [cp.norm1(u) <= min(gross, 99), cp.norm1(u - HELD) <= min(turnover, 99)]
    cp.Problem(cp.Minimize(objective), rules).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=0)
    return DensePreconditioner(root.T @ root, 0.0), penalty, gradient, u.value


def test_rough_step_is_near_the_solution_and_meets_bounds_and_budget(problem):
    metric, penalty, gradient, expected = problem
    point, _ = splitting.rough_step(metric, penalty, penalty.kinks, HELD, gradient)
    assert np.linalg.norm(point - expected) < 0.1 * np.linalg.norm(HELD - expected)
    assert penalty.lower <= point.min() <= point.max() <= penalty.upper
    assert point.sum() == pytest.approx(1, abs=1e-14)


def test_rough_step_leaves_few_faces_to_solve(problem, monkeypatch):
    metric, penalty, gradient, expected = problem
    faces, solve = [], active_set.solve_on_face
    monkeypatch.setattr(active_set, "solve_on_face", lambda *a: faces.append(a) or solve(*a))
    assert_allclose(proximal_step(metric, penalty, HELD, gradient, 1.0, HELD), expected, atol=1e-7)
    assert len(faces) < 25


@pytest.mark.parametrize("setting", [("_ITERATIONS", 2), ("_RELAXATION", np.nan)])
def test_a_poor_rough_step_does_not_change_the_result(problem, setting, monkeypatch):
    metric, penalty, gradient, expected = problem
    monkeypatch.setattr(splitting, *setting)
    assert_allclose(proximal_step(metric, penalty, HELD, gradient, 1.0, HELD), expected, atol=1e-7)
