"""BLAS and LAPACK routines that NumPy lacks, or runs under the GIL, called so as to release it.

SciPy's Python wrappers hold the GIL, which serialises Dask's threads. Its Cython interface exports
the same routines as C pointers, and ctypes releases the GIL around them. Arrays here are C-ordered,
so Fortran sees each one transposed: our lower triangle is its upper.
"""

import ctypes
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas, cython_lapack

_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str, n_arguments: int) -> Callable[..., None]:
    module = cython_lapack if name in ("dtrtri", "dlauum", "dgeqrf", "dgeqp3") else cython_blas
    exported = LowLevelCallable.from_cython(module, name)
    address = _capsule_pointer(exported.function, exported.signature.encode())
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _call(name: str, dtype: np.dtype, *arguments: Any) -> None:
    single = dtype == np.float32

    def by_reference(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous and value.dtype in (dtype, np.intc)
            return value.ctypes.data
        if isinstance(value, float):
            return ctypes.byref((ctypes.c_float if single else ctypes.c_double)(value))
        return ctypes.byref(ctypes.c_int(value)) if isinstance(value, int) else value

    _routine(("s" if single else "d") + name, len(arguments))(*map(by_reference, arguments))


def add_gram(G: np.ndarray, D: np.ndarray) -> None:
    """Add D Dᵀ to the upper triangle of G, which OpenBLAS does sooner than the lower."""
    m, n = D.shape
    _call("syrk", D.dtype, b"L", b"T", m, n, 1.0, D, n, 1.0, G, m)


def multiply_lower(L: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Overwrite D with L D, for lower triangular L, at half the cost of a full product."""
    m, n = D.shape
    _call("trmm", D.dtype, b"R", b"U", b"N", b"N", n, m, 1.0, L, m, D, n)
    return D


def solve_lower(L: np.ndarray, D: np.ndarray, transposed: bool = False) -> np.ndarray:
    """L⁻¹ D, or L⁻ᵀ D, for lower triangular L."""
    (m, n), form = D.shape, b"T" if transposed else b"N"
    L, result = np.ascontiguousarray(L), np.array(D, order="C")
    if n == 1 and m:  # trsm would first copy the whole triangle
        _call("trsv", D.dtype, b"U", b"N" if transposed else b"T", b"N", m, L, m, result, 1)
    elif D.size:
        _call("trsm", D.dtype, b"R", b"U", form, b"N", n, m, 1.0, L, m, result, n)
    return result


def invert_lower(L: np.ndarray) -> np.ndarray:
    """L⁻¹, for lower triangular L with no zero on its diagonal."""
    inverse = np.array(L, order="C")
    _call("trtri", L.dtype, b"U", b"N", len(L), inverse, len(L), 0)
    return inverse


def invert_from_cholesky(L: np.ndarray) -> np.ndarray:
    """(L Lᵀ)⁻¹."""
    lower = invert_lower(L)
    _call("lauum", L.dtype, b"U", len(L), lower, len(L), 0)
    full = lower + lower.T
    np.fill_diagonal(full, lower.diagonal())
    return full


def triangle(D: np.ndarray) -> np.ndarray:
    """R of the QR factorisation."""
    (n, m), A = D.shape, np.array(D.T, float, order="C")
    if A.size:
        _call("geqrf", A.dtype, n, m, A, n, np.empty(m), np.empty(64 * m), 64 * m, 0)
    return np.triu(A.T[:m])


def pivot_order(D: np.ndarray) -> np.ndarray:
    """The order in which a pivoted QR takes the columns."""
    (n, m), A = D.shape, np.array(D.T, float, order="C")
    order, work = np.zeros(m, np.intc), np.empty(64 * (m + 1))
    _call("geqp3", A.dtype, n, m, A, n, order, np.empty(m), work, len(work), 0)
    return order - 1


@lru_cache(maxsize=4)
def _lower(m: int) -> np.ndarray:
    return np.tri(m, dtype=bool)


def pack(L: np.ndarray) -> np.ndarray:
    """The lower triangle, row by row."""
    return L[_lower(len(L))]


def unpack(packed: np.ndarray) -> np.ndarray:
    m = int(np.sqrt(2 * len(packed)))
    L = np.zeros((m, m))
    L[_lower(m)] = packed
    return L
