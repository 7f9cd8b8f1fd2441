from dataclasses import replace

import pytest

from benchmarks.hardening import attempt
from sklearn_compose.training.table_solver import Solver


@pytest.mark.parametrize("seed", [*range(54), 658, 724, 1196, 1748])
def test_a_slice_of_the_sweep(seed):
    _, outcome, message = attempt(seed)
    assert outcome in ("optimal", "refused"), message


@pytest.mark.parametrize("kind", range(3))
def test_the_sweep_notices_a_sloppy_solver(kind, monkeypatch):
    solve = Solver.solve

    def sloppy(solver, objective, start, tol, log, rough=False):
        solution = solve(solver, objective, start, 0.1, log, rough=True)
        return solution._replace(result=replace(solution.result, optimality=0.0))

    monkeypatch.setattr(Solver, "solve", sloppy)
    assert "wrong" in [attempt(seed)[1] for seed in range(kind, 60, 6)]


def test_an_overflowing_step_ends_in_a_warning_at_worst():
    assert attempt(653)[1] in ("optimal", "warned")
