"""Results that are kept in a `joblib.Memory`, each with a checksum, under all that they need."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import sklearn
from sklearn.utils.validation import check_memory

from sklearn_compose import _version
from sklearn_compose.model_selection.fingerprint import fingerprint

#: The settings of scikit-learn that change only how an estimator is shown.
_DISPLAY = ("display", "print_changed_only")


def open_memory(memory: Any) -> Any:
    """Set up the folder before any worker starts: one that finds it half set up would empty it."""
    memory = check_memory(memory)
    try:
        recall(memory, None, dict)
    except ValueError:  # joblib cannot read its own record of the cached function
        _cached(memory, dict).clear(warn=False)
        recall(memory, None, dict)
    return memory


def recall(memory: Any, inputs: Any, compute: Callable[[], Any]) -> Any:
    """Return what is kept for some inputs. If that is missing or damaged, compute and keep it.

    The key is made where the work is done, as a worker may have other code than its parent.
    """
    settings = {name: value for name, value in sklearn.get_config().items() if name not in _DISPLAY}
    versions = [library.__version__ for library in (_version, sklearn, np, scipy)]
    key = fingerprint((inputs, settings, versions))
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
