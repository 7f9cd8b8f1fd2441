import numpy as np
import pytest
from scipy.optimize import linprog

from sklearn_compose.engine.limits import Limits
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.proximal.feasibility import proves_infeasible, search_feasible


def region(linear, size, distances=(np.inf, np.inf), anchor=0.0, **others):
    anchor = anchor + np.zeros(size)
    limits = Limits.of(linear, np.array(distances), anchor, ())
    return Penalty(anchor=anchor, limits=limits, **{"budget": 1.0} | others)


@pytest.mark.parametrize("room", [-1e-2, -1e-9, 0, 1e-9])
@pytest.mark.parametrize("size", [3, 12, 60])
def test_the_verdict_changes_at_the_least_beta_that_linprog_finds(size, room):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        beta, sector = rng.normal(1, 0.4, size), 1.0 * (np.arange(size) % 2)
        least = linprog(beta, A_eq=[sector, 1 - sector], b_eq=[0.4, 0.6], bounds=(-0.1, 0.7)).fun
        linear = [(sector, 0.4, 0.4), (1 - sector, 0.6, 0.6), (beta, -np.inf, least + room)]
        penalty = region(linear, size, lower=-0.1, upper=0.7)
        point, proven_infeasible = search_feasible(penalty, rng.dirichlet(np.ones(size)))
        assert proven_infeasible == (room < 0) == (point is None)
        assert point is None or beta @ point <= least + room + 1e-9


@pytest.mark.parametrize("gap", [1e-8, 0.5])
def test_dependent_limits_conflict_without_any_bounds(gap):
    first, second = np.random.default_rng(0).normal(size=(2, 9))
    linear = [(first, 1, np.inf), (second, 1, np.inf), (first + second + 1, -np.inf, 3 - gap)]
    assert search_feasible(region(linear, 9), np.zeros(9)).proven_infeasible
    assert search_feasible(region(linear, 9, budget=None), np.zeros(9)).point is not None


@pytest.mark.parametrize(("turnover", "infeasible"), [(0.39, True), (0.4, False)])
def test_a_certificate_worked_by_hand(turnover, infeasible):
    """Raising one weight from 0.5 to 0.7 takes a turnover of 0.4."""
    penalty = region([(np.eye(2)[0], 0.7, np.inf)], 2, (np.inf, turnover), 0.5)
    assert proves_infeasible(penalty, np.array([-2.0, 0.0, 1.0]), 1.0) == infeasible


@pytest.mark.parametrize("bound", [2.0, np.inf])
def test_no_multipliers_prove_a_feasible_region_empty(bound):
    rng = np.random.default_rng(0)
    for _ in range(300):
        inside, anchor, row = rng.uniform(-1, 1, (3, 2))
        distances = np.abs(inside).sum(), np.abs(inside - anchor).sum()
        box = {"lower": -bound, "upper": bound, "budget": inside.sum()}
        penalty = region([(row, row @ inside, row @ inside)], 2, distances, anchor, **box)
        multipliers = rng.normal(size=3) * rng.integers(2, size=3)
        assert not proves_infeasible(penalty, multipliers, rng.normal())


@pytest.mark.parametrize("difference", [1e-4, 1e-6])
def test_equations_that_nearly_repeat_each_other_are_met(difference):
    rng = np.random.default_rng(0)
    inside, beta = rng.dirichlet(np.ones(6)), rng.normal(1, 0.4, 6)
    rows = np.array([beta, beta + difference * rng.normal(size=6)])
    penalty = region([(row, row @ inside, row @ inside) for row in rows], 6, lower=0.0)
    point = search_feasible(penalty, np.eye(6)[0]).point
    assert np.abs(rows @ (point - inside)).max() < 1e-10
