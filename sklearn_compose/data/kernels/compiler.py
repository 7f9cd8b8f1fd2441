"""Compilation with numba, cached on disk under a hash of the package's source.

numba keys its cache on a function's own file, and so misses a change to a callee or to a
constant in another. Each kernel is therefore named after all of the package's source. The hash
says nothing of a user's own formula, so a kernel that calls one is not kept on disk.
"""

import hashlib
import inspect
import logging  # noqa: F401 (see _LOCK)
import os
import threading
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numpy as np

from sklearn_compose._unstable import numba_cache_files
from sklearn_compose.data.formula import REGISTRY
from sklearn_compose.data.kernels.user_formulas import PACKAGE, FormulaCopies, name_in_package

_Function = TypeVar("_Function", bound=Callable[..., None])

# Sums may be reordered, for SIMD. Full fastmath would also assume that nothing is NaN.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}

#: Hexadecimal digits in a name: too many for a collision, and few enough for a Windows path.
_DIGITS = 16

#: A fork waits for this: a child could never release numba's locks, or finish its work. The
#: latest hook runs first, and must not follow that of `logging`, whose lock numba needs.
_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


def _hash_files(folder: Path, pattern: str) -> str | None:
    """Return a hash of the files' contents, or None if there are none or one cannot be read."""
    try:
        parts = [hashlib.sha256(f.read_bytes()).digest() for f in sorted(folder.glob(pattern))]
    except OSError:
        return None
    return hashlib.sha256(b"".join(parts)).hexdigest() if parts else None


_SOURCE_FILES = "**/[!.]*.py"
_SOURCE_AT_IMPORT = _hash_files(PACKAGE, _SOURCE_FILES)


#: Functions for which a kernel runs LLVM instructions, and what writes those instructions.
_EMITTERS: dict[Callable[..., None], Callable[..., None]] = {}


def emitted_by(emit: Callable[..., None]) -> Callable[[_Function], _Function]:
    """Let kernels call a function that returns nothing, and run what ``emit`` writes for it.

    ``emit(context, builder, types, arguments)`` gets arrays as numba's structures.
    """

    def register(function: _Function) -> _Function:
        _EMITTERS[function] = emit
        return function

    return register


def compile_cached(function: Any, callees: Sequence[Callable[..., Any]]) -> Callable[..., None]:
    """Return ``function``, compiled on first use for each kind of arguments.

    It is compiled again if a user's formula in it is redefined. ``callees`` label its files.
    """
    label = "_".join(f.__name__.strip("<>") for f in (function, *callees))
    kernels: dict[object, tuple[FormulaCopies, Callable[..., None]]] = {}

    def call(*arguments: Any) -> None:
        kind = _kind(arguments)
        if kind not in kernels or not kernels[kind][0].are_current():
            with _LOCK:
                import numba

                copies = FormulaCopies()
                signature = tuple(map(numba.typeof, arguments))
                current = copies.copy(function)
                for callee, implementation in (REGISTRY | copies.implementations).items():
                    _register(callee, implementation)
                for callee, emit in _EMITTERS.items():
                    _register_emitter(callee, emit)
                kernels[kind] = copies, _compile(current, signature, label)
        kernels[kind][1](*arguments)

    return call


def _kind(value: Any) -> object:
    """Return a key that differs whenever ``numba.typeof`` would, and is far quicker to get."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)


@cache
def _register(function: Callable[..., Any], implementation: Callable[..., Any]) -> None:
    """Let compiled code call a function."""
    from numba.extending import overload

    options: Any = _OPTIONS | {"forceinline": True}
    overload(function, options, strict=False)(lambda *_: implementation)


@cache
def _register_emitter(function: Callable[..., None], emit: Callable[..., None]) -> None:
    """Let compiled code call a function of `emitted_by`."""
    from numba import extending, types

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        emit(context, builder, signature.args, arguments)
        return context.get_dummy_value()

    def typer(*kinds: Any) -> Any:
        return types.none

    typer.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    extending.type_callable(function)(lambda _: typer)
    extending.lower_builtin(function, types.VarArg(types.Any))(lower)


@cache
def _compile(function: FunctionType, signature: tuple[Any, ...], label: str) -> Any:
    """Compile for one signature, through the cache on disk if the source's hash covers it."""
    import numba

    name = name_in_package(function)
    source = _hash_files(PACKAGE, _SOURCE_FILES)
    # After an edit, a module that has been reloaded may hold code that the hash does not describe.
    if name and source and source == _SOURCE_AT_IMPORT:
        # numba keeps one index for each name, which processes that compile different signatures
        # at the same time can corrupt.
        key = hashlib.sha256(f"{source} {name} {signature}".encode()).hexdigest()[:_DIGITS]
        kernel = FunctionType(
            function.__code__,
            function.__globals__,
            argdefs=function.__defaults__,
            closure=function.__closure__,
        )
        kernel.__qualname__ = f"{label}_{key}"
        try:
            return _load_or_compile(
                numba.njit(cache=True, nogil=True, **_OPTIONS)(kernel), signature
            )
        except (AttributeError, RuntimeError, OSError):  # no cache is found, or can be written
            pass
    return numba.njit([signature], nogil=True, **_OPTIONS)(function)


def _load_or_compile(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    """Load a kernel if its files match their checksum, and otherwise write them anew.

    numba checks nothing, and damaged machine code could crash the process or give wrong sums.
    """
    folder, files = numba_cache_files(dispatcher)
    checksum = folder / f"{dispatcher.py_func.__qualname__}.sha256"
    recorded = checksum.read_text("latin-1") if checksum.exists() else ""
    if _hash_files(folder, files) != recorded:
        dispatcher.recompile()  # with no signature yet, this only empties the index
    dispatcher.compile(signature)
    # numba also writes new files by itself, as for another processor.
    written = _hash_files(folder, files)
    if written and written != recorded:
        checksum.write_text(written)
    return dispatcher
