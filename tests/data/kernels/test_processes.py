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


def run(code, directory=None, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=directory,
        env=os.environ | {"PYTHONUNBUFFERED": "1"} | environment,
        capture_output=True,
        text=True,
        check=True,
    ).stdout


def test_a_first_fit_does_not_import_numba():
    code = (
        FIT.format(rows=200_000, arguments="")
        + "model.fit(X, X[:, 0]); print('numba' in sys.modules)"
    )
    assert run(code).strip() == "False"


def test_fits_stay_in_numpy_when_numba_is_told_not_to_compile():
    code = FIT.format(rows=60_000, arguments="") + (
        "from sklearn_compose import _costs; from sklearn_compose.data.kernels import policy\n"
        "_costs.COMPILE_WORK = 0; print(model.fit(X, X[:, 0] ** 2).converged_, policy._COMPILED)"
    )
    assert run(code, NUMBA_DISABLE_JIT="1").strip() == "True set()"


TINY = """
from pathlib import Path
import numpy as np
from sklearn_compose.data.kernels.compiler import compile_cached
from sklearn_compose.data.formula import compilable

@compilable
def loss(x):
    return x + 1

def kernel_for(loss):
    def kernel(out):
        out[0] = loss(out[0])
    return compile_cached(kernel, callees=(loss,))

def result():
    kernel_for(loss)(out := np.zeros(1))
    return out[0]
"""


@pytest.fixture
def project(tmp_path):
    """A package with the compiler and one kernel: the other layers take long to import."""
    kernels = tmp_path / "sklearn_compose/data/kernels"
    kernels.mkdir(parents=True)
    for folder in (kernels, *kernels.parents[:2]):
        (folder / "__init__.py").touch()
    for file in ("_typing", "data/formula", "data/kernels/compiler", "data/kernels/user_formulas"):
        source = Path(sklearn_compose.__file__).parent / f"{file}.py"
        shutil.copy(source, tmp_path / f"sklearn_compose/{file}.py")
    (tmp_path / "sklearn_compose/tiny.py").write_text(TINY)
    return tmp_path


def result(project, meanwhile=""):
    """Return the kernel's result in a new process, and whether it was loaded from disk."""
    code = f"from sklearn_compose import tiny; {meanwhile}print(tiny.result())"
    settings = {"NUMBA_DEBUG_CACHE": "1", "PYTHONDONTWRITEBYTECODE": "1"}
    output = run(code, project, NUMBA_CACHE_DIR=str(project / "cache"), **settings)
    return float(output.split()[-1]), "data loaded" in output


def test_a_kernel_is_cached_under_the_code_that_was_compiled(project):
    edit = "f = tiny.Path(tiny.__file__); f.write_text(f.read_text().replace('x + 1', 'x + 2')); "
    assert result(project, meanwhile=edit) == (1, False)
    assert result(project) == (2, False)
    assert result(project) == (2, True)
    files = set(project.glob("cache/**/*"))
    assert result(project, "tiny.loss = tiny.compilable(lambda x: x + 3); ") == (3, False)
    assert set(project.glob("cache/**/*")) == files


DAMAGE = """
from sklearn_compose import tiny
from sklearn_compose.data.kernels import compiler

def loaded():
    compiler._compile.cache_clear()
    print("begin")
    assert tiny.result() == 1

loaded()
for pattern, damage in [
    ("*.nbc", lambda data: b""),
    ("*.nbc", lambda data: data[:500] + bytes(200) + data[700:]),
    ("*.nbi", lambda data: data[: len(data) // 2]),
    ("*.sha256", lambda data: bytes(range(256))),
]:
    [file] = tiny.Path("cache").rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    loaded()
    loaded()
"""


def test_damaged_files_are_written_anew(project):
    output = run(DAMAGE, project, NUMBA_CACHE_DIR=str(project / "cache"), NUMBA_DEBUG_CACHE="1")
    loaded = ["data loaded" in part for part in output.split("begin")[1:]]
    assert loaded == [False] + [False, True] * 4


def test_a_kernel_needs_no_writable_directory(project):
    # A file in a directory's place stops even root from writing there.
    blocked = project / "sklearn_compose/__pycache__"
    blocked.touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    code = "from sklearn_compose import tiny; print(tiny.result())"
    assert float(run(code, project, **places)) == 1


FORK_WHILE_COMPILING = """
import os, signal, threading
from sklearn_compose import tiny
from numba.core import event

class Compiling(event.Listener):
    begun = threading.Event()
    def on_start(self, _): self.begun.set()
    def on_end(self, _): pass

event.register("numba:compile", Compiling())
threading.Thread(target=tiny.result).start()
Compiling.begun.wait()
if os.fork() == 0:
    signal.alarm(60)  # a deadlock must not outlive the test
    print(tiny.result(), flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_a_child_forked_while_a_thread_compiles_can_run_kernels(project):
    assert run(FORK_WHILE_COMPILING, project, NUMBA_CACHE_DIR=str(project)).strip() == "1.0"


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
    from sklearn_compose import _costs
    _costs.COMPILE_WORK, losses = 0, {losses!r}
    X = np.random.default_rng(seed).standard_normal((40_000, 14))
    model = MeanVarianceRegressor(loss=losses[seed % len(losses)], random_state=0)
    return model.fit(X, X[:, 0] ** 2).coef_.tolist()

def limits():  # by file, since threadpoolctl lists the libraries in no fixed order
    return {{library["filepath"]: library for library in threadpool_info()}}

before = limits()
together = Parallel(2, backend={backend!r})(delayed(fit)(seed) for seed in range(4))
print("begin serial fits")
print(together == [fit(seed) for seed in range(4)], before.items() <= limits().items())
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("backend", "losses"),
    # Threads share the compiler. Processes share only the files, and race for those of one kernel.
    [("threading", ["squared_error", "huber"]), ("loky", ["squared_error"])],
    ids=["threading", "loky"],
)
def test_concurrent_fits_on_a_cold_cache_equal_serial_ones(backend, losses, tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    code = CONCURRENT.format(backend=backend, losses=losses)
    serial = run(code, **settings).partition("begin serial fits")[2]
    assert serial.split()[-2:] == ["True", "True"]
    assert "data saved" not in serial
