"""Numba versions of `array_ops` as vectorisable loops, and the functions of `steps` built on them.

`array_ops` documents each operation. All arrays are contiguous, and in float32 except for those of
`add_activation`.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload, register_jitable

from bigemu.maths.fast import blas
from bigemu.maths.neural import array_ops, steps

_OPTIONS: Any = {"fastmath": {"contract"}, "error_model": "numpy"}
_compile = numba.njit(nogil=True, **_OPTIONS)
_sgemm = blas.routine("sgemm", 13)
_ZERO, _HALF, _ONE, _TWO, _WILDEST = map(np.float32, (0, 0.5, 1, 2, array_ops.WILDEST))
_NEW_MOMENTUM, _NEW_VARIANCE = (
    np.float32(1 - array_ops.MOMENTUM),
    np.float32(1 - array_ops.VARIANCE),
)
_LEAST_VARIANCE, _LEAST_SPREAD = np.float32(1e-30), np.float32(1e-12)
_PLAIN, _TRANSPOSED = ord("N"), ord("T")


def _twin(loop: Callable[..., None]) -> Callable[..., None]:
    """Register `loop` as the compiled overload of the function in `array_ops` that has its name."""
    reference = getattr(array_ops, loop.__name__)
    overload(reference, jit_options=_OPTIONS, strict=False)(lambda *types: loop)
    return loop


@register_jitable
def _gemm(
    addresses: tuple[int, int, int],
    shape: tuple[int, int, int],
    turned: tuple[bool, bool],
    factors: Any,
) -> None:
    """Set C to factors[0] · A B + factors[1] · C, by BLAS's sgemm.

    It takes addresses, so that it is compiled once for all array layouts. `turned` says which of A
    and B are in Fortran order. Fortran sees each C-ordered array transposed.
    """
    A, B, C = addresses
    m, k, n = shape
    sizes = np.empty(5, np.intc)
    sizes[0] = n
    sizes[1] = m
    sizes[2] = k
    sizes[3] = k if turned[1] else n
    sizes[4] = m if turned[0] else k
    forms = np.empty(2, np.uint8)
    scalars = np.empty(2, np.float32)
    forms[0] = _TRANSPOSED if turned[1] else _PLAIN
    forms[1] = _TRANSPOSED if turned[0] else _PLAIN
    scalars[0], scalars[1] = factors
    arguments = (forms.ctypes, forms[1:].ctypes, sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes)
    products = (scalars.ctypes, B, sizes[3:].ctypes, A, sizes[4:].ctypes)
    _sgemm(*(arguments + products + (scalars[1:].ctypes, C, sizes.ctypes)))


@_twin
def multiply(A: np.ndarray, B: np.ndarray, factor: float, keep: float, C: np.ndarray) -> None:
    shape = (len(A), len(B), B.shape[1])
    turned = (A.flags.f_contiguous, B.flags.f_contiguous)
    _gemm((A.ctypes.data, B.ctypes.data, C.ctypes.data), shape, turned, (factor, keep))


@_twin
def gather(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    for j in range(len(columns)):
        for i in range(len(rows)):
            columns[j, i] = table[rows[i], j]


@_twin
def scale_by(factors: np.ndarray, values: np.ndarray) -> None:
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            values[j, i] *= factors[j, i]


@_twin
def add(terms: np.ndarray, values: np.ndarray) -> None:
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            values[j, i] += terms[j, i]


@_compile
def add_activation(Z: np.ndarray, bias: np.ndarray, H: np.ndarray) -> None:
    for i in range(Z.shape[0]):
        for j in range(Z.shape[1]):
            z = Z[i, j] + bias[j]
            H[i, j] += z * (_HALF + _HALF * z / np.sqrt(z * z + _TWO))


@_twin
def activate(below: np.ndarray, keep: float, Z: np.ndarray, H: np.ndarray) -> None:
    kept = np.float32(keep)
    for j in range(Z.shape[0]):
        for i in range(Z.shape[1]):
            z = Z[j, i]
            root = _ONE / np.sqrt(z * z + _TWO)
            gate = _HALF + _HALF * z * root
            H[j, i] = kept * below[j, i] + z * gate
            Z[j, i] = gate + z * root * root * root


@_twin
def compare(targets: np.ndarray, are_sizes: bool, found: np.ndarray) -> None:
    for j in range(found.shape[0]):
        for i in range(found.shape[1]):
            if are_sizes:
                size = targets[j, i] * np.exp(-max(found[j, i], -_WILDEST))
                found[j, i] = _ONE - min(size, _WILDEST)
            else:
                found[j, i] -= targets[j, i]


@_twin
def weigh(
    by_row: np.ndarray,
    by_output: np.ndarray,
    slopes: np.ndarray,
    squares: np.ndarray,
    row_errors: np.ndarray,
) -> None:
    for i in range(len(row_errors)):
        row_errors[i] = _ZERO
    for j in range(len(slopes)):
        total = _ZERO
        for i in range(len(row_errors)):
            total += by_row[i] * slopes[j, i] * slopes[j, i]
            slope = slopes[j, i] * by_output[j]
            row_errors[i] += slope * slope
            slopes[j, i] = slope * by_row[i]
        squares[j] = total


@_twin
def adam(momentum: np.ndarray, variance: np.ndarray, gradient: np.ndarray) -> None:
    for i in range(gradient.shape[0]):
        for j in range(gradient.shape[1]):
            g = gradient[i, j]
            mean = momentum[i, j] + _NEW_MOMENTUM * (g - momentum[i, j])
            square = variance[i, j] + _NEW_VARIANCE * (g * g + _LEAST_VARIANCE - variance[i, j])
            momentum[i, j] = mean
            variance[i, j] = square
            gradient[i, j] = mean / (np.sqrt(square) + _LEAST_SPREAD)


register_jitable(steps.forward)
register_jitable(steps.backward)
differentiate, move = _compile(steps.differentiate), _compile(steps.move)
