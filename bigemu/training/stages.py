"""Run the stages of a fit in order.

They are: survey, find runs, learn a trend, tune, sum, refine with patches, calibrate on the
held-out rows, and solve again with those rows if that changes nothing. A model with a state also
chooses its pushes, and is judged by rollouts at the end.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.errors import InputError, warn
from bigemu.maths.basis import Basis, Metric
from bigemu.maths.gains import Gain
from bigemu.maths.mixture import Mixture
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.neural.learned import LearnedTrend
from bigemu.maths.rows.pushes import Pushes
from bigemu.maths.rows.reservoir import HashedRows, choose_holdout
from bigemu.maths.rows.sample import Sample
from bigemu.maths.rows.tally import Tally
from bigemu.maths.settings import ColumnTransforms, Settings
from bigemu.maths.tuning.selection import (
    BasisOutline,
    make_trend,
    outline_beside_trend,
    select_layout,
)
from bigemu.maths.uncertainty import assessment
from bigemu.maths.uncertainty.constraints import Constraints
from bigemu.runtime import progress
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads, numerical_work
from bigemu.store.fitted import ADVICE, Decisions, Fitted, UpdateState
from bigemu.store.pooling import make_pools, pooled_error
from bigemu.training import assembly
from bigemu.training.advice.limits import limit_of_fit
from bigemu.training.advice.notices import check_trend, report_skill
from bigemu.training.advice.sparse_rows import error_at_isolated_rows
from bigemu.training.exact_fit import train_exact
from bigemu.training.final_solve import Measured
from bigemu.training.grouping import with_groups
from bigemu.training.physics.stabiliser import Stabiliser
from bigemu.training.plan import Plan
from bigemu.training.preparation import prepare, prepare_as_before
from bigemu.training.refinement import strength_for_kernels, sum_and_refine
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.shaping import ShapeJudge, with_shapes_in_folds
from bigemu.training.stream import RowFilter, Stream, sum_held_out_groups
from bigemu.training.streamed_shapes import outputs_to_shape, shapes_for
from bigemu.training.summed import SummedNetworks
from bigemu.training.survey import Survey
from bigemu.training.trend.learning import Learning, learn_error_scale, learn_trend
from bigemu.training.trend.warm_starts import WarmStart


def fit(runner: Runner, data: Dataset, settings: Settings, present: Fitted | None = None) -> Fitted:
    """Fit one model to `data`, from the survey to the final solve.

    A refit may give the `present` model, all of whose rows are in `data`. If its neural network
    suits, the fit keeps its maps and trains that network further.
    """
    start = None if present is None else WarmStart.of(present, data.n_rows, settings)
    # NumPy and SciPy each bring a BLAS, and two pools of spinning threads slow each other. With one
    # thread each, Dask supplies the parallelism, and the result does not depend on the core count.
    with numerical_work():
        if present is None or start is None:
            data, encoder, survey = prepare(runner, data, settings)
        else:
            data, encoder, survey = prepare_as_before(
                runner, data, RowEncoder.of(present), settings
            )
        return train(Stream(runner, data, encoder, survey.fingerprint), survey, settings, start)


def train(
    stream: Stream, survey: Survey, settings: Settings, start: WarmStart | None = None
) -> Fitted:
    """Run the stages after the survey, for an exact GP or a streamed model as the plan says."""
    transforms = ColumnTransforms(stream.encoder.transform, stream.encoder.coding.transform)
    settings = replace(settings, transforms=transforms)
    if stream.encoder.coding.baseline is None:
        settings = replace(settings, trend=settings.trend._replace(cheap=None))
    plan = Plan.for_coding(settings, survey.tally.used, stream.encoder.coding)
    plan.check_rows()
    check_trend(make_trend(survey.sample.kept.X, settings)(survey.sample.kept.X[:4096]))
    stream, survey = with_groups(stream, survey, plan)
    if plan.exact and survey.sample.complete:
        fitted = train_exact(stream, survey, plan)
    else:
        fitted = _train_streamed(stream, survey, plan, start)
    design = Constraints.of_one_at_a_time(settings.transforms.inputs, survey.sample.kept.X)
    decisions = replace(
        fitted.decisions,
        limit=limit_of_fit(fitted, plan),
        grouping=stream.encoder.grouping,
        one_at_a_time=design is not None,
    )
    if survey.sample.complete:  # or else the rows that look isolated may not be
        model = replace(fitted.model, variance="calibrated")
        isolated = error_at_isolated_rows(model, survey.sample.kept)
        decisions = replace(decisions, isolated_error=isolated)
    fitted = replace(fitted, decisions=decisions, outcomes=survey.outcomes)
    if fitted.decisions.limit is not None:
        progress.say(ADVICE[fitted.decisions.limit])
    report_skill(fitted)
    for note in fitted.notes():
        warn(note)
    return fitted


def _train_streamed(stream: Stream, survey: Survey, plan: Plan, start: WarmStart | None) -> Fitted:
    """Fit a model with a fixed number of centres, from sums over the rows."""
    settings = plan.settings
    runner = stream.runner
    coding = stream.encoder.coding
    tally = survey.tally
    held = choose_holdout(survey.held, survey.sample)
    held_groups = held.whole_groups()
    sample = RowFilter(held_groups)(survey.sample.kept)
    plan = replace(plan, found_distinct=survey.sample.distinct_among(plan.rows))
    if start is not None and start.may_have_learnt(held, stream.encoder.grouping):
        start = None
    stabiliser = Stabiliser.of(stream, survey, held, plan)
    learning = learn_trend(stream, sample, held_groups, plan, start=start, stabiliser=stabiliser)
    learned = learning.trend
    plan = replace(plan, assumes_learned_trend=learned is not None, found_network=learning.size)
    tuned_on = assembly.for_tuning(sample, coding, settings)
    basis = _select_basis(stream, survey, tuned_on, learned, plan)
    plan = replace(
        plan,
        found_centers=len(basis.centers),
        found_sample=len(sample),
        found_held_limit=held.limit,
    )
    push_sizes = np.empty(0)
    if stabiliser is not None:
        prior = assembly.prior_of(settings, coding)
        job = partial(strength_for_kernels, basis, sample, prior, stabiliser)
        strength = learning.strength if learned else runner.stage("choose the pushes", job)
        push_sizes = strength * stabiliser.spreads
    pushes = Pushes.of(stream.encoder.readout, push_sizes)
    summed = sum_and_refine(stream, basis, sample, held, plan, pushes=pushes, stabiliser=stabiliser)

    region = assembly.make_region(summed.mixture, survey.sample.kept.X, tally, settings)
    scale = None
    if learned is not None and not plan.is_quick:
        learn = partial(_learn_error_scale, summed, sample, pushes, settings.seed)
        scale = runner.stage("learn the errors' scale", learn)
        del learn
    held_factors = sum_held_out_groups(stream, summed, held)
    decisions = Decisions(
        settings.seed,
        exact=False,
        precision=summed.network_sums.precision,
        gains=tuple(_gains(learning, summed.mixture, held.kept.weighted, stream, tally)),
        trial=learning.trial,
        limit=learning.limit,
        curve=learning.curve,
        push_sizes=push_sizes,
        silenced=summed.has_silenced_kernels,
    )
    assess = assembly.Assessor(
        settings,
        coding,
        region,
        sample,
        tally.used,
        scale=scale,
        recalibrates=plan.learns,
        unlearnt=learning.unlearnt,
    )
    is_falling = learning.limit not in (None, "noise")
    in_turn = None
    if assess.leaves_out_in_turn(summed.mixture, held.kept.distinct):
        in_turn = assess.in_turn(summed.mixture)
    elif len(noisy := outputs_to_shape(summed.mixture, held.kept, assess, plan, is_falling)):
        learn_shapes = partial(
            shapes_for, summed, held.kept, assess, plan=plan, outputs=tally.outputs
        )
        shapes = runner.stage("learn the shapes", partial(learn_shapes, columns=noisy))
        assess = replace(assess, shaped=ShapeJudge(shapes, tally.outputs))
        del learn_shapes
    summed = summed.after_passes()
    measured = Measured.of(summed, held.kept, assess, runner)
    del summed  # so that the patches which the last solve replaces can be freed
    model, scores, held_out = measured.finish(held.kept, held_factors, assess)
    if in_turn is not None:
        model, scores = with_shapes_in_folds(
            runner, model, scores, in_turn, plan=plan, outputs=tally.outputs
        )
    model = assembly.with_sweeps(model, survey.sample.kept, scores, settings)
    judge = stabiliser.judge if stabiliser else None
    runs = judge.runs if judge else None
    return Fitted(
        stream.data.schema,
        model,
        tally,
        scores,
        replace(decisions, held_out=held_out),
        stored_state=UpdateState(tuple(measured.networks.factors), held, held_factors, runs),
        stability=judge.of_model(model) if judge else None,
    )


def _learn_error_scale(
    summed: SummedNetworks, sample: HashedRows, pushes: Pushes | None, seed: int
) -> ErrorScale:
    mixture = summed.on_sample(sample if pushes is None else pushes(sample))
    return learn_error_scale(mixture, sample, seed)


def _gains(
    learning: Learning, mixture: Mixture, held: Sample, stream: Stream, tally: Tally
) -> list[Gain]:
    """Return the held-out errors as each part of the model is added, normalised as in a report."""
    if not len(held):
        return []
    means = {"mean": np.average(held.N, axis=0, weights=held.weights)}
    trends = [trend for trend in (learning.before_zones, learning.trend) if trend is not None]
    for part, trend in zip(("learned trend", "zones"), trends, strict=False):
        means[part] = trend.mean(held.X)
    means["global network"] = mixture.global_network.mean(held.X)
    if mixture.patches is not None:
        means["patches"] = mixture.mean(held.X)
    coding = stream.encoder.coding
    pools = make_pools(stream.data.schema.outputs, coding.live, tally.outputs.std)

    def gain(part: str, mean: np.ndarray) -> Gain:
        mean = np.broadcast_to(mean, held.N.shape)
        readout = replace(stream.encoder.readout, squared_errors=np.square(held.N - mean).mean(0))
        error = pooled_error(pools, np.square(assessment.rmse_of(held, mean, readout)))
        few = slice(0, max(64, 2**22 // len(coding.live)))
        Z = held.X[few]
        squares = np.square(readout.observed(Z, held.N[few]) - readout.predicted(Z, mean[few]))
        return Gain(part, float(error), float(np.median(pooled_error(pools, squares))))

    return [gain(part, mean) for part, mean in means.items()]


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
