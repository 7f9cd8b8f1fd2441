"""A proximal step that overflows must end, and the fit must go on without it."""

from itertools import count

import numpy as np
import pytest

from sklearn_compose import MeanVarianceRegressor
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.preconditioners.norms import DensePreconditioner
from sklearn_compose.engine.proximal.active_set import ActiveSet, Unsolved
from sklearn_compose.engine.proximal.step import proximal_step
from tests.support.reference import make_regression


@pytest.mark.parametrize("penalty", [Penalty(), Penalty(l1=0.4), Penalty(lower=0.0)])
def test_a_step_in_a_nearly_flat_metric_returns_and_is_not_finite(penalty):
    metric, start = DensePreconditioner(1e-200 * (np.eye(3) + 1), 0.0), np.ones(3)
    with np.errstate(all="ignore"):
        step = proximal_step(metric, penalty, start, np.array([1e200, -1e200, 1]), 1.0, start)
    assert not np.isfinite(step).all()


@pytest.mark.parametrize("failing", range(4))
def test_a_fit_recovers_from_such_a_step(failing, monkeypatch):
    (X, y), model = make_regression(), MeanVarianceRegressor(l1_ratio=1)
    expected, solve, calls = model.fit(X, y).objective_, ActiveSet.solve, count()

    def overflow_once(*arguments):
        if next(calls) == failing:
            raise Unsolved
        return solve(*arguments)

    monkeypatch.setattr(ActiveSet, "solve", overflow_once)
    assert model.fit(X, y).objective_ == pytest.approx(expected, rel=1e-8)
    assert model.converged_
    assert next(calls) > failing
