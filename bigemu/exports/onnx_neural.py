"""The part of the ONNX graph that evaluates a dense neural network or a column network."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bigemu.exports.flat_column import FlatColumnNetwork
from bigemu.exports.graphs import Tensor
from bigemu.maths.neural.dense import DenseFunctions


def _gate(sums: Tensor) -> Tensor:
    return 0.5 + 0.5 * sums / (sums.squared() + 2).sqrt()


def _activated(sums: Tensor) -> Tensor:
    return sums * _gate(sums)


def hidden(dense: DenseFunctions, Z: Tensor, layers: Sequence[Any] | None = None) -> Tensor:
    """Return the last hidden layer of a neural network at Z.

    `layers`, as pairs of weights and bias, may replace the layers of `dense`.
    """
    below = (Z - dense.origin) / dense.spread
    total = None
    for weights, bias in layers or [(layer[:-1], layer[-1]) for layer in dense.layers]:
        activations = _activated(below @ weights + bias)
        below = total = activations if total is None else total + activations
    return below


def column_outputs(network: FlatColumnNetwork, Z: Tensor) -> Tensor:
    """Return the outputs of a column network at Z. Its features have shape (n, levels, width)."""
    levels, n_channels = network.cells.shape
    width = network.width

    def applied(layer: np.ndarray, below: Tensor) -> Tensor:
        sums = below.reshaped(-1, len(layer) - 1) @ layer[:-1] + layer[-1]
        return sums.reshaped(-1, levels, layer.shape[1])

    channels = (Z - network.origin).take(network.cells) * network.gains
    first, of_levels = np.split(network.first, [n_channels + 1])
    features = _activated(applied(first, channels) + of_levels)
    rising, falling = np.split(np.arange(width), [network.n_rising])
    for block in network.blocks:
        averages = []
        for own, direction in ((rising, 1), (falling, -1)):
            if len(own):
                gates = _gate(applied(block.gates[:, own], features))
                values = applied(block.gates[:, width + own], features)
                averages.append(_arriving(gates, values, levels, direction))
        mixed = features + Z.graph.op("Concat", *averages, axis=2)
        features = features + _activated(applied(block.mixing, mixed))
    reads = (features.take(network.read_levels) * network.head[:, :-1]).sum(2, keep=False)
    return (reads + network.head[:, -1]) @ np.eye(network.n_outputs)[network.read_outputs]


def _arriving(gates: Tensor, values: Tensor, levels: int, direction: int) -> Tensor:
    """Return the running average that arrives at each level, travelling in this direction.

    A level turns an average s into kept · s + added. A parallel prefix scan composes these maps
    over spans that double, so the graph grows only as the logarithm of the number of levels.
    """

    def behind(span: int) -> np.ndarray:
        return np.clip(np.arange(levels) - direction * span, 0, levels - 1)

    # Nothing arrives at the starting level, so a span that reaches past it gains nothing.
    is_reached = (behind(1) != np.arange(levels)).astype(float)[:, None]
    kept = (1 - gates).take(behind(1)) * is_reached
    added = (gates * values).take(behind(1)) * is_reached
    spans = [2**doubling for doubling in range(max(levels - 2, 0).bit_length())]
    for span in spans:
        added = added + kept * added.take(behind(span))
        if span != spans[-1]:
            kept = kept * kept.take(behind(span))
    return added
