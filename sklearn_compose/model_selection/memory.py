"""Results that are kept in a `joblib.Memory` under a key, each with a checksum."""

from collections.abc import Callable
from typing import Any

from sklearn_compose.model_selection.fingerprint import fingerprint


def prepare(memory: Any) -> None:
    """Set up the folder before any worker starts: one that finds it half set up would empty it."""
    try:
        look_up(memory, "", dict)
    except ValueError:  # joblib cannot read its own record of the cached function
        _cached(memory, dict).clear(warn=False)
        look_up(memory, "", dict)


def look_up(memory: Any, key: str, compute: Callable[[], Any]) -> Any:
    """Return what is kept under a key. If that is missing or damaged, compute and keep it."""
    cached = _cached(memory, compute)
    match cached(key):  # joblib itself computes again if a file does not load
        case (result, checksum) if checksum == fingerprint((key, result)):
            return result
    cached.call(key)
    return cached(key)[0]


def _cached(memory: Any, compute: Callable[[], Any]) -> Any:
    # A new function each time: for one that it has seen, joblib does not set up another folder.
    def outcome(key: str) -> tuple[Any, str]:
        result = compute()
        return result, fingerprint((key, result))

    return memory.cache(outcome)
