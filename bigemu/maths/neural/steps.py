"""The two halves of a training step: backpropagation on one shard, and one layer's update.

A shard is a fixed part of a batch, which one thread works on. These functions call only
`array_ops`, so they work as plain NumPy or, through `compiled_ops`, compiled whole. Once compiled,
two threads do not queue for the GIL between a hundred small operations.
"""

from typing import NamedTuple

import numpy as np

from bigemu.maths.neural import array_ops

Arrays = tuple[np.ndarray, ...]


class Shard(NamedTuple):
    """Preallocated work arrays for the forward and backward passes over n rows.

    `inputs` and `values` end in a row of ones, for the biases.
    """

    inputs: np.ndarray  # (p + 1, n)
    values: np.ndarray  # (depth, width + 1, n) each hidden layer's values
    slopes: np.ndarray  # (depth, width, n) the derivatives of the activations
    by_hidden: np.ndarray  # (width, n) the loss's gradient by one layer's values
    targets: np.ndarray  # (k, n)
    by_output: np.ndarray  # (k, n) the outputs, and then the loss's gradient by them
    squares: np.ndarray  # (k,) the weighted sum of squared errors
    gradients: Arrays  # the loss's gradient by each layer's weights

    @staticmethod
    def for_layers(layers: Arrays, n: int) -> "Shard":
        inputs, width = layers[0].shape
        k = layers[-1].shape[1]
        depth = len(layers) - 1
        shapes = [(inputs, n), (depth, width + 1, n), (depth, width, n), (width, n), (k, n), (k, n)]
        arrays = [np.ones(shape, layers[0].dtype) for shape in [*shapes, k]]
        return Shard._make([*arrays, tuple(map(np.zeros_like, layers))])


def forward(
    layers: Arrays, X: np.ndarray, targets: np.ndarray, rows: np.ndarray, to: Shard
) -> None:
    """Do the forward pass on these rows of X, and leave the outputs in `to.by_output`."""
    array_ops.gather(X, rows, to.inputs[:-1])
    array_ops.gather(targets, rows, to.targets)
    below = to.inputs
    for index in range(len(to.values)):
        Z = to.slopes[index]
        H = to.values[index][:-1]
        array_ops.multiply(layers[index].T, below, 1.0, 0.0, Z)
        if index:
            array_ops.activate(below[:-1], 1.0, Z, H)
        else:  # the first layer has no skip connection
            array_ops.activate(to.by_hidden, 0.0, Z, H)
        below = to.values[index]
    array_ops.multiply(layers[-1].T, below, 1.0, 0.0, to.by_output)


def backward(layers: Arrays, to: Shard) -> None:
    """Backpropagate the loss's gradient from `to.by_output` into `to.gradients`."""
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
    """The training data, and the rows that one shard takes from it in each step of a round."""

    X: np.ndarray
    targets: np.ndarray
    are_sizes: bool  # see `array_ops.compare`
    drawn: np.ndarray  # (steps, n) indices into `X` and `targets`
    row_weights: np.ndarray  # (steps, n) those rows' weights in the loss
    row_errors: np.ndarray  # (steps, n) filled in with those rows' squared errors


def differentiate(
    layers: Arrays, by_output: np.ndarray, batch: Batch, to: Shard, step: int
) -> None:
    """Compute one shard's gradients at this step. `by_output` weights the outputs in the loss."""
    forward(layers, batch.X, batch.targets, batch.drawn[step], to)
    array_ops.compare(to.targets, batch.are_sizes, to.by_output)
    array_ops.weigh(
        batch.row_weights[step], by_output, to.by_output, to.squares, batch.row_errors[step]
    )
    backward(layers, to)


class Averages(NamedTuple):
    """The SOAP optimiser's state for one layer. All its arrays are changed in place."""

    # Adam's first moment, in the basis of `axes`
    momentum: np.ndarray
    # Adam's second moment, in the same basis
    variance: np.ndarray
    covariances: Arrays  # moving averages of G Gᵀ and Gᵀ G, for the gradient G
    axes: Arrays  # the approximate eigenvectors of each covariance


def move(
    gradients: Arrays,
    averages: Averages,
    layer: np.ndarray,
    rate: float,
    shares: tuple[float, float],
) -> None:
    """Update `layer` in place by one Adam step in the basis of `averages.axes`.

    The shards' gradients are first added into `gradients[0]`. `shares` holds the weight decay, and
    the weight of this gradient in the covariances' moving averages.
    """
    left, right = averages.axes
    gradient = gradients[0]
    decay, fresh = shares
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
