"""Survey the data, and settle how its outputs are coded: live cells, scales and components."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.engine.cleaning import Cleaner
from bigemu.engine.notices import report_rows, warn
from bigemu.engine.passes import Pass, Runner
from bigemu.engine.survey import Survey, as_surveyed, run_survey, survey_pass
from bigemu.maths import components
from bigemu.maths.coding import Coding, spread_of
from bigemu.maths.moments import Moments
from bigemu.maths.reservoir import Reservoir, holdout_rule
from bigemu.maths.settings import Settings

SAMPLE_ROWS = 2**18  # for patches; it grows with a budget beyond the default
SAMPLE_ROWS_WITHOUT_PATCHES = 2**16
SAMPLE_BYTES = 64 * 2**20
HELD_ROWS = 20_000
_MOSTLY_LOST = 0.8  # of a cell's variance


def reservoirs(settings: Settings, columns: int) -> tuple[Reservoir, Reservoir]:
    """The rules for the sample and the held-out rows, when a row has this many numbers."""
    row_bytes, room = 8 * (columns + 4), max(1.0, settings.budget / 256e6)
    wanted = SAMPLE_ROWS_WITHOUT_PATCHES if settings.refine is False else room * SAMPLE_ROWS
    rows = int(min(wanted, room * SAMPLE_BYTES / row_bytes))
    held = min(HELD_ROWS, min(settings.budget // 8, SAMPLE_BYTES // 2) // row_bytes)
    return Reservoir(max(rows, 16), by_side=False), holdout_rule(max(held, 2))


def wants_components(settings: Settings, k: int) -> bool:
    wanted = settings.n_components
    return k > components.AUTO_ABOVE if wanted == "auto" else wanted is not None


def first_survey(data: Dataset, settings: Settings) -> tuple[Cleaner, Pass[Survey]]:
    k = len(data.schema.output_names)
    raw = Coding(
        settings.log_inputs, settings.log_outputs, np.ones(k, bool), np.zeros(k), np.ones(k)
    )
    cleaner = Cleaner(data.schema, raw, settings.seed)
    final = not wants_components(settings, k)
    return cleaner, surveying("survey", cleaner, settings, data.schema.field, final)


def surveying(
    name: str, cleaner: Cleaner, settings: Settings, find_live: bool = False, final: bool = True
) -> Pass[Survey]:
    """A `final` survey's sample is trained on, so it must have room for the centres."""
    sample, held = reservoirs(settings, len(settings.log_inputs) + cleaner.coding.n_modelled)
    if final:
        least = max(settings.exact_rows, 4 * (settings.n_centers or 0))
        sample = replace(sample, limit=max(sample.limit, least))
    return survey_pass(name, cleaner, sample, held, find_live)


def prepare(runner: Runner, data: Dataset, settings: Settings) -> tuple[Dataset, Cleaner, Survey]:
    """The data as it stood, the cleaner for later passes, and a survey in the modelled units."""
    cleaner, job = first_survey(data, settings)
    survey = run_survey(runner, data, job)
    report_rows(data, survey.tally, survey.live, settings.drop_missing)
    settings.check_rows(survey.tally.used)  # before any further pass
    data, live = as_surveyed(data, survey), survey.live
    raw = replace(cleaner.coding, live=live, shift=np.zeros(live.sum()), scale=np.ones(live.sum()))
    if not wants_components(settings, len(live)):
        coding, survey = standardised(_recoded(survey, raw), raw, settings)
        return data, replace(cleaner, coding=coding), survey
    cleaner = replace(cleaner, coding=_with_components(runner, data, raw, survey, settings))
    tally = survey.tally
    del survey  # its wide rows are no longer needed
    survey = run_survey(runner, data, surveying("survey of components", cleaner, settings))
    return data, cleaner, replace(survey, tally=tally)


def standardised(survey: Survey, coding: Coding, settings: Settings) -> tuple[Coding, Survey]:
    """Outputs of unit spread. They are centred only where a constant trend would undo it."""
    if coding.components is not None:
        return coding, survey
    N = survey.sample.kept.N
    shift = (N[0] + (N - N[0]).mean(axis=0)) * (settings.trend_degree >= 0)
    size = len(shift)
    step = replace(coding, live=np.ones(size, bool), shift=shift, scale=spread_of(N))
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
    runner: Runner, data: Dataset, raw: Coding, survey: Survey, settings: Settings
) -> Coding:
    """Subspace iteration from the sample's components: one pass if it has every row, else two."""
    wanted = settings.n_components
    assert wanted is not None
    rows = survey.sample.kept.N[:, raw.live]
    coding = replace(raw, shift=rows[0] + (rows - rows[0]).mean(axis=0))
    rows -= coding.shift
    coding = replace(coding, scale=_scales(data, rows, raw.live))
    rows /= coding.scale
    start = partial(components.starting_subspace, rows, wanted, settings.seed)
    CQ = runner.stage("first components", start)
    cleaner = Cleaner(data.schema, coding, settings.seed)
    for index in range(1 if survey.sample.complete else 2):
        Q = np.linalg.qr(CQ)[0]
        per_block, cost = partial(_products, cleaner, Q), Q.size * 1e-10 + len(Q) * 1e-8
        job = Pass(f"components {index + 1}", per_block, _add_products, cost, Q.nbytes)
        moments, products = runner.reduce(data, job)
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
            f"The {len(variances):,} outputs are modelled as one field, by {len(V)} principal "
            f"components, which miss nearly all the variation in {lost:,} small ones. If they are "
            "different quantities, scale them alike, name them, or pass n_components=None."
        )
    shift = coding.shift + moments.mean * coding.scale
    return replace(coding, shift=shift, components=V, truncation=truncation)


def _scales(data: Dataset, centred: np.ndarray, live: np.ndarray) -> np.ndarray:
    """One scale for all the cells of a quantity, so that its units do not decide its share."""
    sizes = [quantity.size for quantity in data.schema.outputs]
    owner = np.repeat(np.arange(len(sizes)), sizes)[live]
    variances = np.einsum("ij,ij->j", centred, centred) / len(centred)
    scale = np.sqrt(np.bincount(owner, variances)[owner] / np.bincount(owner)[owner])
    return np.where(scale > 0, scale, 1)


def _products(cleaner: Cleaner, Q: np.ndarray, rows: Rows, _: Block) -> tuple[Moments, np.ndarray]:
    Y = cleaner(rows).N
    return Moments.of(Y), Y.T @ (Y @ Q)


def _add_products(
    left: tuple[Moments, np.ndarray], right: tuple[Moments, np.ndarray]
) -> tuple[Moments, np.ndarray]:
    return left[0] + right[0], left[1] + right[1]
