"""A fit by stages: survey, learn a trend, tune, sum, refine, calibrate, solve with every row."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.errors import InputError, warn
from bigemu.maths.basis import Basis, Metric
from bigemu.maths.coding import Coding
from bigemu.maths.gains import Gain
from bigemu.maths.likelihood import Sample
from bigemu.maths.mixture import Mixture
from bigemu.maths.neural.learned import LearnedTrend
from bigemu.maths.reservoir import EVERYTHING, HashedRows, Reservoir, choose_holdout
from bigemu.maths.selection import (
    BasisOutline,
    make_trend,
    outline_beside_trend,
    select_layout,
)
from bigemu.maths.settings import Settings
from bigemu.runtime import progress
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads, numerical_work
from bigemu.store.fitted import ADVICE, Fitted, Memory
from bigemu.training import assembly
from bigemu.training.exact_fit import train_exact
from bigemu.training.learning import Learning, learn_error_scale, learn_trend
from bigemu.training.limits import limit_of_kernels
from bigemu.training.notices import check_trend, report_skill
from bigemu.training.plan import Plan
from bigemu.training.preparation import prepare
from bigemu.training.refinement import sum_and_refine
from bigemu.training.stream import RowFilter, Stream
from bigemu.training.survey import Survey

# A warning needs fewer held-out groups than the first, and more sampled rows for each than the
# second. Widening either catches more shaky intervals, and nags about more small data sets.
_FEW_GROUPS, _ROWS_PER_HELD_GROUP = 3, 500


def fit(runner: Runner, data: Dataset, settings: Settings) -> Fitted:
    # NumPy and SciPy each bring a BLAS, and two pools of spinning threads slow each other. With one
    # thread each, Dask supplies the parallelism, and the result does not depend on the core count.
    with numerical_work():
        data, cleaner, survey = prepare(runner, data, settings)
        return train(Stream(runner, data, cleaner, survey.fingerprint), survey, settings)


def train(stream: Stream, survey: Survey, settings: Settings) -> Fitted:
    plan = Plan.for_coding(settings, survey.tally.used, stream.cleaner.coding)
    plan.check_rows()
    check_trend(make_trend(survey.sample.kept.X, settings)(survey.sample.kept.X[:4096]))
    if plan.exact and survey.sample.complete:
        fitted = train_exact(stream, survey, plan)
    else:
        fitted = _train_streamed(stream, survey, plan)
    if not fitted.has_learned_trend:
        fitted = replace(fitted, limit=limit_of_kernels(fitted, plan))
    if fitted.limit is not None:
        progress.say(ADVICE[fitted.limit])
    report_skill(fitted)
    return fitted


def _train_streamed(stream: Stream, survey: Survey, plan: Plan) -> Fitted:
    settings = plan.settings
    runner, coding, tally = stream.runner, stream.cleaner.coding, survey.tally
    held = choose_holdout(survey.held, survey.sample)
    _warn_of_few_groups(held, survey.sample.kept)
    held_groups = replace(held.emptied(), id_bound=EVERYTHING)
    sample = RowFilter(held_groups)(survey.sample.kept)
    learning = learn_trend(stream, sample, held_groups, plan) if plan.learns else Learning()
    learned = learning.trend
    plan = replace(plan, learned=learned is not None)
    tuned_on = assembly.for_tuning(sample, coding, settings)
    basis = _select_basis(stream, survey, tuned_on, learned, plan)
    plan = replace(
        plan,
        found_centers=len(basis.centers),
        found_sample=len(sample),
        found_held_limit=held.limit,
    )
    trained = sum_and_refine(stream, basis, sample, held, plan)

    region = assembly.make_region(trained.mixture, survey.sample.kept.X, tally, settings)
    scale = None
    if plan.learned and not plan.is_quick:
        scale = runner.stage(
            "learn the errors' scale",
            lambda: learn_error_scale(trained.on_sample(sample), sample, settings.seed),
        )
    if held.id_bound != EVERYTHING:  # the held-out groups have more rows than were kept
        rest = RowFilter(held.emptied(), within=held_groups)
        factors = stream.factors("sum held-out groups", trained.learner, rest, trained.factors)
        trained = replace(trained, factors=factors)
    precision, trained = trained.learner.precision, trained.after_passes()
    calibrate = partial(
        assembly.calibrate_streamed, n_rows=tally.used, scale=scale, bends=plan.learns
    )
    calibration, scores = runner.stage(
        "calibrate", partial(calibrate, trained.mixture, region, coding, sample, held=held.kept)
    )
    gains = _gains(learning, trained.mixture, held.kept.weighted, coding)
    trained = trained.as_judged()
    mixture = trained.including(held.kept)
    model = assembly.assemble(
        mixture, region, calibration, coding, n_rows=tally.used, settings=settings
    )
    return Fitted(
        stream.data.schema,
        assembly.with_sweeps(model, survey.sample.kept, scores, settings),
        tally,
        scores,
        precision,
        seed=settings.seed,
        exact=False,
        stored_memory=Memory(tuple(trained.factors), held),
        gains=tuple(gains),
        trial=learning.trial,
        limit=learning.limit,
    )


def _gains(learning: Learning, mixture: Mixture, held: Sample, coding: Coding) -> list[Gain]:
    """On the held-out rows, as each part joins those before it."""
    if not len(held):
        return []
    means = {"mean": np.average(held.N, axis=0, weights=held.weights)}
    trends = [trend for trend in (learning.before_zones, learning.trend) if trend is not None]
    for part, trend in zip(("learned trend", "zones"), trends, strict=False):
        means[part] = trend.mean(held.X)
    means["global network"] = mixture.networks[0].mean(held.X)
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
    settings, count = plan.settings, plan.streamed_centers
    X, trend = survey.sample.kept.X, make_trend(survey.sample.kept.X, settings)
    if learned is not None:
        trend = replace(trend, functions=learned.functions)
        check_trend(trend(X[:4096]))

    def place_centers(metric: Metric) -> np.ndarray:
        if settings.centers is not None:
            return settings.centers
        from bigemu.training.centers import kmeans_centers  # a second, which most updates can save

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
