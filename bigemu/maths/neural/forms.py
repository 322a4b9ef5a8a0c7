"""What the trainer needs to know about a neural network's architecture, here called its form.

A new form is a `NetworkForm` and the `FittedFunctions` that it trains. List the latter in
`FITTED_KINDS` in `store/codec.py`, and give it a formula in each export and in `gpu/networks.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple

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
    """An architecture whose weights are a list of matrices."""

    name: ClassVar[str]  # as users read it
    width: int  # the number of features in a hidden layer

    @property
    @abstractmethod
    def n_outputs(self) -> int: ...

    @property
    @abstractmethod
    def shapes(self) -> list[tuple[int, int]]:
        """The shape of each layer's matrix."""

    @property
    def n_weights(self) -> int:
        return sum(rows * columns for rows, columns in self.shapes)

    @property
    def products(self) -> int:
        """The multiplications in one row's forward pass."""
        return self.n_weights

    def step_functions(self) -> ModuleType:
        return step_functions()

    def scaled_for(self, examples: np.ndarray, spread: np.ndarray) -> "NetworkForm":
        """Return this form, suited to coordinates that were centred and divided by `spread`."""
        return self

    @abstractmethod
    def widened(self, width: int) -> "NetworkForm":
        """Return this form with hidden layers of this width."""

    @abstractmethod
    def random_layers(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Return initial float32 weights, for inputs of unit spread."""

    @abstractmethod
    def shard_job(self, layers: Arrays, output_weights: np.ndarray, batch: Batch) -> ShardJob:
        """Prepare the gradient of the loss. The trainer changes the arrays in place."""

    @abstractmethod
    def split(
        self, origin: np.ndarray, spread: np.ndarray, layers: Sequence[np.ndarray], used: np.ndarray
    ) -> tuple[FittedFunctions, np.ndarray]:
        """Return the trend functions of these trained layers, and the linear layer above them.

        A coordinate that is not `used` never varied. Its weights have stayed random, so they are
        set to zero.
        """
