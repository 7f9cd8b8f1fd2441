"""Compilation with numba, cached on disk under a fingerprint of the code compiled.

numba keys its cache on a function's own file, and so misses a change to a callee or to a
constant. In memory, too, it keeps a callee as it first compiled it. It is therefore given only
copies of functions, each named after its code and all that the code reads.
"""

import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from types import CellType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from sklearn_compose._fingerprint import fingerprint, names_in
from sklearn_compose.data.formula import REGISTRY

# Sums may be reordered, for SIMD. Full fastmath would also assume that nothing is NaN.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}

#: Hexadecimal digits in a name: too many for a collision, and few enough for a Windows path.
_DIGITS = 16

#: The copies, by name. numba's own key has a pickle of a kernel's closure, which is the same in
#: every process only if the functions in it can be looked up.
_COPIES = SimpleNamespace()

#: A fork waits for this. A child could never release numba's locks, or finish its work.
_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


def compile_cached(function: Any, callees: Sequence[Callable[..., Any]]) -> Callable[..., None]:
    """Return ``function``, compiled on first use for each kind of arguments.

    It is compiled again if anything that it reads is redefined. ``callees`` label its files.
    """
    label = "_".join(f.__name__.strip("<>") for f in (function, *callees))
    kernels: dict[object, tuple[_Snapshot, Callable[..., None]]] = {}

    def call(*arguments: Any) -> None:
        kind = _kind(arguments)
        if kind not in kernels or not kernels[kind][0].is_current():
            with _LOCK:
                import numba

                snapshot, signature = _Snapshot(), tuple(map(numba.typeof, arguments))
                kernels[kind] = snapshot, _compile(snapshot.copy(function), signature, label)
        kernels[kind][1](*arguments)

    return call


def _kind(value: Any) -> object:
    """Tell apart all that numba's types do, in a fraction of the time."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)


@cache
def _compile(function: FunctionType, signature: tuple[Any, ...], label: str) -> Any:
    import numba

    # numba keeps one index for each name, which processes that compile different signatures
    # at the same time can corrupt.
    digest = fingerprint((function, str(signature)))[:_DIGITS]
    kernel = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    kernel.__qualname__ = f"{label}_{digest}"
    try:
        return numba.njit([signature], cache=True, nogil=True, **_OPTIONS)(kernel)
    except (RuntimeError, OSError):  # no directory can be written to, or the disk is full
        return numba.njit([signature], nogil=True, **_OPTIONS)(kernel)


class _Snapshot:
    """Copies functions as they are now, and can tell when that no longer holds."""

    def __init__(self) -> None:
        self._reads: list[tuple[Callable[[], Any], Any]] = []
        self._copies: dict[Any, FunctionType] = {}

    def is_current(self) -> bool:
        return all(read() is value for read, value in self._reads)

    def copy(self, function: Any) -> FunctionType:
        """Return a copy that calls only copies. Equal code gets the same one."""
        if function in self._copies:
            return self._copies[function]
        code = self._read(getattr, function, "__code__")
        defaults = self._read(getattr, function, "__defaults__")
        names = names_in(code)
        scope = self._entries(function.__globals__, names.globals, names.attributes)
        cells = [
            self._stand_in(self._read(getattr, cell, "cell_contents"), names.attributes)
            for cell in function.__closure__ or ()
        ]
        digest = fingerprint((code, defaults, _opened(scope), _opened(cells), _OPTIONS))[:_DIGITS]
        name = f"{code.co_name.strip('<>')}_{digest}"
        if not hasattr(_COPIES, name):
            scope["__name__"] = __name__
            copy = FunctionType(code, scope, name, defaults, tuple(map(CellType, cells)))
            copy.__qualname__ = f"_COPIES.{name}"
            _register(copy)
            setattr(_COPIES, name, copy)
        return self._copies.setdefault(function, getattr(_COPIES, name))

    def _entries(
        self, scope: Mapping[str, Any], names: Iterable[str], attributes: frozenset[str]
    ) -> dict[str, Any]:
        present = sorted(scope.keys() & names)
        return {name: self._stand_in(self._read(scope.get, name), attributes) for name in present}

    def _stand_in(self, value: Any, attributes: frozenset[str]) -> Any:
        """Return what a copy sees in place of a value, given the attributes that it names."""
        if isinstance(value, FunctionType) and value in REGISTRY:
            return self.copy(REGISTRY[value])
        if isinstance(value, ModuleType) and value is not np:
            excerpt = ModuleType(value.__name__)
            for name in sorted(attributes & vars(value).keys()):
                vars(excerpt).update(self._entries(vars(value), [name], attributes - {name}))
            return excerpt
        return value

    def _read(self, get: Callable[..., Any], *arguments: Any) -> Any:
        self._reads.append((partial(get, *arguments), value := get(*arguments)))
        return value


def _opened(value: Any) -> Any:
    """Replace the excerpts of modules by their entries, which a fingerprint would pass over."""
    if isinstance(value, ModuleType) and value is not np:
        value = vars(value)
    if isinstance(value, dict):
        return {name: _opened(entry) for name, entry in value.items()}
    return list(map(_opened, value)) if isinstance(value, list) else value


def _register(function: FunctionType) -> None:
    """Let compiled code call a function."""
    from numba.extending import overload

    options: Any = _OPTIONS | {"forceinline": True}
    overload(function, options, strict=False)(lambda *_: function)
