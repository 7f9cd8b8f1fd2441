"""Independent jobs, through joblib."""

from collections.abc import Callable, Iterable
from typing import Any

from sklearn.utils.parallel import Parallel, delayed


def in_parallel(n_jobs: int | None, job: Callable[..., Any], calls: Iterable[Any]) -> Iterable[Any]:
    """Yield ``job(*call)`` for each call in order, as they finish if the backend can."""
    try:
        loop = Parallel(n_jobs, return_as="generator")
    except ValueError:
        loop = Parallel(n_jobs)
    return loop(delayed(job)(*call) for call in calls)
