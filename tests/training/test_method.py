"""Which method is chosen, that ``method_`` says so, and that "sock" and "nock" are the paper's."""

import re
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_compose import (
    FairClassifier,
    MeanVariancePortfolio,
    NeymanPearsonClassifier,
    RiskAverseClassifier,
    RiskAverseRegressor,
)
from sklearn_compose.data.sampling import Sampler
from sklearn_compose.engine import driver
from sklearn_compose.model_selection import RiskAversionCV, risk_path
from sklearn_compose.training import batches, method
from tests.support import tables
from tests.support.paths import forced

gaussian = tables.correlated_gaussian


def binary(X, y):
    return X, y > np.median(y)


def in_dask(X, y):
    return da.from_array(X, chunks=(len(X) // 3, -1)), da.from_array(y, chunks=len(X) // 3)


GROUPS = {"risk_groups": np.arange(600) % 6}
SMOOTH = {
    "tiny": (RiskAverseRegressor(), lambda: gaussian(20, 3)),
    "raw columns": (
        RiskAverseRegressor("std"),
        lambda: load_diabetes(return_X_y=True, scaled=False),
    ),
    "variance": (RiskAverseRegressor("variance", risk_aversion=0.1), lambda: gaussian(600, 8)),
    "entropic": (RiskAverseRegressor("entropic"), lambda: gaussian(600, 8)),
    "steep entropic": (RiskAverseRegressor("entropic", risk_aversion=20), lambda: gaussian(600, 8)),
    "huber": (RiskAverseRegressor(loss="huber"), lambda: gaussian(600, 8)),
    "lasso": (RiskAverseRegressor(alpha=0.05, l1_ratio=1), lambda: gaussian(600, 8)),
    "positive": (RiskAverseRegressor(positive=True), lambda: gaussian(600, 8)),
    "groups": (RiskAverseRegressor("variance"), lambda: gaussian(600, 8), GROUPS),
    "few rows": (RiskAverseRegressor(), lambda: gaussian(60, 450)),
    "tall": (RiskAverseRegressor(), lambda: gaussian(60_000, 14)),
    "sparse": (RiskAverseRegressor(), lambda: tables.text_like(3000, 2500)),
    "dask": (RiskAverseRegressor(), lambda: in_dask(*gaussian(600, 8))),
    "two classes": (RiskAverseClassifier(), lambda: load_breast_cancer(return_X_y=True)),
    "three classes": (RiskAverseClassifier(), lambda: load_wine(return_X_y=True)),
    "covariance bound": (
        FairClassifier("covariance"),
        lambda: binary(*gaussian(600, 8)),
        {"sensitive_features": gaussian(600, 8)[0][:, 0] > 0},
    ),
    "entropic portfolio": (
        MeanVariancePortfolio(20, risk="entropic"),
        lambda: [tables.factor_returns(500, 12)],
    ),
    "portfolio": (MeanVariancePortfolio(5), lambda: [tables.factor_returns(500, 12)]),
}


def fitted(name, solver):
    model, data, *metadata = SMOOTH[name]
    model = clone(model).set_params(solver=solver, random_state=0)
    return model.fit(*data(), **dict(*metadata))


@pytest.mark.parametrize("solver", ["sock", "nock"])
@pytest.mark.parametrize("name", SMOOTH)
def test_the_paper_s_epochs_reach_the_optimum_of_auto(name, solver):
    with forced("plain"):
        best = fitted(name, "auto")
        with mock.patch.object(batches, "_estimate", wraps=batches._estimate) as estimate:
            model = fitted(name, solver)
    epochs = model.method_["epochs"]
    assert model.converged_ and model.solver_ == solver
    assert model.objective_ == pytest.approx(best.objective_, rel=1e-7)
    assert sum(epochs.values()) == model.n_iter_
    assert epochs["sampled"] > model.n_iter_ / 2
    assert estimate.call_count >= epochs["sampled"]
    problem, _, batch, _ = estimate.call_args.args
    assert batch.table.n_rows <= (problem.table.n_rows + 1) / 2


def test_the_curvature_is_estimated_from_the_data():
    X, y = tables.text_like(3000, 2500)
    plain, doubled = (
        RiskAverseRegressor(solver="sock", random_state=0).fit(Z, y)
        for Z in (X, X[:, np.repeat(np.arange(2500), 2)])
    )
    # In a diagonal metric, a copy of each column about doubles the largest eigenvalue.
    assert plain.method_["metric"] == "diagonal"
    assert doubled.lipschitz_ > 1.3 * plain.lipschitz_ > 1.3


def test_a_capped_classifier_samples_too():
    model = NeymanPearsonClassifier(surrogate="logistic", solver="sock", random_state=0)
    model.fit(*binary(*gaussian(1000, 8)))
    assert model.converged_ and model.method_["epochs"]["sampled"] == model.n_iter_


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (RiskAverseRegressor("cvar"), gaussian(600, 8)),
        (MeanVariancePortfolio(5, max_gross=1.2, bounds=(-1, 1)), [tables.factor_returns(500, 12)]),
    ],
)
def test_kinks_and_limits_take_exact_steps_and_say_so(model, data):
    with mock.patch.object(Sampler, "draw", side_effect=AssertionError):
        model = clone(model).set_params(solver="sock").fit(*data)
    assert model.method_ == {
        "metric": "exact",
        "epochs": {"sampled": 0, "quasi_newton": 0, "newton": model.n_iter_, "interior_point": 0},
    }


@pytest.mark.parametrize(
    ("model", "data", "metric", "epoch"),
    [
        (RiskAverseRegressor(), lambda: gaussian(600, 8), "exact", "newton"),
        (RiskAverseRegressor(), lambda: gaussian(20_000, 70), "subsampled", "sampled"),
        (RiskAverseRegressor(), lambda: gaussian(60_000, 14), "subsampled", "quasi_newton"),
        (
            RiskAverseClassifier(),
            lambda: binary(*gaussian(60_000, 14)),
            "subsampled",
            "quasi_newton",
        ),
        (
            RiskAverseClassifier(),
            lambda: tables.embedding_like(15_000, 60, 7),
            "structured",
            "quasi_newton",
        ),
        (RiskAverseRegressor(), lambda: tables.text_like(3000, 2500), "matrix_free", "newton"),
        (RiskAverseRegressor("cvar"), lambda: gaussian(60_000, 14), "screened", "interior_point"),
    ],
)
def test_what_auto_takes(model, data, metric, epoch):
    with forced("plain"):
        found = clone(model).set_params(random_state=0).fit(*data()).method_
    assert found["metric"] == metric
    assert max(found["epochs"], key=found["epochs"].get) == epoch


def test_paths_searches_and_pipelines_keep_the_solver():
    X, y = gaussian(600, 8)
    model = make_pipeline(StandardScaler(), RiskAverseRegressor(solver="sock", random_state=0))
    weights = np.arange(600) % 3
    fits = risk_path(model, X, y, n_points=4, sample_weight=weights).estimators
    fits.append(RiskAversionCV(model, cv=2).fit(X, y, sample_weight=weights).best_estimator_)
    assert all(fit[-1].method_["epochs"]["sampled"] == fit[-1].n_iter_ for fit in fits)


def test_the_manual_names_every_metric_and_epoch():
    manual = (Path(__file__).parents[2] / "doc/solver.rst").read_text()
    metrics = re.findall(r'Method\("(\w+)"', Path(method.__file__).read_text())
    assert not [name for name in {*metrics, *method.EPOCHS} if f'``"{name}"``' not in manual]


def test_moves_that_are_cut_but_gain_do_not_call_for_the_exact_hessian(monkeypatch):
    def overshoot(oracle, point, plan, carried, run=driver.run_epoch):
        target, iterates = run(oracle, point, plan, carried)
        return point.x + 5 * (target - point.x), iterates

    monkeypatch.setattr(driver, "run_epoch", overshoot)
    X, y = tables.correlated_gaussian(40_000, 30)
    labels = y + y.std() * np.sin(X[:, 0] * 99) > 0
    model = RiskAverseClassifier(risk_aversion=0, tol=1e-11, random_state=0).fit(X, labels)
    assert model.converged_
    assert model.method_["epochs"]["quasi_newton"] == model.n_iter_ > 4
