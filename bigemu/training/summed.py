"""A streamed model's networks in training, before and after validation on the held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import add

import numpy as np

from bigemu.maths.accumulators import NetworkSums
from bigemu.maths.mixture import Mixture
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.rows.sample import Mapper
from bigemu.maths.solve import SILENCING_NUGGET, Prior
from bigemu.maths.sums import Factor, GramAccumulator
from bigemu.runtime.threads import map_on_threads


@dataclass(frozen=True)
class _NetworksWithSums:
    """Networks, and the sums of those among them that further rows would change."""

    mixture: Mixture
    network_sums: NetworkSums
    factors: list[Factor]
    prior: Prior | list[Prior]  # one for all the networks, or one for each
    solver: Mapper = map_on_threads  # the map that solves patches, on threads or workers

    def solved(self, factors: list[Factor]) -> Mixture:
        """Return the mixture with the global network, or else the patches, solved afresh."""
        networks = self.network_sums.solve(factors, self.prior, self.solver)
        if self.mixture.patches is None:
            return Mixture.of(networks[0])
        return replace(self.mixture, patches=replace(self.mixture.patches, networks=networks))

    def including(self, rows: HashedRows, more: Sequence[Factor] = ()) -> Mixture:
        """Return the mixture solved with `rows`, and the sums of any `more`, added to its own."""
        factors = list(map(add, self.factors, more)) if more else self.factors
        return self.solved(self.network_sums.extended(factors, rows, map_on_threads))


class ValidatedNetworks(_NetworksWithSums):
    """Networks whose held-out errors have been measured, and whose priors are therefore fixed."""


class SummedNetworks(_NetworksWithSums):
    """Networks that have not seen the held-out rows. Each solve chooses their priors afresh."""

    def on_sample(self, sample: HashedRows) -> Mixture:
        """Solve on `sample` alone, so that no rounding depends on how the data is chunked."""
        sums = self.network_sums.sum_in_shards(sample, map_on_threads)
        mixture = self.solved(self.network_sums.factors(sums, map_on_threads))
        if (patches := mixture.patches) is None:
            return mixture
        return replace(mixture, patches=replace(patches, blend=patches.blend.round(2)))

    @property
    def has_silenced_kernels(self) -> bool:
        """Whether the global network's kernels fitted only noise, and so were given no weight."""
        return bool(np.all(self.mixture.global_network.nugget == SILENCING_NUGGET))

    def after_passes(self) -> "SummedNetworks":
        """Drop the patches' whitening matrices, which only passes need.

        They take a third as much memory as the model.
        """
        if (patches := self.mixture.patches) is None:
            return self
        unwhitened = tuple(GramAccumulator.create(n.basis, "float64") for n in patches.networks)
        return replace(self, network_sums=replace(self.network_sums, accumulators=unwhitened))

    def as_validated(self) -> ValidatedNetworks:
        """Fix the priors, ready for a last solve that includes the held-out rows.

        The solved patches are dropped, since that solve replaces them. Each patch keeps the nugget
        λ that it was validated with: on so few rows the evidence (marginal likelihood) can have a
        second peak, and no held-out rows would be left to check a jump to it. Beside a learned
        trend σ² is kept too, because rows that the trend never saw would raise it, and with it the
        calibrated std.
        """
        (network,) = self.mixture.networks
        patches = self.mixture.patches
        shared = self.prior
        assert isinstance(shared, Prior)
        judged = (network,) if patches is None else patches.networks
        priors: Prior | list[Prior] = shared
        if network.basis.trend.is_learned:
            priors = [replace(shared, nugget=n.nugget, signal=n.signal) for n in judged]
        elif patches is not None:
            priors = [replace(shared, nugget=n.nugget) for n in judged]
        unsolved = Mixture.of(network, patches and replace(patches, networks=()))
        return ValidatedNetworks(unsolved, self.network_sums, self.factors, priors, self.solver)
