"""Learn a trend's functions, and give up early where tuned kernels and patches would do better.

Training goes in ever longer cycles, each judged on check rows of its own. The held-out rows play no
part, so they stay fit to calibrate the model.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.maths.basis import Metric, tiles
from bigemu.maths.clusters import distinct
from bigemu.maths.coding import Coding, spread_of
from bigemu.maths.gains import Gain, is_beyond_chance
from bigemu.maths.likelihood import Sample
from bigemu.maths.mixture import Mixture
from bigemu.maths.neighbours import krige_from_neighbours
from bigemu.maths.neural.dense import DenseFunctions
from bigemu.maths.neural.descent import Descent, Examples, Loss, Schedule
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.reservoir import EVERYTHING, HashedRows, Reservoir
from bigemu.runtime.threads import in_lockstep, map_on_threads
from bigemu.runtime.waves import Pass
from bigemu.training.cleaner import Cleaner
from bigemu.training.plan import Plan
from bigemu.training.stream import RowFilter, Stream

_CHECK_SHARE, _MOST_CHECK_ROWS = 0.04, 12_000  # more judge more surely, and train nothing
_FEW_INPUTS = 1000  # with fewer distinct points no trend is tried, as kernels can cover them all
_FIRST_ERROR = 0.05  # supposed until one is measured: more starts with a stronger decay
_STAGE_STEPS = 5000  # between checkpoints: fewer lose less to a failure, and write more
_SCALE_ROWS = 2**17  # from which the errors' scale is learned: more steady it, and take memory
FORECAST_POINTS = 320  # more forecast the patches' error more surely, at a solve each
_HOPE_POWER = 0.5  # the error may yet fall as this power of the steps: more gives up later
# The forecast for patches is on the high side, since each will tune its own metric. So the trend
# must end below this share of it. Less keeps to the tuned kernels in more of the close cases.
_CLEAR_LEAD = 0.85
# A longer cycle follows one that cuts the RMSE, or else the median error, to these shares. Higher
# ones spend ten times the work on slighter hopes.
_PROGRESS, _SHARPER = 0.97, 0.8


@dataclass(frozen=True)
class LearnedTrend:
    functions: DenseFunctions
    head: np.ndarray  # (q + 1, k) the network's own last layer, to the modelled outputs

    def mean(self, X: np.ndarray) -> np.ndarray:
        return self.functions(X) @ self.head[:-1] + self.head[-1]

    def metric(self, X: np.ndarray, importance: np.ndarray) -> Metric:
        """A unit along each coordinate changes the outputs by about their spread."""
        slopes = self.functions.gradient(X[:1024], self.head[:-1], self.functions.spread)
        typical = np.sqrt(np.einsum("nkp,k->np", slopes**2, importance)).mean(axis=0)
        least = 0.01 / self.functions.spread  # so that even an idle input has a length scale
        return Metric(self.functions.origin, np.maximum(typical, least))


@dataclass(frozen=True)
class _Scaling:
    """To the network's float32. Each principal component counts as much as its spread."""

    origin: np.ndarray
    spread: np.ndarray
    factors: np.ndarray  # (k,)

    @staticmethod
    def of(X: np.ndarray, coding: Coding) -> "_Scaling":
        factors = np.ones(coding.n_modelled)
        if coding.components is not None:
            factors = np.sqrt(coding.importance / coding.importance.max())
        return _Scaling(X[0] + (X - X[0]).mean(axis=0), spread_of(X), factors)

    def examples(self, rows: HashedRows) -> Examples:
        weights = rows.weights * rows.counts
        # Training magnifies any change, and components carry rounding that depends on the chunks.
        targets = np.round(rows.N * (self.factors * 2**22)) / 2**22
        columns = (rows.X - self.origin) / self.spread, targets, weights / weights.mean()
        return Examples(*(values.astype(np.float32) for values in columns))

    def trend(self, state: Descent, rows: Examples) -> LearnedTrend:
        *body, head = (layer.astype(float) for layer in state.layers)
        body[0][:-1] *= np.ptp(rows.X, axis=0)[:, None] > 0  # a constant's weights stay random
        functions = DenseFunctions(self.origin, self.spread, tuple(body))
        return LearnedTrend(functions, head / self.factors)


@dataclass(frozen=True)
class _Judged:
    """A trend, and its errors on the check rows."""

    trend: LearnedTrend
    errors: np.ndarray
    gain: Gain

    @staticmethod
    def of(trend: LearnedTrend, check: Sample, importance: np.ndarray) -> "_Judged":
        errors = check.N - trend.mean(check.X)
        return _Judged(trend, errors, Gain.of("learned trend", errors, check.weights, importance))

    def has_progressed(self, before: "_Judged", check: Sample, importance: np.ndarray) -> bool:
        """One row at a jump can double the RMSE while all the others improve."""
        if self.gain.error < _PROGRESS * before.gain.error:
            return True
        worse = is_beyond_chance(self.errors, before.errors, check.weights, importance)
        return self.gain.median_error < _SHARPER * before.gain.median_error and not worse


def learn_trend(
    stream: Stream, sample: HashedRows, held_groups: Reservoir, plan: Plan
) -> tuple[LearnedTrend | None, list[Gain]]:
    """The trend, unless it was only tried and has lost; and the figures that decided that."""
    runner, coding, size = stream.runner, stream.cleaner.coding, plan.dense
    if not plan.settings.trend.learned and len(distinct(sample.X, _FEW_INPUTS)) < _FEW_INPUTS:
        return None, []
    training, check = _set_checks_aside(sample, held_groups)
    taught, scaling = training(sample), _Scaling.of(sample.X, coding)
    rows = scaling.examples(taught)
    state = Descent.start([plan.coordinates, *size.widths, plan.modelled], plan.settings.seed)
    best: _Judged | None = None
    forecast, done = None, 0
    for number, steps in enumerate(size.cycles):
        if number == 1 and plan.collects:
            rows = scaling.examples(_collect(stream, training, plan))
        loss: Loss = "each" if coding.components is None else "pooled"
        error = _FIRST_ERROR if best is None else best.gain.error
        rate, decay = size.rate_and_decay(plan.taught_rows, error)
        cycle = Schedule(steps, size.batch, rate, decay, loss)
        bounds = np.linspace(0, steps, math.ceil(steps / _STAGE_STEPS) + 1, dtype=int).tolist()
        for part in map(range, bounds, bounds[1:]):
            name = f"learn the trend, to step {done + part.stop:,} of {size.steps:,}"
            state = runner.stage(name, partial(state.after, rows, cycle, part, in_lockstep))
        done, trend = done + steps, scaling.trend(state, rows)
        found = _Judged.of(trend, check, coding.importance)
        progressed = best is None or found.has_progressed(best, check, coding.importance)
        if best is None or progressed or found.gain.error < best.gain.error:
            best = found
        if forecast is None and not plan.settings.trend.learned:
            job = partial(_forecast, taught.weighted, check, trend, coding.importance, plan=plan)
            forecast = runner.stage("forecast the patches", job)
        hope = (done / size.steps) ** _HOPE_POWER if progressed else 1
        if forecast is not None and not best.gain.error * hope < _CLEAR_LEAD * forecast.error:
            return None, [best.gain, forecast]
        if not progressed:
            break
    assert best is not None
    return best.trend, [] if forecast is None else [best.gain, forecast]


def learn_error_scale(mixture: Mixture, sample: HashedRows, seed: int) -> ErrorScale:
    """`mixture` must be the same to the last bit on any chunks, as training magnifies rounding."""
    rows, functions = sample.distinct[:_SCALE_ROWS], mixture.networks[0].basis.trend.functions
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


def _forecast(
    taught: Sample, check: Sample, trend: LearnedTrend, importance: np.ndarray, plan: Plan
) -> Gain:
    """What patches would reach on the check rows, from how they compare with the trend on a few.

    Half of those few are drawn where the trend's errors are, since such rows decide an RMSE.
    """
    missed = check.N - trend.mean(check.X)
    squares = check.weights * (np.square(missed) @ importance) + 1e-300
    chance = np.minimum(FORECAST_POINTS * (1 / len(check) + squares / squares.sum()) / 2, 1)
    rng = np.random.default_rng(plan.settings.seed)
    chosen = np.flatnonzero(rng.random(len(check)) < chance)
    metric, few = trend.metric(taught.X, importance), check[chosen]
    kriged = krige_from_neighbours(taught, few.X, metric, plan.settings, map_on_threads)
    weights = few.weights / chance[chosen]
    theirs = Gain.of("local kriging", few.N - kriged, weights, importance)
    luck = squares.sum() / (squares[chosen] / chance[chosen]).sum()
    luck *= weights.sum() / check.weights.sum()
    return replace(theirs, error=theirs.error * float(np.sqrt(luck)))


def collecting_pass(cleaner: Cleaner, training: RowFilter, plan: Plan) -> Pass[Reservoir]:
    """The row count is known by now, so each block offers only its share of the rows."""
    share = min(1.0, 1.05 * plan.taught_limit / plan.rows)
    rule = Reservoir(plan.taught_limit, False, id_bound=min(int(share * 2**64), EVERYTHING))
    per_block = partial(_collect_block, cleaner, training, rule)
    seconds = 5e-8 + 2e-9 * plan.row_bytes
    size = int(plan.row_bytes * share * min(plan.rows, 1 / seconds))  # of a second's reading
    return Pass("collect rows to learn from", per_block, _joined, seconds, size)


def _collect(stream: Stream, training: RowFilter, plan: Plan) -> HashedRows:
    """One pass, for more rows than the survey's sample holds."""
    found = stream.runner.reduce(stream.data, collecting_pass(stream.cleaner, training, plan))
    if stream.earlier is not None:
        found += found.offered(training(stream.earlier))
    return found.settle().kept


def _collect_block(
    cleaner: Cleaner, training: RowFilter, rule: Reservoir, rows: Rows, _: Block
) -> Reservoir:
    return rule.offered(training(cleaner(rows)))


def _joined(left: Reservoir, right: Reservoir) -> Reservoir:
    return left + right
