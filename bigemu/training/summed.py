"""A streamed model during training: first summed, and then judged on its held-out rows."""

from dataclasses import dataclass, replace

from bigemu.maths.accumulators import NetworkSums
from bigemu.maths.mixture import Mixture
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.rows.sample import Mapper
from bigemu.maths.solve import Prior
from bigemu.maths.sums import Factor, GramAccumulator
from bigemu.runtime.threads import map_on_threads


@dataclass(frozen=True)
class _NetworksWithSums:
    """Networks, and the sums of those among them that further rows would change."""

    mixture: Mixture
    network_sums: NetworkSums
    factors: list[Factor]
    prior: Prior | list[Prior]  # of all the networks, or of each
    solver: Mapper = map_on_threads  # where patches are solved

    def solved(self, factors: list[Factor]) -> Mixture:
        networks = self.network_sums.solve(factors, self.prior, self.solver)
        if self.mixture.patches is None:
            return Mixture.of(networks[0])
        return replace(self.mixture, patches=replace(self.mixture.patches, networks=networks))

    def including(self, rows: HashedRows) -> Mixture:
        return self.solved(self.network_sums.extended(self.factors, rows, map_on_threads))


class JudgedNetworks(_NetworksWithSums):
    """Networks whose held-out errors have been measured, and whose priors are therefore fixed."""


class SummedNetworks(_NetworksWithSums):
    """Networks that have not seen the held-out rows. Each solve chooses their priors afresh."""

    def on_sample(self, sample: HashedRows) -> Mixture:
        """From these rows alone, so free of the rounding that depends on a pass's chunks."""
        sums = self.network_sums.sum_in_shards(sample, map_on_threads)
        mixture = self.solved(self.network_sums.factors(sums, map_on_threads))
        if (patches := mixture.patches) is None:
            return mixture
        return replace(mixture, patches=replace(patches, blend=patches.blend.round(2)))

    def after_passes(self) -> "SummedNetworks":
        """Without the patches' whiteners, which are a third of the model's size."""
        if (patches := self.mixture.patches) is None:
            return self
        unwhitened = tuple(GramAccumulator.create(n.basis, "float64") for n in patches.networks)
        return replace(self, network_sums=replace(self.network_sums, accumulators=unwhitened))

    def as_judged(self) -> JudgedNetworks:
        """Ready to include the held-out rows, and rid of the patches that would then be replaced.

        Each patch keeps the λ that those rows were judged under: on so few rows the evidence can
        have a second peak, and nothing would be left to check a jump to it. Beside a learned trend
        σ² is kept too: rows that it never saw would raise that, and with it the calibrated std.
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
        return JudgedNetworks(unsolved, self.network_sums, self.factors, priors, self.solver)
