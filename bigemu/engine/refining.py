"""Sum the rows into the global network, and into patches where they earn their place."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigemu.engine import finishing
from bigemu.engine.summing import Choice, Stream, on_threads
from bigemu.errors import InputError
from bigemu.maths.basis import Basis
from bigemu.maths.clusters import distinct
from bigemu.maths.learner import Learner, Targets
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Network
from bigemu.maths.patch_tuning import Capacity, PatchPlan, capacity, plan_patches
from bigemu.maths.patches import Patches, earned_trust
from bigemu.maths.reservoir import EVERYTHING, Keyed, Reservoir
from bigemu.maths.settings import Settings, network_bytes
from bigemu.maths.solve import Prior
from bigemu.maths.sums import Factor

_REGION_BYTES = 8 * 2048  # for each input and output: the cells, their levels and the quantiles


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
        priors = (
            [replace(self.prior, nugget=n.nugget) for n in patches.networks] if patches else None
        )
        return self.solved(self.learner.extended(self.factors, rows, on_threads), priors)


def sum_and_refine(
    stream: Stream, basis: Basis, sample: Keyed, held: Reservoir, n_rows: int, settings: Settings
) -> Trained:
    prior, rows = finishing.prior_of(settings, stream.cleaner.coding), held.kept
    training = Choice(replace(held.emptied(), id_bound=EVERYTHING))

    def learn(name: str, targets: Targets, bases: list[Basis], prior: Prior) -> tuple:
        # Rounding decides the coordinates of the sums, so a job that resumes on another
        # processor must not work them out again.
        given = (targets, bases, sample, n_rows, settings.precision, prior, on_threads)
        learner = stream.runner.stage(f"set up {name}", partial(Learner.create, *given))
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
    factors = learner.factors(learner.sum_in_shards(sample, on_threads), on_threads)
    return learner.solve(factors, prior, on_threads)[0]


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
            f"refine=True needs room for patches, and the rest of the model takes "
            f"{fixed / 1e6:.1f} MB of max_model_size={settings.budget / 1e6:g} MB. Raise it, or "
            "lower n_centers."
        )
    return size and replace(size, patches=min(size.patches, max(2, len(sample) // 64)))
