"""The forward and backward passes of a column network, whose weights are shared along its levels.

Like `steps`, these functions work as plain NumPy or compiled whole. The layers are: the first, then
the gates and the mixing layer of each block, and last the head.
"""

from typing import NamedTuple

import numpy as np

from bigemu.maths.neural import array_ops, column_ops
from bigemu.maths.neural.steps import Arrays, Batch


class Wiring(NamedTuple):
    """Which coordinates enter a column network at each level, and where its outputs are read."""

    cells: np.ndarray  # (channels, levels) the coordinate that gives each channel at each level
    gains: np.ndarray  # (channels, levels) factors that give a channel one scale at all levels
    scalars: np.ndarray  # the coordinates that enter at every level
    reads: np.ndarray  # (2, reads) for each column of the head, its level and its output


class ColumnShard(NamedTuple):
    """Preallocated work arrays for the forward and backward passes over n rows.

    `scalars`, `values` and `mixed` end in a row of ones, for the biases.
    """

    inputs: np.ndarray  # (p, n)
    channels: np.ndarray  # (channels, levels, n)
    scalars: np.ndarray  # (scalars + 1, n)
    of_rows: np.ndarray  # (width, n) the scalars' part of the first layer, and then its gradient
    values: np.ndarray  # (blocks + 1, width + 1, levels, n) the features after each layer
    slopes: np.ndarray  # (blocks + 1, width, levels, n) the derivatives of the activations
    gates: np.ndarray  # (blocks, 2 width, levels, n)
    mixed: np.ndarray  # (blocks, width + 1, levels, n) the features plus the running averages
    by_hidden: np.ndarray  # (width, levels, n) the loss's gradient by one layer's features
    by_mixed: np.ndarray  # (width, levels, n)
    targets: np.ndarray  # (k, n)
    by_output: np.ndarray  # (k, n) the outputs, and then the loss's gradient by them
    squares: np.ndarray  # (k,) the weighted sum of squared errors
    gradients: Arrays  # the loss's gradient by each layer's weights

    @staticmethod
    def for_layers(layers: Arrays, wiring: Wiring, p: int, n: int) -> "ColumnShard":
        width = layers[0].shape[1]
        blocks = len(layers) // 2 - 1
        channels, levels = wiring.cells.shape
        k = wiring.reads[1].max() + 1
        grid = levels, n
        shapes = [(p, n), (channels, *grid), (len(wiring.scalars) + 1, n), (width, n)]
        shapes += [(blocks + 1, width + 1, *grid), (blocks + 1, width, *grid)]
        shapes += [(blocks, 2 * width, *grid), (blocks, width + 1, *grid)]
        shapes += [(width, *grid), (width, *grid), (k, n), (k, n), (k,)]
        arrays = [np.ones(shape, layers[0].dtype) for shape in shapes]
        return ColumnShard._make([*arrays, tuple(map(np.zeros_like, layers))])


def flat(values: np.ndarray) -> np.ndarray:
    """Return a view with one column for each level of each row."""
    return values.reshape(len(values), values.shape[1] * values.shape[2])


def forward(layers: Arrays, wiring: Wiring, to: ColumnShard) -> None:
    """Do the forward pass on `to.inputs`, and leave the outputs in `to.by_output`."""
    first = layers[0]
    n_channels = len(to.channels)
    n_sided = n_channels + len(to.scalars)
    column_ops.lay_out(to.inputs, wiring.cells, wiring.gains, to.channels)
    array_ops.take(to.inputs, wiring.scalars, to.scalars)
    array_ops.multiply(first[:n_channels].T, flat(to.channels), 1.0, 0.0, flat(to.slopes[0]))
    array_ops.multiply(first[n_channels:n_sided].T, to.scalars, 1.0, 0.0, to.of_rows)
    column_ops.add_sides(to.of_rows, first[n_sided:], to.slopes[0])
    array_ops.activate(flat(to.by_hidden), 0.0, flat(to.slopes[0]), flat(to.values[0][:-1]))
    for block in range(len(to.gates)):
        below = to.values[block]
        Z = flat(to.slopes[block + 1])
        array_ops.multiply(layers[2 * block + 1].T, flat(below), 1.0, 0.0, flat(to.gates[block]))
        column_ops.scan(below[:-1], to.gates[block], to.mixed[block][:-1])
        array_ops.multiply(layers[2 * block + 2].T, flat(to.mixed[block]), 1.0, 0.0, Z)
        array_ops.activate(flat(below[:-1]), 1.0, Z, flat(to.values[block + 1][:-1]))
    column_ops.read_out(to.values[-1], layers[-1], wiring.reads, to.by_output)


def backward(layers: Arrays, wiring: Wiring, to: ColumnShard) -> None:
    """Backpropagate the loss's gradient from `to.by_output` into `to.gradients`.

    The gradient by the first layer's sums is left in `to.slopes[0]` and `to.of_rows`.
    """
    by_hidden = flat(to.by_hidden)
    column_ops.head_gradient(to.by_output, to.values[-1], wiring.reads, to.gradients[-1])
    column_ops.unread(to.by_output, layers[-1], wiring.reads, to.by_hidden)
    for block in range(len(to.gates) - 1, -1, -1):
        mixing = 2 * block + 2
        by_sum = flat(to.slopes[block + 1])
        by_gates = flat(to.gates[block])
        array_ops.scale_by(by_hidden, by_sum)
        array_ops.multiply(flat(to.mixed[block]), by_sum.T, 1.0, 0.0, to.gradients[mixing])
        array_ops.multiply(layers[mixing][:-1], by_sum, 1.0, 0.0, flat(to.by_mixed))
        column_ops.unscan(to.by_mixed, to.gates[block], to.by_hidden)
        array_ops.multiply(flat(to.values[block]), by_gates.T, 1.0, 0.0, to.gradients[mixing - 1])
        array_ops.multiply(layers[mixing - 1][:-1], by_gates, 1.0, 1.0, by_hidden)
    by_first = to.gradients[0]
    by_sum = flat(to.slopes[0])
    n_channels = len(to.channels)
    n_sided = n_channels + len(to.scalars)
    array_ops.scale_by(by_hidden, by_sum)
    column_ops.sum_sides(to.slopes[0], to.of_rows, by_first[n_sided:])
    array_ops.multiply(flat(to.channels), by_sum.T, 1.0, 0.0, by_first[:n_channels])
    array_ops.multiply(to.scalars, to.of_rows.T, 1.0, 0.0, by_first[n_channels:n_sided])


def differentiate(
    network: tuple[Arrays, Wiring], by_output: np.ndarray, batch: Batch, to: ColumnShard, step: int
) -> None:
    """Compute one shard's gradients at this step. `by_output` weights the outputs in the loss."""
    layers, wiring = network
    array_ops.gather(batch.X, batch.drawn[step], to.inputs)
    array_ops.gather(batch.targets, batch.drawn[step], to.targets)
    forward(layers, wiring, to)
    array_ops.compare(to.targets, batch.are_sizes, to.by_output)
    array_ops.weigh(
        batch.row_weights[step], by_output, to.by_output, to.squares, batch.row_errors[step]
    )
    backward(layers, wiring, to)
