"""Evaluate the Gaussian and Matérn profiles in place, by NumPy or Numba, whichever is quicker.

With AVX-512, NumPy's exp is as quick as a compiled loop. Without it, it is four times slower, and
would take a quarter of a pass over the data. A Matérn profile takes several array operations in
NumPy, so its single compiled loop wins on either processor. Small arrays never repay the one second
and 150 MB that loading Numba costs.
"""

import os
from functools import cache

import numpy as np
from numpy.lib.introspect import opt_func_info

# Arrays with at least this many elements may use Numba. Fewer would speed up smaller arrays, and
# make small jobs load Numba.
_LEAST_CELLS = 2**15


def gaussian(u: np.ndarray) -> np.ndarray:
    """Overwrite u ≤ 0 with exp(u)."""
    if not (_is_large(u) and uses_numba(only_gaussian=True)):
        return np.exp(u, out=u)
    from bigemu.maths.fast import compiled_kernels

    compiled_kernels.gaussian(u.dtype)(u.reshape(-1))
    return u


def matern(u: np.ndarray, linear: float, square: float) -> np.ndarray:
    """Overwrite u = a² with (1 + linear·a + square·a²)·exp(−a), where `linear` is 0 or 1."""
    if _is_large(u) and uses_numba(only_gaussian=False):
        from bigemu.maths.fast import compiled_kernels

        real = u.dtype.type
        compiled_kernels.matern(u.dtype)(u.reshape(-1), real(linear), real(square))
        return u
    if not linear:
        return np.exp(np.negative(np.sqrt(u, out=u), out=u), out=u)
    a = np.sqrt(u)
    u *= square
    u += a
    u += 1
    u *= np.exp(np.negative(a, out=a), out=a)
    return u


@cache
def uses_numba(only_gaussian: bool) -> bool:
    """Return whether large arrays go through Numba on this processor.

    `only_gaussian` asks about a plain exp, for which NumPy with AVX-512 is as quick.
    """
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return False
    if not only_gaussian:
        return True
    loops = opt_func_info("^exp$", "float64").get("exp", {})
    return not any(loop["current"].startswith(("AVX512", "X86_V4")) for loop in loops.values())


def _is_large(u: np.ndarray) -> bool:
    return u.size >= _LEAST_CELLS and u.flags.c_contiguous
