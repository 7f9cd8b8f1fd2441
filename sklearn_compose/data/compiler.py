"""Compilation with numba, cached on disk."""

import hashlib
import inspect
import marshal
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from sklearn_compose.data.formula import REGISTRY

# Sums may be reordered, for SIMD. Full fastmath would also assume that nothing is NaN.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}

_LOCK = threading.Lock()
_REGISTERED: set[Callable[..., Any]] = set()


def compile_cached(function: Any, callees: Sequence[Callable[..., Any]]) -> Callable[..., None]:
    """Return ``function``, compiled on first use for each kind of its first argument.

    numba keys its cache on the function's own file, and so would miss an edit to a
    callee. It also keeps one index for each name, which processes that compile different
    closures at the same time can corrupt. A name of its own for each combination of
    source, callees and argument type avoids both.
    """
    stem = "_".join(f.__name__ for f in (function, *callees)) + "_" + _digest(callees)
    compiled: dict[str, Callable[..., None]] = {}

    def call(first: Any, *rest: Any) -> None:
        arrays = first if isinstance(first, tuple) else (first,)
        kind = "".join(a.dtype.char + "sc"[a.flags.c_contiguous] for a in arrays)
        with _LOCK:
            if kind not in compiled:
                function.__qualname__ = f"{stem}_{kind.encode().hex()}"
                compiled[kind] = _compile(function)
        compiled[kind](first, *rest)

    return call


def _compile(function: Callable[..., None]) -> Callable[..., None]:
    import numba
    from numba.extending import overload

    for callee in set(REGISTRY) - _REGISTERED:
        options: Any = _OPTIONS | {"forceinline": True}
        overload(callee, options, strict=False)(_always(REGISTRY[callee]))
        _REGISTERED.add(callee)
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no directory can be written to
        return numba.njit(nogil=True, **_OPTIONS)(function)


def _always(implementation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *_: implementation


def _digest(callees: Sequence[Callable[..., Any]]) -> str:
    """Hash the files of the callees, and of all that those files can call."""
    modules = {f.__module__: f for f in callees}
    for callee in callees:
        helpers = (f for f in REGISTRY if callee.__globals__.get(f.__name__) is f)
        modules.update((f.__module__, f) for f in helpers)
    digest = hashlib.sha256(repr(sorted(_OPTIONS["fastmath"])).encode())
    for _, function in sorted(modules.items()):
        file = Path(inspect.getfile(function))
        digest.update(file.read_bytes() if file.is_file() else marshal.dumps(function.__code__))
    return digest.hexdigest()[:12]
