"""Add rows to a fitted model incrementally, without reading the earlier rows again."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.errors import InputError, warn
from bigemu.maths.accumulators import NetworkSums, Targets
from bigemu.maths.mixture import Mixture
from bigemu.maths.model import Model
from bigemu.maths.rollouts import RolloutJudge
from bigemu.maths.rows.outcomes import Outcomes
from bigemu.maths.rows.pushes import Pushes
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.settings import Settings
from bigemu.maths.solve import SILENCING_NUGGET
from bigemu.maths.uncertainty.assessment import OutOfSample
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads, numerical_work
from bigemu.store.fitted import CROSS_VALIDATED, LEFT_OUT, Decisions, Fitted, UpdateState
from bigemu.training import assembly
from bigemu.training.advice.notices import report_rows
from bigemu.training.final_solve import Measured, cross_validate, cross_validated, predict_held_out
from bigemu.training.grouping import with_doubts
from bigemu.training.physics.broken_bounds import check_bounds
from bigemu.training.physics.runs import runs_with_new
from bigemu.training.plan import Plan
from bigemu.training.preparation import coding_with, prepare_again
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.shaping import ShapeJudge
from bigemu.training.stages import train
from bigemu.training.stream import RowFilter, Stream, sum_held_out_groups
from bigemu.training.summed import SummedNetworks
from bigemu.training.survey import Survey, as_surveyed, run_survey, survey_pass

# The number of new rows that are tested against the training region. More measure the share outside
# it more finely, and take longer.
_OUTSIDE_ROWS = 4096
# The share of the new rows that may lie outside the training region before it counts as drift. A
# lower share notices drift sooner, and raises more false alarms.
MUCH_OUTSIDE = 0.05
# Ungrouped held-out rows that are under this share of all the rows hardly change a model.
_SLIGHT_SHARE = 0.01
# The principal components no longer suit the new rows if they miss this share of the variance, and
# also this multiple of what they were expected to miss. Lower values notice new patterns sooner,
# and raise more false alarms.
_NOTABLE_SHARE, _TIMES_EXPECTED = 1e-3, 4
# Warn once there are this many times the rows that a trend was learned from. A lower factor warns
# of slighter losses of accuracy.
_TREND_GROWTH = 4
# New rows are searched for runs if they are this share of the old. Fewer hardly move the figures.
_NOTABLE_BATCH = 0.1
# A model of replicates keeps its calibration while this share of the held-out runs are at its own
# points, and its noise and its mean have moved by less than this share of its squared error.
# Stricter limits give up a firm calibration for a rough one sooner.
_SAME_POINTS, _SAME_ERROR = 0.5, 0.2


def absorb(runner: Runner, fitted: Fitted, data: Dataset, settings: Settings) -> Fitted:
    """Survey new rows, warn of any that the model is ill suited to, and add them to it."""
    with numerical_work():
        survey = survey_new(runner, fitted, data, settings)
        has_failures = len(survey.outcomes.failed.kept) and settings.on_missing != "raise"
        if not survey.tally.used and (has_failures or settings.outputs is not None):
            outcomes = outcomes_after(fitted, survey)
            return replace(fitted, tally=fitted.tally + survey.tally, outcomes=outcomes)
        report_rows(data, survey.tally, survey.live, settings.on_missing)
        if not fitted.exact and (share := share_outside(fitted, survey)) > MUCH_OUTSIDE:
            warn(
                f"{share:.0%} of the new rows lie outside the region that the centres were placed "
                "in, and will be learnt poorly. Fit on all the rows, or shuffle the batches."
            )
        # If the components miss up to half of the variance, wider intervals can account for that.
        # Beyond half, the predicted mean is of little use.
        if (share := share_left_out(fitted, survey)) > 0.5:
            raise InputError(
                f"The first batch fixed the principal components, and they miss {share:.0%} of the "
                "variance in the new rows. Fit on all the rows, or start with a larger batch."
            )
        if reason := outgrown_components(fitted, survey):
            warn(f"{reason} The intervals widen to match; a fit on all the rows would do better.")
        if _outgrows_trend(fitted, survey.tally.used):
            warn(
                "Further rows only refit the weights of a learned trend, and there are now "
                f"{_TREND_GROWTH} times those it was learned from. A fit on all would do better."
            )
        return add_rows(runner, fitted, data, survey, settings)[0]


def _outgrows_trend(fitted: Fitted, n_new: int) -> bool:
    """Return whether this is the one batch that takes the rows past `_TREND_GROWTH`."""
    then = (fitted.placed or fitted.model.region).n_rows
    now = fitted.tally.used
    crosses = now < _TREND_GROWTH * then <= now + n_new
    return fitted.has_learned_trend and crosses


def survey_new(runner: Runner, fitted: Fitted, data: Dataset, settings: Settings) -> Survey:
    """Survey new rows in one pass, in the model's units and under its rule for holding out."""
    if fitted.exact:
        plan = Plan.for_coding(settings, data.n_rows, fitted.model.coding)
        rules = plan.reservoirs(trained_on=True)
    else:  # no patch is planned on this sample, so a small one will do
        plan = Plan.for_coding(replace(settings, refine=False), data.n_rows, fitted.model.coding)
        rules = plan.reservoirs(trained_on=False)
        rules = rules._replace(held=fitted.update_state().held.emptied())
    if fitted.outcomes is not None:
        rules = rules._replace(outcomes=fitted.outcomes.without_sound_runs())
    job = survey_pass("survey new rows", RowEncoder.of(fitted), rules, fitted.model.live)
    survey = run_survey(runner, data, job)
    check_bounds(as_surveyed(data, survey), RowEncoder.of(fitted), survey.tally, survey.live)
    return survey


def outcomes_after(fitted: Fitted, new: Survey) -> Outcomes:
    """Return a model's outcomes with those of new rows. An old model starts with the new alone."""
    return new.outcomes if fitted.outcomes is None else fitted.outcomes.followed_by(new.outcomes)


def share_outside(fitted: Fitted, survey: Survey) -> float:
    """Estimate the share of the surveyed rows that lie outside the model's training region."""
    return float(np.mean(fitted.model.remoteness(survey.sample.kept.X[:_OUTSIDE_ROWS]) > 0))


def share_left_out(fitted: Fitted, survey: Survey) -> float:
    """Return the share of the new rows' variance that the principal components miss."""
    components = fitted.model.coding.components
    missed = float(np.sum(survey.left_out)) / survey.tally.used
    return 0.0 if components is None else missed / (missed + float(np.square(components).sum()))


def outgrown_components(fitted: Fitted, survey: Survey) -> str | None:
    """Return a message if the principal components miss too much of the new rows, else None."""
    truncation = fitted.model.coding.truncation
    share = share_left_out(fitted, survey)
    if truncation is None or share < _NOTABLE_SHARE:
        return None
    if np.sum(survey.left_out) < _TIMES_EXPECTED * survey.tally.used * truncation.sum():
        return None
    return f"The principal components miss {share:.2%} of the variance in the new rows."


def add_rows(
    runner: Runner, fitted: Fitted, data: Dataset, survey: Survey, settings: Settings
) -> tuple[Fitted, Mixture | None]:
    """Add the rows of `data` to the model, given what `survey_new` found in them.

    A streamed model needs one more pass. Returns the new model and, if they were solved on the way,
    the networks that `without_held` would give for it.
    """
    coding = coding_with(RowEncoder.of(fitted), fitted.tally.used, survey)
    fitted = replace(fitted, model=replace(fitted.model, coding=coding))
    # Once the inputs have been mapped, the rows that are kept could not be mapped again exactly.
    transform = fitted.model.transform
    is_plain = transform.maps == transform.declared.maps
    settings = settings.with_input_maps(transform, may_add=is_plain and settings.chooses_input_maps)
    stream = Stream(runner, as_surveyed(data, survey), RowEncoder.of(fitted), survey.fingerprint)
    survey = replace(survey, outcomes=outcomes_after(fitted, survey))
    if fitted.exact:
        return replace(_retrain_exact(stream, fitted, survey, settings), schema=fitted.schema), None
    return _extend_sums(stream, fitted, survey, settings)


def without_held(fitted: Fitted, settings: Settings) -> Mixture:
    """Solve a streamed model's networks again, from its sums without the held-out rows."""
    if fitted.decisions.held_out == LEFT_OUT:
        return fitted.model.mixture
    state = fitted.update_state()
    trained = resume_training(fitted, state, replace(settings, precision="float64"))
    return trained.solved(trained.factors)


def held_out_predictions(fitted: Fitted, settings: Settings) -> OutOfSample:
    """Predict a streamed model's held-out rows again, in the way that gave its figures."""
    state = fitted.update_state()
    if fitted.decisions.held_out != CROSS_VALIDATED:
        return predict_held_out(without_held(fitted, settings), state.held.kept)

    def including(rows: HashedRows) -> Mixture:
        return resume_training(fitted, state, settings).including(rows)

    return cross_validate(fitted.model.mixture, state.held.kept, including)


def are_slight(held: HashedRows, n_rows: int) -> bool:
    """Return whether the held-out rows are too few to matter to the fit, and are ungrouped.

    A model that has been trained on such rows can still be validated on them, by leave-one-out.
    """
    is_few = held.counts.sum() < _SLIGHT_SHARE * n_rows
    return bool(is_few) and len(np.unique(held.split_keys)) == len(held)


def _retrain_exact(stream: Stream, fitted: Fitted, new: Survey, settings: Settings) -> Fitted:
    """Fit afresh on the new rows and the old ones, all of which an exact GP keeps.

    Once the rows are too many for an exact GP, the result is a streamed model.
    """
    old = fitted.update_state().held.kept
    sample, held = (r + r.offered(old) for r in (new.sample, new.held))
    both = replace(new, tally=fitted.tally + new.tally, sample=sample, held=held)
    encoder, both, old = prepare_again(stream.runner, stream.encoder, both, old, settings)
    stream = replace(stream, encoder=encoder, earlier=old)
    return train(stream, both, settings)


def _extend_sums(
    stream: Stream, fitted: Fitted, new: Survey, settings: Settings
) -> tuple[Fitted, Mixture | None]:
    """Add the new rows to a streamed model's sums, then solve and calibrate it again.

    The basis does not change. If there are patches, only they adapt, and the global network keeps
    its weights too. Returns the same pair as `add_rows`.
    """
    model = fitted.model
    state = fitted.update_state()
    tally = fitted.tally + new.tally
    held = state.held + new.held
    training = RowFilter(held.whole_groups())
    sample = training(new.sample.kept)
    summed = resume_training(fitted, state, settings)
    # The held-out set is bounded, so some rows now leave it.
    stream = replace(stream, earlier=RowFilter(held.emptied())(state.held.kept))
    pushed = replace(training, pushes=Pushes.of(model.readout, fitted.decisions.push_sizes))
    factors = stream.factors("sum new rows", summed.network_sums, pushed, summed.factors)
    held_factors = sum_held_out_groups(stream, summed, held, state.held_factors)
    summed = replace(summed, factors=factors)
    bounds = model.transform.bounds(new.tally.inputs.low, new.tally.inputs.high)
    assess = assembly.Assessor(
        settings,
        model.coding,
        model.region.grown(new.sample.kept.X, *bounds, new.tally.used),
        sample=sample if len(sample) else held.kept[:1],  # every new row may have been held out
        n_new_rows=new.tally.used if len(sample) else 0,
        earlier=model.error_model,
        scale=model.error_model.scale,
        recalibrates=model.error_model.recalibration is not None,
        shaped=ShapeJudge(model.shapes, tally.outputs, are_new=False),
    )
    unseen = None
    if are_slight(held.kept, tally.used) and fitted.decisions.held_out != LEFT_OUT:
        mixture = summed.including(held.kept, held_factors)  # one solve will do
        errors = cross_validate(mixture, held.kept, summed.including)
        assembled, scores, held_out = cross_validated(mixture, errors, assess)
    else:
        unseen = summed.solved(factors)
        measured = Measured.of(replace(summed, mixture=unseen), held.kept, assess, stream.runner)
        assembled, scores, held_out = measured.finish(held.kept, held_factors, assess)
        before = partial(summed.solved, list(state.factors))
        if _keeps_calibration(model, before, unseen, held.kept, settings):
            assembled = replace(assembled, error_model=model.error_model, shapes=model.shapes)
            scores = fitted.scores
    old = state.held.kept
    pooled = old + new.sample.kept[: len(old) * new.tally.used // fitted.tally.used + 1]
    pooled = pooled[np.argsort(pooled.ids)]
    assembled = assembly.with_sweeps(assembled, pooled, scores, settings, model.sweeps)
    runs = runs_with_new(stream, state.runs, held) if settings.has_state else None
    grown = replace(
        fitted,
        model=assembled,
        tally=tally,
        scores=scores,
        decisions=replace(_reviewed(fitted, new, settings), held_out=held_out),
        stored_state=UpdateState(tuple(factors), held, held_factors, runs),
        stability=RolloutJudge(runs, tally.inputs).of_model(assembled) if runs else None,
        placed=fitted.placed or model.region,
        outcomes=new.outcomes,
    )
    for note in grown.notes():
        if note not in fitted.notes():
            warn(note)
    return grown, unseen


def _keeps_calibration(
    model: Model,
    before: Callable[[], Mixture],
    trained: Mixture,
    held: HashedRows,
    settings: Settings,
) -> bool:
    """Return whether a model of replicates has only gained more of them, with the same noise.

    Its fit left out each point in turn, which an update cannot do. The few held-out points would
    give a far rougher calibration. `before` solves its networks without the new rows, and
    `trained` has them. Neither has the held-out rows.
    """
    errors = model.error_model
    is_joint = np.array_equal(errors.mix[0], errors.mix[1]) and settings.method_is_open
    if not is_joint or errors.misfit is None or trained.patches is not None:
        return False
    if len(held) and assembly.share_on_centers(held.runs(len(held)).X, trained) < _SAME_POINTS:
        return False
    whole = errors.local_errors.mean_squares
    centers = trained.global_network.basis.centers
    between = (centers + np.roll(centers, 1, axis=0)) / 2
    change = np.square(trained.mean(between) - before().mean(between)).mean(axis=0)
    scatter = errors.noise_share * whole / np.maximum(1 - errors.misfit, 1e-300)
    change += np.abs(trained.global_network.noise - scatter)
    if model.coding.components is not None:
        change, whole = change @ model.coding.importance, whole @ model.coding.importance
    return bool(np.all(change <= _SAME_ERROR * whole + 1e-28))


def _reviewed(fitted: Fitted, new: Survey, settings: Settings) -> Decisions:
    """Return the model's decisions, with any finding on its design that the new rows outdate."""
    decisions = fitted.decisions
    if new.tally.used > _NOTABLE_BATCH * fitted.tally.used and not new.has_groups:
        plan = Plan.for_coding(settings, new.tally.used, fitted.model.coding)
        rule = with_doubts(decisions.grouping, new.sample.kept, new.head, plan)
        decisions = replace(decisions, grouping=rule)
    if decisions.one_at_a_time:
        n_joint = share_outside(fitted, new) * new.tally.used
        decisions = replace(decisions, one_at_a_time=n_joint < MUCH_OUTSIDE * fitted.tally.used)
    return decisions


def resume_training(fitted: Fitted, state: UpdateState, settings: Settings) -> SummedNetworks:
    """Rebuild a model's Gram accumulators, so that more rows can be added to its sums.

    New rows are summed at "exact" precision (whitened) unless the settings name another, because a
    trial of the cheaper precisions on the new rows alone would not be representative.
    """
    mixture = fitted.model.mixture
    patches = fitted.model.mixture.patches
    targets = Targets()
    networks = mixture.networks
    prior = assembly.prior_of(settings, fitted.model.coding)
    if fitted.decisions.silenced:
        prior = replace(prior, nugget=SILENCING_NUGGET)
    if patches is not None:
        targets = Targets(patches.router, networks[0] if patches.on_residual else None)
        networks = patches.networks
        prior = assembly.patch_prior(settings)
    bases = [network.basis for network in networks]
    precision = settings.precision or "exact"
    network_sums = NetworkSums.at_precision(
        targets, bases, precision, mixture.width, map_on_threads
    )
    return SummedNetworks(mixture, network_sums, list(state.factors), prior)
