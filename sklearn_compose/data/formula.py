"""Row formulas, written once for NumPy arrays and for the compiled kernels, and their functions.

In a kernel, calls to the C library for ``exp`` and ``log1p`` would go one row at a time, and cost
more than the rest of a narrow sweep. The polynomials here compile to SIMD instead.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from sklearn_compose._typing import Array

#: A float in a kernel, and an array in NumPy.
Real: TypeAlias = Any
#: A value with its first and second derivatives in the row's score.
Jet: TypeAlias = tuple[Real, Real, Real]

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: Every function that a kernel may call, and the code that is compiled for it.
REGISTRY: dict[Callable[..., Any], Callable[..., Any]] = {}
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(14))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(16))
_LOG_2 = math.log(2)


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


@compilable
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Sum an even number of terms in pairs: a loop short enough to be unrolled."""
    total = 0.0
    for k in range(len(coefficients) - 2, -1, -2):
        total = total * (x * x) + (coefficients[k] + coefficients[k + 1] * x)
    return total


def _polynomial_exp(x: Real) -> Real:
    x = -708.0 if x < -708.0 else x  # one instruction, which keeps a NaN as np.maximum does
    x = 709.0 if x > 709.0 else x
    power = np.floor(x * (1 / _LOG_2) + 0.5)
    # Most processors have a SIMD conversion to int32 only.
    two_to_power = np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)
    return _polynomial(_EXP_SERIES, x - power * _LOG_2) * two_to_power


def _polynomial_log1p(x: Real) -> Real:
    ratio = x / (2.0 + x)
    return ratio * _polynomial(_ATANH_SERIES, ratio * ratio)


@compiled_as(_polynomial_exp)
def exp(x: Real) -> Real:
    """``exp(x)``, with ``x`` clipped so that the result is positive and finite."""
    return np.exp(np.clip(x, -708.0, 709.0))


@compiled_as(_polynomial_log1p)
def log1p(x: Real) -> Real:
    """``log(1 + x)``, for ``0 <= x <= 1``."""
    return np.log1p(x)


def softmax_loss(scores: Array, targets: Array) -> tuple[Array, Array]:
    """Return ``-log(softmax(s)[target])`` for each row, and its slopes ``softmax(s) - onehot``.

    The scores and the slopes have the shape (class, row).
    """
    chosen = targets.astype(np.intp), np.arange(len(targets))
    odds = np.subtract(scores, scores.max(axis=0), order="C")
    margin = -odds[chosen]
    np.exp(odds, out=odds)
    # Summing the other classes apart keeps the digits of a loss near zero.
    own = odds[chosen]
    odds[chosen] = 0.0
    others = odds.sum(axis=0)
    odds[chosen] = -others
    odds *= 1.0 / (others + own)
    return margin + np.log1p(others + (own - 1.0)), odds
