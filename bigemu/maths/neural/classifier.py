"""A small neural network that gives the chance of each of some classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy.special import softmax

from bigemu.maths.neural import dense, steps
from bigemu.maths.neural.forms import ShardJob
from bigemu.maths.neural.steps import Arrays, Batch, Shard
from bigemu.maths.neural.trainer import Examples, Schedule, TrainingState, one_by_one

# The widths of the hidden layers. Larger ones follow quicker changes, and slow every quantile.
SIZES = (48, 48)
# The limits on training. More steps fit more closely, which on few rows means fitting chance.
_FEWEST_STEPS, _MOST_STEPS, _EPOCHS = 400, 3000, 24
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


def train(X: np.ndarray, labels: np.ndarray, weights: np.ndarray, count: int, seed: int) -> Arrays:
    """Return the layers that maximise the likelihood of the labels, which are under `count`.

    The columns of X must have about unit spread.
    """
    n = len(X)
    rows = Examples(*(a.astype(np.float32) for a in (X, labels[:, None], weights / weights.mean())))
    batch = min(_BATCH, max(64, n // 8))
    total = int(np.clip(_EPOCHS * n / batch, _FEWEST_STEPS, _MOST_STEPS))
    cycle = Schedule(total, batch, _RATE, batch / (_DECAY_EPOCHS * n), "own", shards=1)
    start = TrainingState.start(_ClassifierForm((X.shape[1], *SIZES, count)), seed)
    return start.after(rows, cycle, range(total), one_by_one).layers


def chances(layers: Sequence[np.ndarray], X: np.ndarray) -> np.ndarray:
    """Return the chance of each class at each row, shape (n, classes)."""
    return softmax(dense.outputs(layers, X), axis=1)
