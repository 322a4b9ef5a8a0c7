"""BLAS and LAPACK routines that NumPy lacks or calls under the GIL, wrapped to release it.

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
def routine(name: str, n_arguments: int) -> Callable[..., None]:
    """Return SciPy's BLAS or LAPACK routine of this name, as a ctypes function of pointers."""
    module = cython_lapack if name in ("dtrtri", "dlauum", "dgeqrf", "dgeqp3") else cython_blas
    exported = LowLevelCallable.from_cython(module, name)
    address = _capsule_pointer(exported.function, exported.signature.encode())
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _call(name: str, dtype: np.dtype, **arguments: Any) -> None:
    """Call a routine in the precision of `dtype`, passing every argument by reference.

    `name` lacks the "s" or "d" prefix. The keywords are the reference BLAS's names for the
    arguments, and must be in its order.
    """
    single = dtype == np.float32

    def by_reference(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous and value.dtype in (dtype, np.intc)
            return value.ctypes.data
        if isinstance(value, float):
            return ctypes.byref((ctypes.c_float if single else ctypes.c_double)(value))
        return ctypes.byref(ctypes.c_int(value)) if isinstance(value, int) else value

    function = routine(("s" if single else "d") + name, len(arguments))
    function(*map(by_reference, arguments.values()))


def _with_triangle(name: str, L: np.ndarray, D: np.ndarray, transposed: bool) -> None:
    """Overwrite D by a triangular product ("trmm") or solve ("trsm") with L on the left."""
    form = {"side": b"R", "uplo": b"U", "transa": b"T" if transposed else b"N", "diag": b"N"}
    m, n = D.shape
    _call(name, D.dtype, **form, m=n, n=m, alpha=1.0, a=L, lda=m, b=D, ldb=n)


def add_gram(G: np.ndarray, D: np.ndarray) -> None:
    """Add D Dᵀ to the upper triangle of G, which OpenBLAS updates faster than the lower."""
    m, n = D.shape
    _call(
        "syrk",
        D.dtype,
        uplo=b"L",
        trans=b"T",
        n=m,
        k=n,
        alpha=1.0,
        a=D,
        lda=n,
        beta=1.0,
        c=G,
        ldc=m,
    )


def multiply_lower(L: np.ndarray, D: np.ndarray) -> np.ndarray:
    """Overwrite D with L D, for lower triangular L, at half the cost of a full product."""
    _with_triangle("trmm", L, D, transposed=False)
    return D


def solve_lower(L: np.ndarray, D: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Return L⁻¹ D, or L⁻ᵀ D if `transposed`, for lower triangular L."""
    m, n = D.shape
    form = b"N" if transposed else b"T"
    L = np.ascontiguousarray(L)
    result = np.array(D, order="C")
    if n == 1 and m:  # trsm would first copy the whole triangle
        _call("trsv", D.dtype, uplo=b"U", trans=form, diag=b"N", n=m, a=L, lda=m, x=result, incx=1)
    elif D.size:
        _with_triangle("trsm", L, result, transposed)
    return result


def invert_lower(L: np.ndarray) -> np.ndarray:
    """Return L⁻¹, for lower triangular L with no zero on its diagonal."""
    inverse = np.array(L, order="C")
    _call("trtri", L.dtype, uplo=b"U", diag=b"N", n=len(L), a=inverse, lda=len(L), info=0)
    return inverse


def invert_from_cholesky(L: np.ndarray) -> np.ndarray:
    """Return (L Lᵀ)⁻¹, given the lower Cholesky factor L."""
    lower = invert_lower(L)
    _call("lauum", L.dtype, uplo=b"U", n=len(L), a=lower, lda=len(L), info=0)
    full = lower + lower.T
    np.fill_diagonal(full, lower.diagonal())
    return full


def triangle(D: np.ndarray) -> np.ndarray:
    """Return the upper triangular R of the QR factorisation of D."""
    n, m = D.shape
    A = np.array(D.T, float, order="C")
    if A.size:
        _call("geqrf", A.dtype, m=n, n=m, a=A, lda=n, **_workspace(m))
    return np.triu(A.T[:m])


def pivot_order(D: np.ndarray) -> np.ndarray:
    """Return the order in which a column-pivoted QR factorisation takes the columns of D."""
    n, m = D.shape
    A = np.array(D.T, float, order="C")
    order = np.zeros(m, np.intc)
    _call("geqp3", A.dtype, m=n, n=m, a=A, lda=n, jpvt=order, **_workspace(m))
    return order - 1


def _workspace(m: int) -> dict[str, Any]:
    """Return the last arguments of LAPACK's QR factorisations, for m columns."""
    return {"tau": np.empty(m), "work": np.empty(64 * (m + 1)), "lwork": 64 * (m + 1), "info": 0}


@lru_cache(maxsize=4)
def _lower(m: int) -> np.ndarray:
    return np.tri(m, dtype=bool)


def pack(L: np.ndarray) -> np.ndarray:
    """Return the lower triangle of L as a vector, row by row."""
    return L[_lower(len(L))]


def unpack(packed: np.ndarray) -> np.ndarray:
    """Return the lower triangular matrix that `pack` made this vector from."""
    m = int(np.sqrt(2 * len(packed)))
    L = np.zeros((m, m))
    L[_lower(m)] = packed
    return L
