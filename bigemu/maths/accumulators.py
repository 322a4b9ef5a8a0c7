"""Accumulate the normal equations of a set of networks: the global one, or all the patches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from bigemu.maths.basis import Basis, tiles
from bigemu.maths.network import Network
from bigemu.maths.router import Router
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.rows.sample import Mapper, Sample
from bigemu.maths.solve import Prior, solve
from bigemu.maths.sums import Factor, GramAccumulator, Sums, sums_bytes
from bigemu.maths.tuning.precision import choose_precision

SumsByNetwork = dict[int, Sums]  # keyed by network index; one that has had no row is absent
NetworkRows = tuple[np.ndarray, np.ndarray, np.ndarray | None, int]  # X, N, weights, count
# The least rows in a shard, and the most shards, when one network's rows are split among threads.
# More shards keep more threads busy, and each allocates a whole set of sums.
_SHARD_ROWS, _MOST_SHARDS = 5000, 16
# Rough costs at each precision. They are used only to size the tasks of a pass over the data.
_SECONDS_PER_FLOP = {"float32": 1e-11, "float64": 2e-11, "exact": 4e-11}


def add_totals(left: SumsByNetwork, right: SumsByNetwork) -> SumsByNetwork:
    """Add two sets of sums, network by network."""
    return left | {i: left[i] + sums if i in left else sums for i, sums in right.items()}


@dataclass(frozen=True)
class Targets:
    """The rule that gives each network its training rows and their target values."""

    router: Router | None = None  # assigns rows to patches; None if one network gets them all
    beneath: Network | None = None  # if given, the targets are this network's residuals

    def split(self, rows: HashedRows) -> Iterator[tuple[int, NetworkRows]]:
        """Yield the index and the training rows of each network that gets any of `rows`."""
        N = rows.N if self.beneath is None else rows.N - self.beneath.mean(rows.X)
        weights = rows.weights * rows.counts
        plain = bool(np.all(weights == 1))
        if self.router is None:
            yield 0, (rows.X, N, None if plain else weights, int(rows.counts.sum()))
            return
        for index, own, _ in self.router.route(rows.X):
            count = len(own) if plain else int(rows.counts[own].sum())
            X = rows.X.take(own, axis=0)
            target = N.take(own, axis=0)
            yield index, (X, target, None if plain else weights[own], count)


@dataclass(frozen=True)
class NetworkSums:
    """One Gram accumulator for each network of a set, with the steps from rows to solved networks.

    It holds no totals itself: `sum` returns them, `factors` reduces them to triangular form, and
    `solve` turns those into networks.
    """

    targets: Targets
    accumulators: tuple[GramAccumulator, ...]
    width: int  # the number of outputs

    @staticmethod
    def create(
        targets: Targets,
        bases: Sequence[Basis],
        sample: HashedRows,
        n_rows: int,
        precision: str | None,
        prior: Prior,
        mapper: Mapper,
    ) -> "NetworkSums":
        """Build an accumulator for each basis, choosing its precision unless one is given.

        The choice is made by a trial on the network's share of `sample`. `n_rows` counts all the
        rows that will be summed.
        """
        shares = {} if precision else dict(targets.split(sample))

        def accumulator(index: int) -> GramAccumulator:
            chosen = precision or "exact"
            if index in shares:
                X, N, weights, _ = shares[index]
                rows = Sample(X, N, np.ones(len(X)) if weights is None else weights)
                chosen = choose_precision(bases[index], rows, n_rows * len(X) / len(sample), prior)
            return GramAccumulator.create(bases[index], chosen)

        return NetworkSums(
            targets, tuple(mapper(accumulator, range(len(bases)))), sample.N.shape[1]
        )

    @staticmethod
    def at_precision(
        targets: Targets, bases: Sequence[Basis], precision: str, width: int, mapper: Mapper
    ) -> "NetworkSums":
        """Build an accumulator for each basis, all at the given precision."""
        accumulators = mapper(lambda basis: GramAccumulator.create(basis, precision), bases)
        return NetworkSums(targets, tuple(accumulators), width)

    @property
    def precision(self) -> str:
        """The precision that most of the networks use."""
        used = [accumulator.precision for accumulator in self.accumulators]
        return max(sorted(set(used)), key=used.count)

    @property
    def seconds_per_row(self) -> float:
        """A rough estimate of the time that summing takes for each row."""
        m = float(np.mean([accumulator.basis.size for accumulator in self.accumulators]))
        one = m * m * _SECONDS_PER_FLOP[self.precision] + m * 2e-9
        return one if self.targets.router is None else 2 * one + 2e-6

    @property
    def total_bytes(self) -> int:
        """The size of one full set of sums, over all the networks."""
        return sum(
            sums_bytes(accumulator.basis.size, self.width) for accumulator in self.accumulators
        )

    def sum(self, rows: HashedRows) -> SumsByNetwork:
        """Return the sums over `rows` for each network that gets any of them."""
        return {index: self._sum(index, share) for index, share in self.targets.split(rows)}

    def _sum(self, index: int, share: NetworkRows) -> Sums:
        X, N, weights, count = share
        return replace(self.accumulators[index](X, N, weights), count=count)

    def sum_in_shards(self, rows: HashedRows, mapper: Mapper) -> SumsByNetwork:
        """Return the same as `sum`, computed in parallel over shards of the rows.

        This is for a single network, whose sum would otherwise keep one thread busy and the rest
        idle.
        """
        size = max(_SHARD_ROWS, len(rows) // _MOST_SHARDS + 1)
        shards = mapper(self.sum, (rows[shard] for shard in tiles(len(rows), size)))
        return reduce(add_totals, shards, {})

    def factors(self, totals: SumsByNetwork, mapper: Mapper) -> list[Factor]:
        """Return each network's sums as a triangular factor, which is empty if it had no rows."""

        def factor(index: int) -> Factor:
            accumulator = self.accumulators[index]
            if index in totals:
                return accumulator.factor(totals[index])
            return Factor.empty(accumulator.basis.size, self.width)

        return mapper(factor, range(len(self.accumulators)))

    def extended(self, factors: Sequence[Factor], rows: HashedRows, mapper: Mapper) -> list[Factor]:
        """Return `factors` updated with further rows that are in memory."""
        if self.targets.router is None:
            return [factors[0] + self.factors(self.sum_in_shards(rows, mapper), mapper)[0]]
        shares = dict(self.targets.split(rows))

        def extend(index: int) -> Factor:
            if index not in shares:
                return factors[index]
            X, N, weights, count = shares[index]
            D = self.accumulators[index].basis.design(X).T
            return factors[index].with_rows(
                D, N, np.ones(len(X)) if weights is None else weights, count
            )

        return mapper(extend, range(len(factors)))

    def solve(
        self, factors: Sequence[Factor], prior: Prior | Sequence[Prior], mapper: Mapper
    ) -> tuple[Network, ...]:
        """Solve every network from its factor, under one shared prior or one prior for each."""
        priors = [prior] * len(factors) if isinstance(prior, Prior) else prior
        jobs = zip(
            (accumulator.basis for accumulator in self.accumulators), factors, priors, strict=True
        )
        return tuple(mapper(lambda job: solve(*job), jobs))
