"""A column network as plain arrays, rearranged so that both exports can evaluate it simply."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigemu.maths.model import Model
from bigemu.maths.neural.column import ColumnFunctions


class ColumnBlock(NamedTuple):
    """The two layers of a residual block. The last row of each is its bias."""

    gates: np.ndarray  # (width + 1, 2 width) gives a z for each feature, and then a value for each
    mixing: np.ndarray  # (width + 1, width)


@dataclass(frozen=True)
class FlatColumnNetwork:
    """The same function as a `ColumnFunctions`, with two differences of form.

    A scalar input is a channel that takes the same coordinate at every level. The features whose
    averages travel towards the last level come first, so that each direction is contiguous.
    """

    origin: np.ndarray  # (w,)
    cells: np.ndarray  # (levels, channels) the coordinate that enters each channel
    gains: np.ndarray  # (levels, channels) the factor on that coordinate, once it is centred
    first: np.ndarray  # (channels + 1 + levels, width) the weights, the bias, and each level's bias
    blocks: tuple[ColumnBlock, ...]
    n_rising: int  # the number of features that travel towards the last level
    head: np.ndarray  # (reads, width + 1) each read's weights and then its bias
    read_levels: np.ndarray  # (reads,) the level whose features each read takes
    read_outputs: np.ndarray  # (reads,) the output to which each read is added

    @property
    def width(self) -> int:
        return self.first.shape[1]

    @property
    def n_outputs(self) -> int:
        return int(self.read_outputs.max()) + 1


def column_network_of(model: Model) -> FlatColumnNetwork | None:
    """Return the column network of a model's trend, or None if it has none."""
    functions = model.mixture.global_network.basis.trend.functions
    return flattened(functions) if isinstance(functions, ColumnFunctions) else None


def flattened(functions: ColumnFunctions) -> FlatColumnNetwork:
    wiring = functions.wiring
    first, *layers, head = functions.layers
    width = first.shape[1]
    scalars = np.tile(wiring.scalars, (wiring.cells.shape[1], 1))
    cells = np.hstack([wiring.cells.T, scalars]).astype(int)
    gains = np.hstack([wiring.gains.T, np.ones(scalars.shape)])
    rising = np.arange(0, width, 2)
    order = np.r_[rising, np.arange(1, width, 2)]
    rows = np.r_[order, width]  # the bias stays last
    blocks = (
        ColumnBlock(gates[rows][:, np.r_[order, width + order]], mixing[rows][:, order])
        for gates, mixing in zip(layers[::2], layers[1::2], strict=True)
    )
    return FlatColumnNetwork(
        origin=functions.origin,
        cells=cells,
        gains=gains / functions.spread[cells],
        first=first[:, order],
        blocks=tuple(blocks),
        n_rising=len(rising),
        head=head[rows].T,
        read_levels=wiring.reads[0],
        read_outputs=wiring.reads[1],
    )
