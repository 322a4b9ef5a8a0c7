"""Train the neural network that learns the trend, and give up early if kernels would do better.

Training goes in ever longer cycles. Each is evaluated on the check rows, a validation set that is
taken from the sample. The held-out rows play no part, so they can still calibrate the model.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.gains import Gain
from bigemu.maths.mixture import Mixture
from bigemu.maths.neural.emphasis import Emphasis
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.neural.learned import LearnedTrend, Scaling, ValidatedTrend
from bigemu.maths.neural.sizes import NetworkSize
from bigemu.maths.rows.reservoir import HashedRows, Reservoir
from bigemu.maths.rows.sample import Sample
from bigemu.runtime.threads import in_lockstep, map_on_threads
from bigemu.training.advice.limits import has_stalled, limit_of_trend, unlearnt_share
from bigemu.training.physics.stabiliser import USUAL_STRENGTH, Stabiliser
from bigemu.training.plan import Plan
from bigemu.training.stream import RowFilter, Stream
from bigemu.training.trend.cycles import Curve, CycleTrainer, tell
from bigemu.training.trend.feed import Feed, RowPool
from bigemu.training.trend.forecasts import error_of_patches, error_to_beat, fall_of_trend
from bigemu.training.trend.stabilising import stabilised
from bigemu.training.trend.warm_starts import WarmStart
from bigemu.training.trend.zones import train_zones

# The check rows' share of the sample, and the most to aim for. More give a surer validation, and
# are lost to training.
_CHECK_SHARE, _MOST_CHECK_ROWS = 0.04, 12_000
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
    curve: Curve = ()
    strength: float = 0.0  # of the pushes on the state, if there is one
    unlearnt: np.ndarray | float = 0.0  # see `Assessor`


def learn_trend(
    stream: Stream,
    sample: HashedRows,
    held_groups: Reservoir,
    plan: Plan,
    *,
    start: WarmStart | None = None,
    stabiliser: Stabiliser | None = None,
) -> Learning:
    """Train the trend and then its zones, for as long as it is likely to beat patches alone.

    `held_groups` is the rule that selects every row of the held-out groups. A refit may give the
    network to `start` from, which has won its trial already. A model with a state has a
    `stabiliser`.
    """
    if not plan.learns_from(sample.X):
        return Learning()
    training, check = _set_checks_aside(sample, held_groups)
    training_rows = training(sample)
    coding = stream.encoder.coding
    emphasis = Emphasis.of(coding, sample.N)
    scaling = Scaling.of(sample.X, coding.importance, coding.components is not None, emphasis)
    if start is not None:
        scaling = replace(scaling, origin=start.functions.origin, spread=start.functions.spread)
    if stabiliser is not None:
        scaling = scaling.with_pushes(stabiliser.pushes(USUAL_STRENGTH))
    feed = Feed(stream, training, plan)
    trainer = CycleTrainer(
        feed, scaling, check, cache(lambda: RowPool(scaling.examples(training_rows)))
    )
    first = (
        trainer.best_start() if start is None else trainer.start_from(start.functions, start.size)
    )
    plan = replace(plan, found_network=first.size)
    zone_factor = (plan.settings.effort / first.size.effort) ** -_ZONE_POWER if plan.zones else 1
    found: list[ValidatedTrend] = []  # the best so far, after each cycle
    forecast = None

    def loses(factor: float) -> bool:
        """Return whether the best error, times `factor`, fails to beat the forecast clearly."""
        return forecast is not None and not best.gain.error * factor < error_to_beat(forecast)

    cycles: Iterable[tuple[ValidatedTrend, bool, Curve]] = trainer.cycles(first)
    strength = 0.0
    if stabiliser is not None:
        cycles, strength = stabilised(trainer, first, stabiliser, start.strength if start else None)
    del trainer
    for best, progressed, curve_so_far in cycles:
        curve = curve_so_far
        found.append(best)
        if forecast is None and plan.puts_trend_on_trial and start is None:
            job = partial(error_of_patches, training_rows.weighted, check, best.trend, plan)
            forecast = stream.runner.stage("forecast the patches", job)
        is_falling = progressed and forecast is not None
        if loses(zone_factor * fall_of_trend(found, first.size) if is_falling else 1):
            break
    del cycles  # the generator may still hold its training rows
    whole = best
    stalled = has_stalled(found, plan)
    if plan.zones and not stalled and not loses(zone_factor):
        usable = RowFilter(held_groups)
        for zoned in train_zones(stream, whole, sample, usable, training=training, plan=plan):
            best = zoned.or_else(whole)
            tell(zoned)
    trial = () if forecast is None else (best.gain, forecast)
    if loses(1):
        return Learning(trial=trial)
    limit = limit_of_trend(best, stalled, training_rows, plan)
    if start is not None and limit == "noise":  # a trained network gains little, whatever its limit
        limit = start.limit or "effort"
    before_zones = None if best is whole else whole.trend
    unlearnt = unlearnt_share(found) if start is None else start.misfit
    return Learning(
        best.trend,
        trial,
        before_zones,
        limit,
        size=first.size,
        curve=curve,
        strength=strength,
        unlearnt=unlearnt,
    )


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
