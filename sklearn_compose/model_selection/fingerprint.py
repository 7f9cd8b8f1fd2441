"""Digests of objects and of the code behind them, for the keys of cached trials.

A pickle names a function or a class, and a file may have changed since it was imported, so
neither tells what will run. A fingerprint reads the code in memory, and the values that it
refers to. It ignores addresses, file names and line numbers, so it is the same in every process.
"""

import copyreg
import hashlib
import importlib
import importlib.util
import marshal
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np

from sklearn_compose._unstable import imported_modules
from sklearn_compose.data.kernels.user_formulas import names_in

_ATOMS = (type(None), type(...), bool, int, float, complex, str)
#: Libraries whose wrappers of a function are caches or compilers. Their state changes with use.
_CACHING_LIBRARIES = ("joblib", "numba")
_HEAP_TYPE = 1 << 9  # the flag of a class that was made at run time, and not built in
_PLAIN_MARSHAL = 2  # later versions of the format record which strings are shared or interned
#: Entries of a class that say where it was written, or that Python adds on first use.
_CLASS_BOOKKEEPING = {
    "__annotate_func__",
    "__annotations__",
    "__annotations_cache__",
    "__dict__",
    "__doc__",
    "__firstlineno__",
    "__module__",
    "__slotnames__",
    "__weakref__",
}


def fingerprint(value: Any) -> str:
    """Return a digest of a value, of its functions and classes, and of all that they read.

    A released library's code counts by its name and version. What cannot be pickled, such as a
    lock, counts by its type and attributes.
    """
    walk = _Walk()
    digests = [walk.digest(value)]
    for definition in walk.definitions:  # which grows meanwhile
        describe = _describe_class if isinstance(definition, type) else _describe_function
        digests.append(walk.digest(describe(definition)))
    return _hash(sys.implementation.cache_tag, *digests)


class _Walk:
    """Digests values recursively.

    A function or a class is only given a number here, and is queued in ``definitions``, because a
    chain of functions that call each other can be longer than Python's recursion limit.
    """

    def __init__(self) -> None:
        self.definitions: list[Any] = []
        self._seen: dict[int, tuple[Any, str]] = {}  # the value is kept, so that its id is too

    def digest(self, value: Any) -> str:
        kind = type(value)
        if kind is bytes:  # may be a whole table
            return _hash("bytes", hashlib.sha256(value).hexdigest())
        if kind in _ATOMS:
            return _hash(hex(value) if kind is int else repr(value))
        if id(value) not in self._seen:
            self._seen[id(value)] = value, f"cycle {len(self.definitions)} {kind.__name__}"
            self._seen[id(value)] = value, _hash(*self._parts(value))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterable[str]:
        kind = type(value)
        if kind is list and set(map(type, value)) <= {str, float}:  # may be a whole column
            return "column", repr(value)
        if kind in (tuple, list):
            return kind.__name__, *map(self.digest, value)
        if kind in (set, frozenset):
            return "set", *sorted(map(self.digest, value))
        if kind in (dict, MappingProxyType):
            return "dict", *map(self.digest, list(value.items()))
        if kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            return "array", joblib.hash(np.asarray(value, order="C"))
        if isinstance(value, ModuleType):
            return "module", value.__name__, _release(value.__name__)
        if isinstance(value, type | FunctionType):
            if _is_released(value):
                return "released", value.__module__, value.__qualname__, _release(value.__module__)
            self.definitions.append(value)
            return "definition", str(len(self.definitions))
        return "object", self.digest(kind), self.digest(_state(value))


def _state(value: Any) -> Any:
    """Return what tells an object from the others of its type."""
    kind = type(value)
    if isinstance(value, CodeType):
        placeless = value.replace(co_filename="", co_firstlineno=1, co_linetable=b"", co_consts=())
        return marshal.dumps(placeless, _PLAIN_MARSHAL), value.co_consts
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, property):
        return value.fget, value.fset
    attributes = getattr(value, "__dict__", {})
    if kind.__module__.partition(".")[0] in _CACHING_LIBRARIES and "__wrapped__" in attributes:
        return value.__wrapped__, attributes.get("targetoptions")
    try:
        reduce = copyreg.dispatch_table.get(kind)
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:  # objects refuse to be pickled with errors of every kind
        return attributes
    if isinstance(recipe, str):
        module = getattr(value, "__module__", None)
        return recipe, module, _release(module), getattr(value, "__wrapped__", None)
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _describe_function(function: FunctionType) -> Any:
    code = function.__code__
    names = names_in(code)
    scope = function.__globals__
    reads = {}
    if not _release(scope.get("__name__")):
        reads = {name: scope[name] for name in names & scope.keys()}
        for name in imported_modules(code):
            reads[f"import {name}"] = _import_own(name, scope.get("__package__"))
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            reads[name] = cell.cell_contents
    reads |= _attributes(function, [name for name in vars(function) if name[:2] != "__"])
    return code, function.__defaults__, function.__kwdefaults__, list(_entries(reads, names))


def _describe_class(cls: type) -> Any:
    members = _attributes(cls, vars(cls).keys() - _CLASS_BOOKKEEPING)
    codes = [member.__code__ for member in members.values() if isinstance(member, FunctionType)]
    return cls.__name__, cls.__bases__, list(_entries(members, names_in(*codes)))


def _attributes(owner: Any, names: Iterable[str]) -> dict[str, Any]:
    return {f".{name}": vars(owner)[name] for name in vars(owner).keys() & names}


def _entries(scope: Mapping[str, Any], names: set[str], within: tuple = ()) -> Iterator[Any]:
    """Yield a scope's entries. Each of the user's modules is followed by its ``names``."""
    for name, value in sorted(scope.items()):
        yield name, value
        if isinstance(value, ModuleType) and value not in within and not _release(value.__name__):
            yield name, list(_entries(_attributes(value, names), names, (*within, value)))


def _import_own(name: str, package: str | None) -> ModuleType | None:
    """Return a module that a function imports when it runs, unless it is a library's."""
    with suppress(ImportError, ValueError):
        name = importlib.util.resolve_name(name, package)
        top = importlib.util.find_spec(name.partition(".")[0])
        if top and not _is_standard(top.name, top.origin) and not _is_installed(top.origin):
            return importlib.import_module(name)
    return None


def _is_released(definition: Any) -> bool:
    """Whether a function or a class is the one that a released library has under its name.

    The name alone proves nothing: ``functools.wraps`` gives it to any wrapper.
    """
    if not _release(definition.__module__):
        return False
    if isinstance(definition, type) and not definition.__flags__ & _HEAP_TYPE:
        return True
    is_function = isinstance(definition, FunctionType)
    if is_function and not _release(definition.__globals__.get("__name__")):
        return False
    found: Any = sys.modules.get(definition.__module__)
    for name in definition.__qualname__.split("."):
        found = getattr(found, name, None)
    return getattr(found, "__func__", found) is definition


def _release(module: str | None) -> str:
    """Return the version of a module's library, or nothing for code that may have been edited."""
    name = (module or "").partition(".")[0]
    top = getattr(sys.modules.get(name), "__dict__", {})
    if _is_standard(name, top.get("__file__")):
        return "python"
    if name == __name__.partition(".")[0] or _is_installed(top.get("__file__")):
        return str(top.get("__version__", ""))
    return ""


def _is_standard(name: str, file: str | None) -> bool:
    return name in sys.stdlib_module_names and (
        file in (None, "built-in", "frozen") or _is_under_python(file)
    )


@lru_cache
def _is_under_python(file: str) -> bool:
    homes = sysconfig.get_path("stdlib"), Path(sys.base_exec_prefix, "DLLs")
    return any(Path(file).resolve().is_relative_to(Path(home).resolve()) for home in homes)


def _is_installed(file: str | None) -> bool:
    return file is not None and ("site-packages" in file or "dist-packages" in file)


def _hash(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()
