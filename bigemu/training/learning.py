"""Learn a trend's functions, and give up early where tuned kernels and patches would do better.

Training goes in ever longer cycles, each judged on check rows of its own. The held-out rows play no
part, so they stay fit to calibrate the model.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.maths.basis import tiles
from bigemu.maths.clusters import distinct
from bigemu.maths.gains import Gain
from bigemu.maths.mixture import Mixture
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.neural.learned import LearnedTrend, Scaling, ValidatedTrend
from bigemu.maths.neural.trainer import Schedule, TrainingState
from bigemu.maths.rows.reservoir import EVERYTHING, HashedRows, Reservoir
from bigemu.maths.rows.sample import Sample
from bigemu.maths.tuning.neighbours import krige_from_neighbours
from bigemu.runtime import progress
from bigemu.runtime.threads import in_lockstep, map_on_threads
from bigemu.runtime.waves import Pass
from bigemu.training.advice.limits import has_stalled, limit_of_trend
from bigemu.training.plan import Plan
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.stream import RowFilter, Stream
from bigemu.training.zones import train_zones

_CHECK_SHARE, _MOST_CHECK_ROWS = 0.04, 12_000  # more judge more surely, and train nothing
_FEW_INPUTS = 1000  # with fewer distinct points no trend is tried, as kernels can cover them all
_FIRST_ERROR = 0.05  # supposed until one is measured: more starts with a stronger decay
_STAGE_STEPS = 5000  # between checkpoints: fewer lose less to a failure, and write more
_SCALE_ROWS = 2**17  # from which the errors' scale is learned: more steady it, and take memory
FORECAST_POINTS = 320  # more forecast the patches' error more surely, at a solve each
_FORECAST_POWER = 0.5  # the error may yet fall as this power of the steps: more gives up later
# The forecast for patches is on the high side, since each will tune its own metric. So the trend
# must end below this share of it. Less keeps to the tuned kernels in more of the close cases.
_CLEAR_LEAD = 0.85
_ZONE_POWER = 0.4  # and as this power of the effort that zones add


@dataclass(frozen=True)
class Learning:
    """What came of trying."""

    trend: LearnedTrend | None = None  # None if it was not tried, or lost
    trial: tuple[Gain, ...] = ()  # the trend's figures and its rival's, if it had one
    before_zones: LearnedTrend | None = None  # where zones were kept
    limit: str | None = None


def learn_trend(stream: Stream, sample: HashedRows, held_groups: Reservoir, plan: Plan) -> Learning:
    if not plan.settings.trend.learned and len(distinct(sample.X, _FEW_INPUTS)) < _FEW_INPUTS:
        return Learning()
    training, check = _set_checks_aside(sample, held_groups)
    training_rows = training(sample)
    steps = plan.dense.steps
    to_come = plan.settings.effort**-_ZONE_POWER if plan.zones else 1
    found: list[ValidatedTrend] = []  # the best so far, after each cycle
    forecast = None
    scaling = Scaling.of(sample.X, stream.encoder.coding)

    def loses(factor: float) -> bool:
        return forecast is not None and not best.gain.error * factor < _CLEAR_LEAD * forecast.error

    cycles = _cycles(stream, training_rows, check, scaling, training=training, plan=plan)
    for done, best, progressed in cycles:
        found.append(best)
        if forecast is None and plan.puts_trend_on_trial:
            job = partial(_forecast, training_rows.weighted, check, best.trend, plan)
            forecast = stream.runner.stage("forecast the patches", job)
        if loses(to_come * (done / steps) ** _FORECAST_POWER if progressed else 1):
            break
    del cycles  # which may still hold its rows
    whole = best
    stalled = has_stalled(found, plan)
    if plan.zones and not stalled and not loses(to_come):
        usable = RowFilter(held_groups)
        for zoned in train_zones(stream, whole, sample, usable, training=training, plan=plan):
            best = zoned.or_else(whole)
            _tell(zoned)
    trial = () if forecast is None else (best.gain, forecast)
    if loses(1):
        return Learning(trial=trial)
    limit = limit_of_trend(best, stalled, training_rows, plan)
    return Learning(best.trend, trial, None if best is whole else whole.trend, limit)


def _cycles(
    stream: Stream,
    training_rows: HashedRows,
    check: Sample,
    scaling: Scaling,
    training: RowFilter,
    plan: Plan,
) -> Iterator[tuple[int, ValidatedTrend, bool]]:
    """After each cycle: the steps so far, the best trend, and whether that cycle gained."""
    size = plan.dense
    rows = scaling.examples(training_rows)
    state = TrainingState.start(plan.network_form, plan.settings.seed)
    best: ValidatedTrend | None = None
    done = 0
    for number, steps in enumerate(size.cycles):
        if number == 1 and plan.collects:
            rows = scaling.examples(_collect(stream, training, plan))
        error = _FIRST_ERROR if best is None else best.gain.error
        rate, decay = size.rate_and_decay(plan.trend_rows, error)
        cycle = Schedule(steps, size.batch, rate, decay, scaling.loss)
        bounds = np.linspace(0, steps, math.ceil(steps / _STAGE_STEPS) + 1, dtype=int).tolist()
        for part in map(range, bounds, bounds[1:]):
            name = f"learn the trend, to step {done + part.stop:,} of {size.steps:,}"
            state = stream.runner.stage(name, partial(state.after, rows, cycle, part, in_lockstep))
        found = ValidatedTrend.of(scaling.trend(state, np.ptp(rows.X, axis=0) > 0), check)
        _tell(found)
        progressed = best is None or found.has_progressed(best)
        best = found if best is None else found.or_else(best)
        done = done + steps
        yield done, best, progressed
        if not progressed:
            return


def _tell(found: ValidatedTrend) -> None:
    error = found.gain.error
    median = found.gain.median_error
    progress.say(f"normalised error on unseen rows so far: {error:.3g}, median {median:.3g}")


def learn_error_scale(mixture: Mixture, sample: HashedRows, seed: int) -> ErrorScale:
    """`mixture` must be the same to the last bit on any chunks, as training magnifies rounding."""
    rows = sample.distinct[:_SCALE_ROWS]
    functions = mixture.global_network.basis.trend.functions
    assert functions is not None
    means = map_on_threads(lambda tile: mixture.mean(rows.X[tile]), tiles(len(rows), 2**14))
    errors = replace(rows, N=rows.N - np.concatenate(means))
    return ErrorScale.learn(functions, errors, seed, in_lockstep)


def _set_checks_aside(sample: HashedRows, held_groups: Reservoir) -> tuple[RowFilter, Sample]:
    """The check rows are those of the next few split keys, so they too are whole groups."""
    keys = np.unique(sample.split_keys)
    if len(keys) == 1:  # there is nothing to judge by but the training rows
        return RowFilter(held_groups), sample[:_MOST_CHECK_ROWS].weighted
    share = min(_CHECK_SHARE, _MOST_CHECK_ROWS / len(sample))
    bound = int(keys[max(1, int(share * len(keys)))])
    check = sample[sample.split_keys < bound][: 2 * _MOST_CHECK_ROWS]
    return RowFilter(replace(held_groups, split_bound=bound)), check.weighted


def _forecast(training_rows: Sample, check: Sample, trend: LearnedTrend, plan: Plan) -> Gain:
    """What patches would reach on the check rows, from how they compare with the trend on a few.

    Half of those few are drawn where the trend's errors are, since such rows decide an RMSE.
    """
    missed = check.N - trend.mean(check.X)
    importance = trend.scaling.importance
    squares = check.weights * (np.square(missed) @ importance) + 1e-300
    chance = np.minimum(FORECAST_POINTS * (1 / len(check) + squares / squares.sum()) / 2, 1)
    rng = np.random.default_rng(plan.settings.seed)
    chosen = np.flatnonzero(rng.random(len(check)) < chance)
    metric = trend.metric(training_rows.X)
    few = check[chosen]
    kriged = krige_from_neighbours(training_rows, few.X, metric, plan.settings, map_on_threads)
    weights = few.weights / chance[chosen]
    theirs = Gain.of("local kriging", few.N - kriged, weights, importance)
    sampling_correction = squares.sum() / (squares[chosen] / chance[chosen]).sum()
    sampling_correction *= weights.sum() / check.weights.sum()
    return replace(theirs, error=theirs.error * float(np.sqrt(sampling_correction)))


def collecting_pass(encoder: RowEncoder, training: RowFilter, plan: Plan) -> Pass[Reservoir]:
    """The row count is known by now, so each block offers only its share of the rows."""
    share = min(1.0, 1.05 * plan.trend_row_limit / plan.rows)
    rule = Reservoir(plan.trend_row_limit, False, id_bound=min(int(share * 2**64), EVERYTHING))
    per_block = partial(_collect_block, encoder, training, rule)
    seconds = 5e-8 + 2e-9 * plan.row_bytes
    size = int(plan.row_bytes * share * min(plan.rows, 1 / seconds))  # of a second's reading
    return Pass("collect rows to learn from", per_block, _joined, seconds, size)


def _collect(stream: Stream, training: RowFilter, plan: Plan) -> HashedRows:
    """One pass, for more rows than the survey's sample holds."""
    found = stream.runner.reduce(stream.data, collecting_pass(stream.encoder, training, plan))
    if stream.earlier is not None:
        found += found.offered(training(stream.earlier))
    return found.settle().kept


def _collect_block(
    encoder: RowEncoder, training: RowFilter, rule: Reservoir, rows: Rows, _: Block
) -> Reservoir:
    return rule.offered(training(encoder(rows)))


def _joined(left: Reservoir, right: Reservoir) -> Reservoir:
    return left + right
