"""Elementary functions for formulas.

In a kernel, calls to the C library would go one row at a time and cost more than the rest
of a narrow sweep. These polynomials compile to SIMD instead.
"""

import math

import numpy as np

from sklearn_compose.data.formula import Real, compilable, compiled_as

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(14))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(16))
_LOG_2 = math.log(2)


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
