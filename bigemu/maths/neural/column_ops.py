"""The array operations that only a column network needs. Each writes into its last arguments.

They are plain loops over NumPy slices, which `compiled_column_ops` repeats element by element. An
array over the levels has shape (features, levels, n) for n rows.
"""

import numpy as np


def lay_out(inputs: np.ndarray, cells: np.ndarray, gains: np.ndarray, channels: np.ndarray) -> None:
    """Copy `inputs` (p, n) into the channels, times their gains."""
    channels[:] = inputs[cells] * gains[..., None]


def add_sides(of_rows: np.ndarray, of_levels: np.ndarray, Z: np.ndarray) -> None:
    """Add a term for each row (width, n) and one for each level (levels, width) to Z."""
    Z += of_rows[:, None] + of_levels.T[..., None]


def sum_sides(Z: np.ndarray, of_rows: np.ndarray, of_levels: np.ndarray) -> None:
    """Sum Z over its levels and over its rows: the adjoint of `add_sides`."""
    of_rows[:] = Z.sum(axis=1)
    of_levels[:] = Z.sum(axis=2).T


def scan(below: np.ndarray, gates: np.ndarray, mixed: np.ndarray) -> None:
    """Set `mixed` to `below` plus the running average that arrives at each level.

    `gates` holds first a z and then a value v for each feature. The average s starts from zero, and
    leaves a level as s + g·(v − s), with g = (1 + z/√(z² + 2))/2. Even features travel towards the
    last level, and odd ones towards the first. For `unscan`, z is overwritten with the derivative
    of that result by z, and v with g.
    """
    width = len(mixed)
    for parity, order in enumerate(_orders(mixed)):
        own = slice(parity, width, 2)
        Z = gates[:width][own]
        V = gates[width:][own]
        average = np.zeros_like(Z[:, 0])
        for level in order:
            root = 1 / np.sqrt(np.square(Z[:, level]) + 2)
            gate = 0.5 + 0.5 * Z[:, level] * root
            change = V[:, level] - average
            mixed[own, level] = below[own, level] + average
            average += gate * change
            Z[:, level] = change * root**3
            V[:, level] = gate


def unscan(by_mixed: np.ndarray, gates: np.ndarray, by_below: np.ndarray) -> None:
    """Backpropagate through `scan`: overwrite `gates` with gradients, and add to `by_below`."""
    width = len(by_mixed)
    by_below += by_mixed
    for parity, order in enumerate(_orders(by_mixed)):
        own = slice(parity, width, 2)
        Z = gates[:width][own]
        V = gates[width:][own]
        by_average = np.zeros_like(Z[:, 0])
        for level in reversed(order):
            Z[:, level] *= by_average
            V[:, level] *= by_average
            by_average += by_mixed[own, level] - V[:, level]


def _orders(values: np.ndarray) -> tuple[range, range]:
    levels = range(values.shape[1])
    return levels, levels[::-1]


def read_out(H: np.ndarray, head: np.ndarray, reads: np.ndarray, outputs: np.ndarray) -> None:
    """Set each output (k, n) to the sum of its reads: a column of `head` times one level of H."""
    levels, columns = reads
    outputs[:] = 0
    np.add.at(outputs, columns, np.einsum("fr,frn->rn", head, H[:, levels]))


def unread(
    by_output: np.ndarray, head: np.ndarray, reads: np.ndarray, by_hidden: np.ndarray
) -> None:
    """Backpropagate through `read_out` to the features, which exclude the last row of ones."""
    levels, columns = reads
    by_hidden[:] = 0
    np.add.at(by_hidden.swapaxes(0, 1), levels, head[:-1].T[:, :, None] * by_output[columns, None])


def head_gradient(
    by_output: np.ndarray, H: np.ndarray, reads: np.ndarray, by_head: np.ndarray
) -> None:
    """Backpropagate through `read_out` to `head`."""
    levels, columns = reads
    by_head[:] = np.einsum("rn,frn->fr", by_output[columns], H[:, levels])
