"""A dense residual network: each hidden layer adds its activations to those of the one below.

A layer is one matrix, whose last row is its bias.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.neural.activation import activate, add_activation
from bigemu.maths.trends import FittedFunctions

TILE_ROWS = 512  # more spend less on Python, and leave the core's own cache


def random_layers(sizes: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
    """For inputs of unit spread. The first layer's bends are spread over their range.

    Later layers start small, and the last smaller still, so that depth does not magnify anything.
    """
    layers = []
    for index, (below, width) in enumerate(pairwise(sizes)):
        gain, offset = (1.0, 1.0) if index == 0 else (0.6, 0.1)
        weights = gain * rng.standard_normal((below, width)) / np.sqrt(below)
        layers.append(np.vstack([weights, offset * rng.standard_normal(width)]).astype(np.float32))
    layers[-1] *= 0.1
    return layers


def hidden(layers: Sequence[np.ndarray], X: np.ndarray) -> np.ndarray:
    """The values that these hidden layers give, in the precision of X."""
    result = np.zeros((len(X), layers[0].shape[1]), X.dtype)
    for rows in tiles(len(X), TILE_ROWS):
        below, H = X[rows], result[rows]
        for layer in layers:
            add_activation(below @ layer[:-1], layer[-1], H)
            below = H
    return result


def outputs(layers: Sequence[np.ndarray], X: np.ndarray) -> np.ndarray:
    """Of hidden layers and a last, linear one."""
    *body, head = layers
    pieces = [hidden(body, X[rows]) @ head[:-1] for rows in tiles(len(X), 8 * TILE_ROWS)]
    return np.concatenate(pieces) + head[-1] if pieces else np.empty((0, head.shape[1]))


def forward(
    layers: Sequence[np.ndarray], X: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For hidden layers: X and each one's values, and the slopes of each one's activations."""
    values, slopes = [X], []
    for layer in layers:
        Z = values[-1] @ layer[:-1]
        H = np.empty_like(Z)
        activate(Z, layer[-1], values[-1] if slopes else np.zeros_like(Z), H)
        values.append(H)
        slopes.append(Z)
    return values, slopes


def backward(
    layers: Sequence[np.ndarray],
    values: Sequence[np.ndarray],
    slopes: Sequence[np.ndarray],
    by_output: np.ndarray,
) -> list[np.ndarray]:
    """The gradient of a loss by every layer, the linear one included. Overwrites `slopes`."""
    ones = np.ones(len(by_output), by_output.dtype)

    def by_layer(index: int, by_sum: np.ndarray) -> np.ndarray:
        gradient = np.empty_like(layers[index])
        np.matmul(values[index].T, by_sum, out=gradient[:-1])
        np.matmul(ones, by_sum, out=gradient[-1])
        return gradient

    gradients = [by_layer(len(slopes), by_output)]
    by_hidden = np.dot(by_output, layers[-1][:-1].T)
    for index in reversed(range(len(slopes))):
        by_sum = np.multiply(slopes[index], by_hidden, out=slopes[index])
        gradients.append(by_layer(index, by_sum))
        if index:
            by_hidden += by_sum @ layers[index][:-1].T
    return gradients[::-1]


@dataclass(frozen=True)
class DenseFunctions(FittedFunctions):
    """The last hidden layer of a network. It is trained in float32 and evaluated in float64."""

    kind = "dense"
    origin: np.ndarray  # (p,)
    spread: np.ndarray  # (p,)
    layers: tuple[np.ndarray, ...]

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return hidden(self.layers, (X - self.origin) / self.spread)

    def gradient(self, X: np.ndarray, beta: np.ndarray, spread: np.ndarray) -> np.ndarray:
        k, first = beta.shape[1], self.layers[0]
        result = np.empty((len(X), k, X.shape[1]))
        for rows in tiles(len(X), 4 * TILE_ROWS // k):
            _, slopes = forward(self.layers, (X[rows] - self.origin) / self.spread)
            by_hidden = np.tile(beta.T[:, None], (1, len(slopes[0]), 1))  # (k, n, width)
            for layer, slope in zip(self.layers[:0:-1], slopes[:0:-1], strict=True):
                by_hidden += (by_hidden * slope) @ layer[:-1].T
            result[rows] = ((by_hidden * slopes[0]) @ first[:-1].T).transpose(1, 0, 2)
        return result / self.spread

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
