"""A small neural network that gives the chance of each of some classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bigemu.maths.neural import dense, steps
from bigemu.maths.neural.forms import ShardJob
from bigemu.maths.neural.steps import Arrays, Batch, Shard
from bigemu.maths.neural.trainer import Examples, Schedule, TrainingState, one_by_one


class ClassifierSize(NamedTuple):
    """The widths of the hidden layers, and the limits on training."""

    widths: tuple[int, ...]
    epochs: int
    most_steps: int


# A larger network follows quicker changes, slows every quantile, and on few rows fits chance.
SMALL, LARGE = ClassifierSize((48, 48), 24, 3000), ClassifierSize((96, 96, 96), 60, 5000)
_FEWEST_STEPS = 400  # fewer leave chance in bins that should have none
# The batch size and the learning rate.
_BATCH, _RATE = 512, 0.03
# The weights decay over this many epochs. Fewer make the chances smoother.
_DECAY_EPOCHS = 12.0


@dataclass(frozen=True)
class _ClassifierForm(dense.DenseForm):
    """A dense network whose outputs are logits, and whose one target is the number of a class."""

    def step_functions(self) -> ModuleType:
        return steps  # the training is over sooner than Numba could compile it

    def shard_job(self, layers: Arrays, output_weights: np.ndarray, batch: Batch) -> ShardJob:
        n = batch.drawn.shape[1]
        shard = Shard.for_layers(layers, n)._replace(targets=np.empty((1, n), np.float32))
        batch.row_errors[:] = len(output_weights)  # so that all rows are drawn alike

        def run(step: int) -> None:
            steps.forward(layers, batch.X, batch.targets, batch.drawn[step], shard)
            slopes = shard.by_output
            slopes -= slopes.max(axis=0)
            np.exp(np.maximum(slopes, -30, out=slopes), out=slopes)
            slopes /= slopes.sum(axis=0)
            slopes[shard.targets[0].astype(np.intp), np.arange(n)] -= 1
            slopes *= batch.row_weights[step]
            steps.backward(layers, shard)

        return ShardJob(run, shard.gradients, shard.squares)


def train(rows: Examples, count: int, size: ClassifierSize, seed: int) -> Arrays:
    """Return the layers that maximise the likelihood of the targets, among `count` classes."""
    n = len(rows.X)
    batch = min(_BATCH, max(64, n // 8))
    total = int(np.clip(size.epochs * n / batch, _FEWEST_STEPS, size.most_steps))
    cycle = Schedule(total, batch, _RATE, batch / (_DECAY_EPOCHS * n), "own", shards=1)
    start = TrainingState.start(_ClassifierForm((rows.X.shape[1], *size.widths, count)), seed)
    return start.after(rows, cycle, range(total), one_by_one).layers


def chances(layers: Sequence[np.ndarray], X: np.ndarray) -> np.ndarray:
    """Return the chance of each class at each row, shape (n, classes)."""
    return softmax(dense.outputs(layers, X), axis=1)
