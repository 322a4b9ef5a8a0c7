"""Train a neural network on rows whose states are pushed afresh every few epochs."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bigemu.maths.neural.trainer import ROUND_STEPS, Examples, Schedule, TrainingState
from bigemu.maths.rows.pushes import Pushes
from bigemu.maths.rows.reservoir import salted

Trainer = Callable[[TrainingState, Examples, Schedule, range], TrainingState]

# The epochs for which one set of pushes serves. With more, the network learns them by heart.
_EPOCHS = 2
# Fewer rows than this are repeated, so that each has several pushes in one round of steps.
_FEWEST_ROWS = 2**15


def with_pushes(train: Trainer, pushes: Pushes | None) -> Trainer:
    """Return a trainer that gives `train` pushed rows. It can be sent to a worker."""
    return train if pushes is None else partial(_train_on_pushed_rows, train, pushes)


def _train_on_pushed_rows(
    train: Trainer,
    pushes: Pushes,
    state: TrainingState,
    rows: Examples,
    cycle: Schedule,
    steps: range,
) -> TrainingState:
    if (copies := _FEWEST_ROWS // len(rows.X)) > 1:
        rows = Examples._make(np.repeat(values, copies, axis=0) for values in rows)
    length = ROUND_STEPS * max(1, round(_EPOCHS * len(rows.X) / (cycle.batch * ROUND_STEPS)))
    numbers = np.arange(len(rows.X), dtype=np.uint64)
    for start in steps[::length]:
        hashes = salted(numbers, state.seed + state.optimisers[0].steps)
        pushed = Examples(*pushes.applied(rows.X, rows.targets, hashes), rows.weights)
        state = train(state, pushed, cycle, range(start, min(start + length, steps.stop)))
    return state
