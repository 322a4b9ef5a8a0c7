"""The elementwise work of a layer. Its activation is a(z) = z·(1 + z/√(z² + 2))/2.

That has the shape of GELU and every derivative, and needs no exponential. These NumPy versions
serve small arrays, and are the reference for the loops in `loops`, which serve large ones.
"""

import numpy as np

from bigemu.maths.exponentials import uses_numba

_LEAST_CELLS = 2**13  # fewer would compile for small jobs, which never repay the second it takes


def add_activation(Z: np.ndarray, bias: np.ndarray, H: np.ndarray) -> None:
    """Add a(Z + bias) to H."""
    if _compiles(Z):
        from bigemu.maths.neural import loops

        loops.add_activation(Z, bias, H)
        return
    z = Z + bias
    H += z * (0.5 + 0.5 * z / np.sqrt(z * z + 2))


def activate(Z: np.ndarray, bias: np.ndarray, below: np.ndarray, H: np.ndarray) -> None:
    """Set H to below + a(Z + bias), and overwrite Z with the slopes a′(Z + bias)."""
    if _compiles(Z) and Z.dtype == np.float32:
        from bigemu.maths.neural import loops

        loops.activate(Z, bias, below, H)
        return
    z = Z + bias
    root = 1 / np.sqrt(z * z + 2)
    gate = 0.5 + 0.5 * z * root
    H[:], Z[:] = below + z * gate, gate + z * root**3


def _compiles(Z: np.ndarray) -> bool:
    return Z.size >= _LEAST_CELLS and uses_numba(only_gaussian=False)
