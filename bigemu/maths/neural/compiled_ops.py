"""Numba versions of `array_ops` as vectorisable loops, and the functions of `steps` built on them.

`array_ops` documents each operation. All arrays are contiguous. They are in float32 for
training, and in float64 for prediction.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import overload, register_jitable

from bigemu.maths.fast import blas
from bigemu.maths.neural import array_ops, steps

Loop = Callable[..., None]
# Reassociation lets sums be vectorised. Their order is still fixed, for any one processor.
_OPTIONS: Any = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
compiled = numba.njit(nogil=True, **_OPTIONS)
_sgemm, _dgemm = blas.routine("sgemm", 13), blas.routine("dgemm", 13)
ZERO, HALF, ONE, TWO, _WILDEST = map(np.float32, (0, 0.5, 1, 2, array_ops.WILDEST))
_HUBER_LIMIT = np.float32(array_ops.HUBER_LIMIT)
_NEW_MOMENTUM, _NEW_VARIANCE = (
    np.float32(1 - array_ops.MOMENTUM),
    np.float32(1 - array_ops.VARIANCE),
)
_LEAST_VARIANCE, _LEAST_SPREAD = np.float32(1e-30), np.float32(1e-12)
_PLAIN, _TRANSPOSED = ord("N"), ord("T")


def twin_in(module: ModuleType) -> Callable[[Loop], Loop]:
    """Return a decorator that makes a loop the compiled form of its namesake in `module`."""

    def register(loop: Loop) -> Loop:
        reference = getattr(module, loop.__name__)
        overload(reference, jit_options=_OPTIONS, strict=False)(lambda *types: loop)
        return loop

    return register


_twin = twin_in(array_ops)


@register_jitable
def _gemm(
    addresses: tuple[int, int, int],
    shape: tuple[int, int, int],
    turned: tuple[bool, bool],
    scalars: np.ndarray,
) -> None:
    """Set C to scalars[0] · A B + scalars[1] · C by BLAS, in the precision of `scalars`.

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
    forms[0] = _TRANSPOSED if turned[1] else _PLAIN
    forms[1] = _TRANSPOSED if turned[0] else _PLAIN
    arguments = (forms.ctypes, forms[1:].ctypes, sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes)
    products = (scalars.ctypes, B, sizes[3:].ctypes, A, sizes[4:].ctypes)
    every = arguments + products + (scalars[1:].ctypes, C, sizes.ctypes)
    if scalars.itemsize == 4:
        _sgemm(*every)
    else:
        _dgemm(*every)


@_twin
def multiply(A: np.ndarray, B: np.ndarray, factor: float, keep: float, C: np.ndarray) -> None:
    shape = (len(A), len(B), B.shape[1])
    turned = (A.flags.f_contiguous, B.flags.f_contiguous)
    scalars = np.empty(2, C.dtype)
    scalars[0] = factor
    scalars[1] = keep
    _gemm((A.ctypes.data, B.ctypes.data, C.ctypes.data), shape, turned, scalars)


@_twin
def gather(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    for start in range(0, len(rows), 16):  # so that the rows in hand stay in the cache
        for j in range(len(columns)):
            for i in range(start, min(start + 16, len(rows))):
                columns[j, i] = table[rows[i], j]


@_twin
def take(table: np.ndarray, rows: np.ndarray, first_rows: np.ndarray) -> None:
    for j in range(len(rows)):
        for i in range(table.shape[1]):
            first_rows[j, i] = table[rows[j], i]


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


@compiled
def add_activation(Z: np.ndarray, bias: np.ndarray, H: np.ndarray) -> None:
    for i in range(Z.shape[0]):
        for j in range(Z.shape[1]):
            z = Z[i, j] + bias[j]
            H[i, j] += z * (HALF + HALF * z / np.sqrt(z * z + TWO))


@_twin
def activate(below: np.ndarray, keep: float, Z: np.ndarray, H: np.ndarray) -> None:
    kept = np.float32(keep)
    for j in range(Z.shape[0]):
        for i in range(Z.shape[1]):
            z = Z[j, i]
            root = ONE / np.sqrt(z * z + TWO)
            gate = HALF + HALF * z * root
            H[j, i] = kept * below[j, i] + z * gate
            Z[j, i] = gate + z * root * root * root


@_twin
def compare(targets: np.ndarray, are_sizes: bool, found: np.ndarray) -> None:
    for j in range(found.shape[0]):
        for i in range(found.shape[1]):
            if are_sizes:
                size = targets[j, i] * np.exp(-max(found[j, i], -_WILDEST))
                found[j, i] = ONE - min(size, _WILDEST)
            else:
                found[j, i] = min(max(found[j, i] - targets[j, i], -_HUBER_LIMIT), _HUBER_LIMIT)


@_twin
def weigh(
    by_row: np.ndarray,
    by_output: np.ndarray,
    slopes: np.ndarray,
    squares: np.ndarray,
    row_errors: np.ndarray,
) -> None:
    for i in range(len(row_errors)):
        row_errors[i] = ZERO
    for j in range(len(slopes)):
        total = ZERO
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
            gradient[i, j] = min(max(mean / (np.sqrt(square) + _LEAST_SPREAD), -ONE), ONE)


register_jitable(steps.forward)
register_jitable(steps.backward)
differentiate, move = compiled(steps.differentiate), compiled(steps.move)
