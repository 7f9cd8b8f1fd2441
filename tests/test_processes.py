"""What only shows in a fresh interpreter: imports, the compile cache and Ctrl-C."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import sklearn_compose

FIT = """
import sys, numpy as np
from sklearn_compose import MeanVarianceRegressor
X = np.random.default_rng(0).standard_normal(({rows}, 10))
model = MeanVarianceRegressor(random_state=0, {arguments})
"""
LARGE_FIT = FIT.format(rows=60_000, arguments="") + "print(model.fit(X, X[:, 0] ** 2).objective_)"


def run(code, directory=None, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=directory,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    ).stdout


@pytest.fixture
def install(tmp_path):
    package = Path(sklearn_compose.__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def test_a_small_fit_does_not_import_numba():
    code = (
        FIT.format(rows=500, arguments="") + "model.fit(X, X[:, 0]); print('numba' in sys.modules)"
    )
    assert run(code).strip() == "False"


def test_kernels_load_from_disk_until_a_formula_changes(install):
    def fit():
        cache = str(install / "cache")
        return run(LARGE_FIT, install, NUMBA_DEBUG_CACHE="1", NUMBA_CACHE_DIR=cache)

    assert "data saved" in fit()
    second = fit()
    assert "data loaded" in second
    assert "data saved" not in second
    losses = install / "sklearn_compose" / "objectives" / "losses.py"
    losses.write_text(
        losses.read_text().replace("0.5 * residual * residual,", "0.5 * residual * residual + 100,")
    )
    assert float(fit().split()[-1]) == pytest.approx(float(second.split()[-1]) + 100)


def test_a_fit_needs_no_writable_directory(install):
    # A file in a directory's place stops even root from writing there.
    blocked = install / "sklearn_compose" / "data" / "__pycache__"
    blocked.touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert float(run(LARGE_FIT, install, **places)) == pytest.approx(float(run(LARGE_FIT)))


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_interrupts_a_fit():
    code = FIT.format(rows=200_000, arguments="verbose=1, tol=0") + (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "for _ in range(1000): model.fit(X, X[:, 0] ** 2)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as process:
        assert "epoch" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=30)[1]


CONCURRENT = """
import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_info
from sklearn_compose import MeanVarianceRegressor

def fit(seed):
    X = np.random.default_rng(seed).standard_normal((40_000, 14))
    model = MeanVarianceRegressor(loss=("squared_error", "huber")[seed % 2], random_state=0)
    return model.fit(X, X[:, 0] ** 2).coef_.tolist()

limits = threadpool_info()
together = Parallel(2, backend={backend!r})(delayed(fit)(seed) for seed in range(4))
print(together == [fit(seed) for seed in range(4)], threadpool_info()[: len(limits)] == limits)
"""


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_concurrent_fits_on_a_cold_cache_equal_serial_ones(backend, tmp_path):
    output = run(CONCURRENT.format(backend=backend), NUMBA_CACHE_DIR=str(tmp_path))
    assert output.split() == ["True", "True"]
