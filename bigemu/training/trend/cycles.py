"""Train the trend's neural network in ever longer cycles, and validate it as it goes.

A cycle is cut into stages of a few thousand steps, each with a checkpoint. A stage runs on one
machine, and meanwhile a cluster's workers draw the pool of rows for the next.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from bigemu.maths.neural.learned import Scaling, Trainable, ValidatedTrend
from bigemu.maths.neural.pushed_training import with_pushes
from bigemu.maths.neural.sizes import NetworkSize
from bigemu.maths.neural.trainer import Schedule, TrainingState
from bigemu.maths.rows.sample import Sample
from bigemu.runtime import progress
from bigemu.training.columns.variables import column_wiring
from bigemu.training.trend.devices import needs_of, training_on
from bigemu.training.trend.feed import Feed, RowPool

# The training steps between checkpoints. Fewer lose less work to a failure, and write more often.
_STAGE_STEPS = 5000

Curve = tuple[tuple[int, float], ...]  # the steps so far, and the error on the check rows
# Gives a pool, and draws it on the first call. So a stage in the checkpoint costs no pass.
_LazyPool = Callable[[], RowPool]


class TrainedNetwork(NamedTuple):
    """A neural network at the end of a stage of its training."""

    size: NetworkSize
    state: TrainingState
    varying: np.ndarray  # (p,) which coordinates have varied among its training rows
    found: ValidatedTrend
    curve: Curve


@dataclass
class CycleTrainer:
    """Trains a trend, on the sample at first and then on the pools that `feed` supplies."""

    feed: Feed
    scaling: Scaling
    check: Sample
    pool: _LazyPool
    _pools: int = 0  # how many have been asked of the feed
    _draw_curve: Callable[[Curve], None] = field(default_factory=progress.curve)

    def best_start(self) -> TrainedNetwork:
        """Give each form that suits the data its first cycle, and return the one that leads."""
        plan = self.feed.plan
        encoder = self.feed.stream.encoder
        X = self.pool().examples.X
        sizes = [plan.dense]
        wiring = column_wiring(encoder.schema, encoder.transform, encoder.coding.live)
        # A column network gives a trend function for each output, and those must fit in the model.
        is_affordable = plan.network_bytes(plan.modelled) < plan.settings.budget / 8
        if wiring is not None and encoder.coding.components is None and is_affordable:
            sizes.append(plan.column(wiring))
        starts = []
        for size in sizes:
            state = TrainingState.start(
                size.form.scaled_for(X, self.scaling.spread), plan.settings.seed
            )
            start = self._validated(size, state, np.ptp(X, axis=0) > 0, ())
            starts.append(self._cycle(start, 0, size.rate_and_decay(plan.trend_rows)))
        return min(starts, key=lambda start: start.found.gain.error)

    def start_from(self, functions: Trainable, size: NetworkSize) -> TrainedNetwork:
        """Return the network of an earlier fit, as if it had just had its first cycle."""
        examples = self.pool().examples
        state = self.scaling.continued(functions, examples, self.feed.plan.settings.seed)
        start = self._validated(
            size.for_refit(state.form), state, np.ptp(examples.X, axis=0) > 0, ()
        )
        tell(start.found)
        return start._replace(curve=((0, start.found.gain.error),))

    def cycles(self, network: TrainedNetwork) -> Iterator[tuple[ValidatedTrend, bool, Curve]]:
        """Train on from the first cycle, until one makes no progress or the steps are used up.

        After each cycle, yields the best trend so far, whether that cycle made progress, and the
        learning curve.
        """
        best = network.found
        yield best, True, network.curve
        for number in range(1, len(network.size.cycles)):
            self.renew_pool(network.found, number)
            network = self.cycle(network, number, best)
            progressed = network.found.has_progressed(best)
            best = network.found.or_else(best)
            yield best, progressed, network.curve
            if not progressed:
                return

    def renew_pool(self, found: ValidatedTrend, number: int) -> None:
        """Ask for a new pool, scored by `found`, if the cycle of this number is to start on one."""
        if self._starts_on_new_pool(number):
            self.pool = self._next_pool(found)

    def cycle(
        self, network: TrainedNetwork, number: int, best: ValidatedTrend, remark: str = ""
    ) -> TrainedNetwork:
        """Run a later cycle, at a rate that suits the `best` error so far.

        A `remark` goes into the names of its stages, and tells several tries of one cycle apart.
        """
        if self._starts_on_new_pool(number):
            network = _on_new_rows(network)
        rates = network.size.rate_and_decay(self.feed.plan.trend_rows, best.gain.error)
        return self._cycle(network, number, rates, remark)

    def _starts_on_new_pool(self, number: int) -> bool:
        return self.feed.plan.feeds or (self.feed.plan.collects and number == 1)

    def _cycle(
        self, network: TrainedNetwork, number: int, rates: tuple[float, float], remark: str = ""
    ) -> TrainedNetwork:
        size = network.size
        steps = size.cycles[number]
        done = sum(size.cycles[:number])
        cycle = Schedule(steps, size.batch, *rates, self.scaling.loss, shards=size.shards)
        pools = self.feed.plan.pools_in(size, number)
        stages_in_pool = math.ceil(steps / pools / _STAGE_STEPS)
        bounds = np.linspace(0, steps, pools * stages_in_pool + 1, dtype=int).tolist()
        what = "the trend" if size.is_dense else f"the trend by a {size.form.name}"
        for count, part in enumerate(map(range, bounds, bounds[1:]), 1):
            is_last_of_pool = count % stages_in_pool == 0 and part.stop < steps
            # The next pool is scored by the network as it is now, so that it need not wait.
            following = self._next_pool(network.found) if is_last_of_pool else None
            name = f"learn {what}{remark}, to step {done + part.stop:,} of {size.steps:,}"
            job = partial(self._stage, network, cycle, part, following)
            state, varying = self.feed.stream.runner.stage(name, job)
            network = self._validated(size, state, varying, network.curve)
            point = (done + part.stop, network.found.gain.error)
            network = network._replace(curve=(*network.curve, point))
            self._draw_curve(network.curve)
            if following is not None:
                self.pool = following
                network = _on_new_rows(network)
        tell(network.found)
        return network

    def _stage(
        self, network: TrainedNetwork, cycle: Schedule, steps: range, following: _LazyPool | None
    ) -> tuple[TrainingState, np.ndarray]:
        """Take these steps, and return the state and the coordinates that have varied."""
        device = self.feed.plan.settings.device
        examples, row_errors = self.pool()
        state = network.state
        if not len(state.row_errors):
            state = replace(state, row_errors=row_errors)
        job = partial(
            with_pushes(training_on(device), self.scaling.pushes), state, examples, cycle, steps
        )
        # A worker holds the rows as they were sent too, and its share of the next pool.
        needs = needs_of(device, 3 * sum(a.nbytes for a in examples) + network.size.training_bytes)
        runner = self.feed.stream.runner
        state = runner.on_one_machine("learn the trend", job, needs, following)
        return state, network.varying | (np.ptp(examples.X, axis=0) > 0)

    def _next_pool(self, found: ValidatedTrend) -> _LazyPool:
        self._pools += 1
        return cache(partial(self.feed.pool, self._pools - 1, found))

    def _validated(
        self, size: NetworkSize, state: TrainingState, varying: np.ndarray, curve: Curve
    ) -> TrainedNetwork:
        found = ValidatedTrend.of(self.scaling.trend(state, varying), self.check)
        return TrainedNetwork(size, state, varying, found, curve)


def _on_new_rows(network: TrainedNetwork) -> TrainedNetwork:
    return network._replace(state=replace(network.state, row_errors=np.empty(0)))


def tell(found: ValidatedTrend) -> None:
    """Report a trend's error on the check rows as a line of progress."""
    error = found.gain.error
    median = found.gain.median_error
    progress.say(f"loss on unseen rows so far: {error:.3g}, median {median:.3g}")
