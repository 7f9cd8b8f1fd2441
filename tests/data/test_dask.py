"""Fits on a real cluster of worker processes, on loopback."""

import os
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_compose import (
    FairClassifier,
    MeanVariancePortfolio,
    MeanVarianceRegressor,
    NeymanPearsonClassifier,
    RiskAverseClassifier,
    RiskAverseRegressor,
)
from sklearn_compose.data.remote_table import RemoteTable
from sklearn_compose.metrics import make_risk_scorer
from sklearn_compose.model_selection import run_trials
from sklearn_compose.objectives import row_losses
from tests.support.reference import make_classification, make_regression
from tests.support.tables import factor_returns

#: A cluster's monitoring of itself would take more processor time than these small fits.
UNMONITORED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
}


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        dask.config.set(UNMONITORED),
        LocalCluster(n_workers=2, memory_limit=None, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def chunked(values):
    """Uneven chunks, one of them empty, and split across the columns too."""
    n = len(values)
    return da.from_array(values, ((7, 0, n // 2, n - 7 - n // 2), *[3] * (values.ndim - 1)))


X, LABELS, GROUPS = make_classification(600)
FITS = {
    "mean-variance": (MeanVarianceRegressor(l1_ratio=0.5, alpha=0.1), *make_regression()),
    "semideviation": (RiskAverseRegressor(), *make_regression()),
    "multinomial": (RiskAverseClassifier("entropic"), X, LABELS + GROUPS),
    "capped": (NeymanPearsonClassifier(random_state=0), X, LABELS),
    "fair": (
        FairClassifier("covariance", sensitive_columns=[5]),
        np.column_stack([X, GROUPS]),
        LABELS,
    ),
    "certified": (
        FairClassifier(bound=0.4, confidence=0.8, sensitive_columns=[5], random_state=0),
        np.column_stack([X, GROUPS]),
        LABELS,
    ),
    "portfolio": (MeanVariancePortfolio(5), factor_returns(200, 8), np.zeros(200)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", FITS)
def test_every_estimator_finds_the_in_memory_optimum(client, name):
    estimator, X, y = FITS[name]
    # Each of a search's many passes has a task for each chunk, so it gets few.
    tables = (da.from_array(v, 300) if name == "certified" else chunked(v) for v in (X, y))
    local, remote = clone(estimator).fit(X, y), clone(estimator).fit(*tables)
    assert remote.objective_ == pytest.approx(local.objective_, rel=1e-7)
    for method in ("predict", "predict_proba", "decision_function"):
        if hasattr(local, method):
            lazy = getattr(remote, method)(chunked(X))
            assert isinstance(lazy, da.Array)
            assert_allclose(lazy.compute(), getattr(local, method)(X), atol=1e-6)


def test_a_sampled_fit_keeps_to_the_cap_and_survives_a_killed_worker(client, monkeypatch):
    X, y = make_regression(120_000, 12)
    weights, fetched = np.arange(120_000) % 3, []
    select = RemoteTable.select

    def spy(table, *arguments):
        block, values = select(table, *arguments)
        fetched.append(block.matrix.nbytes)
        if len(fetched) == 5:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)
        return block, values

    monkeypatch.setattr(RemoteTable, "select", spy)
    model = MeanVarianceRegressor(solver="sock", random_state=0)  # so steps fetch rows too
    with dask.config.set({"sklearn_compose.sample-memory": "2MB"}):
        remote = model.fit(chunked(X), y, chunked(weights))
    local = MeanVarianceRegressor(random_state=0).fit(X, y, weights)
    assert remote.objective_ == pytest.approx(local.objective_, rel=1e-7)
    assert len(fetched) > 5
    assert max(fetched) < 1e6


@pytest.mark.long
def test_a_frame_with_unknown_and_empty_partitions(client):
    frame = pd.DataFrame(X).add_prefix("x").assign(sex=np.array(["f", "m"])[GROUPS], y=LABELS)
    frame = frame.sort_values("x1", ignore_index=True)
    lazy, frame = (t[t["x1"] > -0.5] for t in (dd.from_pandas(frame, npartitions=4), frame))
    model = FairClassifier("covariance", sensitive_columns="sex")
    remote, local = (clone(model).fit(t.drop(columns="y"), t["y"]) for t in (lazy, frame))
    assert_array_equal(remote.feature_names_in_, local.feature_names_in_)
    assert_array_equal(
        remote.predict(lazy.drop(columns="y")).compute(), local.predict(frame.drop(columns="y"))
    )
    assert remote.score(lazy.drop(columns="y"), lazy["y"]) == local.score(
        frame.drop(columns="y"), frame["y"]
    )
    with pytest.raises(ValueError, match="'sex' of X is not numeric"):
        MeanVarianceRegressor().fit(lazy, lazy["y"])


def test_unknown_sizes_and_sparse_chunks_without_a_cluster():
    X, y = make_regression()
    keep, expected = chunked(y) > 2, MeanVarianceRegressor().fit(X[y > 2], y[y > 2]).coef_
    lazy = chunked(X).rechunk({1: -1})[keep]
    with dask.config.set(scheduler="threads"):
        for given in (lazy, lazy.map_blocks(sparse.csr_array, meta=sparse.csr_array((0, 0)))):
            assert_allclose(MeanVarianceRegressor().fit(given, chunked(y)[keep]).coef_, expected)


def test_a_nan_is_found_on_the_workers(client):
    X, y = make_regression()
    X[150, 3] = np.nan
    with pytest.raises(ValueError, match="NaN in column 3, at row 150"):
        MeanVarianceRegressor().fit(chunked(X), y)


def frame_steps():
    """Lazy tables in which ``y = 2 a - 3 b``, and whose rows have been moved about."""
    rng, keys = np.random.default_rng(0), np.arange(600)
    left = pd.DataFrame({"key": rng.permutation(keys), "a": rng.normal(size=600)})
    right = pd.DataFrame({"key": keys, "b": rng.normal(size=600), "w": rng.random(600)})
    whole = left.merge(right).eval("y = 2 * a - 3 * b")
    left, right, whole = (dd.from_pandas(t, npartitions=4) for t in (left, right, whole))
    return {
        "merge": left.merge(right).eval("y = 2 * a - 3 * b"),
        "shuffle": whole.shuffle("key"),
        "set_index": whole.assign(key=whole["key"] % 7).set_index("key"),
        "filter": whole[whole["a"] > 0],
        "sample": whole.shuffle("key").sample(frac=0.5),
    }


@pytest.mark.long
@pytest.mark.parametrize(
    ("step", "cluster"),
    [(step, False) for step in ("merge", "shuffle", "set_index", "filter", "sample")]
    # A filter moves no row between workers, and is tested on the cluster above.
    + [(step, True) for step in ("merge", "shuffle", "set_index", "sample")],
)
def test_rows_stay_together(step, cluster, client):
    scheduler = client if cluster else "threads"
    method = "p2p" if cluster and step != "merge" else "disk"
    with dask.config.set({"scheduler": scheduler, "dataframe.shuffle.method": method}):
        table = frame_steps()[step]
        X, y, weights = table[["a", "b"]], table["y"], table["w"]
        model = MeanVarianceRegressor(0, alpha=0).fit(X, y, weights)
        assert_allclose(model.coef_, [2, -3])
        assert model.score(X, y, weights) == pytest.approx(1)
        assert make_risk_scorer("std", risk_aversion=1)(model, X, y, weights) > -1e-12


def test_labels_and_groups_stay_with_their_rows():
    with dask.config.set({"scheduler": "threads", "dataframe.shuffle.method": "disk"}):
        table = frame_steps()["merge"]
        model, local = FairClassifier("covariance", bound=0.5), table.compute()
        fits = [
            clone(model).fit(t[["a", "b"]], t["y"] > 0, t["w"], sensitive_features=t["b"] > 0)
            for t in (table, local)
        ]
        assert_allclose(fits[0].coef_, fits[1].coef_, rtol=1e-6)
        scores = [fits[0].score(t[["a", "b"]], t["y"] > 0) for t in (table, local)]
        assert scores[0] == scores[1]


def test_rows_that_cannot_be_paired_are_refused():
    with dask.config.set({"scheduler": "threads", "dataframe.shuffle.method": "disk"}):
        table = frame_steps()["merge"]
        X, y = table[["a", "b"]], table["y"]
        for pair in [(X, y.compute()), (X.compute(), y), (X.persist(), y)]:
            with pytest.raises(ValueError, match="X and y cannot be paired"):
                MeanVarianceRegressor().fit(*pair)
        restless = frame_steps()["filter"].map_partitions(lambda part: part.sample(frac=1))
        with pytest.raises(ValueError, match="changed between two computations"):
            MeanVarianceRegressor().fit(restless[["a", "b"]], restless["y"])


def test_a_target_in_other_chunks_or_another_order():
    X, y = make_regression()
    frame, target = dd.from_pandas(pd.DataFrame(X), npartitions=3), pd.Series(y)
    with dask.config.set(scheduler="sync"):
        model = MeanVarianceRegressor().fit(frame, dd.from_pandas(target, npartitions=7))
        assert_allclose(model.coef_, MeanVarianceRegressor().fit(X, y).coef_)
        with pytest.warns(UserWarning, match="index of y"):
            model.score(frame, target[::-1])


@pytest.mark.parametrize("risk", ["semideviation", "cvar"])
def test_no_vector_of_a_regression_visits_the_driver(risk, monkeypatch):
    X, y = make_regression(3000, 3)
    weights, longest, compute = 1.0 + np.arange(3000) % 3, [], dask.compute

    def spy(*values):
        results = compute(*values)
        longest.append(max(leaf.size for leaf in leaves(results)))
        return results

    def leaves(value):
        parts = map(leaves, value) if isinstance(value, list | tuple) else [[np.asarray(value)]]
        return [leaf for part in parts for leaf in part]

    monkeypatch.setattr(dask, "compute", spy)
    monkeypatch.setattr(row_losses, "_FEW_ROWS", 0)
    monkeypatch.setattr(row_losses, "_CUTS", 64)
    model, scorer = RiskAverseRegressor(risk, tol=1e-6), make_risk_scorer(risk, risk_aversion=1)
    lazy = [da.from_array(values, 1500) for values in (X, y, weights)]
    with dask.config.set(scheduler="sync"):
        remote, score = clone(model).fit(*lazy), scorer(model.fit(X, y, weights), *lazy)
        assert remote.score(*lazy) == pytest.approx(remote.score(X, y, weights))
    assert remote.objective_ == pytest.approx(model.objective_, rel=1e-6)
    assert score == pytest.approx(scorer(model, X, y, weights), rel=1e-12)
    assert max(longest) < 500


def test_searches_and_trials_run_on_joblib_s_dask_backend(client):
    def scores():
        search = GridSearchCV(MeanVarianceRegressor(), {"risk_aversion": [0, 1]}, cv=2, n_jobs=2)
        trials = run_trials(
            {"ours": MeanVarianceRegressor()}, *make_regression(), n_trials=3, n_jobs=2
        )
        return [
            *search.fit(*make_regression()).cv_results_["mean_test_score"],
            *trials.results["test_score"],
        ]

    with joblib.parallel_config("dask"):
        remote = scores()
    with joblib.parallel_config("sequential"):
        assert remote == scores()
