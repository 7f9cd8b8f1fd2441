"""Elementary functions for formulas.

In a kernel, calls to the C library would go one row at a time and cost more than the rest
of a narrow sweep. These polynomials compile to SIMD instead.
"""

import math

import numpy as np

from sklearn_compose.data.formula import Real, compiled_as

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(33, 0, -2))
_LOG_2 = math.log(2)


def _polynomial_exp(x: Real) -> Real:
    x = np.minimum(np.maximum(x, -708.0), 709.0)
    power = np.floor(x * (1 / _LOG_2) + 0.5)
    rest, total = x - power * _LOG_2, 0.0
    for coefficient in _EXP_SERIES:
        total = total * rest + coefficient
    return total * np.int64((np.int64(power) + 1023) << 52).view(np.float64)


def _polynomial_log1p(x: Real) -> Real:
    ratio, total = x / (2.0 + x), 0.0
    for coefficient in _ATANH_SERIES:
        total = total * (ratio * ratio) + coefficient
    return total * ratio


@compiled_as(_polynomial_exp)
def exp(x: Real) -> Real:
    """``exp(x)``, with ``x`` clipped so that the result is positive and finite."""
    return np.exp(np.clip(x, -708.0, 709.0))


@compiled_as(_polynomial_log1p)
def log1p(x: Real) -> Real:
    """``log(1 + x)``, for ``0 <= x <= 1``."""
    return np.log1p(x)
