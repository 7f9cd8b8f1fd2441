import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_compose.data.threads import Threads, borrow_blas_threads


def blas_threads():
    return max(lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas")


@pytest.mark.parametrize("limit", [1, 2])
def test_the_blas_limit_is_respected_and_restored(limit):
    with threadpool_limits(limit, "blas"):
        with borrow_blas_threads() as threads:
            with borrow_blas_threads():
                pass
            assert (threads.count, blas_threads()) == (limit, 1)
            assert len(set(threads.map(lambda _: threading.get_ident(), range(50)))) <= limit
        assert blas_threads() == limit


def test_an_error_in_a_task_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        Threads(3).map(lambda value: 1 / value, [3, 2, 1, 0, 1])
