"""Row formulas, written once for NumPy arrays and for the compiled kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

from sklearn_compose._typing import Array

#: A float in a kernel, and an array in NumPy.
Real: TypeAlias = Any
#: A value with its first and second derivatives in the row's score.
Jet: TypeAlias = tuple[Real, Real, Real]

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: Every function that a kernel may call, and the code that is compiled for it.
REGISTRY: dict[Callable[..., Any], Callable[..., Any]] = {}


def compilable(function: _Function) -> _Function:
    """Let kernels call a function, without importing numba until one is needed.

    A formula must use only arithmetic and ufuncs, so that it also runs on arrays.
    """
    return compiled_as(function)(function)


def compiled_as(implementation: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Let kernels call a function, but run ``implementation`` for it."""

    def register(function: _Function) -> _Function:
        REGISTRY[function] = implementation
        return function

    return register


class Formula(NamedTuple):
    """A row's term in each moment (the paper's ``phi``), as a function of its score.

    The terms are ``moments(loss(score, target, params[0]), score, params)``: a tuple of
    ``n_moments`` jets, each a value with its first two derivatives in the score.
    """

    loss: Callable[[Real, Real, float], Jet]
    moments: Callable[[Jet, Real, Array], tuple[Jet, ...]]
    n_moments: int
    params: Array

    def __call__(self, scores: Array, targets: Array) -> tuple[Jet, ...]:
        return self.moments(self.loss(scores, targets, self.params[0]), scores, self.params)
