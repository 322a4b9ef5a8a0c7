"""Run the stages of a fit in order.

They are: survey, learn a trend, tune, sum, refine with patches, calibrate on the held-out rows, and
solve again with every row.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.errors import InputError, warn
from bigemu.maths.basis import Basis, Metric
from bigemu.maths.columns.coding import Coding
from bigemu.maths.gains import Gain
from bigemu.maths.mixture import Mixture
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.neural.learned import LearnedTrend
from bigemu.maths.rows.reservoir import EVERYTHING, HashedRows, Reservoir, choose_holdout
from bigemu.maths.rows.sample import Sample
from bigemu.maths.settings import Settings
from bigemu.maths.tuning.selection import (
    BasisOutline,
    make_trend,
    outline_beside_trend,
    select_layout,
)
from bigemu.runtime import progress
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads, numerical_work
from bigemu.store.fitted import ADVICE, Decisions, Fitted, UpdateState
from bigemu.training import assembly
from bigemu.training.advice.limits import limit_of_kernels
from bigemu.training.advice.notices import check_trend, report_skill
from bigemu.training.exact_fit import train_exact
from bigemu.training.learning import Learning, learn_error_scale, learn_trend
from bigemu.training.plan import Plan
from bigemu.training.preparation import prepare
from bigemu.training.refinement import sum_and_refine
from bigemu.training.stream import RowFilter, Stream
from bigemu.training.summed import SummedNetworks
from bigemu.training.survey import Survey

# Warn if fewer groups than the first number are held out, and there are more sampled rows for each
# of them than the second. Widening either limit catches more unreliable intervals, and warns about
# more small data sets.
_FEW_GROUPS, _ROWS_PER_HELD_GROUP = 3, 500


def fit(runner: Runner, data: Dataset, settings: Settings) -> Fitted:
    """Fit one model to `data`, from the survey to the final solve."""
    # NumPy and SciPy each bring a BLAS, and two pools of spinning threads slow each other. With one
    # thread each, Dask supplies the parallelism, and the result does not depend on the core count.
    with numerical_work():
        data, encoder, survey = prepare(runner, data, settings)
        return train(Stream(runner, data, encoder, survey.fingerprint), survey, settings)


def train(stream: Stream, survey: Survey, settings: Settings) -> Fitted:
    """Run the stages after the survey, for an exact GP or a streamed model as the plan says."""
    plan = Plan.for_coding(settings, survey.tally.used, stream.encoder.coding)
    plan.check_rows()
    check_trend(make_trend(survey.sample.kept.X, settings)(survey.sample.kept.X[:4096]))
    if plan.exact and survey.sample.complete:
        fitted = train_exact(stream, survey, plan)
    else:
        fitted = _train_streamed(stream, survey, plan)
    if not fitted.has_learned_trend:
        decisions = replace(fitted.decisions, limit=limit_of_kernels(fitted, plan))
        fitted = replace(fitted, decisions=decisions)
    if fitted.decisions.limit is not None:
        progress.say(ADVICE[fitted.decisions.limit])
    report_skill(fitted)
    return fitted


def _train_streamed(stream: Stream, survey: Survey, plan: Plan) -> Fitted:
    """Fit a model with a fixed number of centres, from sums over the rows."""
    settings = plan.settings
    runner = stream.runner
    coding = stream.encoder.coding
    tally = survey.tally
    held = choose_holdout(survey.held, survey.sample)
    _warn_of_few_groups(held, survey.sample.kept)
    held_groups = replace(held.emptied(), id_bound=EVERYTHING)
    sample = RowFilter(held_groups)(survey.sample.kept)
    learning = learn_trend(stream, sample, held_groups, plan) if plan.learns else Learning()
    learned = learning.trend
    plan = replace(plan, assumes_learned_trend=learned is not None)
    tuned_on = assembly.for_tuning(sample, coding, settings)
    basis = _select_basis(stream, survey, tuned_on, learned, plan)
    plan = replace(
        plan,
        found_centers=len(basis.centers),
        found_sample=len(sample),
        found_held_limit=held.limit,
    )
    summed = sum_and_refine(stream, basis, sample, held, plan)

    region = assembly.make_region(summed.mixture, survey.sample.kept.X, tally, settings)
    scale = None
    if learned is not None and not plan.is_quick:
        job = partial(_learn_error_scale, summed, sample, settings.seed)
        scale = runner.stage("learn the errors' scale", job)
        del job
    if held.id_bound != EVERYTHING:  # the held-out groups have more rows than were kept
        rest = RowFilter(held.emptied(), within=held_groups)
        factors = stream.factors("sum held-out groups", summed.network_sums, rest, summed.factors)
        summed = replace(summed, factors=factors)
    precision = summed.network_sums.precision
    summed = summed.after_passes()
    calibrate = partial(
        assembly.fit_streamed_error_model, n_rows=tally.used, scale=scale, recalibrates=plan.learns
    )
    error_model, scores = runner.stage(
        "calibrate", partial(calibrate, summed.mixture, region, coding, sample, held=held.kept)
    )
    gains = _gains(learning, summed.mixture, held.kept.weighted, coding)
    judged = summed.as_validated()
    del summed  # so that the patches which the last solve replaces can be freed
    mixture = judged.including(held.kept)
    model = assembly.assemble(
        mixture, region, error_model, coding, n_rows=tally.used, settings=settings
    )
    decisions = Decisions(
        settings.seed,
        exact=False,
        precision=precision,
        gains=tuple(gains),
        trial=learning.trial,
        limit=learning.limit,
    )
    return Fitted(
        stream.data.schema,
        assembly.with_sweeps(model, survey.sample.kept, scores, settings),
        tally,
        scores,
        decisions,
        stored_state=UpdateState(tuple(judged.factors), held),
    )


def _learn_error_scale(summed: SummedNetworks, sample: HashedRows, seed: int) -> ErrorScale:
    return learn_error_scale(summed.on_sample(sample), sample, seed)


def _gains(learning: Learning, mixture: Mixture, held: Sample, coding: Coding) -> list[Gain]:
    """Return the held-out errors as each part of the model is added to those before it."""
    if not len(held):
        return []
    means = {"mean": np.average(held.N, axis=0, weights=held.weights)}
    trends = [trend for trend in (learning.before_zones, learning.trend) if trend is not None]
    for part, trend in zip(("learned trend", "zones"), trends, strict=False):
        means[part] = trend.mean(held.X)
    means["global network"] = mixture.global_network.mean(held.X)
    if mixture.patches is not None:
        means["patches"] = mixture.mean(held.X)
    return [
        Gain.of(part, held.N - mean, held.weights, coding.importance)
        for part, mean in means.items()
    ]


def _warn_of_few_groups(held: Reservoir, sample: HashedRows) -> None:
    count = len(np.unique(held.kept.split_keys))
    if count < _FEW_GROUPS and len(sample) > _ROWS_PER_HELD_GROUP * max(count, 1):
        warn(
            f"Only {count} group(s), or distinct inputs, could be held out, so the held-out "
            "figures and the intervals rest on very little. More groups would firm them up."
        )


def _select_basis(
    stream: Stream, survey: Survey, sample: Sample, learned: LearnedTrend | None, plan: Plan
) -> Basis:
    """Choose the global network's kernel, length scales and centres."""
    settings = plan.settings
    count = plan.streamed_centers
    X = survey.sample.kept.X
    trend = make_trend(survey.sample.kept.X, settings)
    if learned is not None:
        trend = replace(trend, functions=learned.functions)
        check_trend(trend(X[:4096]))

    def place_centers(metric: Metric) -> np.ndarray:
        if settings.centers is not None:
            return settings.centers
        # Imported here because it takes a second, which most updates can save.
        from bigemu.training.centers import kmeans_centers

        return kmeans_centers(X, metric, count, settings.seed)

    def select() -> BasisOutline:
        if learned is None or not settings.method_is_open:
            workers = partial(stream.runner.spread, "tune")
            return select_layout(
                sample, trend, settings, place_centers, mapper=workers, nearby=map_on_threads
            )
        metric = learned.metric(X)
        return outline_beside_trend(X, metric, place_centers(metric), settings)

    layout = stream.runner.stage("tune", select)
    if settings.counted_centers and len(layout.centers) < count:
        warn(
            f"Using {len(layout.centers)} centres, not {count}: there are no more distinct inputs."
        )
    if settings.variance == "cluster" and len(layout.centers) < 3:
        raise InputError(
            f"variance='cluster' divides by r − 2, so it needs 3 centres or more; there are "
            f"{len(layout.centers)}. Raise n_centers, or choose another variance."
        )
    return layout.basis(settings, trend)
