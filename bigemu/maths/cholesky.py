"""Cholesky factors of correlation matrices that rounding may have left slightly indefinite."""

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.basis import Basis
from bigemu.maths.kernels import kernel_name

EPS = float(np.finfo(float).eps)


def stable_cholesky(A: np.ndarray, jitter: float = 4 * EPS) -> np.ndarray:
    """Return the lower Cholesky factor of A, with just enough jitter added to its diagonal.

    `jitter` is relative to the infinity norm of A, and is raised until the factorisation succeeds.
    """
    size = np.abs(A).sum(axis=1).max(initial=0) or 1.0
    while True:
        try:
            return np.linalg.cholesky(A + np.diag(np.full(len(A), jitter * size)))
        except np.linalg.LinAlgError:
            # A higher limit would rescue more matrices, but hide one that is not a covariance.
            if jitter > 1e-8:
                raise
            jitter *= 16


def require_covariance(basis: Basis) -> np.ndarray:
    """Return the Cholesky factor of A, or raise `InputError` if the kernel is not a covariance."""
    A = basis.radial(basis.centers)
    name = kernel_name(basis.kernel)
    if not np.isfinite(A).all():
        raise InputError(f"{name}.profile must be finite at every distance, zero included.")
    try:
        return stable_cholesky(A)
    except np.linalg.LinAlgError:
        raise InputError(
            f"A kernel must be a covariance, and {name} is not: its correlation matrix has the "
            f"eigenvalue {np.linalg.eigvalsh(A)[0]:.2g}. Its profile and distance must suit each "
            "other; on a sphere, use the chordal distance, not the great-circle one."
        ) from None
