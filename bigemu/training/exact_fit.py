"""Fit an exact GP: tune it, solve with a centre on every row, and calibrate by leave-one-out."""

from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.maths import exact
from bigemu.maths.columns.coding import Coding
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Network, Terms
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.settings import Settings
from bigemu.maths.trends import Trend
from bigemu.maths.tuning.selection import make_trend
from bigemu.maths.uncertainty import assessment
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads
from bigemu.store.fitted import CROSS_VALIDATED, Decisions, Fitted, UpdateState
from bigemu.training import assembly, shaping
from bigemu.training.plan import Plan
from bigemu.training.stream import Stream
from bigemu.training.survey import Survey

# Where one tuning leaves errors this many times another's on all the rows, it has stopped at a poor
# optimum. It is then neither kept nor used to judge the other. A lower factor acts more on chance.
_MUCH_BETTER = 2


def train_exact(stream: Stream, survey: Survey, plan: Plan) -> Fitted:
    """Fit an exact GP to the survey's sample, which must hold every usable row."""
    settings = plan.settings
    kept = survey.sample.kept
    coding = stream.encoder.coding
    tally = survey.tally
    mixture, unseen = solve_and_leave_out(stream.runner, kept, coding, plan)
    region = assembly.make_region(mixture, kept.X, tally, settings)
    local_errors = assessment.measure_local_errors(region, unseen, tally.used)
    noise = mixture.gather([network.noise for network in mixture.networks])
    error_model, scores = assessment.fit_error_model(
        unseen,
        region,
        local_errors,
        noise,
        stream.encoder.readout,
        shared=True,
        spread=kept.N.var(axis=0),
    )
    model = assembly.assemble(
        mixture, region, error_model, coding, n_rows=tally.used, settings=settings
    )
    model, scores = shaping.with_shapes_in_folds(
        stream.runner, model, scores, unseen, plan=plan, outputs=tally.outputs
    )
    return Fitted(
        stream.data.schema,
        assembly.with_sweeps(model, kept, scores, settings),
        tally,
        scores,
        Decisions(settings.seed, exact=True, precision="exact", held_out=CROSS_VALIDATED),
        stored_state=UpdateState((), survey.sample),
    )


def solve_and_leave_out(
    runner: Runner, kept: HashedRows, coding: Coding, plan: Plan
) -> tuple[Mixture, assessment.OutOfSample]:
    """Tune and solve an exact GP, and make its leave-one-out predictions.

    Each group is left out whole, and the errors allow for the tuning of the length scales.
    """
    settings = plan.settings
    kept = kept.by_point()
    trend = make_trend(kept.X, settings)
    counted = kept.without_copies() if settings.nugget is None else kept
    split_keys = np.repeat(counted.split_keys, counted.counts)
    tune = partial(_tune, trend=trend, coding=coding, settings=settings)
    solve = partial(_solve, runner, counted, trend=trend, coding=coding, settings=settings)
    mixture, terms = solve(runner.stage("tune", partial(tune, kept)))
    # Many length scales overfit the rows that tune them. So cross-validate: predict each fold with
    # length scales that were tuned on the other folds.
    keys = np.unique(split_keys)
    folds = min(plan.tuning_folds_for(len(keys)), len(keys) // 2)
    in_fold = [np.isin(split_keys, keys[fold::folds]) for fold in range(folds if folds > 1 else 0)]
    rows = counted.repeated

    def typical_error(mean: np.ndarray) -> float:
        return float(np.sqrt(np.median(np.square(rows.N - mean) @ coding.importance)))

    means = []
    for fold in range(len(in_fold)):
        others = kept[~np.isin(kept.split_keys, keys[fold::folds])]
        name = f"tune without part {fold + 1} of {folds}"
        rival, rival_terms = solve(runner.stage(name, partial(tune, others)))
        means.append(rival_terms.mean)
        if _MUCH_BETTER * typical_error(rival_terms.mean) < typical_error(terms.mean):
            mixture, terms = rival, rival_terms
        del rival
    if not mixture.global_network.has_cluster_term:  # then it has no such variance between rows
        terms.posterior[:] = 0
    warped = any(network.basis.metric.warp is not None for network in mixture.networks)
    tuned = (2 if warped else 1) * plan.coordinates
    unseen = assessment.OutOfSample(rows, terms, split_keys, joint=True).allowing_for(tuned)
    for own, mean in zip(in_fold, means, strict=True):
        if typical_error(mean) <= _MUCH_BETTER * typical_error(terms.mean):
            unseen.terms.mean[own] = mean[own]
    return mixture, unseen


def _tune(
    rows: HashedRows, trend: Trend, coding: Coding, settings: Settings
) -> list[exact.OutputGroup]:
    """Divide the outputs into groups that share length scales, and tune each group's kernel."""
    importance = None if coding.components is None else coding.importance
    sample = assembly.for_tuning(rows, coding, settings)
    n_runs = int(rows.without_copies().counts.sum())
    return exact.select_output_groups(
        sample, trend, settings, importance, map_on_threads, n_centers=n_runs
    )


def _solve(
    runner: Runner,
    counted: HashedRows,
    output_groups: list[exact.OutputGroup],
    trend: Trend,
    coding: Coding,
    settings: Settings,
) -> tuple[Mixture, Terms]:
    """Return the networks, and their prediction at each row with that row's group left out."""
    rows = counted.repeated
    split_keys = np.repeat(counted.split_keys, counted.counts)
    prior = assembly.prior_of(settings, coding)

    def solve(output_group: exact.OutputGroup) -> tuple[Network, Terms]:
        own = (
            prior
            if prior.signal is None
            else replace(prior, signal=prior.signal[output_group.columns])
        )
        basis = replace(output_group.layout, centers=rows.X).basis(settings, trend)
        return exact.solve_exact(
            basis, replace(rows, N=rows.N[:, output_group.columns]), split_keys, own
        )

    networks, left_out = zip(*runner.map("solve", solve, output_groups), strict=True)
    mixture = Mixture(networks, tuple(output_group.columns for output_group in output_groups))
    return mixture, Terms(*mixture.gather(list(map(np.array, left_out))))
