"""A fit, stage by stage: survey, tune, sum, refine, calibrate, and solve with every row."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.engine import finishing
from bigemu.engine.notices import check_trend, report_skill, warn
from bigemu.engine.passes import Runner
from bigemu.engine.preparing import prepare
from bigemu.engine.refining import sum_and_refine
from bigemu.engine.summing import Choice, Stream, on_threads
from bigemu.engine.survey import Survey
from bigemu.engine.threads import one_blas_thread
from bigemu.errors import InputError
from bigemu.maths import assessment, exact
from bigemu.maths.basis import Basis, Metric
from bigemu.maths.coding import Coding
from bigemu.maths.likelihood import Sample
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Network, Terms
from bigemu.maths.reservoir import EVERYTHING, Keyed, Reservoir, choose_holdout
from bigemu.maths.selection import knows_signal, make_trend, select_layout
from bigemu.maths.settings import Settings
from bigemu.store.fitted import Fitted, Memory

_FEW_GROUPS = 10


def fit(runner: Runner, data: Dataset, settings: Settings) -> Fitted:
    # NumPy and SciPy each bring a BLAS, and two pools of spinning threads slow each other. With one
    # thread each, Dask supplies the parallelism, and the result does not depend on the core count.
    with one_blas_thread():
        data, cleaner, survey = prepare(runner, data, settings)
        return train(Stream(runner, data, cleaner, survey.fingerprint), survey, settings)


def train(stream: Stream, survey: Survey, settings: Settings) -> Fitted:
    settings.check_rows(survey.tally.used)
    check_trend(make_trend(survey.sample.kept.X, settings)(survey.sample.kept.X[:4096]))
    small = survey.tally.used <= settings.exact_rows and survey.sample.complete
    fitted = (_train_exact if small else _train_streamed)(stream, survey, settings)
    report_skill(fitted)
    return fitted


def _train_exact(stream: Stream, survey: Survey, settings: Settings) -> Fitted:
    kept, coding, tally = survey.sample.kept, stream.cleaner.coding, survey.tally
    trend, prior = make_trend(kept.X, settings), finishing.prior_of(settings, coding)
    tuned_on, ordered = _for_tuning(kept, coding, settings), coding.components is not None
    select = partial(exact.select_shares, tuned_on, trend, settings, ordered, on_threads)
    shares = stream.runner.stage("tune", select)
    counted = kept.without_copies() if settings.nugget is None else kept
    rows, sides = counted.repeated, np.repeat(counted.sides, counted.counts)

    def solve(share: exact.Share) -> tuple[Network, Terms]:
        own = prior if prior.signal is None else replace(prior, signal=prior.signal[share.columns])
        basis = replace(share.layout, centers=rows.X).basis(settings, trend)
        return exact.solve_exact(basis, replace(rows, N=rows.N[:, share.columns]), sides, own)

    networks, left_out = zip(*stream.runner.map("solve", solve, shares), strict=True)
    mixture = Mixture(networks, tuple(share.columns for share in shares))
    terms = Terms(*mixture.gather(list(map(np.array, left_out))))
    if not networks[0].has_cluster_term:  # so between the rows it has no such variance to report
        terms = terms._replace(posterior=np.zeros_like(terms.posterior))
    unseen = assessment.Unseen(rows, terms, sides, joint=True)
    region = finishing.make_region(mixture, kept.X, tally, coding, settings)
    levels = assessment.measure_levels(region, unseen, tally.used)
    noise = unseen.terms.noise[0]
    calibration, scores = assessment.calibrate(unseen, region, levels, noise, coding, shared=True)
    model = finishing.assemble(mixture, region, calibration, coding, tally.used, settings)
    memory, schema = Memory((), survey.sample), stream.data.schema
    return Fitted(schema, model, tally, scores, "exact", settings.seed, True, memory)


def _train_streamed(stream: Stream, survey: Survey, settings: Settings) -> Fitted:
    runner, coding, tally = stream.runner, stream.cleaner.coding, survey.tally
    held = choose_holdout(survey.held, survey.sample)
    _warn_of_few_sides(held, survey.sample.kept)
    held_side = replace(held.emptied(), id_bound=EVERYTHING)
    sample = Choice(held_side)(survey.sample.kept)
    basis = _select_basis(runner, survey, _for_tuning(sample, coding, settings), settings)
    trained = sum_and_refine(stream, basis, sample, held, tally.used, settings)

    region = finishing.make_region(trained.mixture, survey.sample.kept.X, tally, coding, settings)
    calibrate = partial(
        finishing.calibrate_streamed, trained.mixture, region, coding, sample, held.kept, tally.used
    )
    calibration, scores = runner.stage("calibrate", calibrate)
    if held.id_bound != EVERYTHING:  # the held-out groups have more rows than were kept
        rest = Choice(held.emptied(), within=held_side)
        factors = stream.factors("sum held-out groups", trained.learner, rest, trained.factors)
        trained = replace(trained, factors=factors)
    mixture = trained.including(held.kept)
    model = finishing.assemble(mixture, region, calibration, coding, tally.used, settings)
    memory, precision = Memory(tuple(trained.factors), held), trained.learner.precision
    schema, seed = stream.data.schema, settings.seed
    return Fitted(schema, model, tally, scores, precision, seed, False, memory)


def _for_tuning(rows: Keyed, coding: Coding, settings: Settings) -> Sample:
    signal = finishing.prior_of(settings, coding).signal
    if signal is None or not knows_signal(settings):
        return rows.distinct
    return replace(rows.distinct, N=rows.N / np.sqrt(signal))


def _warn_of_few_sides(held: Reservoir, sample: Keyed) -> None:
    count = len(np.unique(held.kept.sides))
    if count < _FEW_GROUPS // 3 and len(sample) > 50 * max(count, 1) * _FEW_GROUPS:
        warn(
            f"Only {count} group(s), or distinct inputs, could be held out, so the held-out "
            "figures and the intervals rest on very little. More groups would firm them up."
        )


def _select_basis(runner: Runner, survey: Survey, sample: Sample, settings: Settings) -> Basis:
    X, trend = survey.sample.kept.X, make_trend(survey.sample.kept.X, settings)
    count = settings.center_count(survey.tally.used, sample.N.shape[1])

    def place_centers(metric: Metric) -> np.ndarray:
        if settings.centers is not None:
            return settings.centers
        from bigemu.engine.centers import kmeans_centers  # a second, which most updates can save

        return kmeans_centers(X, metric, count, settings.seed)

    select = partial(select_layout, sample, trend, settings, place_centers, on_threads)
    layout = runner.stage("tune", select)
    if settings.n_centers and len(layout.centers) < count:
        warn(
            f"Using {len(layout.centers)} centres, not {count}: there are no more distinct inputs."
        )
    if settings.variance == "cluster" and len(layout.centers) < 3:
        raise InputError(
            f"variance='cluster' divides by r − 2, so it needs 3 centres or more; there are "
            f"{len(layout.centers)}. Raise n_centers, or choose another variance."
        )
    return layout.basis(settings, trend)
