from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import hardening
from benchmarks.hardening import __main__ as command
from benchmarks.hardening import attempt, flags
from sklearn_compose import MeanVariancePortfolio
from sklearn_compose.engine import driver
from sklearn_compose.training.planner import HessianPlanner


@cache
def judged(seed):
    """Return the outcome of a problem and its message, for the package as it is."""
    return attempt(seed)[1:]


@pytest.mark.long
@pytest.mark.parametrize("seed", [*range(54), 658, 724, 889, 1196, 1748, *range(13_000, 13_018)])
def test_a_slice_of_the_sweep(seed):
    outcome, message = judged(seed)
    if (seed, outcome) == (35, "behind") and ", then " in message:
        pytest.xfail("Rounding decides which of this table's local minima the fair search finds.")
    assert outcome in ("optimal", "refused"), message


@pytest.mark.long
@pytest.mark.parametrize("kind", range(3))
def test_the_sweep_notices_a_sloppy_solver(kind, monkeypatch):
    init = driver.init

    def sloppy(*arguments, tol, log, polish=True):
        return init(*arguments, tol=0.1, log=log, polish=False)

    result = driver.State.result
    monkeypatch.setattr(driver, "init", sloppy)
    monkeypatch.setattr(driver.State, "result", lambda s: replace(result(s), optimality=0.0))
    assert "wrong" in (attempt(seed)[1] for seed in range(kind, 60, 6))


@pytest.mark.parametrize("claim", ["infeasible", "unbounded"])
def test_the_sweep_notices_a_false_refusal(claim, monkeypatch):
    def refuse(*args, **kwargs):
        raise ValueError(f"The problem is {claim}.")

    seeds = [seed for seed in (2, 8, 20, 26) if judged(seed)[0] == "optimal"]
    monkeypatch.setattr(MeanVariancePortfolio, "fit", refuse)
    assert {attempt(seed)[1] for seed in seeds} == {"wrong"}


def test_the_sweep_notices_an_answer_that_depends_on_the_form(monkeypatch):
    fit = MeanVariancePortfolio.fit

    def partial_to_arrays(model, X, *args, **kwargs):
        fit(model, X, *args, **kwargs)
        model.objective_ *= 1 if isinstance(X, np.ndarray) else 1.01
        return model

    monkeypatch.setattr(hardening, "FITTED_AGAIN", 1)
    monkeypatch.setattr(MeanVariancePortfolio, "fit", partial_to_arrays)
    assert any(", then " in attempt(seed)[2] for seed in (2, 8, 20, 26))


def test_the_command_prints_failures_and_fails_on_a_wrong_result(monkeypatch, capsys):
    outcomes = {3: "optimal", 4: "warned", 5: "wrong"}
    monkeypatch.setattr(hardening, "attempt", lambda seed: ("kind", outcomes[seed], "why"))
    assert command.main(["3", "5", "--jobs", "1"]) == 0
    assert capsys.readouterr().out.startswith("seed 4, kind: warned. why\n=")
    assert command.main(["3", "6", "--jobs", "1"]) == 1


@pytest.mark.parametrize("seed", [139, 387, 1857, 6787])
def test_groups_that_the_optimum_levels_or_separates(seed):
    assert attempt(seed)[1] == "optimal"


def test_a_cap_whose_level_takes_many_moves_to_settle():
    assert attempt(6304)[1] == "optimal"


@pytest.mark.long
@pytest.mark.parametrize(
    "seed",
    [*range(3, 15), 18, 27, 36, 41, 86, 100, 170, 186, 208, 249, 379, 496, 633, *range(2000, 2008)],
)
def test_a_slice_of_the_raw_columns(seed):
    _, outcome, message = flags.attempt(seed)
    assert outcome == "optimal", message


@pytest.mark.long
@pytest.mark.parametrize("seed", [46, 649])
def test_raw_columns_that_may_be_beyond_double_precision(seed):
    assert flags.attempt(seed)[1] in ("optimal", "warned")


def test_the_sweep_notices_a_metric_that_judges_itself(monkeypatch):
    monkeypatch.setattr(HessianPlanner, "_proven", lambda planner, point, gap, tol: gap)
    assert "wrong" in (flags.attempt(seed)[1] for seed in (44, 54, 63, 81))
