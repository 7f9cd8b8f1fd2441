"""The threads that sweep a table's blocks: as many as the user allows BLAS.

BLAS itself is limited to one thread during a fit, since its idle workers spin and would compete
with ours. Some BLAS libraries have one limit for the whole process, which `_SharedLimits` lowers
for as long as any fit runs. Others have one for each thread, which `_serial_blas` lowers.
"""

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

#: Held while a limit changes, and across a fork, so that a child never sees a change half done.
_LOCK = threading.RLock()


class Threads:
    """Runs tasks on the calling thread and ``count - 1`` helpers."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count - 1, "sklearn_compose") if count > 1 else None

    def map(self, task: Callable[..., _Result], *arguments: Sequence[Any]) -> list[_Result]:
        """Return the results in the order of the arguments, whoever computed them."""
        calls = list(zip(*arguments, strict=True))
        if self._pool is None or len(calls) == 1:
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
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


@contextmanager
def borrow_blas_threads() -> Iterator[Threads]:
    """Yield as many threads as threadpoolctl, joblib or the environment allow BLAS.

    BLAS is limited to one thread meanwhile. Fits that overlap divide the threads between them.
    """
    fit = object()
    try:
        threads = Threads(_SHARED_LIMITS.enter(fit))
        with _serial_blas():
            try:
                yield threads
            finally:
                threads.close()
    finally:
        try:
            _SHARED_LIMITS.leave(fit)
        except KeyboardInterrupt:  # it may have arrived before the limits were restored
            _SHARED_LIMITS.leave(fit)
            raise


class _LimitThread(threading.Thread):
    """A thread that keeps BLAS limited to one thread. Call its methods under `_LOCK`.

    It signals through plain locks and queues: Ctrl-C can leave an ``Event`` locked for good.
    """

    def __init__(self) -> None:
        super().__init__(name="sklearn_compose_blas", daemon=True)
        self._running = threading.Lock()
        self._lowered: SimpleQueue[_Limits] = SimpleQueue()
        self._stop_signal: SimpleQueue[None] = SimpleQueue()
        self._cancelled = False

    def lower(self) -> _Limits:
        """Lower the limits, and return them as this thread then sees them."""
        try:
            self.start()
        except RuntimeError:  # no new threads, as at shutdown: each fit sets the limits itself
            return {}
        return self._lowered.get()

    def restore(self) -> None:
        """Return once the limits are restored, however far ``lower`` got."""
        self._cancelled = True
        self._stop_signal.put(None)
        with self._running:  # a join would hang if Ctrl-C had cut `start` short
            pass

    def run(self) -> None:
        with self._running, ExitStack() as undo:
            try:
                if not self._cancelled:
                    _lower_limits(undo)
            finally:
                self._lowered.put(_limits())
            self._stop_signal.get()


class _SharedLimits:
    """Keeps the limits that are process-wide at one, from the first fit to the end of the last.

    Only the thread that set a limit can lift it, and the first of some overlapping fits need
    not be the last to end. So these limits are set by a thread of their own.
    """

    def __init__(self) -> None:
        self._fits: set[object] = set()
        self._thread: _LimitThread | None = None
        self._original: _Limits = {}  # the process-wide limits, as they were

    def enter(self, fit: object) -> int:
        """Register a fit, lower the limits if it is the first, and return its share of threads."""
        with _LOCK:
            self._fits.add(fit)
            limits = _limits()
            if self._thread is None and any(limit > 1 for limit in limits.values()):
                self._thread = _LimitThread()
                lowered = self._thread.lower()
                # A limit is process-wide if it still looks the same from both threads.
                self._original = {
                    blas: limit
                    for blas, limit in limits.items()
                    if limit > 1 and _limit(blas) == lowered.get(blas)
                }
            allowed = max((limits | self._original).values(), default=0) or _usable_cores()
            return max(allowed // len(self._fits), 1)

    def leave(self, fit: object) -> None:
        """Unregister a fit, however far ``enter`` got. The last one restores the limits."""
        with _LOCK:
            self._fits.discard(fit)
            if not self._fits and self._thread:
                self._thread.restore()
                self._thread = None
                self._original = {}

    def reset_after_fork(self) -> None:
        """Lift the limits in a forked child, which has none of the threads that set them."""
        original = self._original
        self._fits = set()
        self._thread = None
        self._original = {}
        for blas, limit in original.items():
            if _limit(blas) == 1:
                blas.limit(limits=limit)
                with blas.limit():  # leaving a block lets other threads set limits again
                    pass


@contextmanager
def _serial_blas() -> Iterator[None]:
    """Lower the limits that `_SharedLimits` cannot: those that belong to the calling thread."""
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


_SHARED_LIMITS = _SharedLimits()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )
    os.register_at_fork(after_in_child=_SHARED_LIMITS.reset_after_fork)
