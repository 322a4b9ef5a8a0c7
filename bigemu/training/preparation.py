"""Survey the data, and choose how to encode its outputs: scaling and principal components."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.errors import warn
from bigemu.maths.columns import components
from bigemu.maths.columns.coding import Coding, spread_of
from bigemu.maths.rows.moments import Moments
from bigemu.maths.settings import Settings
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.training.advice.notices import report_rows
from bigemu.training.advice.odd_columns import report_odd_columns
from bigemu.training.plan import Plan
from bigemu.training.row_encoder import RowEncoder
from bigemu.training.survey import Survey, as_surveyed, run_survey, survey_pass

# Warn of an output column if the principal components miss more than this share of its variance. A
# lower share warns sooner, and of more columns that are just noise.
_MOSTLY_LOST = 0.8


def first_survey(data: Dataset, settings: Settings) -> tuple[RowEncoder, Pass[Survey]]:
    """Return an encoder that leaves outputs unscaled, and the first pass, which uses it."""
    plan = Plan.before_reading(settings, data.n_rows).first_survey
    k = plan.outputs
    transforms = settings.transforms
    raw = Coding(transforms.outputs, live=np.ones(k, bool), shift=np.zeros(k), scale=np.ones(k))
    encoder = RowEncoder(data.schema, transforms.inputs, raw, settings.seed)
    rules = plan.reservoirs(trained_on=not plan.has_components)
    live = None if data.schema.field else raw.live
    live = live if settings.outputs is None else settings.outputs
    return encoder, survey_pass("survey", encoder, *rules, live)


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
    report_odd_columns(encoder, survey)
    plan = Plan.before_reading(settings, survey.tally.used)
    plan.check_rows()  # before any further pass
    data = as_surveyed(data, survey)
    live = survey.live
    raw = replace(encoder.coding, live=live, shift=np.zeros(live.sum()), scale=np.ones(live.sum()))
    if not plan.has_components:
        coding, survey = standardised(_recoded(survey, raw), raw, settings)
        return data, replace(encoder, coding=coding), survey
    encoder = replace(encoder, coding=_with_components(runner, data, raw, survey, plan))
    tally = survey.tally
    del survey  # its wide rows are no longer needed
    rules = replace(plan, modelled=encoder.coding.n_modelled).reservoirs(trained_on=True)
    survey = run_survey(runner, data, survey_pass("survey of components", encoder, *rules, live))
    return data, encoder, replace(survey, tally=tally)


def standardised(survey: Survey, coding: Coding, settings: Settings) -> tuple[Coding, Survey]:
    """Rescale the outputs to unit spread, and return the new coding and the recoded survey.

    Outputs are centred only if the trend has a constant term, which could absorb the shift.
    """
    if coding.components is not None:
        return coding, survey
    N = survey.sample.kept.N
    shift = N[0] + (N - N[0]).mean(axis=0)
    if settings.trend.degree < 0:
        shift *= 0
    step = replace(coding, live=np.ones(len(shift), bool), shift=shift, scale=spread_of(N))
    both = replace(
        coding, shift=coding.shift + shift * coding.scale, scale=coding.scale * step.scale
    )
    return both, _recoded(survey, step)


def _recoded(survey: Survey, coding: Coding) -> Survey:
    sample, held = (
        replace(r, rows=replace(r.kept, N=coding.encode(r.kept.N)))
        for r in (survey.sample, survey.held)
    )
    return replace(survey, sample=sample, held=held)


def _with_components(
    runner: Runner, data: Dataset, raw: Coding, survey: Survey, plan: Plan
) -> Coding:
    """Return the coding with principal components, found by subspace iteration.

    The iteration starts from the sample's components. `Plan.component_passes` says how many passes
    over the data refine them.
    """
    settings = plan.settings
    wanted = plan.settings.n_components
    assert wanted is not None
    rows = survey.sample.kept.N[:, raw.live]
    coding = replace(raw, shift=rows[0] + (rows - rows[0]).mean(axis=0))
    rows -= coding.shift
    coding = replace(coding, scale=_scales(data, rows, raw.live, wanted))
    rows /= coding.scale
    start = partial(components.starting_subspace, rows, wanted, settings.seed)
    CQ = runner.stage("first components", start)
    encoder = RowEncoder(data.schema, settings.transforms.inputs, coding, settings.seed)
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
