"""A fit, stage by stage: survey, tune, sum, refine, calibrate, and solve with every row."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.engine import finishing
from bigemu.engine.centers import kmeans_centers
from bigemu.engine.notices import report_skill, warn
from bigemu.engine.passes import Runner
from bigemu.engine.preparing import prepare
from bigemu.engine.summing import Choice, Stream, on_threads
from bigemu.engine.survey import Survey
from bigemu.engine.threads import one_blas_thread
from bigemu.errors import InputError
from bigemu.maths import assessment, exact
from bigemu.maths.basis import Basis, Metric
from bigemu.maths.clusters import distinct
from bigemu.maths.learner import Learner, Targets
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Network, Terms
from bigemu.maths.patch_tuning import Capacity, PatchPlan, capacity, plan_patches
from bigemu.maths.patches import Patches, earned_trust
from bigemu.maths.reservoir import EVERYTHING, Keyed, Reservoir, choose_holdout
from bigemu.maths.selection import make_trend, select_layout
from bigemu.maths.settings import Settings, network_bytes
from bigemu.maths.solve import Prior
from bigemu.maths.sums import Factor
from bigemu.store.fitted import Fitted, Memory

_FEW_GROUPS = 10
_REGION_BYTES = 8 * 2048  # for each input and output: the cells, their levels and the quantiles


def fit(runner: Runner, data: Dataset, settings: Settings) -> Fitted:
    # NumPy and SciPy each bring a BLAS, and two pools of spinning threads slow each other. With one
    # thread each, Dask supplies the parallelism, and the result does not depend on the core count.
    with one_blas_thread():
        data, cleaner, survey = prepare(runner, data, settings)
        return train(Stream(runner, data, cleaner, survey.fingerprint), survey, settings)


def train(stream: Stream, survey: Survey, settings: Settings) -> Fitted:
    settings.check_rows(survey.tally.used)
    small = survey.tally.used <= settings.exact_rows and survey.sample.complete
    fitted = (_train_exact if small else _train_streamed)(stream, survey, settings)
    report_skill(fitted)
    return fitted


def _train_exact(stream: Stream, survey: Survey, settings: Settings) -> Fitted:
    kept, coding, tally = survey.sample.kept, stream.cleaner.coding, survey.tally
    trend, prior = make_trend(kept.X, settings), finishing.prior_of(settings, coding)
    select = partial(exact.select_shares, kept.distinct, trend, settings, on_threads)
    shares = stream.runner.stage("tune", select)
    rows, sides = kept.repeated, np.repeat(kept.sides, kept.counts)

    def solve(share: exact.Share) -> tuple[Network, Terms]:
        own = prior if prior.signal is None else replace(prior, signal=prior.signal[share.columns])
        basis = replace(share.layout, centers=rows.X).basis(settings, trend)
        return exact.solve_exact(basis, replace(rows, N=rows.N[:, share.columns]), sides, own)

    networks, left_out = zip(*stream.runner.map("solve", solve, shares), strict=True)
    mixture = Mixture(networks, tuple(share.columns for share in shares))
    unseen = assessment.Unseen(rows, Terms(*mixture.gather(list(map(np.array, left_out)))), sides)
    region = finishing.make_region(mixture, kept.X, tally, coding, settings)
    levels = assessment.measure_levels(region, unseen, tally.used)
    noise = unseen.terms.noise[0]
    calibration, scores = assessment.calibrate(unseen, region, levels, noise, coding, shared=True)
    # Leave-one-out gives the cluster and posterior terms as one sum, so they share a coefficient.
    calibration = replace(calibration, mix=calibration.mix[[1, 1, 2, 3, 4, 5]])
    model = finishing.assemble(mixture, region, calibration, coding, tally.used, settings)
    memory, schema = Memory((), survey.sample), stream.data.schema
    return Fitted(schema, model, tally, scores, "exact", settings.seed, True, memory, survey.runs)


@dataclass(frozen=True)
class Trained:
    """Networks, and the sums behind those that further rows would change."""

    mixture: Mixture
    learner: Learner
    factors: list[Factor]
    prior: Prior

    def solved(self, factors: list[Factor], priors: Prior | list[Prior] | None = None) -> Mixture:
        networks = self.learner.solve(factors, priors or self.prior, on_threads)
        if self.mixture.patches is None:
            return Mixture.of(networks[0])
        return replace(self.mixture, patches=replace(self.mixture.patches, networks=networks))

    def including(self, rows: Keyed) -> Mixture:
        """With the held-out rows added.

        Each patch keeps the λ that those rows were judged under: on so few rows the evidence can
        have a second peak, and nothing would be left to check a jump to it.
        """
        patches = self.mixture.patches
        priors = patches and [replace(self.prior, nugget=n.nugget) for n in patches.networks]
        return self.solved(self.learner.extended(self.factors, rows, on_threads), priors)


def _train_streamed(stream: Stream, survey: Survey, settings: Settings) -> Fitted:
    runner, coding, tally = stream.runner, stream.cleaner.coding, survey.tally
    held = choose_holdout(survey.held, survey.sample)
    _warn_of_few_sides(held, survey.sample.kept)
    held_side = replace(held.emptied(), id_bound=EVERYTHING)
    sample = Choice(held_side)(survey.sample.kept)
    basis = _select_basis(runner, survey, sample, settings)
    trained = _sum_and_refine(stream, basis, sample, held, tally.used, settings)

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
    return Fitted(schema, model, tally, scores, precision, seed, False, memory, survey.runs)


def _warn_of_few_sides(held: Reservoir, sample: Keyed) -> None:
    count = len(np.unique(held.kept.sides))
    if count < _FEW_GROUPS // 3 and len(sample) > 50 * max(count, 1) * _FEW_GROUPS:
        warn(
            f"Only {count} group(s), or distinct inputs, could be held out, so the held-out "
            "figures and the intervals rest on very little. More groups would firm them up."
        )


def _select_basis(runner: Runner, survey: Survey, sample: Keyed, settings: Settings) -> Basis:
    X, trend = survey.sample.kept.X, make_trend(survey.sample.kept.X, settings)
    count = settings.center_count(survey.tally.used, sample.N.shape[1])

    def place_centers(metric: Metric) -> np.ndarray:
        if settings.centers is not None:
            return settings.centers
        return kmeans_centers(X, metric, count, settings.seed)

    select = partial(select_layout, sample.distinct, trend, settings, place_centers, on_threads)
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


def _sum_and_refine(
    stream: Stream, basis: Basis, sample: Keyed, held: Reservoir, n_rows: int, settings: Settings
) -> Trained:
    """The global network, with patches where they earn their place."""
    prior, rows = finishing.prior_of(settings, stream.cleaner.coding), held.kept
    training = Choice(replace(held.emptied(), id_bound=EVERYTHING))

    def learn(name: str, targets: Targets, bases: list[Basis], prior: Prior) -> tuple:
        precision = settings.precision
        learner = Learner.create(targets, bases, sample, n_rows, precision, prior, on_threads)
        factors = stream.factors(name, learner, training)
        return learner.solve(factors, prior, on_threads), learner, factors, prior

    def learn_global() -> Trained:
        (network,), *rest = learn("sum", Targets(), [basis], prior)
        return Trained(Mixture.of(network), *rest)

    size = _patch_capacity(stream, basis, sample, held, n_rows, settings)
    if size is None:
        return learn_global()
    # Patches are planned on a network fitted to the sample alone. That is the same to the last bit
    # however the data is chunked, and tuning would magnify any rounding.
    draft = _fit_sample(basis, sample, prior)
    planning = partial(
        plan_patches, sample.distinct, rows.weighted, draft, size, settings, on_threads
    )
    plan: PatchPlan | None = stream.runner.stage("plan patches", planning)
    if plan is None:
        return learn_global()
    # Where patches already win by far, the network's error is misfit that more rows cannot mend.
    plain = None if plan.decisive and n_rows > 2 * len(sample) else learn_global()
    network = draft if plain is None else plain.mixture.networks[0]
    targets = Targets(plan.router, network if plan.on_residual else None)
    bases = plan.bases(settings, basis.trend)
    local, *rest = learn("sum patches", targets, bases, finishing.patch_prior(settings))
    patches = Patches(plan.router, local, plan.on_residual, np.ones(rows.N.shape[1]))
    if len(rows):
        before, after = (rows.N - Mixture.of(network, p).mean(rows.X) for p in (None, patches))
        trust = earned_trust(before, after, rows.weighted.weights)
        if trust.any():
            patches = replace(patches, trust=trust)
        elif not settings.refine:
            return plain or learn_global()
    return Trained(Mixture.of(network, patches), *rest)


def _fit_sample(basis: Basis, sample: Keyed, prior: Prior) -> Network:
    learner = Learner.create(Targets(), [basis], sample, 0, "exact", prior, on_threads)
    shards = on_threads(learner.sum, (sample[i : i + 16384] for i in range(0, len(sample), 16384)))
    total = sum((shard[0] for shard in shards[1:]), shards[0][0])
    return learner.solve(learner.factors({0: total}, on_threads), prior, on_threads)[0]


def _patch_capacity(
    stream: Stream, basis: Basis, sample: Keyed, held: Reservoir, n_rows: int, settings: Settings
) -> Capacity | None:
    """What the budget leaves for patches, or None if there are to be none."""
    (r, p), k, coding = basis.centers.shape, sample.N.shape[1], stream.cleaner.coding
    if settings.refine is False:
        return None
    if settings.refine is None and len(distinct(sample.X, 2 * r)) < 2 * r:
        return None  # the global network already has a centre for every other input
    fixed = network_bytes(r, p, k) + 8 * held.limit * (p + k + 4) + _REGION_BYTES * (p + k)
    fixed += 100 * len(coding.live) + (0 if coding.components is None else coding.components.nbytes)
    size = capacity(n_rows, p, k, int(0.98 * settings.budget) - fixed)
    if size is None and settings.refine:
        raise InputError(
            f"refine=True needs room for patches, and the rest of the model takes {fixed / 1e6:.1f} "
            f"MB of max_model_size={settings.budget / 1e6:g} MB. Raise it, or lower n_centers."
        )
    return size and replace(size, patches=min(size.patches, max(2, len(sample) // 64)))
