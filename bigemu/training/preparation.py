"""Survey the data, and choose how to encode it: maps, scaling and principal components."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.errors import warn
from bigemu.maths.columns import components
from bigemu.maths.columns.coding import Coding, spread_of
from bigemu.maths.rows.moments import Moments
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.settings import Settings
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.training.advice.notices import report_rows
from bigemu.training.advice.odd_columns import OddColumns
from bigemu.training.columns.baselines import with_baseline
from bigemu.training.columns.choice import with_chosen_maps
from bigemu.training.columns.variables import column_wiring
from bigemu.training.physics.broken_bounds import check_bounds
from bigemu.training.physics.findings import (
    still_obeyed,
    with_findings,
    with_laws_checked,
    with_state_maps,
)
from bigemu.training.plan import Plan
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.survey import Survey, as_surveyed, run_survey, survey_pass

# Warn of an output column if the principal components miss more than this share of its variance. A
# lower share warns sooner, and of more columns that are just noise.
_MOSTLY_LOST = 0.8
# The sampled rows on which the components' loss is measured. More show rarer shapes of a field.
_ROWS_FOR_LOSS = 2**14


def first_survey(data: Dataset, settings: Settings) -> tuple[RowEncoder, Pass[Survey]]:
    """Return an encoder that leaves outputs unscaled, and the first pass, which uses it."""
    plan = Plan.before_reading(settings, data.n_rows).first_survey
    k = plan.outputs
    transforms = settings.transforms
    raw = Coding(transforms.outputs, live=np.ones(k, bool), shift=np.zeros(k), scale=np.ones(k))
    raw = replace(raw, physics=settings.physics)
    encoder = RowEncoder(data.schema, transforms.inputs, raw, settings.seed)
    rules = plan.reservoirs(trained_on=not plan.needs_components)
    live = None if data.schema.field else raw.live
    live = live if settings.outputs is None else settings.outputs
    return encoder, survey_pass("survey", encoder, rules, live)


def prepare(
    runner: Runner, data: Dataset, settings: Settings
) -> tuple[Dataset, RowEncoder, Survey]:
    """Survey the data, report its faults, and choose the outputs' coding.

    Returns the data as it stood when surveyed, the row encoder for later passes, and the survey in
    the modelled units.
    """
    encoder, job = first_survey(data, settings)
    survey = run_survey(runner, data, job)
    report_rows(data, survey.tally, survey.live, settings.on_missing)
    odd_columns = OddColumns.of(encoder, survey)
    odd_columns.warn_of_sentinels()
    plan = Plan.before_reading(settings, survey.tally.used)
    plan.check_rows()  # before any further pass
    data = as_surveyed(data, survey)
    live = survey.live
    check_bounds(data, encoder, survey.tally, live)
    encoder = with_laws_checked(runner, data, with_findings(encoder, survey, settings), survey)
    if settings.has_state and settings.chooses_maps:
        encoder, survey = with_state_maps(encoder, survey)
        settings = settings.with_input_maps(encoder.transform, may_add=True)
    survey = _with_outputs(survey, _unscaled(encoder.coding, live).encode)
    encoder, survey = _with_maps(runner, encoder, survey, settings)
    odd_columns.warn_of_decades(encoder, settings.chooses_maps)
    coding = _with_components(runner, data, encoder, survey, plan)
    if coding is None:
        coding, survey = _standardised(survey, encoder, settings)
        return data, replace(encoder, coding=coding), survey
    encoder = replace(encoder, coding=coding)
    tally = survey.tally
    del survey  # its wide rows are no longer needed
    rules = replace(plan, modelled=encoder.coding.n_modelled).reservoirs(trained_on=True)
    survey = run_survey(runner, data, survey_pass("survey of components", encoder, rules, live))
    return data, encoder, replace(survey, tally=tally)


def prepare_as_before(
    runner: Runner, data: Dataset, encoder: RowEncoder, settings: Settings
) -> tuple[Dataset, RowEncoder, Survey]:
    """Do what `prepare` does, but keep the maps and the coding of an earlier fit's `encoder`."""
    rules = Plan.for_coding(settings, data.n_rows, encoder.coding).reservoirs(trained_on=True)
    job = survey_pass("survey in the model's units", encoder, rules, encoder.coding.live)
    survey = run_survey(runner, data, job)
    report_rows(data, survey.tally, survey.live, settings.on_missing)
    data = as_surveyed(data, survey)
    check_bounds(data, encoder, survey.tally, survey.live)
    return data, replace(encoder, coding=coding_with(encoder, 0, survey)), survey


def coding_with(encoder: RowEncoder, n_old: int, survey: Survey) -> Coding:
    """Return the coding of `n_old` rows, less any floor or law that the surveyed rows break.

    The truncation of its principal components is pooled with theirs.
    """
    coding = replace(encoder.coding, physics=still_obeyed(encoder, survey))
    if (floors := coding.transform.floors) is not None:
        floors = np.where(survey.tally.outputs.low < floors, -np.inf, floors)
        coding = replace(coding, transform=coding.transform.with_floors(floors))
    if coding.truncation is not None:
        pooled = (n_old * coding.truncation + survey.left_out) / (n_old + survey.tally.used)
        coding = replace(coding, truncation=pooled)
    return coding


def prepare_again(
    runner: Runner, encoder: RowEncoder, survey: Survey, old: HashedRows, settings: Settings
) -> tuple[RowEncoder, Survey, HashedRows]:
    """Choose the laws, maps and scaling afresh, for a survey that is in the units of `encoder`.

    Returns the new encoder, and in its units the survey and the `old` rows. Principal components
    stay as they are, and so do the maps beneath them.
    """
    before = encoder.coding
    if before.components is not None:
        return encoder, survey, old

    encoder = with_findings(encoder, survey, settings)
    readout = encoder.readout

    def declared(rows: HashedRows) -> np.ndarray:
        return before.transform.to_declared(readout.location(rows.X, rows.N))

    survey = _with_rows(survey, lambda rows: declared(rows)[:, before.live])
    new, survey = _with_maps(runner, encoder, survey, settings)
    coding, survey = _standardised(survey, new, settings)
    new = replace(new, coding=coding)
    Z = new.transform.from_declared(old.X.copy()) if settings.chooses_input_maps else old.X
    N = new.readout.modelled(Z, coding.transform.from_declared(declared(old)))
    return new, survey, replace(old, X=Z, N=N)


def _with_maps(
    runner: Runner, encoder: RowEncoder, survey: Survey, settings: Settings
) -> tuple[RowEncoder, Survey]:
    """Choose the maps, given a survey of the unscaled live outputs under their declared maps.

    Returns an encoder with those maps, any baseline and no scaling, and the survey in its units.
    """
    coding = replace(_unscaled(encoder.coding, survey.live), baseline=None)
    if settings.trend.cheap and (found := with_baseline(runner, encoder.schema, survey, settings)):
        baseline, maps, survey = found
        return replace(encoder, coding=replace(coding, transform=maps, baseline=baseline)), survey
    plan = Plan.for_coding(settings, survey.tally.used, coding)
    transforms, survey = with_chosen_maps(runner, encoder.schema, survey, plan)
    coding = replace(coding, transform=transforms.outputs)
    return replace(encoder, transform=transforms.inputs, coding=coding), survey


def _unscaled(coding: Coding, live: np.ndarray) -> Coding:
    return replace(coding, live=live, shift=np.zeros(live.sum()), scale=np.ones(live.sum()))


def _standardised(survey: Survey, encoder: RowEncoder, settings: Settings) -> tuple[Coding, Survey]:
    """Rescale the outputs to unit spread, and return the new coding and the recoded survey.

    Outputs are centred only if the trend has a constant term, which could absorb the shift.
    """
    coding = encoder.coding
    N = survey.sample.kept.N
    scale = spread_of(N)
    if (stepping := coding.physics.stepping) is not None:
        # A change that varies only by the rounding of its state is as good as constant.
        own = (np.cumsum(coding.live) - 1)[stepping.outputs]
        sizes = np.abs(survey.sample.kept.X[:, encoder.readout.state_coordinates]).max(axis=0)
        scale[own] = np.where(scale[own] < 1e-14 * sizes, 1e-3 * sizes, scale[own])
    shift = N[0] + (N - N[0]).mean(axis=0)
    if settings.trend.degree < 0:
        shift *= 0
    step = replace(coding, live=np.ones(len(shift), bool), shift=shift, scale=scale)
    both = replace(
        coding, shift=coding.shift + shift * coding.scale, scale=coding.scale * step.scale
    )
    return both, _with_outputs(survey, step.encode)


def _with_outputs(survey: Survey, recode: Callable[[np.ndarray], np.ndarray]) -> Survey:
    return _with_rows(survey, lambda rows: recode(rows.N))


def _with_rows(survey: Survey, outputs_of: Callable[[HashedRows], np.ndarray]) -> Survey:
    sample, held = (
        replace(r, rows=replace(r.kept, N=outputs_of(r.kept))) for r in (survey.sample, survey.held)
    )
    return replace(survey, sample=sample, held=held)


def _with_components(
    runner: Runner, data: Dataset, encoder: RowEncoder, survey: Survey, plan: Plan
) -> Coding | None:
    """Return the coding with principal components found by subspace iteration, or None for none.

    The iteration starts from the sample's components. `Plan.component_passes` says how many passes
    over the data refine them.
    """
    settings = plan.settings
    wanted = plan.settings.n_components
    if wanted is None or not plan.tries_components:
        return None
    raw = encoder.coding
    rows = survey.sample.kept.N
    coding = replace(raw, shift=rows[0] + (rows - rows[0]).mean(axis=0))
    rows = rows - coding.shift
    coding = replace(coding, scale=_scales(data, rows, raw.live, wanted))
    rows /= coding.scale
    if plan.learns and not plan.needs_components and not _suits_components(encoder, rows):
        return None
    start = partial(components.starting_subspace, rows, wanted, settings.seed)
    CQ = runner.stage("first components", start)
    encoder = replace(encoder, coding=coding)
    passes = plan.component_passes(survey.sample.complete)
    for index in range(max(passes, 1)):
        Q = np.linalg.qr(CQ)[0]
        per_block = partial(_products, encoder, Q)
        cost = Q.size * 1e-10 + len(Q) * 1e-8
        job = Pass(f"components {index + 1}", per_block, _add_products, cost, Q.nbytes)
        moments, products = runner.reduce(data, job) if passes else _products_of(rows, Q)
        CQ = products / moments.count - np.outer(moments.mean, moments.mean @ Q)
    variances = moments.std**2
    V, truncation = components.principal(Q, CQ, variances, moments.count, wanted)
    kept = np.square(V).sum() / max(variances.sum(), 1e-300)
    if isinstance(wanted, float) and variances.any() and kept < wanted - 1e-9:
        warn(
            f"{len(V)} components keep {kept:.4%} of the variance, short of n_components={wanted}."
        )
    lost = np.count_nonzero(truncation > _MOSTLY_LOST * variances + 1e-300)
    if wanted == "auto" and lost and not any(quantity.dims for quantity in data.schema.outputs):
        warn(
            f"The {len(variances):,} outputs are modelled by {len(V)} principal components, which "
            f"miss nearly all the variation in {lost:,} of them. If those are more than noise, "
            "pass n_components=None."
        )
    shift = coding.shift + moments.mean * coding.scale
    return replace(coding, shift=shift, components=V, truncation=truncation)


def _suits_components(encoder: RowEncoder, rows: np.ndarray) -> bool:
    """Return whether a learned trend would lose nothing by seeing only principal components."""
    has_levels = column_wiring(encoder.schema, encoder.transform, encoder.coding.live) is not None
    return not has_levels and components.are_lossless(rows[:_ROWS_FOR_LOSS])


def _scales(
    data: Dataset, centred: np.ndarray, live: np.ndarray, wanted: int | float | str
) -> np.ndarray:
    """Return a scale for each live output column, the same for all the cells of one quantity.

    That way a quantity's units do not decide its share of the principal components. The columns of
    an array with no named dimensions may be unlike quantities, so each has its own scale, unless
    the user asks for components of them.
    """
    is_one = [bool(quantity.dims) or wanted != "auto" for quantity in data.schema.outputs]
    pairs = zip(data.schema.outputs, is_one, strict=True)
    sizes = [size for q, one in pairs for size in ([q.size] if one else [1] * q.size)]
    owner = np.repeat(np.arange(len(sizes)), sizes)[live]
    variances = np.einsum("ij,ij->j", centred, centred) / len(centred)
    scale = np.sqrt(np.bincount(owner, variances)[owner] / np.bincount(owner)[owner])
    return np.where(scale > 0, scale, 1)


def _products(
    encoder: RowEncoder, Q: np.ndarray, rows: Rows, _: Block
) -> tuple[Moments, np.ndarray]:
    return _products_of(encoder(rows).N, Q)


def _products_of(Y: np.ndarray, Q: np.ndarray) -> tuple[Moments, np.ndarray]:
    return Moments.of(Y), Y.T @ (Y @ Q)


def _add_products(
    left: tuple[Moments, np.ndarray], right: tuple[Moments, np.ndarray]
) -> tuple[Moments, np.ndarray]:
    return left[0] + right[0], left[1] + right[1]
