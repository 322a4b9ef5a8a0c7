"""Train a neural network on rows in memory, for a counted number of steps.

A batch is always cut into the same shards and added in the same order, and every draw is seeded by
the step. So the result is the same to the last bit on any number of threads.
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from bigemu.maths.neural.forms import NetworkForm, step_functions
from bigemu.maths.neural.soap import Soap
from bigemu.maths.neural.steps import Arrays, Batch

Job = Callable[[int], None]  # of the step's number
# Takes phases and a count of steps. In each step, a phase's jobs all end before the next's begin.
Lockstep = Callable[[Sequence[Sequence[Job]], int], None]
# "each": the sum of the outputs' RMSEs. "pooled": their one RMSE. "scale": the outputs are the
# logarithms of Laplace scales, and the targets are the sizes of errors.
Loss = Literal["each", "pooled", "scale"]

SHARDS = 2  # more would use more cores, in products too small to run at full speed
_ROUND_STEPS = 250  # between draws: fewer follow the errors more closely, and each reads every row
_EVEN_SHARE = 0.15  # of draws that ignore errors: less dwells on the worst rows, and is noisier
_WARM_UP_STEPS = 100  # while the optimiser's averages settle
_COOLING_POWER = 1.2  # more spends longer at low rates, polishing, and less exploring


def one_by_one(phases: Sequence[Sequence[Job]], steps: int) -> None:
    for step in range(steps):
        for job in (job for phase in phases for job in phase):
            job(step)


class Examples(NamedTuple):
    """In float32, with columns of about unit spread and weights of mean one."""

    X: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Schedule:
    """Of one cycle: a run of steps in which the rate rises quickly, and then falls to nothing."""

    steps: int
    batch: int
    rate: float
    decay: float  # the share of each weight that is lost in a step at the full rate
    loss: Loss
    moves_head: bool = True  # the last layer

    def rate_factor(self, step: int) -> float:
        return min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / self.steps) ** _COOLING_POWER


@dataclass
class TrainingState:
    """All that training needs to go on from where it is."""

    form: NetworkForm
    layers: Arrays
    optimisers: list[Soap]
    squares: np.ndarray  # (k,) each output's recent mean squared error
    row_errors: np.ndarray  # for each row, the size of its error when it was last drawn
    seed: int

    @staticmethod
    def start(form: NetworkForm, seed: int) -> "TrainingState":
        return TrainingState.of(form, form.random_layers(np.random.default_rng(seed)), seed)

    @staticmethod
    def of(form: NetworkForm, layers: Sequence[np.ndarray], seed: int) -> "TrainingState":
        return TrainingState(
            form,
            tuple(layers),
            optimisers=[Soap.for_layer(layer) for layer in layers],
            squares=np.ones(layers[-1].shape[1]),
            row_errors=np.empty(0),
            seed=seed,
        )

    def after(
        self, rows: Examples, cycle: Schedule, steps: range, lockstep: Lockstep
    ) -> "TrainingState":
        """A copy that has taken these steps of the cycle."""
        state = deepcopy(self)
        if len(state.row_errors) != len(
            rows.X
        ):  # other rows, which all start as worse than average
            state = replace(state, row_errors=np.full(len(rows.X), 2, np.float32))
        for start in steps[::_ROUND_STEPS]:
            round_ = _Round(state, rows, cycle, range(start, min(start + _ROUND_STEPS, steps.stop)))
            lockstep(round_.phases(), len(round_.steps))
            round_.record_row_errors()
        return state


class _Round:
    """Steps on one draw of rows.

    Errors are concentrated in a few rows, so those are drawn more often, and weighed down to match.
    """

    def __init__(self, state: TrainingState, rows: Examples, cycle: Schedule, steps: range) -> None:
        self.state = state
        self.cycle = cycle
        self.steps = steps
        importance = state.row_errors * rows.weights
        chance = rows.weights * np.float32(_EVEN_SHARE / len(importance))
        chance += importance * np.float32((1 - _EVEN_SHARE) / importance.sum(dtype=float))
        rng = np.random.default_rng([state.seed, state.optimisers[0].steps])
        shape = (SHARDS, len(steps), cycle.batch // SHARDS)
        self.drawn = _draw(chance, int(np.prod(shape)), rng).reshape(shape)
        row_weights = rows.weights[self.drawn] / (
            chance[self.drawn] * len(importance) * cycle.batch
        )
        self.row_errors = np.empty(shape, np.float32)
        self.by_output = (state.squares**-0.5).astype(np.float32)
        batches = (
            Batch(rows.X, rows.targets, cycle.loss == "scale", *own)
            for own in zip(self.drawn, row_weights, self.row_errors, strict=True)
        )
        self.shards = [state.form.shard_job(state.layers, self.by_output, b) for b in batches]

    def phases(self) -> list[list[Job]]:
        move = step_functions().move
        layers = self.state.layers
        shards: list[Job] = [shard.run for shard in self.shards]
        gradients = zip(*(shard.gradients for shard in self.shards), strict=True)
        moves: list[Job] = [
            partial(self._move, partial(optimiser.step, layer, own, move=move))
            for optimiser, layer, own in zip(self.state.optimisers, layers, gradients, strict=True)
        ]
        moves = moves if self.cycle.moves_head else moves[:-1]
        return [shards, moves if self.cycle.loss == "scale" else [*moves, self._reweigh]]

    def record_row_errors(self) -> None:
        row_errors = self.state.row_errors
        drawn = self.drawn.ravel()
        latest = np.sqrt(self.row_errors.ravel() / len(self.by_output))
        row_errors[drawn] = (row_errors[drawn] + latest) / 2 + 1e-6

    def _move(self, move: Callable[[float, float], None], step: int) -> None:
        rate_factor = self.cycle.rate_factor(self.steps[step])
        move(rate_factor * self.cycle.rate, rate_factor * self.cycle.decay)

    def _reweigh(self, step: int) -> None:
        """The slope of an RMSE is that of the squared error, over the RMSE."""
        squares = sum(shard.squares for shard in self.shards)
        latest = np.mean(squares) if self.cycle.loss == "pooled" else squares
        self.state.squares += 0.1 * (latest + 1e-14 - self.state.squares)
        self.by_output[:] = self.state.squares**-0.5


def _draw(chance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in random order, each as often as its chance says, to within one."""
    edges = np.cumsum(chance, dtype=float)
    reached = np.minimum((edges * (count / edges[-1]) + rng.random()).astype(np.intp), count)
    reached[-1] = count
    return rng.permutation(np.repeat(np.arange(len(chance)), np.diff(reached, prepend=0)))
