"""Threads for sweeps: as many as BLAS is allowed."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")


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

        helpers = [self._pool.submit(work) for _ in range(min(self.count, len(calls)) - 1)]
        work()
        for helper in helpers:
            helper.result()
        return results

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


class _BlasLoan:
    """Holds BLAS to one thread while any fit runs.

    Idle BLAS workers spin, and would compete with ours. The limit is process-wide, so
    concurrent fits share one loan and the last of them returns it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._limit = ExitStack()
        self._holders = 0
        self._allowed = 1

    def take(self) -> int:
        with self._lock:
            if self._holders == 0:
                blas = _blas()
                # Some packages bring a serial BLAS of their own, which says nothing.
                self._allowed = max((lib["num_threads"] for lib in blas.info()), default=1)
                self._limit.enter_context(blas.limit(limits=1))
            self._holders += 1
            return max(self._allowed // self._holders, 1)

    def give_back(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limit.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_LOAN = _BlasLoan()


@contextmanager
def borrow_blas_threads() -> Iterator[Threads]:
    """Take over the threads that threadpoolctl, joblib or the environment allow BLAS."""
    threads = Threads(_LOAN.take())
    try:
        yield threads
    finally:
        _LOAN.give_back()
        threads.close()
