"""The array operations of a neural network, in NumPy. Each writes into its last arguments.

`compiled_ops` has a Numba version of each, for which these are the reference. In training, an array
has one column for each row of the batch.

The activation is a(z) = z·(1 + z/√(z² + 2))/2. It is shaped like GELU and is infinitely
differentiable, but needs no exponential.
"""

import numpy as np

# Adam's β₁ and β₂: how much of the past its averages keep. More is steadier, and follows changes
# later.
MOMENTUM, VARIANCE = 0.95, 0.99
# The cap on an error, in Laplace scales, so that one outlier cannot throw a step off course.
WILDEST = 30.0
# Beyond this many of an output's standard deviations, an error's loss grows only linearly (Huber's
# loss). A lower limit heeds wild rows less, and is slower to learn real peaks.
HUBER_LIMIT = 3.0


def multiply(A: np.ndarray, B: np.ndarray, factor: float, keep: float, C: np.ndarray) -> None:
    """Set C to factor · A B + keep · C."""
    C[:] = factor * (A @ B) + (keep * C if keep else 0)


def gather(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Copy these rows of `table` into the columns of `columns`."""
    columns[:] = table[rows].T


def take(table: np.ndarray, rows: np.ndarray, first_rows: np.ndarray) -> None:
    """Copy these rows of `table` to the start of `first_rows`."""
    first_rows[: len(rows)] = table[rows]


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
    """Overwrite the outputs in `found` with the derivatives of their Huber losses.

    If the targets `are_sizes` of errors, the outputs are logarithms of Laplace scales, and the
    derivatives are those of the negative log density.
    """
    if are_sizes:
        found[:] = 1 - np.minimum(targets * np.exp(-np.maximum(found, -WILDEST)), WILDEST)
    else:
        found[:] = np.clip(found - targets, -HUBER_LIMIT, HUBER_LIMIT)


def weigh(
    by_row: np.ndarray,
    by_output: np.ndarray,
    slopes: np.ndarray,
    squares: np.ndarray,
    row_errors: np.ndarray,
) -> None:
    """Multiply the loss's derivatives `slopes` (k, n) by the weights of the rows and outputs.

    `squares` (k,) is filled with each output's sum of squares under the row weights, and
    `row_errors` (n,) with each row's sum of squares after the output weights.
    """
    squares[:] = np.square(slopes) @ by_row
    slopes *= by_output[:, None]
    row_errors[:] = np.square(slopes).sum(axis=0)
    slopes *= by_row


def adam(momentum: np.ndarray, variance: np.ndarray, gradient: np.ndarray) -> None:
    """Update Adam's two moments, and overwrite the gradient with the direction of its step.

    No element of it exceeds one. After a change of basis the second moment can be far too small for
    the first, along an input that few rows move, and one such step would ruin the weights.
    """
    momentum += (1 - MOMENTUM) * (gradient - momentum)
    variance += (1 - VARIANCE) * (gradient * gradient + 1e-30 - variance)  # never subnormal
    gradient[:] = np.clip(momentum / (np.sqrt(variance) + 1e-12), -1, 1)
