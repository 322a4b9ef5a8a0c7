"""The Gaussian and Matérn profiles as loops that Numba turns into vector instructions.

They are accurate to about one unit in the last place, except that what would be subnormal is zero.
Importing this module costs time and memory: see `bigemu.maths.fast.exponentials`.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

# "contract" allows fused multiply-adds and nothing else, so NaN and the order of sums are kept.
_compile = numba.njit(nogil=True, fastmath={"contract"}, error_model="numpy")
# The two parts of ln 2 for range reduction. Whole multiples of the first are exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.121944400546905827679e-4


@cache
def _scalar_exp(dtype: np.dtype) -> Callable:
    """Return a compiled exp(x) = 2ᵏ·exp(r), with a Taylor polynomial for |r| ≤ ln(2)/2.

    Unlike libm's, it has no branch and no table, so a loop over it can be vectorised.
    """
    real = dtype.type
    info = np.finfo(dtype)
    whole: Any = np.int64 if real is np.float64 else np.int32
    degree = 13 if real is np.float64 else 7
    taylor = tuple(real(1 / math.factorial(i)) for i in range(degree + 1))
    per_ln2, high, low, zero = map(real, (1 / math.log(2), _LN2_HIGH, _LN2_LOW, 0))
    least = real((info.minexp + 1) * math.log(2))
    most = real((info.maxexp - 1) * math.log(2))
    # Adding this rounds to a whole k, and leaves the exponent field of 2ᵏ in the lowest bits.
    shifter = real(1.5 * 2.0**info.nmant + info.maxexp - 1)
    bits = info.nmant

    @_compile
    def exp(x: np.floating) -> np.floating:
        x = most if x > most else x
        shifted = x * per_ln2 + shifter
        k = shifted - shifter
        r = x - k * high - k * low
        square = r * r
        odd = taylor[degree]
        even = taylor[degree - 1]
        for i in range(degree - 2, 1, -2):  # two independent Horner chains, which overlap in time
            odd = odd * square + taylor[i]
            even = even * square + taylor[i - 1]
        total = taylor[0] + (r + square * (even + r * odd))
        power = whole(real(shifted).view(whole) << bits).view(real)
        return zero if x < least else total * power

    return exp


@cache
def gaussian(dtype: np.dtype) -> Callable[[np.ndarray], None]:
    """Return a compiled function that overwrites a flat array u with exp(u)."""
    exp = _scalar_exp(dtype)

    @_compile
    def overwrite(u: np.ndarray) -> None:
        for i in range(len(u)):
            u[i] = exp(u[i])

    return overwrite


@cache
def matern(dtype: np.dtype) -> Callable[[np.ndarray, np.floating, np.floating], None]:
    """Return a compiled form of `exponentials.matern`, for flat arrays of this dtype."""
    exp = _scalar_exp(dtype)
    one = dtype.type(1)

    @_compile
    def overwrite(u: np.ndarray, linear: np.floating, square: np.floating) -> None:
        for i in range(len(u)):
            a = np.sqrt(u[i])
            u[i] = (one + linear * a + square * u[i]) * exp(-a)

    return overwrite
