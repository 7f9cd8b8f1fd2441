"""Formulas from outside the package, which may be redefined between fits, as in a notebook.

numba keeps a function as it first compiled it, with the constants that it read then. It is
therefore given copies of such formulas, and new copies when anything that they read has changed.
"""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from sklearn_compose.data.formula import REGISTRY

PACKAGE = Path(__file__).parents[2]


def name_in_package(function: Any) -> str | None:
    """Return a name that, with the package's source, fixes what a function does; or None.

    There is one if the package defines the function, and all that is in its closure.
    """
    if not isinstance(function, FunctionType):
        return "None" if function is None else None
    code = function.__code__
    if not Path(code.co_filename).is_relative_to(PACKAGE):
        return None
    enclosed = [name_in_package(cell.cell_contents) for cell in function.__closure__ or ()]
    if None in enclosed:
        return None
    return f"{function.__module__}.{code.co_qualname}:{code.co_firstlineno}{enclosed}"


class FormulaCopies:
    """Copies users' formulas as they are now, and can tell when that no longer holds."""

    def __init__(self) -> None:
        #: The copies that compiled code calls, in the form of `REGISTRY`.
        self.implementations: dict[Callable[..., Any], Callable[..., Any]] = {}
        self._copies: dict[Any, FunctionType] = {}
        self._reads: list[tuple[Callable[[], Any], Any]] = []

    def are_current(self) -> bool:
        return all(read() is value for read, value in self._reads)

    def copy(self, function: Any) -> FunctionType:
        """Return a copy that calls only copies. The package's own functions need none."""
        if name_in_package(function):
            return function
        if function not in self._copies:
            code = self._read(getattr, function, "__code__")
            defaults = self._read(getattr, function, "__defaults__")
            names = names_in(code)
            cells = tuple(
                CellType(self._stand_in(self._read(getattr, cell, "cell_contents"), names))
                for cell in function.__closure__ or ()
            )
            # The scope is filled last, since it may hold the function itself.
            scope = {"__name__": __name__}
            self._copies[function] = FunctionType(code, scope, None, defaults, cells)
            scope.update(self._entries(function.__globals__, names))
        return self._copies[function]

    def _entries(self, scope: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
        return {
            name: self._stand_in(self._read(scope.get, name), names - {name})
            for name in scope.keys() & names
        }

    def _stand_in(self, value: Any, names: set[str]) -> Any:
        """Return what a copy sees in place of a value, given the names that its code uses."""
        if isinstance(value, FunctionType) and value in REGISTRY and not name_in_package(value):
            copy = self.copy(REGISTRY[value])
            self.implementations[copy] = copy
            return copy
        if isinstance(value, ModuleType) and value is not np:
            excerpt = ModuleType(value.__name__)
            vars(excerpt).update(self._entries(vars(value), names))
            return excerpt
        return value

    def _read(self, get: Callable[..., Any], *arguments: Any) -> Any:
        value = get(*arguments)
        self._reads.append((partial(get, *arguments), value))
        return value


def names_in(*codes: CodeType) -> set[str]:
    """Return the globals and attributes that some code names, with the functions nested in it."""
    names: set[str] = set()
    for code in codes:
        nested = [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        names |= {*code.co_names, *names_in(*nested)}
    return names
