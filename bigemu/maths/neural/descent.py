"""Train a dense network on rows in memory, for a counted number of steps.

A batch is always cut into the same shards and added in the same order, and every draw is seeded by
the step. So the result is the same to the last bit on any number of threads.
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from bigemu.maths.neural import dense
from bigemu.maths.neural.soap import Soap

Job = Callable[[int], None]  # of the step's number
# Takes phases and a count of steps. In each step, a phase's jobs all end before the next's begin.
Lockstep = Callable[[Sequence[Sequence[Job]], int], None]

SHARDS = 2  # more would use more cores, in products too small to run at full speed
_ROUND_STEPS = 250  # between draws: fewer follow the errors more closely, and each reads every row
_EVEN_SHARE = 0.3  # of draws that ignore errors: less dwells on the worst rows, and is noisier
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
class Cycle:
    """A run of steps in which the rate rises quickly, and then falls to nothing."""

    steps: int
    batch: int
    rate: float
    decay: float  # the share of each weight that is lost in a step at the full rate
    # "each": the sum of the outputs' RMSEs. "pooled": their one RMSE. "scale": the outputs are the
    # logarithms of Laplace scales, and the targets are the sizes of errors.
    loss: Literal["each", "pooled", "scale"]

    def warmth(self, step: int) -> float:
        return min((step + 1) / _WARM_UP_STEPS, 1) * (1 - step / self.steps) ** _COOLING_POWER


@dataclass
class Descent:
    """All that training needs to go on from where it is."""

    layers: list[np.ndarray]
    optimisers: list[Soap]
    squares: np.ndarray  # (k,) each output's recent mean squared error
    misses: np.ndarray  # for each row, the size of its error when it was last drawn
    seed: int

    @staticmethod
    def start(sizes: Sequence[int], seed: int) -> "Descent":
        layers = dense.random_layers(sizes, np.random.default_rng(seed))
        optimisers = [Soap.for_layer(layer) for layer in layers]
        return Descent(layers, optimisers, np.ones(sizes[-1], np.float32), np.empty(0), seed)

    def after(self, rows: Examples, cycle: Cycle, steps: range, lockstep: Lockstep) -> "Descent":
        """A copy that has taken these steps of the cycle."""
        state = deepcopy(self)
        if len(state.misses) != len(rows.X):  # other rows, which all start as worse than average
            state = replace(state, misses=np.full(len(rows.X), 2, np.float32))
        for start in steps[::_ROUND_STEPS]:
            round_ = _Round(state, rows, cycle, range(start, min(start + _ROUND_STEPS, steps.stop)))
            lockstep(round_.phases(), len(round_.steps))
            round_.note_misses()
        return state


class _Round:
    """Steps on one draw of rows.

    Errors are concentrated in a few rows, so those are drawn more often, and weighed down to match.
    """

    def __init__(self, state: Descent, rows: Examples, cycle: Cycle, steps: range) -> None:
        self.state, self.rows, self.cycle, self.steps = state, rows, cycle, steps
        need = state.misses * rows.weights.astype(float)
        chance = _EVEN_SHARE * rows.weights / len(need) + (1 - _EVEN_SHARE) * need / need.sum()
        rng = np.random.default_rng([state.seed, state.optimisers[0].steps])
        shape = (len(steps), SHARDS, cycle.batch // SHARDS)
        self.drawn = _draw(chance, int(np.prod(shape)), rng).reshape(shape)
        worth = rows.weights[self.drawn] / (chance[self.drawn] * len(need) * cycle.batch)
        self.worth = worth.astype(np.float32)[..., None]
        self.misses = np.empty(shape, np.float32)
        self.gradients: list[list[np.ndarray]] = [[] for _ in range(SHARDS)]
        self.squares = np.zeros((SHARDS, len(state.squares)), np.float32)

    def phases(self) -> list[list[Job]]:
        shards: list[Job] = [partial(self._differentiate, shard) for shard in range(SHARDS)]
        layers = [partial(self._move, index) for index in range(len(self.state.layers))]
        return [shards, [*layers, self._note_squares]]

    def note_misses(self) -> None:
        misses = self.state.misses
        misses[self.drawn.ravel()] = (misses[self.drawn] + self.misses).ravel() / 2 + 1e-6

    def _differentiate(self, shard: int, step: int) -> None:
        drawn, worth, layers = self.drawn[step, shard], self.worth[step, shard], self.state.layers
        values, slopes = dense.forward(layers[:-1], self.rows.X.take(drawn, axis=0))
        found = values[-1] @ layers[-1][:-1] + layers[-1][-1]
        targets = self.rows.targets.take(drawn, axis=0)
        if self.cycle.loss == "scale":  # the bound keeps one wild error from throwing a step
            pull = 1 - np.minimum(targets * np.exp(-np.clip(found, -30, 30)), 30)
        else:
            errors = found - targets
            self.squares[shard] = worth[:, 0] @ np.square(errors)
            pull = errors / np.sqrt(self.state.squares)
        self.misses[step, shard] = np.sqrt(np.einsum("ij,ij->i", pull, pull) / pull.shape[1])
        self.gradients[shard] = dense.backward(layers, values, slopes, pull * worth)

    def _move(self, index: int, step: int) -> None:
        layer, warmth = self.state.layers[index], self.cycle.warmth(self.steps[step])
        first, *others = (gradients[index] for gradients in self.gradients)
        layer *= 1 - warmth * self.cycle.decay
        layer -= self.state.optimisers[index].move(sum(others, first), warmth * self.cycle.rate)

    def _note_squares(self, step: int) -> None:
        squares = self.squares.sum(axis=0)
        latest = squares.mean() if self.cycle.loss == "pooled" else squares
        self.state.squares += 0.1 * (latest + 1e-14 - self.state.squares)


def _draw(chance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in random order, each as often as its chance says, to within one."""
    edges = np.cumsum(chance)
    reached = np.minimum((edges * (count / edges[-1]) + rng.random()).astype(np.intp), count)
    reached[-1] = count
    return rng.permutation(np.repeat(np.arange(len(chance)), np.diff(reached, prepend=0)))
