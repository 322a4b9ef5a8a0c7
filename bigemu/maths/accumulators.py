"""The networks that rows are summed into: the global one alone, or all the patches."""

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

SumsByNetwork = dict[int, Sums]  # by network; one that has had no row is absent
NetworkRows = tuple[np.ndarray, np.ndarray, np.ndarray | None, int]  # X, N, weights, count
# More shards keep more threads busy, and each makes a whole set of sums.
_SHARD_ROWS, _MOST_SHARDS = 5000, 16
# Rough costs, which only size the tasks of a pass.
_SECONDS_PER_FLOP = {"float32": 1e-11, "float64": 2e-11, "exact": 4e-11}


def add_totals(left: SumsByNetwork, right: SumsByNetwork) -> SumsByNetwork:
    return left | {i: left[i] + sums if i in left else sums for i, sums in right.items()}


@dataclass(frozen=True)
class Targets:
    """Which rows each network trains on, and on what."""

    router: Router | None = None
    beneath: Network | None = None  # whose residual they model

    def split(self, rows: HashedRows) -> Iterator[tuple[int, NetworkRows]]:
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
        """Each network's precision is tried on its share of `sample`, unless one is given."""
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
        accumulators = mapper(lambda basis: GramAccumulator.create(basis, precision), bases)
        return NetworkSums(targets, tuple(accumulators), width)

    @property
    def precision(self) -> str:
        """That of most networks."""
        used = [accumulator.precision for accumulator in self.accumulators]
        return max(sorted(set(used)), key=used.count)

    @property
    def seconds_per_row(self) -> float:
        m = float(np.mean([accumulator.basis.size for accumulator in self.accumulators]))
        one = m * m * _SECONDS_PER_FLOP[self.precision] + m * 2e-9
        return one if self.targets.router is None else 2 * one + 2e-6

    @property
    def total_bytes(self) -> int:
        return sum(
            sums_bytes(accumulator.basis.size, self.width) for accumulator in self.accumulators
        )

    def sum(self, rows: HashedRows) -> SumsByNetwork:
        return {index: self._sum(index, share) for index, share in self.targets.split(rows)}

    def _sum(self, index: int, share: NetworkRows) -> Sums:
        X, N, weights, count = share
        return replace(self.accumulators[index](X, N, weights), count=count)

    def sum_in_shards(self, rows: HashedRows, mapper: Mapper) -> SumsByNetwork:
        """For one network, which would otherwise keep one thread busy and the rest idle."""
        size = max(_SHARD_ROWS, len(rows) // _MOST_SHARDS + 1)
        shards = mapper(self.sum, (rows[shard] for shard in tiles(len(rows), size)))
        return reduce(add_totals, shards, {})

    def factors(self, totals: SumsByNetwork, mapper: Mapper) -> list[Factor]:
        def factor(index: int) -> Factor:
            accumulator = self.accumulators[index]
            if index in totals:
                return accumulator.factor(totals[index])
            return Factor.empty(accumulator.basis.size, self.width)

        return mapper(factor, range(len(self.accumulators)))

    def extended(self, factors: Sequence[Factor], rows: HashedRows, mapper: Mapper) -> list[Factor]:
        """`factors` with some rows in memory added."""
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
        priors = [prior] * len(factors) if isinstance(prior, Prior) else prior
        jobs = zip(
            (accumulator.basis for accumulator in self.accumulators), factors, priors, strict=True
        )
        return tuple(mapper(lambda job: solve(*job), jobs))
