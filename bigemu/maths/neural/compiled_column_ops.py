"""Numba versions of `column_ops`, and the training step of a column network that is built on them.

`column_ops` documents each operation. All arrays are contiguous.
"""

import numpy as np
from numba.extending import register_jitable

from bigemu.maths.neural import column_ops, column_steps
from bigemu.maths.neural.compiled_ops import HALF, ONE, TWO, ZERO, compiled, twin_in

_twin = twin_in(column_ops)


@_twin
def lay_out(inputs: np.ndarray, cells: np.ndarray, gains: np.ndarray, channels: np.ndarray) -> None:
    for j in range(channels.shape[0]):
        for level in range(channels.shape[1]):
            cell = cells[j, level]
            gain = gains[j, level]
            for i in range(channels.shape[2]):
                channels[j, level, i] = inputs[cell, i] * gain


@_twin
def add_sides(of_rows: np.ndarray, of_levels: np.ndarray, Z: np.ndarray) -> None:
    for j in range(Z.shape[0]):
        for level in range(Z.shape[1]):
            term = of_levels[level, j]
            for i in range(Z.shape[2]):
                Z[j, level, i] += of_rows[j, i] + term


@_twin
def sum_sides(Z: np.ndarray, of_rows: np.ndarray, of_levels: np.ndarray) -> None:
    for j in range(Z.shape[0]):
        for i in range(Z.shape[2]):
            of_rows[j, i] = ZERO
        for level in range(Z.shape[1]):
            total = ZERO
            for i in range(Z.shape[2]):
                of_rows[j, i] += Z[j, level, i]
                total += Z[j, level, i]
            of_levels[level, j] = total


@_twin
def scan(below: np.ndarray, gates: np.ndarray, mixed: np.ndarray) -> None:
    width, levels, n = mixed.shape
    average = np.empty(n, mixed.dtype)
    for j in range(width):
        for i in range(n):
            average[i] = ZERO
        for step in range(levels):
            level = levels - 1 - step if j % 2 else step
            Z = gates[j, level]
            V = gates[width + j, level]
            H = below[j, level]
            M = mixed[j, level]
            for i in range(n):
                z = Z[i]
                arriving = average[i]
                root = ONE / np.sqrt(z * z + TWO)
                gate = HALF + HALF * z * root
                change = V[i] - arriving
                M[i] = H[i] + arriving
                average[i] = arriving + gate * change
                Z[i] = change * root * root * root
                V[i] = gate


@_twin
def unscan(by_mixed: np.ndarray, gates: np.ndarray, by_below: np.ndarray) -> None:
    width, levels, n = by_mixed.shape
    by_average = np.empty(n, by_mixed.dtype)
    for j in range(width):
        for i in range(n):
            by_average[i] = ZERO
        for step in range(levels):
            level = step if j % 2 else levels - 1 - step
            Z = gates[j, level]
            V = gates[width + j, level]
            H = by_below[j, level]
            M = by_mixed[j, level]
            for i in range(n):
                leaving = by_average[i]
                arriving = M[i]
                by_value = V[i] * leaving
                H[i] += arriving
                Z[i] *= leaving
                V[i] = by_value
                by_average[i] = leaving + arriving - by_value


@_twin
def read_out(H: np.ndarray, head: np.ndarray, reads: np.ndarray, outputs: np.ndarray) -> None:
    for column in range(outputs.shape[0]):
        for i in range(outputs.shape[1]):
            outputs[column, i] = ZERO
    for j in range(head.shape[0]):
        for read in range(head.shape[1]):
            level = reads[0, read]
            column = reads[1, read]
            weight = head[j, read]
            for i in range(outputs.shape[1]):
                outputs[column, i] += weight * H[j, level, i]


@_twin
def unread(
    by_output: np.ndarray, head: np.ndarray, reads: np.ndarray, by_hidden: np.ndarray
) -> None:
    width, levels, n = by_hidden.shape
    for j in range(width):
        for level in range(levels):
            for i in range(n):
                by_hidden[j, level, i] = ZERO
        for read in range(head.shape[1]):
            level = reads[0, read]
            column = reads[1, read]
            weight = head[j, read]
            for i in range(n):
                by_hidden[j, level, i] += weight * by_output[column, i]


@_twin
def head_gradient(
    by_output: np.ndarray, H: np.ndarray, reads: np.ndarray, by_head: np.ndarray
) -> None:
    for j in range(by_head.shape[0]):
        for read in range(by_head.shape[1]):
            level = reads[0, read]
            column = reads[1, read]
            total = ZERO
            for i in range(by_output.shape[1]):
                total += by_output[column, i] * H[j, level, i]
            by_head[j, read] = total


register_jitable(column_steps.flat)
register_jitable(column_steps.forward)
register_jitable(column_steps.backward)
forward, differentiate = compiled(column_steps.forward), compiled(column_steps.differentiate)
