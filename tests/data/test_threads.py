import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace

import joblib
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from sklearn_compose.data import threads as module
from sklearn_compose.data.threads import Threads, borrow_blas_threads

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


class PerThread(threading.local):
    count = 4


class FakeBlas:
    user_api = internal_api = prefix = filepath = "blas"
    num_threads = property(lambda self: self.state.count)

    def __init__(self, state, threading_layer="pthreads"):
        self.state, self.threading_layer = state, threading_layer

    def get_num_threads(self):
        return self.state.count

    def set_num_threads(self, count):
        self.state.count = count

    def info(self, **_):
        names = "user_api", "prefix", "filepath", "num_threads", "threading_layer"
        return {name: getattr(self, name) for name in names}


def load_only(monkeypatch, *libraries):
    controller = ThreadpoolController()
    controller.lib_controllers = list(libraries)
    monkeypatch.setattr(module, "ThreadpoolController", lambda: controller)
    monkeypatch.setattr(module, "_libraries", cache(module._libraries.__wrapped__))


@pytest.fixture(params=["installed", "process-wide", "per thread"])
def blas_threads(request, monkeypatch):
    """Return a function that reads the limit of a BLAS."""
    if request.param == "installed":
        controller = ThreadpoolController().select(user_api="blas")
        if max((lib["num_threads"] for lib in controller.info()), default=1) == 1:
            pytest.skip("needs a parallel BLAS")
        return lambda: max(lib["num_threads"] for lib in controller.info())
    blas = FakeBlas(PerThread() if request.param == "per thread" else SimpleNamespace(count=4))
    load_only(monkeypatch, blas)
    return blas.get_num_threads


@contextmanager
def other_thread():
    with ThreadPoolExecutor(1) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result(60)


@contextmanager
def fit_on(thread):
    fit = ExitStack()
    thread(fit.enter_context, borrow_blas_threads())
    try:
        yield
    finally:
        thread(fit.close)


def in_child(function):
    context = multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(target=lambda: answers.put(function()))
    child.start()
    try:
        return answers.get(timeout=60)
    finally:
        child.kill()
        child.join()


@pytest.mark.parametrize("limit", [1, 2])
def test_the_blas_limit_is_respected_and_restored(limit):
    blas = ThreadpoolController().select(user_api="blas")
    with threadpool_limits(limit, "blas"):
        before = blas.info()
        with borrow_blas_threads() as threads:
            with borrow_blas_threads():
                pass
            assert threads.count == limit
            assert {lib["num_threads"] for lib in blas.info()} == {1}
            assert len(set(threads.map(lambda _: threading.get_ident(), range(50)))) <= limit
        assert blas.info() == before


def test_the_first_of_two_fits_may_end_first(blas_threads):
    before = blas_threads()
    with other_thread() as first, other_thread() as second, ExitStack() as later:
        with fit_on(first):
            later.enter_context(fit_on(second))
        assert second(blas_threads) == 1
        later.close()
        assert first(blas_threads) == second(blas_threads) == blas_threads() == before


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_restores_the_limit(blas_threads, error):
    before = blas_threads()
    with pytest.raises(error), borrow_blas_threads():
        raise error
    assert blas_threads() == before


@pytest.mark.parametrize("step", ["start", "lower", "restore"])
@pytest.mark.parametrize("finished", [False, True])
def test_ctrl_c_while_the_limit_changes_restores_it(blas_threads, step, finished, monkeypatch):
    def interrupted(thread):
        monkeypatch.setattr(module._LimitThread, step, original)
        if finished:
            original(thread)
        raise KeyboardInterrupt

    before, original = blas_threads(), getattr(module._LimitThread, step)
    monkeypatch.setattr(module._LimitThread, step, interrupted)
    with pytest.raises(KeyboardInterrupt), borrow_blas_threads():
        pass
    assert blas_threads() == before


def test_a_fit_that_outlasts_a_callers_limit_does_not_bring_it_back():
    blas = ThreadpoolController().select(user_api="blas")
    before = blas.info()
    with other_thread() as thread, ExitStack() as later:
        with threadpool_limits(1, "blas"):
            later.enter_context(fit_on(thread))
        later.close()
    assert blas.info() == before


def test_helpers_run_blas_on_one_thread(blas_threads):
    both = threading.Barrier(2, timeout=60)
    with borrow_blas_threads() as threads:
        assert threads.map(lambda _: (both.wait(), blas_threads())[1], range(2)) == [1, 1]


@forks
def test_a_child_forked_during_a_fit_has_the_limits_from_before_it(blas_threads):
    def fit():
        first = blas_threads()
        with other_thread() as thread, fit_on(thread):
            during = thread(blas_threads)
        with borrow_blas_threads() as threads:
            pass
        return first, during, threads.count, blas_threads()

    before = blas_threads()
    with other_thread() as thread, fit_on(thread):
        assert in_child(fit) == (before, 1, before, before)
    assert blas_threads() == before


@forks
def test_a_child_does_without_the_helpers_that_it_lost():
    threads = Threads(2)
    threads.map(abs, range(9))
    assert in_child(lambda: threads.map(abs, [-1, -2])) == [1, 2]
    threads.close()


@pytest.mark.parametrize("seen", [[], [FakeBlas(SimpleNamespace(count=1), "disabled")]])
@pytest.mark.parametrize(
    ("setting", "count"), [("", 8), ("3", 3), ("2,1", 2), ("64", 8), ("0", 8), ("many", 8)]
)
def test_an_unseen_blas_leaves_the_usable_cores(seen, setting, count, monkeypatch):
    load_only(monkeypatch, *seen)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    with borrow_blas_threads() as threads:
        assert threads.count == count


def test_an_error_in_a_task_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        Threads(3).map(lambda value: 1 / value, [3, 2, 1, 0, 1])
