"""A dense residual neural network: each hidden layer adds its activations to the layer below.

A layer is one matrix, whose last row is its bias.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Self

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.fast.exponentials import uses_numba
from bigemu.maths.neural import array_ops
from bigemu.maths.neural.forms import NetworkForm, ShardJob, step_functions
from bigemu.maths.neural.steps import Arrays, Batch, Shard
from bigemu.maths.trends import FittedFunctions

# The rows that are evaluated at once. More spend less time in Python, but overflow a core's own
# cache.
TILE_ROWS = 512
# The compiled activation is used from this many hidden values. Fewer would compile it for small
# jobs, which never repay the second that takes.
_LEAST_CELLS = 2**13


def random_layers(sizes: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
    """Return initial float32 layers of these sizes, for inputs of unit spread.

    The first layer's biases spread the activations' kinks over the inputs' range. Later layers
    start small, and the last smaller still, so that depth does not magnify anything.
    """
    layers = []
    for index, (below, width) in enumerate(pairwise(sizes)):
        gain, offset = (1.0, 1.0) if index == 0 else (0.6, 0.1)
        weights = gain * rng.standard_normal((below, width)) / np.sqrt(below)
        layers.append(np.vstack([weights, offset * rng.standard_normal(width)]).astype(np.float32))
    layers[-1] *= 0.1
    return layers


def hidden(layers: Sequence[np.ndarray], X: np.ndarray) -> np.ndarray:
    """Return the values of the last of these hidden layers, in the precision of X."""
    result = np.zeros((len(X), layers[0].shape[1]), X.dtype)
    add_activation = array_ops.add_activation
    if result.size >= _LEAST_CELLS and uses_numba(only_gaussian=False):
        from bigemu.maths.neural.compiled_ops import add_activation
    for rows in tiles(len(X), TILE_ROWS):
        below = X[rows]
        H = result[rows]
        for layer in layers:
            add_activation(below @ layer[:-1], layer[-1], H)
            below = H
    return result


def _of_one_row(layers: Sequence[tuple[np.ndarray, np.ndarray]], x: np.ndarray) -> np.ndarray:
    """Return `hidden` for one row, from (weights, bias) pairs, in the fewest NumPy calls."""
    below = x
    H = np.zeros(len(layers[0][1]))
    for weights, bias in layers:
        array_ops.add_activation(below.dot(weights), bias, H)
        below = H
    return H


def outputs(layers: Sequence[np.ndarray], X: np.ndarray) -> np.ndarray:
    """Return the outputs of a neural network made of hidden layers and a last, linear layer."""
    *body, head = layers
    if len(X) <= 8 * TILE_ROWS:
        return hidden(body, X) @ head[:-1] + head[-1]
    return np.concatenate([outputs(layers, X[rows]) for rows in tiles(len(X), 8 * TILE_ROWS)])


def _slopes(layers: Sequence[np.ndarray], X: np.ndarray) -> list[np.ndarray]:
    """Return the derivatives of each hidden layer's activations at X."""
    below = X
    H = np.zeros((len(X), layers[0].shape[1]))
    slopes = []
    for layer in layers:
        slopes.append(below @ layer[:-1] + layer[-1])
        array_ops.activate(H, 1.0, slopes[-1], H)
        below = H
    return slopes


@dataclass(frozen=True)
class DenseFunctions(FittedFunctions):
    """Trend functions that are the last hidden layer of a dense residual neural network.

    It is trained in float32 and evaluated in float64.
    """

    kind = "dense"
    origin: np.ndarray  # (p,)
    spread: np.ndarray  # (p,)
    layers: tuple[np.ndarray, ...]

    def __call__(self, X: np.ndarray) -> np.ndarray:
        if len(X) != 1:
            return hidden(self.layers, (X - self.origin) / self.spread)
        row, values = self._latest[0]
        if row != X.tobytes():
            values = _of_one_row(self._in_double, (X[0] - self.origin) / self.spread)[None]
            self._latest[0] = X.tobytes(), values
        return values.copy()

    @cached_property
    def _latest(self) -> list[tuple[bytes, np.ndarray]]:
        """A cache of the last single row and its values, since a std asks for them twice."""
        return [(b"", np.empty(0))]

    @cached_property
    def _in_double(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(layer[:-1].astype(float), layer[-1].astype(float)) for layer in self.layers]

    def gradient(self, X: np.ndarray, beta: np.ndarray, spread: np.ndarray) -> np.ndarray:
        k = beta.shape[1]
        first = self.layers[0]
        result = np.empty((len(X), k, X.shape[1]))
        for rows in tiles(len(X), 4 * TILE_ROWS // k):
            slopes = _slopes(self.layers, (X[rows] - self.origin) / self.spread)
            by_hidden = np.tile(beta.T[:, None], (1, len(slopes[0]), 1))  # (k, n, width)
            for layer, slope in zip(self.layers[:0:-1], slopes[:0:-1], strict=True):
                by_hidden += (by_hidden * slope) @ layer[:-1].T
            result[rows] = ((by_hidden * slopes[0]) @ first[:-1].T).transpose(1, 0, 2)
        return result / self.spread

    def form(self, n_outputs: int) -> "DenseForm":
        """Return the architecture of these layers, under an output layer of this width."""
        widths = (layer.shape[1] for layer in self.layers)
        return DenseForm((len(self.origin), *widths, n_outputs))

    def parameters(self) -> dict[str, np.ndarray]:
        return {
            "origin": self.origin,
            "spread": self.spread,
            "first": self.layers[0],
            "others": np.array(self.layers[1:]),
        }

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, np.ndarray]) -> Self:
        layers = (parameters["first"], *parameters["others"])
        return cls(parameters["origin"], parameters["spread"], layers)


@dataclass(frozen=True)
class DenseForm(NetworkForm):
    """The architecture of a dense residual neural network."""

    name = "dense network"
    sizes: tuple[int, ...]  # of the inputs, each hidden layer, and the outputs

    @property
    def n_outputs(self) -> int:
        return self.sizes[-1]

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(below + 1, width) for below, width in pairwise(self.sizes)]

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.sizes[1]

    def widened(self, width: int) -> "DenseForm":
        p, *hidden_layers, k = self.sizes
        return DenseForm((p, *[width] * len(hidden_layers), k))

    def random_layers(self, rng: np.random.Generator) -> list[np.ndarray]:
        return random_layers(self.sizes, rng)

    def shard_job(self, layers: Arrays, output_weights: np.ndarray, batch: Batch) -> ShardJob:
        shard = Shard.for_layers(layers, batch.drawn.shape[1])
        run = partial(step_functions().differentiate, layers, output_weights, batch, shard)
        return ShardJob(run, shard.gradients, shard.squares)

    def split(
        self, origin: np.ndarray, spread: np.ndarray, layers: Sequence[np.ndarray], used: np.ndarray
    ) -> tuple[DenseFunctions, np.ndarray]:
        first, *others, head = layers
        first = first * np.r_[used, True][:, None]
        return DenseFunctions(origin, spread, (first, *others)), head
