"""The loop, on a quadratic and with a planner whose step is given."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_equal

from sklearn_compose.engine import driver
from sklearn_compose.engine.oracle import Point
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Plan, gap_estimate
from sklearn_compose.engine.preconditioners.norms import DiagonalPreconditioner
from sklearn_compose.engine.result import Log, Status
from sklearn_compose.engine.schedule import full_sum_schedule


class Bowl:
    """``1 + |x - 1|^2 / 2``."""

    oracle_calls = 0

    def snapshot(self, x):
        assert np.isfinite(x).all()
        value = 1 + (x - 1) @ (x - 1) / 2
        return SimpleNamespace(x=x, value=value, gradient=x - 1, scale=value, rounding=1e-15)


class FixedStep:
    def __init__(self, step, **options):
        self.metric, self.options, self.shares = (
            DiagonalPreconditioner(np.full(2, 1 / step)),
            options,
            [],
        )

    def plan(self, point, tol):
        gap = gap_estimate(point, DiagonalPreconditioner(np.ones(2)), 1.0, 1.0).relative
        return Plan(self.metric, full_sum_schedule(1.0, 1.0, 1), 1.0, 1.0, gap, **self.options)

    def observe(self, share, end):
        self.shares.append(share)


def solve(planner):
    return driver.solve(Bowl(), Penalty(), np.zeros(2), planner, tol=1e-10, log=Log(50)).result()


@pytest.mark.parametrize(
    ("step", "options", "status"),
    [
        (0.5, {}, Status.CONVERGED),
        (30.0, {}, Status.CONVERGED),  # only by the line search
        (1e-3, {}, Status.MAX_ITER),
        (np.nan, {}, Status.STALLED),
        (30.0, {"max_cuts": 0}, Status.STALLED),
        (0.5, {"gives_up": True}, Status.STALLED),
    ],
)
def test_the_stopping_rule_names_the_true_cause(step, options, status):
    result = solve(FixedStep(step, **options))
    assert result.status is status
    assert result.objective <= 2
    assert (result.objective < 1 + 1e-9) == result.converged


def test_states_that_are_stepped_together_end_as_they_do_alone():
    steps, problem = [0.3, 0.9, 30.0], Bowl()
    start = Point.at(problem.snapshot(np.zeros(2)), Penalty())
    states = [driver.init(problem, start, FixedStep(s), tol=1e-10, log=Log(50)) for s in steps]
    driver.run(states, lambda active: [problem.snapshot(state.trial) for state in active])
    for step, state in zip(steps, states, strict=True):
        alone = solve(FixedStep(step))
        assert_equal(state.result().history["objective"], alone.history["objective"])
