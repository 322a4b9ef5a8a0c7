"""What the trainer needs to know about a neural network's architecture, here called its form.

A new form is a `NetworkForm` and the `NeuralFunctions` that it trains. List the latter in
`FITTED_KINDS` in `store/codec.py`, and give it a formula in each export.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bigemu.maths.fast.exponentials import uses_numba
from bigemu.maths.neural import steps
from bigemu.maths.neural.steps import Arrays, Batch
from bigemu.maths.trends import FittedFunctions


def step_functions() -> ModuleType:
    """Return the compiled training steps, or their NumPy reference if Numba is switched off."""
    if not uses_numba(only_gaussian=False):
        return steps
    from bigemu.maths.neural import compiled_ops

    return compiled_ops


class ShardJob(NamedTuple):
    """The gradient computation for one shard of every batch, and the arrays that it fills."""

    run: Callable[[int], None]  # takes the number of the step
    gradients: Arrays  # by each layer
    squares: np.ndarray  # (k,) the weighted sum of each output's squared errors


class NetworkForm(ABC):
    """An architecture whose weights are a list of matrices. The last is a linear output layer."""

    @abstractmethod
    def random_layers(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Return initial float32 weights, for inputs of unit spread."""

    @abstractmethod
    def shard_job(self, layers: Arrays, output_weights: np.ndarray, batch: Batch) -> ShardJob:
        """Prepare the gradient of the loss. The trainer changes the arrays in place."""

    @abstractmethod
    def functions(
        self, origin: np.ndarray, spread: np.ndarray, hidden: Sequence[np.ndarray]
    ) -> "NeuralFunctions":
        """Return the trend functions that these trained hidden layers define."""


class NeuralFunctions(FittedFunctions):
    """Trend functions that are the hidden layers of one neural network, which can train further."""

    layers: tuple[np.ndarray, ...]

    @abstractmethod
    def form(self, n_outputs: int) -> NetworkForm:
        """Return the architecture of these layers, under an output layer of this width."""
