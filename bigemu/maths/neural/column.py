"""A column network: one small network that is applied at every level of a dimension.

The inputs and outputs that lie along that dimension are its profiles. In each block, gated running
averages carry features up and down the levels, as radiation is carried through a column of air.
Each output of a profile is read from the features of its own level, and any other output from
those of the two ends.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Self

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.fast.exponentials import uses_numba
from bigemu.maths.neural import column_steps
from bigemu.maths.neural.column_steps import ColumnShard, Wiring
from bigemu.maths.neural.forms import NetworkForm, ShardJob
from bigemu.maths.neural.steps import Arrays, Batch
from bigemu.maths.trends import FittedFunctions

# The rows that are evaluated at once when compiled, and in NumPy. More spend less time in Python,
# but overflow a core's own cache.
_COMPILED_ROWS, _NUMPY_ROWS = 32, 256
# The compiled pass is used from this many rows. Fewer would compile it for small jobs, which never
# repay the seconds that takes.
_LEAST_COMPILED_ROWS = 2048
# The gates' first bias. At this value a running average remembers about seven levels.
_GATE_BIAS = -1.5


def _steps(compiled: bool = True) -> ModuleType:
    """Return the compiled passes, or their NumPy reference if Numba is off or is not wanted."""
    if not (compiled and uses_numba(only_gaussian=False)):
        return column_steps
    from bigemu.maths.neural import compiled_column_ops

    return compiled_column_ops


@dataclass(frozen=True)
class ColumnFunctions(FittedFunctions):
    """Trend functions that are the outputs of a column network, evaluated in float64."""

    kind = "column"
    origin: np.ndarray  # (p,)
    spread: np.ndarray  # (p,)
    wiring: Wiring
    layers: Arrays  # as `column_steps` lists them

    def __call__(self, X: np.ndarray) -> np.ndarray:
        compiled = len(X) >= _LEAST_COMPILED_ROWS
        forward = _steps(compiled).forward
        size = min(len(X), _COMPILED_ROWS if compiled else _NUMPY_ROWS)
        shard = ColumnShard.for_layers(self.layers, self.wiring, X.shape[1], size)
        result = np.empty((len(X), len(shard.by_output)))
        standardised = (X - self.origin) / self.spread
        for rows in tiles(len(X), size):
            count = rows.stop - rows.start
            shard.inputs[:, :count] = standardised[rows].T
            forward(self.layers, self.wiring, shard)
            result[rows] = shard.by_output[:, :count].T
        return result

    def gradient(self, X: np.ndarray, beta: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Backpropagate each column of `beta` through its own copy of each row."""
        (n, p), k = X.shape, beta.shape[1]
        cells, gains, scalars, _ = self.wiring
        first = self.layers[0]
        result = np.zeros((p, n * k))
        standardised = (X - self.origin) / self.spread
        for pairs in tiles(n * k, _NUMPY_ROWS):
            rows, columns = np.divmod(np.arange(pairs.start, pairs.stop), k)
            shard = ColumnShard.for_layers(self.layers, self.wiring, p, len(rows))
            shard.inputs[:] = standardised[rows].T
            column_steps.forward(self.layers, self.wiring, shard)
            shard.by_output[:] = beta[:, columns]
            column_steps.backward(self.layers, self.wiring, shard)
            by_channel = np.tensordot(first[: len(cells)], shard.slopes[0], 1)
            result[cells, pairs] = by_channel * gains[..., None]
            result[scalars, pairs] = first[len(cells) :][: len(scalars)] @ shard.of_rows
        return result.T.reshape(n, k, p) / self.spread

    def form(self) -> "ColumnForm":
        """Return the architecture of these layers, as it is trained."""
        wiring = self.wiring._replace(gains=self.wiring.gains.astype(np.float32))
        return ColumnForm(wiring, self.layers[0].shape[1], len(self.layers) // 2 - 1)

    def parameters(self) -> dict[str, np.ndarray]:
        first, *blocks, head = self.layers
        return {
            "origin": self.origin,
            "spread": self.spread,
            **self.wiring._asdict(),
            "first": first,
            "gates": np.array(blocks[::2]),
            "mixing": np.array(blocks[1::2]),
            "head": head,
        }

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, np.ndarray]) -> Self:
        own = {name: np.array(array, order="C") for name, array in parameters.items()}
        blocks = (layer for pair in zip(own["gates"], own["mixing"], strict=True) for layer in pair)
        wiring = Wiring(*(own[name] for name in Wiring._fields))
        return cls(own["origin"], own["spread"], wiring, (own["first"], *blocks, own["head"]))


@dataclass(frozen=True)
class ColumnForm(NetworkForm):
    """The architecture of a column network."""

    name = "column network"
    wiring: Wiring
    width: int
    blocks: int

    @property
    def n_outputs(self) -> int:
        return int(self.wiring.reads[1].max()) + 1

    @property
    def shapes(self) -> list[tuple[int, int]]:
        channels, levels = self.wiring.cells.shape
        width = self.width
        first = channels + len(self.wiring.scalars) + 1 + levels, width
        block = [(width + 1, 2 * width), (width + 1, width)]
        return [first, *block * self.blocks, (width + 1, self.wiring.reads.shape[1])]

    @property
    def products(self) -> int:
        channels, levels = self.wiring.cells.shape
        return levels * self.width * (channels + 3 * self.blocks * (self.width + 1))

    def scaled_for(self, examples: np.ndarray, spread: np.ndarray) -> "ColumnForm":
        """Return this form with one scale for all the levels of each profile.

        `examples` holds coordinates that have been centred, and divided by `spread`.
        """
        cells = self.wiring.cells
        stds = (examples.std(axis=0, dtype=float) * spread)[cells]
        common = np.sqrt(np.square(stds).mean(axis=1, keepdims=True))
        gains = np.divide(spread[cells], common, np.zeros(cells.shape), where=stds > 0)
        return replace(self, wiring=self.wiring._replace(gains=gains.astype(np.float32)))

    def widened(self, width: int) -> "ColumnForm":
        return replace(self, width=width)

    def random_layers(self, rng: np.random.Generator) -> list[np.ndarray]:
        first, *blocks, head = (rng.standard_normal(shape) for shape in self.shapes)
        n_weights = len(self.wiring.cells) + len(self.wiring.scalars)
        first[:n_weights] /= np.sqrt(n_weights)
        first[n_weights:] *= 0.5
        for layer in blocks:
            layer[:-1] *= 0.6 / np.sqrt(self.width)
            layer[-1] *= 0.1
        for gates in blocks[::2]:
            gates[-1, : self.width] += _GATE_BIAS
        head *= 0.06 / np.sqrt(self.width)
        return [layer.astype(np.float32) for layer in (first, *blocks, head)]

    def shard_job(self, layers: Arrays, output_weights: np.ndarray, batch: Batch) -> ShardJob:
        shard = ColumnShard.for_layers(layers, self.wiring, batch.X.shape[1], batch.drawn.shape[1])
        network = layers, self.wiring
        run = partial(_steps().differentiate, network, output_weights, batch, shard)
        return ShardJob(run, shard.gradients, shard.squares)

    def split(
        self, origin: np.ndarray, spread: np.ndarray, layers: Sequence[np.ndarray], used: np.ndarray
    ) -> tuple[ColumnFunctions, np.ndarray]:
        first = layers[0].copy()
        first[len(self.wiring.cells) :][: len(self.wiring.scalars)] *= used[
            self.wiring.scalars, None
        ]
        wiring = self.wiring._replace(gains=self.wiring.gains.astype(float))
        functions = ColumnFunctions(origin, spread, wiring, (first, *layers[1:]))
        return functions, np.eye(self.n_outputs + 1, self.n_outputs)
