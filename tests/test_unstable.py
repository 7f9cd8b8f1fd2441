"""Each private name of another library still means what we take it to, and can be done without."""

import re
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import numba
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold

import sklearn_compose
from sklearn_compose import MeanVarianceRegressor, _unstable
from sklearn_compose.data import chunks, formula
from sklearn_compose.data.kernels import compiler
from sklearn_compose.metrics import make_risk_scorer


def test_no_other_module_has_these_names():
    names = (
        r"_accept_sample_weight|_skl_|_init_callback|diskshuffle|asi8|_abc_impl|opname|cache_path"
    )
    files = Path(sklearn_compose.__file__).parent.rglob("*.py")
    assert [file.name for file in files if re.search(names, file.read_text())] == ["_unstable.py"]


def test_a_search_with_several_scorers_passes_weights_to_ours():
    X, y = load_diabetes(return_X_y=True)
    weights = np.arange(len(y)) % 3 + 1.0
    scorer = make_risk_scorer("cvar", risk_aversion=1)
    splits = list(KFold(2).split(X))[:1]
    search = GridSearchCV(Ridge(), {}, scoring={"a": scorer, "b": "r2"}, refit=False, cv=splits)
    found = search.fit(X, y, sample_weight=weights).cv_results_["mean_test_a"]
    ((train, test),) = splits
    model = Ridge().fit(X[train], y[train], weights[train])
    assert found == pytest.approx(scorer(model, X[test], y[test], weights[test]))


def test_callbacks_are_found_where_they_are_kept():
    callback = pytest.importorskip("sklearn.callback")
    model = MeanVarianceRegressor()
    assert not _unstable.has_callbacks(model)
    assert _unstable.has_callbacks(model.set_callbacks(callback.ProgressBar()))
    assert _unstable.callback_task(MeanVarianceRegressor()) is not None


def test_an_estimator_without_callbacks_has_no_task():
    assert _unstable.callback_task(SimpleNamespace()) is None
    assert not _unstable.has_callbacks(SimpleNamespace())


def test_a_shuffle_on_disk_is_found():
    frame = dd.from_pandas(pd.DataFrame({"a": np.arange(40) % 7}), npartitions=4)
    with dask.config.set({"dataframe.shuffle.method": "disk"}):
        assert _unstable.unordered_shuffles(chunks.row_chunks(frame.shuffle("a")))
    assert not _unstable.unordered_shuffles(chunks.row_chunks(frame))


def test_rows_that_a_missed_shuffle_has_moved_are_refused():
    rows = np.arange(10.0)
    with pytest.raises(ValueError, match="changed between two computations"):
        chunks.unchanged(rows[::-1], chunks.fingerprint(rows))


def doubled(x):
    return 2 * x


def test_the_files_of_numba_are_found(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    dispatcher = numba.njit(cache=True)(doubled)
    dispatcher(1)
    folder, pattern = _unstable.numba_cache_files(dispatcher)
    assert set(folder.glob(pattern)) == set(tmp_path.rglob("*.*.*")) != set()


def test_a_kernel_is_compiled_without_them(monkeypatch):
    monkeypatch.setattr(compiler, "numba_cache_files", lambda dispatcher: dispatcher.renamed)
    signature = numba.typeof((1.0, 2.0)), numba.float64
    assert compiler._compile(formula._polynomial, signature, "")((1.0, 2.0), 3.0) == 7


def test_imports_are_read_from_bytecode():
    source = """
def function(x):
    from ..helpers import SIZE
    def inner():
        import tools.text
"""
    assert _unstable.imported_modules(compile(source, "", "exec")) == {"..helpers", "tools.text"}
