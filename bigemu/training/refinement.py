"""Sum the rows into the global network, and into patches where those lower the error.

A patch is a small local network that serves one cluster of the inputs.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.accumulators import NetworkSums, Targets
from bigemu.maths.basis import Basis
from bigemu.maths.clusters import distinct
from bigemu.maths.gains import Gain
from bigemu.maths.mixture import Mixture
from bigemu.maths.network import Network
from bigemu.maths.patches import Patches, patch_shares
from bigemu.maths.rows.pushes import Pushes
from bigemu.maths.rows.reservoir import HashedRows, Reservoir
from bigemu.maths.rows.sample import Sample
from bigemu.maths.solve import SILENCING_NUGGET, Prior, solve
from bigemu.maths.sums import Factor, GramAccumulator
from bigemu.maths.tuning.patch_layout import PatchCapacity, plan_patches
from bigemu.maths.tuning.pruning import (
    fits_only_noise,
    is_clear_gain,
    needless_patches,
    shares_for_median,
    stripped,
)
from bigemu.runtime.threads import map_on_threads
from bigemu.training import assembly
from bigemu.training.physics.stabiliser import Stabiliser, Trial
from bigemu.training.plan import Plan
from bigemu.training.stream import RowFilter, Stream
from bigemu.training.summed import SummedNetworks


def sum_and_refine(
    stream: Stream,
    basis: Basis,
    sample: HashedRows,
    held: Reservoir,
    plan: Plan,
    *,
    pushes: Pushes | None = None,
    stabiliser: Stabiliser | None = None,
) -> SummedNetworks:
    """Train the global network, and any patches that help, on the rows that are not held out.

    A model with a state is trained on pushed rows, and its patches must help its rollouts too.
    """
    settings = plan.settings
    rows = held.kept
    importance = stream.encoder.coding.importance
    is_learned = basis.trend.is_learned
    prior = assembly.prior_of(settings, stream.encoder.coding)
    training = RowFilter(held.whole_groups(), pushes=pushes)
    sample = sample if pushes is None else pushes(sample)

    def sum_rows(
        name: str, targets: Targets, bases: list[Basis], prior: Prior
    ) -> tuple[NetworkSums, list[Factor]]:
        def create() -> NetworkSums:
            return NetworkSums.create(
                targets,
                bases,
                sample,
                n_rows=plan.rows,
                precision=settings.precision,
                prior=prior,
                mapper=map_on_threads,
            )

        # The coordinates in which the sums are taken depend on rounding. They are checkpointed, so
        # that a job that resumes on another processor does not work them out again.
        network_sums = stream.runner.stage(f"set up {name}", create)
        return network_sums, stream.factors(name, network_sums, training)

    def learn_global() -> SummedNetworks:
        network_sums, factors = sum_rows("sum", Targets(), [basis], prior)
        network = network_sums.solve(factors, prior, map_on_threads)[0]
        return SummedNetworks(Mixture.of(network), network_sums, factors, prior)

    size = _patch_capacity(plan, sample)
    if size is None:
        return learn_global()
    # Patches are planned on a network fitted to the sample alone, which is the same to the last bit
    # however the data is chunked. Tuning would magnify any difference in rounding.
    draft = _fit_sample(basis, sample, prior)
    if plan.learns and not is_learned and fits_only_noise(draft, rows.weighted, importance):
        prior = replace(prior, nugget=SILENCING_NUGGET)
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
            importance=importance if is_learned else None,
            modest=plan.modest_patches,
        ),
    )
    if layout is None:
        return learn_global()
    # Skip the global network's pass if more rows would hardly improve it. Where patches already win
    # by far, its error is misfit that more rows cannot mend. Nor can they do much for the few
    # weights that combine a learned trend's functions.
    enough = is_learned or (layout.decisive and plan.rows > 2 * len(sample))
    plain = None if enough else learn_global()
    network = draft if plain is None else plain.mixture.global_network
    targets = Targets(layout.router, network if layout.on_residual else None)
    bases = layout.bases(settings, basis.trend)
    local_prior = assembly.patch_prior(settings)
    network_sums, factors = sum_rows("sum patches", targets, bases, local_prior)
    solver = partial(stream.runner.spread, "solve patches")
    local = network_sums.solve(factors, local_prior, solver)
    patches = Patches(layout.router, local, layout.on_residual, np.ones(plan.modelled))
    summed = SummedNetworks(
        Mixture.of(network, patches), network_sums, factors, local_prior, solver
    )
    useful = _with_useful_patches(summed, rows.weighted, plan, importance) if len(rows) else summed
    if useful and (stabiliser is None or stabiliser.prefers(useful.mixture.mean, network.mean)):
        return useful
    if settings.refine:
        return summed
    return learn_global() if plain is None else plain


def strength_for_kernels(
    basis: Basis, sample: HashedRows, prior: Prior, stabiliser: Stabiliser
) -> float:
    """Return the strength of the pushes for a model with no learned trend, by fits of a sample."""

    def attempt(strength: float) -> Trial[None]:
        pushes = stabiliser.pushes(strength)
        network = _fit_sample(basis, sample if pushes is None else pushes(sample), prior)
        return stabiliser.trial(strength, None, network.mean)

    return stabiliser.best(attempt).strength


def _with_useful_patches(
    summed: SummedNetworks, held: Sample, plan: Plan, importance: np.ndarray
) -> SummedNetworks | None:
    """Set the patches' blend weights from the held-out rows, and prune the needless patches.

    Returns None if the patches do not lower the held-out error enough to be kept.
    """
    (network,) = summed.mixture.networks
    patches = summed.mixture.patches
    assert patches is not None
    before = held.N - network.mean(held.X)
    after = held.N - summed.mixture.mean(held.X)
    blend = patch_shares(before, after, held.weights)
    if network.basis.trend.is_learned:
        blend = np.maximum(blend, shares_for_median(before, after, held.weights))
        both = before, before - blend * (before - after)
        if not is_clear_gain(*(Gain.of("", errors, held.weights, importance) for errors in both)):
            return None
    if not blend.any():
        return None
    patches = replace(patches, blend=blend)
    summed = replace(summed, mixture=Mixture.of(network, patches))
    if not (patches.on_residual and plan.settings.may_learn_trend) or plan.settings.refine:
        return summed
    accumulators = list(summed.network_sums.accumulators)
    factors = list(summed.factors)
    networks = list(patches.networks)
    for index in needless_patches(patches, factors, replace(held, N=before), importance):
        basis, factors[index] = stripped(networks[index], factors[index])
        accumulators[index] = GramAccumulator.create(basis, "exact")
        networks[index] = solve(basis, factors[index], assembly.patch_prior(plan.settings))
    mixture = Mixture.of(network, replace(patches, networks=tuple(networks)))
    network_sums = replace(summed.network_sums, accumulators=tuple(accumulators))
    return replace(summed, mixture=mixture, network_sums=network_sums, factors=factors)


def _fit_sample(basis: Basis, sample: HashedRows, prior: Prior) -> Network:
    """Solve the global network on the sample alone, with no pass over the data."""
    network_sums = NetworkSums.at_precision(
        Targets(), [basis], "exact", sample.N.shape[1], map_on_threads
    )
    factors = network_sums.factors(
        network_sums.sum_in_shards(sample, map_on_threads), map_on_threads
    )
    return network_sums.solve(factors, prior, map_on_threads)[0]


def _patch_capacity(plan: Plan, sample: HashedRows) -> PatchCapacity | None:
    """Return the number and size of the patches to try, or None to try none."""
    settings = plan.settings
    r = plan.streamed_centers
    if settings.refine is None and len(distinct(sample.X, 2 * r)) < 2 * r:
        return None  # the global network has a centre for half the distinct points or more
    if plan.streamed_patches is None and settings.refine:
        raise InputError(
            f"refine=True needs room for patches, and the rest of the model takes "
            f"{plan.bytes_without_patches / 1e6:.1f} MB of "
            f"max_model_size={settings.budget / 1e6:g} MB. Raise it, or lower n_centers."
        )
    return plan.streamed_patches
