"""Forecast the final errors of a learned trend and of patches alone, to choose between them."""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from bigemu.maths.basis import Metric
from bigemu.maths.gains import Gain
from bigemu.maths.neural.learned import LearnedTrend, ValidatedTrend
from bigemu.maths.neural.sizes import NetworkSize
from bigemu.maths.rows.sample import Sample
from bigemu.maths.tuning.neighbours import (
    krige_from_neighbours,
    tuned_on_neighbours,
    whitening_metric,
)
from bigemu.maths.tuning.search import KernelParameters
from bigemu.runtime.threads import map_on_threads
from bigemu.training.plan import Plan

# The number of check rows at which the patches' error is forecast, and of those that choose between
# metrics. More make the forecast surer, and each costs a solve.
_FORECAST_POINTS, _CHOOSING_POINTS = 320, 64
# A second metric is tried unless the first leaves this many times the trend's error. It replaces
# the first if it cuts the error to _BETTER_METRIC. A higher share acts more often on chance.
_HOPELESS, _BETTER_METRIC = 4.0, 0.8
# The sets of neighbourhoods on which the second metric is tuned. More miss a good one less often,
# and each takes about a second.
_PLACES = 4
# The trend's error is assumed to go on falling as this power of the steps, or as _HOPE times the
# power at which it has fallen, if that is less. Higher values give up on the trend later.
_POWER, _HOPE = 0.8, 3.0
# The forecast of the patches' error is usually on the high side, since each patch will tune its own
# metric. So the trend's error must end below this share of it. A lower share chooses the tuned
# kernels in more of the close cases.
_CLEAR_LEAD = 0.85
# But where its RMSE is over _HEAVY_TAIL times its median error, a few rows decide the RMSE, and so
# few points miss the worst of them. The trend is then allowed up to _MOST_ALLOWANCE times as much.
_HEAVY_TAIL, _MOST_ALLOWANCE = 20.0, 4.0


class _Tuning(NamedTuple):
    """A tuned kernel, and the error with which it kriges some check rows."""

    params: KernelParameters
    error: float


def error_to_beat(forecast: Gain) -> float:
    """Return the error that a trend must end below to be kept, given the patches' forecast."""
    tail = forecast.error / (_HEAVY_TAIL * forecast.median_error + 1e-300)
    return _CLEAR_LEAD * forecast.error * float(np.clip(np.sqrt(tail), 1, _MOST_ALLOWANCE))


def fall_of_trend(found: Sequence[ValidatedTrend], size: NetworkSize) -> float:
    """Return the share of its error that a trend may end at, given the best after each cycle."""
    done = np.cumsum(size.cycles)[: len(found)]
    power = _POWER
    if len(found) > 1:
        fall = (found[-2].gain.error + 1e-300) / (found[-1].gain.error + 1e-300)
        power = float(np.clip(_HOPE * np.log(fall) / np.log(done[-1] / done[-2]), 0, _POWER))
    return float((done[-1] / size.steps) ** power)


def error_of_patches(training_rows: Sample, check: Sample, trend: LearnedTrend, plan: Plan) -> Gain:
    """Estimate the error that patches alone would reach on the check rows.

    Local kriging stands in for the patches, and is compared with the trend on a few of those rows.
    The few are chosen by importance sampling: half are drawn in proportion to the trend's squared
    error, since such rows decide an RMSE.
    """
    missed = check.N - trend.mean(check.X)
    importance = trend.scaling.importance
    squares = check.weights * (np.square(missed) @ importance) + 1e-300
    chance = np.minimum(_FORECAST_POINTS * (1 / len(check) + squares / squares.sum()) / 2, 1)
    rng = np.random.default_rng(plan.settings.seed)
    chosen = np.flatnonzero(rng.random(len(check)) < chance)
    few = replace(check[chosen], weights=check.weights[chosen] / chance[chosen])
    params = _best_kernel(training_rows, few[:_CHOOSING_POINTS], trend, plan)
    kriging = _kriged(training_rows, few, params, importance)
    sampling_correction = squares.sum() / (squares[chosen] / chance[chosen]).sum()
    sampling_correction *= few.weights.sum() / check.weights.sum()
    return replace(kriging, error=kriging.error * float(np.sqrt(sampling_correction)))


def _best_kernel(rows: Sample, few: Sample, trend: LearnedTrend, plan: Plan) -> KernelParameters:
    """Tune the kriging from two starts, and return the result that predicts `few` best.

    The trend's own metric is blind to what the trend has not learnt, such as quick changes in time
    or across nearly collinear inputs. So the second start owes nothing to it. Where the function's
    character varies, as it does between sea and coast, a tuning's optimum depends on where it
    looks. So that start is tuned in several places, and the best result once more, since its first
    neighbourhoods had the wrong shape.
    """
    importance = trend.scaling.importance

    def tuned(metric: Metric, points: np.ndarray = few.X) -> _Tuning:
        params = tuned_on_neighbours(rows, points, metric, plan.settings, map_on_threads)
        return _Tuning(params, _kriged(rows, few, params, importance).error)

    first = tuned(trend.metric(rows.X))
    of_trend = Gain.of("", few.N - trend.mean(few.X), few.weights, importance)
    if first.error > _HOPELESS * of_trend.error:
        return first.params
    whitening = whitening_metric(rows.X)
    places = np.array_split(few.X, min(_PLACES, len(few)))
    second = min((tuned(whitening, points) for points in places), key=attrgetter("error"))
    second = min(second, tuned(second.params.metric), key=attrgetter("error"))
    return (second if second.error < _BETTER_METRIC * first.error else first).params


def _kriged(rows: Sample, few: Sample, params: KernelParameters, importance: np.ndarray) -> Gain:
    errors = few.N - krige_from_neighbours(rows, few.X, params, map_on_threads)
    return Gain.of("local kriging", errors, few.weights, importance)
