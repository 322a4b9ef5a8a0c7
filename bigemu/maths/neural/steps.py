"""The two halves of a training step: a shard's gradient, and a layer's move.

They call only `sweeps`, so they run as NumPy or, through `loops`, compiled whole. Compiled, two
threads do not queue for the GIL between a hundred small operations.
"""

from typing import NamedTuple

import numpy as np

from bigemu.maths.neural import array_ops

Arrays = tuple[np.ndarray, ...]


class Shard(NamedTuple):
    """Room for the work on n rows. Inputs and values end in a row of ones, for the biases."""

    inputs: np.ndarray  # (p + 1, n)
    values: np.ndarray  # (depth, width + 1, n)
    slopes: np.ndarray  # (depth, width, n)
    by_hidden: np.ndarray  # (width, n) the loss's gradient by one layer's values
    targets: np.ndarray  # (k, n)
    by_output: np.ndarray  # (k, n)
    squares: np.ndarray  # (k,) the weighted sum of squared errors
    gradients: Arrays  # by each layer

    @staticmethod
    def for_layers(layers: Arrays, n: int) -> "Shard":
        (inputs, width) = layers[0].shape
        k = layers[-1].shape[1]
        depth = len(layers) - 1
        shapes = [(inputs, n), (depth, width + 1, n), (depth, width, n), (width, n), (k, n), (k, n)]
        arrays = [np.ones(shape, layers[0].dtype) for shape in [*shapes, k]]
        return Shard._make([*arrays, tuple(map(np.zeros_like, layers))])


def forward(
    layers: Arrays, X: np.ndarray, targets: np.ndarray, rows: np.ndarray, to: Shard
) -> None:
    """Leaves the outputs in `by_output`."""
    array_ops.gather(X, rows, to.inputs[:-1])
    array_ops.gather(targets, rows, to.targets)
    below = to.inputs
    for index in range(len(to.values)):
        Z = to.slopes[index]
        H = to.values[index][:-1]
        array_ops.multiply(layers[index].T, below, 1.0, 0.0, Z)
        if index:
            array_ops.activate(below[:-1], 1.0, Z, H)
        else:  # the inputs are not carried up
            array_ops.activate(to.by_hidden, 0.0, Z, H)
        below = to.values[index]
    array_ops.multiply(layers[-1].T, below, 1.0, 0.0, to.by_output)


def backward(layers: Arrays, to: Shard) -> None:
    """From the loss's gradient in `by_output`."""
    by_sum = to.by_output
    keep = 0.0
    for index in range(len(to.values), 0, -1):
        array_ops.multiply(to.values[index - 1], by_sum.T, 1.0, 0.0, to.gradients[index])
        array_ops.multiply(layers[index][:-1], by_sum, 1.0, keep, to.by_hidden)
        by_sum = to.slopes[index - 1]
        keep = 1.0
        array_ops.scale_by(to.by_hidden, by_sum)
    array_ops.multiply(to.inputs, by_sum.T, 1.0, 0.0, to.gradients[0])


class Batch(NamedTuple):
    """One shard's rows, for each step of a round."""

    X: np.ndarray
    targets: np.ndarray
    are_sizes: bool  # see `array_ops.compare`
    drawn: np.ndarray  # (steps, n) indices into those two
    row_weights: np.ndarray  # (steps, n) their weights
    row_errors: np.ndarray  # (steps, n) is given their squared errors


def differentiate(
    layers: Arrays, by_output: np.ndarray, batch: Batch, to: Shard, step: int
) -> None:
    """`by_output` is each output's weight in the loss."""
    forward(layers, batch.X, batch.targets, batch.drawn[step], to)
    array_ops.compare(to.targets, batch.are_sizes, to.by_output)
    array_ops.weigh(
        batch.row_weights[step], by_output, to.by_output, to.squares, batch.row_errors[step]
    )
    backward(layers, to)


class Averages(NamedTuple):
    """What the optimiser keeps for a layer, all changed in place."""

    momentum: np.ndarray  # along the axes
    variance: np.ndarray  # likewise
    covariances: Arrays  # of the gradient's rows, and of its columns
    axes: Arrays  # about their eigenvectors


def move(
    gradients: Arrays,
    averages: Averages,
    layer: np.ndarray,
    rate: float,
    shares: tuple[float, float],
) -> None:
    """Adam's step along the axes, against the sum of the gradients, which is left in the first.

    `shares` are what the layer and the covariances lose of their past.
    """
    (left, right) = averages.axes
    gradient = gradients[0]
    (decay, fresh) = shares
    half = np.empty_like(layer)
    turned = np.empty_like(layer)
    for other in gradients[1:]:
        array_ops.add(other, gradient)
    if fresh:
        array_ops.multiply(gradient, gradient.T, fresh, 1 - fresh, averages.covariances[0])
        array_ops.multiply(gradient.T, gradient, fresh, 1 - fresh, averages.covariances[1])
    array_ops.multiply(left.T, gradient, 1.0, 0.0, half)
    array_ops.multiply(half, right, 1.0, 0.0, turned)
    array_ops.adam(averages.momentum, averages.variance, turned)
    array_ops.multiply(left, turned, 1.0, 0.0, half)
    array_ops.multiply(half, right.T, -rate, 1 - decay, layer)
