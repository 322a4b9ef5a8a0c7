"""Train the neural network that learns the trend, and give up early if kernels would do better.

Training goes in ever longer cycles. Each is evaluated on the check rows, a validation set that is
taken from the sample. The held-out rows play no part, so they can still calibrate the model.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.gains import Gain
from bigemu.maths.mixture import Mixture
from bigemu.maths.neural.emphasis import Emphasis
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.neural.learned import LearnedTrend, Scaling, ValidatedTrend, examples_of
from bigemu.maths.neural.sizes import NetworkSize
from bigemu.maths.neural.trainer import Examples, Schedule, TrainingState
from bigemu.maths.rows.reservoir import EVERYTHING, HashedRows, Reservoir
from bigemu.maths.rows.sample import Sample
from bigemu.runtime import progress
from bigemu.runtime.threads import in_lockstep, map_on_threads
from bigemu.runtime.waves import Pass
from bigemu.training.advice.limits import has_stalled, limit_of_trend
from bigemu.training.columns.variables import column_wiring
from bigemu.training.forecasts import error_of_patches, error_to_beat, fall_of_trend
from bigemu.training.plan import Plan
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.stream import RowFilter, Stream
from bigemu.training.zones import train_zones

# The check rows' share of the sample, and the most to aim for. More give a surer validation, and
# are lost to training.
_CHECK_SHARE, _MOST_CHECK_ROWS = 0.04, 12_000
# The training steps between checkpoints. Fewer lose less work to a failure, and write more often.
_STAGE_STEPS = 5000
# The most rows that the error scale is learned from. More steady it, and take more memory.
_SCALE_ROWS = 2**17
# The trend's error is assumed to fall as this power of the effort, where zones will spend it.
_ZONE_POWER = 0.4


@dataclass(frozen=True)
class Learning:
    """The outcome of trying to learn a trend."""

    trend: LearnedTrend | None = None  # None if it was not tried, or lost to the patches' forecast
    trial: tuple[Gain, ...] = ()  # the trend's errors and that forecast, if one was made
    before_zones: LearnedTrend | None = None  # the trend without its zones, if zones were kept
    # What kept the trend's error from being lower: a key of `ADVICE`.
    limit: str | None = None
    size: NetworkSize | None = None  # of the trend's neural network


def learn_trend(stream: Stream, sample: HashedRows, held_groups: Reservoir, plan: Plan) -> Learning:
    """Train the trend and then its zones, for as long as it is likely to beat patches alone.

    `held_groups` is the rule that selects every row of the held-out groups.
    """
    if not plan.learns_from(sample.X):
        return Learning()
    training, check = _set_checks_aside(sample, held_groups)
    training_rows = training(sample)
    coding = stream.encoder.coding
    emphasis = Emphasis.of(coding, sample.N)
    scaling = Scaling.of(sample.X, coding.importance, coding.components is not None, emphasis)
    trainer = _Trainer(stream, scaling, scaling.examples(training_rows), check, plan)
    first = trainer.best_start()
    plan = replace(plan, found_network=first.size)
    zone_factor = plan.settings.effort**-_ZONE_POWER if plan.zones else 1
    found: list[ValidatedTrend] = []  # the best so far, after each cycle
    forecast = None

    def loses(factor: float) -> bool:
        """Return whether the best error, times `factor`, fails to beat the forecast clearly."""
        return forecast is not None and not best.gain.error * factor < error_to_beat(forecast)

    cycles = trainer.cycles(first, training)
    del trainer
    for best, progressed in cycles:
        found.append(best)
        if forecast is None and plan.puts_trend_on_trial:
            job = partial(error_of_patches, training_rows.weighted, check, best.trend, plan)
            forecast = stream.runner.stage("forecast the patches", job)
        if loses(zone_factor * fall_of_trend(found, first.size) if progressed else 1):
            break
    del cycles  # the generator may still hold its training rows
    whole = best
    stalled = has_stalled(found, plan)
    if plan.zones and not stalled and not loses(zone_factor):
        usable = RowFilter(held_groups)
        for zoned in train_zones(stream, whole, sample, usable, training=training, plan=plan):
            best = zoned.or_else(whole)
            _tell(zoned)
    trial = () if forecast is None else (best.gain, forecast)
    if loses(1):
        return Learning(trial=trial)
    limit = limit_of_trend(best, stalled, training_rows, plan)
    return Learning(best.trend, trial, None if best is whole else whole.trend, limit, first.size)


class _Progress(NamedTuple):
    """A neural network at the end of a cycle of its training."""

    size: NetworkSize
    state: TrainingState
    found: ValidatedTrend


@dataclass
class _Trainer:
    """Trains a trend in cycles, with a checkpointed stage for every few thousand steps."""

    stream: Stream
    scaling: Scaling
    rows: Examples
    check: Sample
    plan: Plan

    def best_start(self) -> _Progress:
        """Give each form that suits the data its first cycle, and return the one that leads."""
        plan = self.plan
        encoder = self.stream.encoder
        sizes = [plan.dense]
        wiring = column_wiring(encoder.schema, encoder.transform, encoder.coding.live)
        # A column network gives a trend function for each output, and those must fit in the model.
        is_affordable = plan.network_bytes(plan.modelled) < plan.settings.budget / 8
        if wiring is not None and encoder.coding.components is None and is_affordable:
            sizes.append(plan.dense.along(wiring, plan.trend_rows, plan.settings.effort))
        starts = []
        for size in sizes:
            form = size.form.scaled_for(self.rows.X, self.scaling.spread)
            state = TrainingState.start(form, plan.settings.seed)
            starts.append(self._cycle(size, state, 0, size.rate_and_decay(plan.trend_rows)))
        return min(starts, key=lambda start: start.found.gain.error)

    def cycles(
        self, first: _Progress, training: RowFilter
    ) -> Iterator[tuple[ValidatedTrend, bool]]:
        """Train on from the first cycle, until one makes no progress or the steps are used up.

        After each cycle, yields the best trend so far, and whether that cycle made progress.
        """
        size, state, best = first
        yield best, True
        if self.plan.collects:
            self.rows = examples_of(_collect(self.stream, training, self.scaling, self.plan))
        for number in range(1, len(size.cycles)):
            rate_and_decay = size.rate_and_decay(self.plan.trend_rows, best.gain.error)
            _, state, found = self._cycle(size, state, number, rate_and_decay)
            progressed = found.has_progressed(best)
            best = found.or_else(best)
            yield best, progressed
            if not progressed:
                return

    def _cycle(
        self, size: NetworkSize, state: TrainingState, number: int, rates: tuple[float, float]
    ) -> _Progress:
        steps = size.cycles[number]
        done = sum(size.cycles[:number])
        cycle = Schedule(steps, size.batch, *rates, self.scaling.loss)
        bounds = np.linspace(0, steps, math.ceil(steps / _STAGE_STEPS) + 1, dtype=int).tolist()
        what = "the trend" if size.is_dense else f"the trend by a {size.form.name}"
        for part in map(range, bounds, bounds[1:]):
            name = f"learn {what}, to step {done + part.stop:,} of {size.steps:,}"
            job = partial(state.after, self.rows, cycle, part, in_lockstep)
            state = self.stream.runner.stage(name, job)
        trend = self.scaling.trend(state, np.ptp(self.rows.X, axis=0) > 0)
        found = ValidatedTrend.of(trend, self.check)
        _tell(found)
        return _Progress(size, state, found)


def _tell(found: ValidatedTrend) -> None:
    """Report a trend's error on the check rows as a line of progress."""
    error = found.gain.error
    median = found.gain.median_error
    progress.say(f"loss on unseen rows so far: {error:.3g}, median {median:.3g}")


def learn_error_scale(mixture: Mixture, sample: HashedRows, seed: int) -> ErrorScale:
    """Train the small neural network that predicts the size of `mixture`'s errors.

    `mixture` must be the same to the last bit however the data is chunked, because training
    magnifies rounding differences.
    """
    rows = sample.distinct[:_SCALE_ROWS]
    functions = mixture.global_network.basis.trend.functions
    assert functions is not None
    means = map_on_threads(lambda tile: mixture.mean(rows.X[tile]), tiles(len(rows), 2**14))
    errors = replace(rows, N=rows.N - np.concatenate(means))
    return ErrorScale.learn(functions, errors, seed, in_lockstep)


def _set_checks_aside(sample: HashedRows, held_groups: Reservoir) -> tuple[RowFilter, Sample]:
    """Return a filter that passes the training rows, and the check rows (validation set).

    The check rows have the lowest split keys after those of the held-out rows, so they too are
    whole groups.
    """
    keys = np.unique(sample.split_keys)
    if len(keys) == 1:  # only the training rows are left to validate on
        return RowFilter(held_groups), sample[:_MOST_CHECK_ROWS].weighted
    share = min(_CHECK_SHARE, _MOST_CHECK_ROWS / len(sample))
    bound = int(keys[max(1, int(share * len(keys)))])
    check = sample[sample.split_keys < bound][: 2 * _MOST_CHECK_ROWS]
    return RowFilter(replace(held_groups, split_bound=bound)), check.weighted


def collecting_pass(per_block: Callable[..., Reservoir], plan: Plan) -> Pass[Reservoir]:
    """Return the pass that draws a larger uniform sample for the trend to train on.

    The row count is known by now, so each block contributes only its share of that sample.
    `per_block` takes the empty reservoir that says which, and then the rows and their block.
    """
    share = min(1.0, 1.05 * plan.trend_row_limit / plan.rows)
    rule = Reservoir(plan.trend_row_limit, False, id_bound=min(int(share * 2**64), EVERYTHING))
    seconds = 5e-8 + 2e-9 * plan.row_bytes
    # The result of a one-second task.
    size = int(plan.trend_row_bytes * share * min(plan.rows, 1 / seconds))
    return Pass("collect rows to learn from", partial(per_block, rule), _joined, seconds, size)


def _collect(stream: Stream, training: RowFilter, scaling: Scaling, plan: Plan) -> HashedRows:
    """Collect more training rows than the survey's sample holds, compacted, in one pass."""
    per_block = partial(_collect_block, stream.encoder, training, scaling)
    found = stream.runner.reduce(stream.data, collecting_pass(per_block, plan))
    if stream.earlier is not None:
        found += found.offered(scaling.compacted(training(stream.earlier)))
    return found.settle().kept


def _collect_block(
    encoder: RowEncoder, training: RowFilter, scaling: Scaling, rule: Reservoir, *read: Any
) -> Reservoir:
    offered = rule.offered(training(encoder(read[0])))
    assert offered.rows is not None
    return replace(offered, rows=scaling.compacted(offered.rows))


def _joined(left: Reservoir, right: Reservoir) -> Reservoir:
    return left + right
