"""The sweeps over arrays that a network is made of, in NumPy. Each writes into its last arrays.

`loops` has a compiled twin of each, and these are the reference for those. In training, an array
has one column for each row of the batch.

The activation is a(z) = z·(1 + z/√(z² + 2))/2. That has the shape of GELU and every derivative, and
needs no exponential.
"""

import numpy as np

# How much of the past Adam's averages keep. More is steadier, and follows changes later.
MOMENTUM, VARIANCE = 0.95, 0.99
WILDEST = 30.0  # bounds an error, in scales, so that one wild row cannot throw a step


def multiply(A: np.ndarray, B: np.ndarray, factor: float, keep: float, C: np.ndarray) -> None:
    """Set C to factor · A B + keep · C."""
    C[:] = factor * (A @ B) + (keep * C if keep else 0)


def gather(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    columns[:] = table[rows].T


def scale_by(factors: np.ndarray, values: np.ndarray) -> None:
    values *= factors


def add(terms: np.ndarray, values: np.ndarray) -> None:
    values += terms


def add_activation(Z: np.ndarray, bias: np.ndarray, H: np.ndarray) -> None:
    """Add a(Z + bias) to H."""
    z = Z + bias
    H += z * (0.5 + 0.5 * z / np.sqrt(z * z + 2))


def activate(below: np.ndarray, keep: float, Z: np.ndarray, H: np.ndarray) -> None:
    """Set H to keep · below + a(Z), and overwrite Z with the slopes a′(Z)."""
    root = 1 / np.sqrt(Z * Z + 2)
    gate = 0.5 + 0.5 * Z * root
    H[:] = keep * below + Z * gate
    Z[:] = gate + Z * root**3


def compare(targets: np.ndarray, are_sizes: bool, found: np.ndarray) -> None:
    """Overwrite outputs with the slopes of half their squared errors.

    If the targets `are_sizes` of errors, the outputs are logarithms of Laplace scales, and the
    slopes are those of the negative log density.
    """
    if are_sizes:
        found[:] = 1 - np.minimum(targets * np.exp(-np.maximum(found, -WILDEST)), WILDEST)
    else:
        found -= targets


def weigh(
    by_row: np.ndarray,
    by_output: np.ndarray,
    slopes: np.ndarray,
    squares: np.ndarray,
    row_errors: np.ndarray,
) -> None:
    """Weigh the slopes both ways, and note their squares for each output and for each row."""
    squares[:] = np.square(slopes) @ by_row
    slopes *= by_output[:, None]
    row_errors[:] = np.square(slopes).sum(axis=0)
    slopes *= by_row


def adam(momentum: np.ndarray, variance: np.ndarray, gradient: np.ndarray) -> None:
    """Update both averages, and overwrite the gradient with Adam's direction."""
    momentum += (1 - MOMENTUM) * (gradient - momentum)
    variance += (1 - VARIANCE) * (gradient * gradient + 1e-30 - variance)  # never subnormal
    gradient[:] = momentum / (np.sqrt(variance) + 1e-12)
