"""The memory that a call needs."""

import tracemalloc
from collections.abc import Callable
from typing import Any


def peak_memory(run: Callable[[], Any]) -> int:
    """Return the most bytes that Python and NumPy held for ``run`` at one time."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
