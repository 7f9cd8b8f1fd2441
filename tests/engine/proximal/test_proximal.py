from dataclasses import dataclass
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_compose.engine.limits import Limits
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.preconditioners import linalg
from sklearn_compose.engine.preconditioners.norms import DiagonalPreconditioner, make_preconditioner
from sklearn_compose.engine.proximal import active_set
from sklearn_compose.engine.proximal.step import proximal_step

PENALTIES = {
    "none": Penalty(),
    "l1": Penalty(l1=0.4),
    "positive": Penalty(lower=0.0),
    "l1 in a box": Penalty(l1=0.2, lower=-0.3, upper=0.5),
    "budget": Penalty(budget=1.0),
    "simplex": Penalty(lower=0.0, upper=1.0, budget=1.0),
    "capped, short": Penalty(l1=0.1, lower=-0.1, upper=0.2, budget=1.0),
}


@dataclass
class RootHessian:
    matrix: np.ndarray
    formable: bool
    has_root: bool = True
    convex = True

    @property
    def rank(self):
        return len(self.matrix)

    def parts(self):
        return self.matrix.T @ self.matrix, np.zeros((self.matrix.shape[1],) * 2)

    def root(self):
        return (self.matrix, np.zeros(self.rank, bool)) if self.has_root else None

    def near_inverse(self, shift):
        return None

    def matvec(self, vector):
        return self.matrix @ vector @ self.matrix

    def diagonal(self):
        return (self.matrix**2).sum(axis=0)

    def outer_diagonal(self):
        return 0.0

    def restrict(self, free):
        return RootHessian(self.matrix[:, free], self.formable, self.has_root)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["euclidean", "dense", "low rank", "operator"])
@pytest.mark.parametrize("name", PENALTIES)
def test_proximal_step_matches_cvxpy(name, kind, seed):
    rng, penalty, size, step = np.random.default_rng(seed), PENALTIES[name], 20, 0.7
    root = rng.standard_normal((8, size)) * np.geomspace(0.1, 10, size)
    if kind == "euclidean":
        metric, matrix = DiagonalPreconditioner(np.ones(size)), np.eye(size)
    else:
        metric = make_preconditioner(RootHessian(root, kind == "dense", kind == "low rank"), 0.1)
        matrix = root.T @ root + 0.1 * np.eye(size)
    centre, gradient = rng.standard_normal((2, size))

    u = cp.Variable(size)
    objective = gradient @ u + cp.quad_form(u - centre, matrix) / (2 * step)
    objective += penalty.l1 * cp.norm1(u)
    constraints = [u >= max(penalty.lower, -1e3), u <= min(penalty.upper, 1e3)]
    constraints += [cp.sum(u) == penalty.budget] if penalty.budget else []
    best = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)

    u.value = proximal_step(metric, penalty, centre, gradient, step, penalty.project(centre))
    assert objective.value <= best + (1e-4 if kind == "operator" else 1e-9) * abs(best)
    assert np.all((u.value >= penalty.lower) & (u.value <= penalty.upper))
    if penalty.budget:
        assert u.value.sum() == pytest.approx(penalty.budget, abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_a_descent_passes_many_kinks_in_a_solve_and_never_goes_uphill(seed):
    rng, size = np.random.default_rng(seed), 200
    root = rng.standard_normal((2 * size, size))
    root[:, 1] = root[:, 0] + 0.01 * root[:, 1]  # a full step takes these two far apart
    metric = make_preconditioner(RootHessian(root, True), 0.0)
    start, slope = rng.random(size), 300 * rng.standard_normal(size)
    solver = active_set.ActiveSet(metric, Penalty(lower=0.0), start, slope, 1.0)
    with mock.patch.object(active_set, "solve_on_face", wraps=active_set.solve_on_face) as solve:
        end, _ = solver._descend(start, slope, np.zeros(size), one_at_a_time=True)
    assert slope @ (end - start) + np.sum((root @ (end - start)) ** 2) / 2 < 0
    assert solve.call_count < np.count_nonzero(end == 0) / 4


@pytest.mark.parametrize("kind", ["dense", "low rank", "operator"])
def test_a_step_from_nan_is_nan(kind):
    root, nan = np.random.default_rng(0).standard_normal((8, 20)), np.full(20, np.nan)
    metric = make_preconditioner(RootHessian(root, kind == "dense", kind == "low rank"), 0.1)
    assert np.isnan(proximal_step(metric, PENALTIES["l1"], nan, np.ones(20), 1.0, nan)).all()


@pytest.mark.parametrize("name", PENALTIES)
def test_projection_is_idempotent(name):
    once = PENALTIES[name].project(10 * np.random.default_rng(0).standard_normal(12))
    assert_allclose(PENALTIES[name].project(once), once, atol=1e-13)


def test_low_rank_solver_survives_a_tiny_diagonal():
    rng = np.random.default_rng(0)
    root, inside = rng.standard_normal((5, 40)), rng.standard_normal(5)
    rhs = root.T @ inside
    solution = linalg.low_rank_solver(np.full(40, 1e-13), root, np.zeros(5, bool))(rhs)
    assert_allclose(root @ solution, inside, rtol=1e-9)


@pytest.mark.parametrize("size", [0.1, 10])
def test_low_rank_solver_with_a_negative_row(size):
    rng, signs = np.random.default_rng(0), np.array([1, -1, 1, 1])
    root, rhs = rng.standard_normal((4, 9)) * [[1], [size], [1], [1]], rng.standard_normal(9)
    matrix = np.eye(9) + (root.T * signs) @ root
    solve = linalg.low_rank_solver(np.ones(9), root, signs < 0)
    if np.linalg.eigvalsh(matrix)[0] > 0:
        assert_allclose(matrix @ solve(rhs), rhs)
    else:
        assert solve is None


@pytest.mark.parametrize("kind", ["dense", "low rank", "operator"])
@pytest.mark.parametrize("budget", [None, 1.0])
def test_limits_and_a_second_kink_match_cvxpy(budget, kind):
    rng, size = np.random.default_rng(0), 20
    root, (centre, gradient) = rng.standard_normal((8, size)), rng.standard_normal((2, size))
    anchor, rows = rng.dirichlet(np.ones(size)), rng.standard_normal((2, size))
    linear = [(rows[0], 0.1, 0.1), (rows[1], -0.2, 0.2), (3 * rows[0], -np.inf, 0.3)]
    limits = Limits.of(linear, np.array([1.5, 1.2]), anchor, ())
    penalty = Penalty(l1=0.05, upper=0.3, budget=budget, cost=0.1, anchor=anchor, limits=limits)
    metric = make_preconditioner(RootHessian(root, kind == "dense", kind == "low rank"), 0.1)
    ours = proximal_step(metric, penalty, centre, gradient, 1.0, penalty.project(anchor))

    u = cp.Variable(size)
    value = (
        gradient @ u + (cp.sum_squares(root @ (u - centre)) + 0.1 * cp.sum_squares(u - centre)) / 2
    )
    value += 0.05 * cp.norm1(u) + 0.1 * cp.norm1(u - anchor)
    within = [
        rows[0] @ u == 0.1,
        cp.abs(rows[1] @ u) <= 0.2,
        cp.norm1(u) <= 1.5,
        cp.norm1(u - anchor) <= 1.2,
        u <= 0.3,
    ]
    cp.Problem(cp.Minimize(value), within + [cp.sum(u) == 1] * bool(budget)).solve(cp.CLARABEL)
    assert limits.violation(ours) < 1e-10
    assert_allclose(ours, u.value, atol=1e-5)
