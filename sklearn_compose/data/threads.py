"""Threads for sweeps: as many as BLAS is allowed."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeAlias, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")
_Limits: TypeAlias = dict[ThreadpoolController, int]

#: What limits a BLAS that threadpoolctl cannot see. joblib sets both in its workers.
_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

#: Held to change the loan or any limit, and across a fork, so that a child sees neither half done.
_LOCK = threading.RLock()


class Threads:
    """Runs tasks on the calling thread and ``count - 1`` helpers."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(max(count - 1, 1), "sklearn_compose")

    def map(self, task: Callable[..., _Result], *arguments: Sequence[Any]) -> list[_Result]:
        """Return the results in the order of the arguments, whoever computed them."""
        calls = list(zip(*arguments, strict=True))
        if self.count == 1 or len(calls) == 1:
            return [task(*call) for call in calls]
        results: list[Any] = [None] * len(calls)
        pending = list(enumerate(calls))[::-1]
        error_state: dict[str, Any] = dict(np.geterr())

        def work() -> None:
            try:
                with np.errstate(**error_state):
                    while True:
                        try:
                            position, call = pending.pop()
                        except IndexError:
                            return
                        results[position] = task(*call)
            finally:
                pending.clear()  # after an error or Ctrl-C, the others stop too

        def assist() -> None:
            with _serial_blas():
                work()

        helpers = [self._pool.submit(assist) for _ in range(min(self.count, len(calls)) - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():  # it may be yet to start, or lost in a fork
                helper.result()
        return results

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


@contextmanager
def borrow_blas_threads() -> Iterator[Threads]:
    """Take over the threads that threadpoolctl, joblib or the environment allow BLAS.

    Idle BLAS workers spin, and would compete with ours, so BLAS is held to one thread.
    """
    fit = object()
    try:
        threads = Threads(_LOAN.take(fit))
        with _serial_blas():
            try:
                yield threads
            finally:
                threads.close()
    finally:
        try:
            _LOAN.give_back(fit)
        except KeyboardInterrupt:
            _LOAN.give_back(fit)
            raise


class _Keeper(threading.Thread):
    """Holds BLAS to one thread until it is dismissed. Call its methods under the lock.

    It signals through plain locks and queues: Ctrl-C can leave an ``Event`` locked for good.
    """

    def __init__(self) -> None:
        super().__init__(name="sklearn_compose_blas", daemon=True)
        self._on_duty = threading.Lock()
        self._report: SimpleQueue[_Limits] = SimpleQueue()
        self._dismissal: SimpleQueue[None] = SimpleQueue()
        self._dismissed = False

    def engage(self) -> _Limits:
        """Lower the limits, and return them as the keeper then sees them."""
        try:
            self.start()
        except RuntimeError:  # no new threads, as at shutdown: each fit sets the limits itself
            return {}
        return self._report.get()

    def dismiss(self) -> None:
        """Return once the limits are restored, however far ``engage`` got."""
        self._dismissed = True
        self._dismissal.put(None)
        with self._on_duty:  # a join would hang if Ctrl-C had cut `start` short
            pass

    def run(self) -> None:
        with self._on_duty, ExitStack() as restore:
            try:
                if not self._dismissed:
                    _lower_limits(restore)
            finally:
                self._report.put(_limits())
            self._dismissal.get()


class _BlasLoan:
    """Keeps the limits that are process-wide at one, from the first fit to the end of the last.

    Only the thread that set a limit can lift it, and the first of some overlapping fits need
    not be the last to end. So these limits are set by a thread of their own.
    """

    def __init__(self) -> None:
        self._fits: set[object] = set()
        self._keeper: _Keeper | None = None
        self._lent: _Limits = {}  # the process-wide limits, as they were

    def take(self, fit: object) -> int:
        """Return the fit's share of the threads."""
        with _LOCK:
            self._fits.add(fit)
            limits = _limits()
            if self._keeper is None and any(limit > 1 for limit in limits.values()):
                self._keeper = _Keeper()
                kept = self._keeper.engage()
                # A limit is process-wide if it still looks the same from both threads.
                self._lent = {
                    blas: limit
                    for blas, limit in limits.items()
                    if limit > 1 and _limit(blas) == kept.get(blas)
                }
            allowed = max((limits | self._lent).values(), default=0) or _usable_cores()
            return max(allowed // len(self._fits), 1)

    def give_back(self, fit: object) -> None:
        """End the fit's part in the loan, however far ``take`` got."""
        with _LOCK:
            self._fits.discard(fit)
            if not self._fits and self._keeper:
                self._keeper.dismiss()
                self._keeper, self._lent = None, {}

    def write_off(self) -> None:
        """Lift the limits in a forked child, which has none of the threads that set them."""
        lent, self._fits, self._keeper, self._lent = self._lent, set(), None, {}
        for blas, limit in lent.items():
            if _limit(blas) == 1:
                blas.limit(limits=limit)
                with blas.limit():  # leaving a block lets other threads set limits again
                    pass


@contextmanager
def _serial_blas() -> Iterator[None]:
    """Lower the limits that the loan cannot: those that belong to the calling thread."""
    restore = ExitStack()
    try:
        with _LOCK:
            _lower_limits(restore)
        yield
    finally:
        with _LOCK:
            restore.close()


def _lower_limits(restore: ExitStack) -> None:
    """Set each limit to one, and leave ``restore`` to undo only what this thread changed."""
    for blas, limit in _limits().items():
        if limit > 1:
            with ExitStack() as attempt:
                attempt.enter_context(blas.limit())  # first, so that Ctrl-C finds no gap
                blas.limit(limits=1)
                if _limit(blas) == 1:  # threadpoolctl ignores us while another thread has a limit
                    restore.push(attempt.pop_all())


def _usable_cores() -> int:
    """Count the cores, within the limits of the environment and of OpenMP."""
    settings = (os.environ.get(name, "").partition(",")[0].strip() for name in _LIMIT_VARIABLES)
    limits = [int(setting) for setting in settings if setting.isdecimal()]
    limits += map(_limit, _libraries("openmp"))
    return min([joblib.cpu_count(), *filter(None, limits)])


def _limits() -> _Limits:
    return {blas: _limit(blas) for blas in _libraries("blas")}


def _limit(library: ThreadpoolController) -> int:
    """Return the limit as the calling thread sees it, or 0 if the library does not tell."""
    return library.lib_controllers[0].get_num_threads() or 0


@cache
def _libraries(api: str) -> list[ThreadpoolController]:
    """Return a controller for each. A serial BLAS, as some packages bring, says nothing."""
    loaded = ThreadpoolController().select(user_api=api)
    return [
        loaded.select(filepath=library["filepath"])
        for library in loaded.info()
        if library.get("threading_layer") not in ("disabled", "sequential")
    ]


_LOAN = _BlasLoan()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )
    os.register_at_fork(after_in_child=_LOAN.write_off)
