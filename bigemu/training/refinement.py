"""Sum the rows into the global network, and into patches where they earn their place."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.basis import Basis
from bigemu.maths.clusters import distinct
from bigemu.maths.gains import Gain
from bigemu.maths.learner import Learner, Targets
from bigemu.maths.likelihood import Mapper, Sample
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Network
from bigemu.maths.patch_tuning import Capacity, plan_patches
from bigemu.maths.patches import Patches, earned_trust
from bigemu.maths.pruning import (
    fits_only_noise,
    is_clear_gain,
    needless_patches,
    stripped,
    trust_for_median,
)
from bigemu.maths.reservoir import EVERYTHING, HashedRows, Reservoir
from bigemu.maths.solve import Prior, solve
from bigemu.maths.sums import Factor, Summer
from bigemu.maths.trends import FittedFunctions
from bigemu.runtime.threads import map_on_threads
from bigemu.training import assembly
from bigemu.training.plan import Plan
from bigemu.training.stream import RowFilter, Stream

_SILENCING_NUGGET = 1e12  # so much noise that the kernels get no weight, and the trend is left


@dataclass(frozen=True)
class Trained:
    """Networks, and the sums behind those that further rows would change."""

    mixture: Mixture
    learner: Learner
    factors: list[Factor]
    prior: Prior | list[Prior]  # of all the networks, or of each
    solver: Mapper = map_on_threads  # where patches are solved

    def solved(self, factors: list[Factor]) -> Mixture:
        networks = self.learner.solve(factors, self.prior, self.solver)
        if self.mixture.patches is None:
            return Mixture.of(networks[0])
        return replace(self.mixture, patches=replace(self.mixture.patches, networks=networks))

    def on_sample(self, sample: HashedRows) -> Mixture:
        """From these rows alone, so free of the rounding that depends on a pass's chunks."""
        sums = self.learner.sum_in_shards(sample, map_on_threads)
        mixture = self.solved(self.learner.factors(sums, map_on_threads))
        if (patches := mixture.patches) is None:
            return mixture
        return replace(mixture, patches=replace(patches, trust=patches.trust.round(2)))

    def including(self, rows: HashedRows) -> Mixture:
        return self.solved(self.learner.extended(self.factors, rows, map_on_threads))

    def after_passes(self) -> "Trained":
        """Without the patches' whiteners, which are a third of the model's size."""
        if (patches := self.mixture.patches) is None:
            return self
        unwhitened = tuple(Summer.create(n.basis, "float64") for n in patches.networks)
        return replace(self, learner=replace(self.learner, summers=unwhitened))

    def as_judged(self) -> "Trained":
        """Ready to include the held-out rows, and rid of the patches that would then be replaced.

        Each patch keeps the λ that those rows were judged under: on so few rows the evidence can
        have a second peak, and nothing would be left to check a jump to it. Beside a learned trend
        σ² is kept too: rows that it never saw would raise that, and with it the calibrated std.
        """
        (network,), patches, shared = self.mixture.networks, self.mixture.patches, self.prior
        assert isinstance(shared, Prior)
        judged = (network,) if patches is None else patches.networks
        if isinstance(network.basis.trend.functions, FittedFunctions):
            priors = [replace(shared, nugget=n.nugget, signal=n.signal) for n in judged]
        elif patches is not None:
            priors = [replace(shared, nugget=n.nugget) for n in judged]
        else:
            return self
        if patches is None:
            return replace(self, prior=priors)
        unsolved = Mixture.of(network, replace(patches, networks=()))
        return replace(self, mixture=unsolved, prior=priors)


def sum_and_refine(
    stream: Stream, basis: Basis, sample: HashedRows, held: Reservoir, plan: Plan
) -> Trained:
    settings, rows, importance = plan.settings, held.kept, stream.cleaner.coding.importance
    prior = assembly.prior_of(settings, stream.cleaner.coding)
    training = RowFilter(replace(held.emptied(), id_bound=EVERYTHING))

    def sum_rows(
        name: str, targets: Targets, bases: list[Basis], prior: Prior
    ) -> tuple[Learner, list[Factor]]:
        def create() -> Learner:
            return Learner.create(
                targets,
                bases,
                sample,
                n_rows=plan.rows,
                precision=settings.precision,
                prior=prior,
                mapper=map_on_threads,
            )

        # Rounding decides the coordinates of the sums, so a job that resumes on another
        # processor must not work them out again.
        learner = stream.runner.stage(f"set up {name}", create)
        return learner, stream.factors(name, learner, training)

    def learn_global() -> Trained:
        learner, factors = sum_rows("sum", Targets(), [basis], prior)
        network = learner.solve(factors, prior, map_on_threads)[0]
        return Trained(Mixture.of(network), learner, factors, prior)

    size = _patch_capacity(plan, sample)
    if size is None:
        return learn_global()
    # Patches are planned on a network fitted to the sample alone. That is the same to the last bit
    # however the data is chunked, and tuning would magnify any rounding.
    draft = _fit_sample(basis, sample, prior)
    if plan.learns and not plan.learned and fits_only_noise(draft, rows.weighted, importance):
        prior = replace(prior, nugget=_SILENCING_NUGGET)
        draft = _fit_sample(basis, sample, prior)
    layout = stream.runner.stage(
        "plan patches",
        lambda: plan_patches(
            sample=sample.distinct,
            held=rows.weighted,
            network=draft,
            size=size,
            settings=settings,
            mapper=partial(stream.runner.spread, "plan patches"),
            importance=importance if plan.learned else None,
            modest=plan.modest_patches,
        ),
    )
    if layout is None:
        return learn_global()
    # Where patches already win by far, the network's error is misfit that more rows cannot mend.
    # Nor can they do much for the few weights that combine a learned trend's functions.
    enough = plan.learned or (layout.decisive and plan.rows > 2 * len(sample))
    plain = None if enough else learn_global()
    network = draft if plain is None else plain.mixture.networks[0]
    targets = Targets(layout.router, network if layout.on_residual else None)
    bases, local_prior = layout.bases(settings, basis.trend), assembly.patch_prior(settings)
    learner, factors = sum_rows("sum patches", targets, bases, local_prior)
    solver = partial(stream.runner.spread, "solve patches")
    local = learner.solve(factors, local_prior, solver)
    patches = Patches(layout.router, local, layout.on_residual, np.ones(plan.modelled))
    trained = Trained(Mixture.of(network, patches), learner, factors, local_prior, solver)
    earned = _as_earned(trained, rows.weighted, plan, importance) if len(rows) else trained
    if earned is not None:
        return earned
    if settings.refine:
        return trained
    return learn_global() if plain is None else plain


def _as_earned(
    trained: Trained, held: Sample, plan: Plan, importance: np.ndarray
) -> Trained | None:
    """With the trust that held-out rows give the patches, and as many as they call for, if any."""
    (network,), patches = trained.mixture.networks, trained.mixture.patches
    assert patches is not None
    before, after = held.N - network.mean(held.X), held.N - trained.mixture.mean(held.X)
    trust = earned_trust(before, after, held.weights)
    if plan.learned:
        trust = np.maximum(trust, trust_for_median(before, after, held.weights))
        both = before, before - trust * (before - after)
        if not is_clear_gain(*(Gain.of("", errors, held.weights, importance) for errors in both)):
            return None
    if not trust.any():
        return None
    patches = replace(patches, trust=trust)
    trained = replace(trained, mixture=Mixture.of(network, patches))
    if not (patches.on_residual and plan.settings.may_learn_trend) or plan.settings.refine:
        return trained
    summers, factors = list(trained.learner.summers), list(trained.factors)
    networks = list(patches.networks)
    for index in needless_patches(patches, factors, replace(held, N=before), importance):
        basis, factors[index] = stripped(networks[index], factors[index])
        summers[index] = Summer.create(basis, "exact")
        networks[index] = solve(basis, factors[index], assembly.patch_prior(plan.settings))
    mixture = Mixture.of(network, replace(patches, networks=tuple(networks)))
    learner = replace(trained.learner, summers=tuple(summers))
    return replace(trained, mixture=mixture, learner=learner, factors=factors)


def _fit_sample(basis: Basis, sample: HashedRows, prior: Prior) -> Network:
    learner = Learner.at_precision(Targets(), [basis], "exact", sample.N.shape[1], map_on_threads)
    factors = learner.factors(learner.sum_in_shards(sample, map_on_threads), map_on_threads)
    return learner.solve(factors, prior, map_on_threads)[0]


def _patch_capacity(plan: Plan, sample: HashedRows) -> Capacity | None:
    settings, r = plan.settings, plan.streamed_centers
    if settings.refine is None and len(distinct(sample.X, 2 * r)) < 2 * r:
        return None  # the global network already has a centre for every other input
    if plan.streamed_patches is None and settings.refine:
        raise InputError(
            f"refine=True needs room for patches, and the rest of the model takes "
            f"{plan.bytes_without_patches / 1e6:.1f} MB of "
            f"max_model_size={settings.budget / 1e6:g} MB. Raise it, or lower n_centers."
        )
    return plan.streamed_patches
