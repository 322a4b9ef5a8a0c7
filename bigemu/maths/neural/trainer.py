"""Train a neural network on rows in memory, for a fixed number of steps.

A batch is always cut into the same shards, whose gradients are added in the same order, and every
random draw is seeded by the step. So the result is the same to the last bit on any number of
threads.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from bigemu.maths.neural.forms import NetworkForm
from bigemu.maths.neural.soap import Soap
from bigemu.maths.neural.steps import Arrays, Batch

Job = Callable[[int], None]  # takes the step's number
# An executor that takes phases of jobs and a count of steps. In each step, all the jobs of one
# phase end before those of the next begin.
Lockstep = Callable[[Sequence[Sequence[Job]], int], None]
# "each": the sum of the outputs' RMSEs. "pooled": their one RMSE. "scale": the outputs are the
# logarithms of Laplace scales, and the targets are the sizes of errors. "own": the form's own loss.
Loss = Literal["each", "pooled", "scale", "own"]

# The steps in a round, for which the batches are all drawn at once. Fewer follow the errors more
# closely, and each round reads every row's error.
ROUND_STEPS = 250
# The share of the sampling probability that ignores the errors. Less dwells on the worst rows, and
# makes the gradients noisier.
_EVEN_SHARE = 0.15
# The learning rate rises linearly over this many steps, while the optimiser's averages settle.
_WARM_UP_STEPS = 100
# The power of the learning rate's polynomial decay. More spends longer refining at low rates, and
# less time exploring.
_COOLING_POWER = 1.2
# A batch's weight in each output's recent mean squared error, and the least that error can be.
NEW_SQUARES, LEAST_SQUARES = 0.1, 1e-14


def one_by_one(phases: Sequence[Sequence[Job]], steps: int) -> None:
    """Call every job in turn on this thread. This is the `Lockstep` with no parallelism."""
    for step in range(steps):
        for job in (job for phase in phases for job in phase):
            job(step)


class Examples(NamedTuple):
    """Training rows in float32, with columns of about unit spread and weights of mean one."""

    X: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Schedule:
    """The settings of one training cycle, whose learning rate warms up and then decays to zero."""

    steps: int
    batch: int
    rate: float
    decay: float  # the share of each weight that is lost in a step at the full rate
    loss: Loss
    moves_head: bool = True  # whether the last layer is trained, rather than frozen
    shards: int = 2  # the equal parts into which a batch is cut, for threads to share

    def rate_factor(self, step: int) -> float:
        """Return the factor on the learning rate and the weight decay at this step."""
        return min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / self.steps) ** _COOLING_POWER


@dataclass
class TrainingState:
    """The weights, the optimisers and the error statistics from which training can go on."""

    form: NetworkForm
    layers: Arrays
    optimisers: list[Soap]
    squares: np.ndarray  # (k,) each output's recent mean squared error
    row_errors: np.ndarray  # for each row, a moving average of the size of its error when drawn
    seed: int

    @staticmethod
    def start(form: NetworkForm, seed: int) -> "TrainingState":
        """Return a state with random initial weights."""
        return TrainingState.of(form, form.random_layers(np.random.default_rng(seed)), seed)

    @staticmethod
    def of(form: NetworkForm, layers: Sequence[np.ndarray], seed: int) -> "TrainingState":
        """Return a state with these weights and fresh optimisers."""
        return TrainingState(
            form,
            tuple(layers),
            optimisers=[Soap.for_layer(layer) for layer in layers],
            squares=np.ones(form.n_outputs),
            row_errors=np.empty(0),
            seed=seed,
        )

    def after(
        self, rows: Examples, cycle: Schedule, steps: range, lockstep: Lockstep
    ) -> "TrainingState":
        """Return a copy of this state that has taken these steps of the cycle."""
        state = deepcopy(self)
        for round_ in state.rounds(rows, cycle, steps):
            lockstep(_Jobs(state, rows, cycle, round_).phases(), len(round_.steps))
        return state

    def rounds(self, rows: Examples, cycle: Schedule, steps: range) -> Iterator["Round"]:
        """Yield the rounds of these steps, and learn from each one which rows are hard.

        Before it asks for the next, the caller takes a round's steps and fills in its `row_errors`.
        """
        if len(self.row_errors) != len(rows.X):
            # These are new rows, which all start with an error that is worse than average.
            self.row_errors = np.full(len(rows.X), 2, np.float32)
        for start in steps[::ROUND_STEPS]:
            round_ = self._drawn(rows, cycle, range(start, min(start + ROUND_STEPS, steps.stop)))
            yield round_
            drawn = round_.drawn.ravel()
            latest = np.sqrt(round_.row_errors.ravel() / self.form.n_outputs)
            self.row_errors[drawn] = (self.row_errors[drawn] + latest) / 2 + 1e-6

    def _drawn(self, rows: Examples, cycle: Schedule, steps: range) -> "Round":
        """Draw the batches of these steps by importance sampling.

        Errors are concentrated in a few rows, so those are drawn more often, and their weights are
        lowered to keep the gradient unbiased.
        """
        importance = self.row_errors * rows.weights
        chance = rows.weights * np.float32(_EVEN_SHARE / len(importance))
        chance += importance * np.float32((1 - _EVEN_SHARE) / importance.sum(dtype=float))
        rng = np.random.default_rng([self.seed, self.optimisers[0].steps])
        shape = (cycle.shards, len(steps), cycle.batch // cycle.shards)
        drawn = _draw(chance, int(np.prod(shape)), rng).reshape(shape)
        row_weights = rows.weights[drawn] / (chance[drawn] * len(importance) * cycle.batch)
        return Round(steps, drawn, row_weights, np.empty(shape, np.float32))


class Round(NamedTuple):
    """Consecutive steps whose batches are drawn together. Each array is (shards, steps, rows)."""

    steps: range
    drawn: np.ndarray  # indices of the training rows
    row_weights: np.ndarray  # those rows' weights in the loss
    row_errors: np.ndarray  # to be filled in with those rows' squared errors


class _Jobs:
    """The jobs that take one round's steps on the CPU's threads."""

    def __init__(
        self, state: TrainingState, rows: Examples, cycle: Schedule, round_: Round
    ) -> None:
        self.state = state
        self.cycle = cycle
        self.steps, *by_shard = round_
        self.by_output = (state.squares**-0.5).astype(np.float32)
        batches = (
            Batch(rows.X, rows.targets, cycle.loss == "scale", *own)
            for own in zip(*by_shard, strict=True)
        )
        self.shards = [state.form.shard_job(state.layers, self.by_output, b) for b in batches]

    def phases(self) -> list[list[Job]]:
        """Return the jobs of one step: first the shards' gradients, then the layers' updates."""
        move = self.state.form.step_functions().move
        layers = self.state.layers
        shards: list[Job] = [shard.run for shard in self.shards]
        gradients = zip(*(shard.gradients for shard in self.shards), strict=True)
        moves: list[Job] = [
            partial(self._move, partial(optimiser.step, layer, own, move=move))
            for optimiser, layer, own in zip(self.state.optimisers, layers, gradients, strict=True)
        ]
        moves = moves if self.cycle.moves_head else moves[:-1]
        return [shards, [*moves, self._reweigh] if self.cycle.loss in ("each", "pooled") else moves]

    def _move(self, move: Callable[[float, float], None], step: int) -> None:
        rate_factor = self.cycle.rate_factor(self.steps[step])
        move(rate_factor * self.cycle.rate, rate_factor * self.cycle.decay)

    def _reweigh(self, step: int) -> None:
        """Set each output's weight in the loss to one over its recent RMSE.

        The gradient of an RMSE is that of half the mean squared error, divided by the RMSE.
        """
        squares = sum(shard.squares for shard in self.shards)
        latest = np.mean(squares) if self.cycle.loss == "pooled" else squares
        self.state.squares += NEW_SQUARES * (latest + LEAST_SQUARES - self.state.squares)
        self.by_output[:] = self.state.squares**-0.5


def _draw(chance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` row indices in random order, by systematic resampling.

    Each row occurs in proportion to its `chance`, to within one.
    """
    edges = np.cumsum(chance, dtype=float)
    reached = np.minimum((edges * (count / edges[-1]) + rng.random()).astype(np.intp), count)
    reached[-1] = count
    return rng.permutation(np.repeat(np.arange(len(chance)), np.diff(reached, prepend=0)))
