"""Bounded samples of rows, chosen by a hash of their content (bottom-k sampling).

Since content decides, the same rows are kept whatever the order, chunking or number of workers.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bigemu.maths.basis import CACHE_CELLS, tiles
from bigemu.maths.rows.sample import Sample

EVERYTHING = 2**64 - 1  # the largest hash: as a bound, it admits all rows
# A simulator is taken as stochastic if its outputs differ at this many of the points that were run
# again, and at this share of them. Lower limits suit rarer events, and mistake more mended runs.
_FEWEST_VARYING, _VARYING_SHARE = 3, 0.02
# The groups that must share a point, on average, for points to be left out in place of groups. With
# fewer, a group's own effect on the fit would flatter the errors.
_SHARING_GROUPS = 8


def mix(h: np.ndarray) -> np.ndarray:
    """Scramble uint64 values in place, with the finaliser constants of SplitMix64."""
    h ^= h >> 30
    h *= 0xBF58476D1CE4E5B9
    h ^= h >> 27
    h *= 0x94D049BB133111EB
    h ^= h >> 31
    return h


def hash_rows(values: np.ndarray, salt: int) -> np.ndarray:
    """Return a uint64 hash of each float64 row. Models store these, so they must never change."""
    n, p = values.shape
    multipliers = mix(np.arange(1, p + 1, dtype=np.uint64) + (salt << 32)) | 1
    result = np.empty(n, np.uint64)
    for rows in tiles(n, CACHE_CELLS // max(p, 1)):
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
            bits = np.add(values[rows].T, 0.0, order="C").view(np.uint64)  # −0 becomes +0
        for _ in range(2):
            bits ^= bits >> 32
            bits *= multipliers[:, None]
        bits.sum(axis=0, out=result[rows])
    return mix(result)


def salted(hashes: np.ndarray, seed: int) -> np.ndarray:
    """Return the hashes scrambled by a seed, so that each seed selects different rows."""
    return mix(hashes + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64))


def points_of(X: np.ndarray, split_keys: np.ndarray) -> np.ndarray:
    """Number the rows from zero, in order, with one number for a group's replicates of a point."""
    keys = hash_rows(X, 0) + mix(split_keys.astype(np.uint64))
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[labels]


@dataclass(frozen=True)
class HashedRows:
    """Rows in the model's units, with their hashes. Identical rows may be stored once, counted."""

    X: np.ndarray
    N: np.ndarray
    weights: np.ndarray
    # A uint64 hash of the row's group, or else of its inputs. It decides what is held out.
    split_keys: np.ndarray
    # A uint64 hash of the whole row. It decides what is sampled.
    ids: np.ndarray
    counts: np.ndarray  # how many identical rows each one stands for

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: np.ndarray | slice) -> "HashedRows":
        if isinstance(rows, slice):
            return HashedRows(*(column[rows] for column in self._columns()))
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return HashedRows(*(column.take(index, axis=0) for column in self._columns()))

    def __add__(self, other: "HashedRows") -> "HashedRows":
        return HashedRows(*map(np.concatenate, zip(self._columns(), other._columns(), strict=True)))

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]

    @property
    def distinct(self) -> Sample:
        """A sample with each row once, since a copy says nothing of length scales or noise."""
        return Sample(self.X, self.N, self.weights)

    @property
    def weighted(self) -> Sample:
        """A sample with each row once, carrying the weight of all its copies."""
        return Sample(self.X, self.N, self.weights * self.counts)

    @property
    def n_points(self) -> int:
        """The number of rows, if replicates count as one."""
        return int(points_of(self.X, self.split_keys).max(initial=-1)) + 1

    @property
    def is_replicated(self) -> bool:
        """Whether the points have been run at least twice each, on average. Copies do not count."""
        return bool(self.without_copies().counts.sum() >= 2 * self.n_points)

    @property
    def groups_are_points(self) -> bool:
        """Whether the groups have under two points each, on average."""
        return 2 * len(np.unique(self.split_keys)) > self.n_points

    def pure_error(self) -> np.ndarray:
        """Return each output's variance among the replicates of a point. There must be some."""
        rows, points = self.weighted, points_of(self.X, self.split_keys)
        squares = np.square(rows.N - rows.merged(points).N[points])
        freedom = 1 - self.n_points / self.counts.sum()
        return np.average(squares, axis=0, weights=rows.weights) / freedom

    def by_point(self) -> "HashedRows":
        """Return the rows with each point as a group, if many groups have run the same points.

        Those groups are seeds or batches, and leaving one out would say nothing of a new point.
        Groups of one point each are left alone, since they ask for single runs to be held out.
        """
        keys = hash_rows(self.X, 0)
        is_shared = self.n_points >= _SHARING_GROUPS * len(np.unique(keys))
        return replace(self, split_keys=keys) if is_shared and not self.groups_are_points else self

    def in_batches(self, most: int) -> Sample:
        """Return the means of up to `most` batches of rows at each point, a round at a time."""
        points = points_of(self.X, self.split_keys)
        order = np.argsort(points, kind="stable")
        ranks = np.empty_like(points)
        ranks[order] = np.arange(len(self)) - np.searchsorted(points[order], points[order])
        labels = np.unique(ranks % most * len(self) + points, return_inverse=True)[1]
        return self.weighted.merged(labels)

    def without_copies(self) -> "HashedRows":
        """Return the rows with duplicates counted once, lest they pass for proof of no noise.

        Where the same inputs have also given other outputs, equal rows are true replicates, and
        keep their counts. All rows do, if that is so at enough points to show a stochastic
        simulator.
        """
        _, labels, sizes = np.unique(self.X, axis=0, return_inverse=True, return_counts=True)
        repeated = np.count_nonzero(np.bincount(labels, self.counts) > 1)
        if np.count_nonzero(sizes > 1) >= max(_FEWEST_VARYING, _VARYING_SHARE * repeated):
            return self
        return replace(self, counts=np.where(sizes[labels] > 1, self.counts, 1))

    def runs(self, most: int) -> "HashedRows":
        """Return up to `most` random runs, where replicates that are equal each get a row."""
        counts = self.without_copies().counts if self.counts.max(initial=1) > 1 else self.counts
        if (total := int(counts.sum())) == len(self):
            return replace(self, counts=counts)[:most]
        drawn = np.random.default_rng(0).choice(total, min(most, total), replace=False)
        rows = self[np.searchsorted(np.cumsum(counts), drawn, side="right")]
        return replace(rows, counts=np.ones_like(rows.counts))

    @property
    def repeated(self) -> Sample:
        """A sample with each row as often as it occurred. Use it only for small sets."""
        return self.distinct[np.repeat(np.arange(len(self)), self.counts)]


@dataclass(frozen=True)
class Reservoir:
    """A mergeable sample that holds every row whose split key and id are under two bounds.

    One of the bounds is lowered as needed to keep at most `limit` distinct rows.
    """

    limit: int
    # Whether the split bound is the one lowered, so that rows with one split key stay or go
    # together.
    by_split_key: bool
    split_bound: int = EVERYTHING
    id_bound: int = EVERYTHING
    rows: HashedRows | None = None
    settled: bool = False  # whether the rows are within the limit, distinct, and sorted by id

    @property
    def complete(self) -> bool:
        """Whether neither bound excludes anything, so that every row offered has been kept."""
        return self.split_bound == self.id_bound == EVERYTHING

    @property
    def kept(self) -> HashedRows:
        """The rows of a settled reservoir."""
        assert self.rows is not None and self.settled
        return self.rows

    def distinct_among(self, rows: int) -> int:
        """Estimate how many are distinct, of the `rows` that this uniform sample was drawn from.

        A shortfall that could be chance is ignored.
        """
        distinct = len(self.kept) * EVERYTHING // self.id_bound
        return distinct if distinct < 0.9 * rows else rows

    def holds(self, split_keys: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Return which rows with these hashes are under both bounds."""
        return (split_keys < self.split_bound) & (ids < self.id_bound)

    def emptied(self) -> "Reservoir":
        """Return a reservoir with the same bounds and no rows."""
        return replace(self, rows=None, settled=False)

    def whole_groups(self) -> "Reservoir":
        """Return the rule for every row of the groups that this one draws from."""
        return replace(self.emptied(), id_bound=EVERYTHING)

    def unbounded(self) -> "Reservoir":
        """Return an empty reservoir with its bounds as they were before any row came."""
        if self.by_split_key:
            return holdout_rule(self.limit)
        return Reservoir(self.limit, by_split_key=False)

    def offered(self, rows: HashedRows) -> "Reservoir":
        """Return a reservoir with these bounds that holds only those of `rows` that they admit."""
        taken = self.holds(rows.split_keys, rows.ids)
        return replace(self, rows=rows if taken.all() else rows[taken], settled=False)

    def __add__(self, other: "Reservoir") -> "Reservoir":
        assert self.rows is not None and other.rows is not None
        split_bound = min(self.split_bound, other.split_bound)
        rule = replace(self, split_bound=split_bound, id_bound=min(self.id_bound, other.id_bound))
        left = rule.offered(self.rows).rows
        right = rule.offered(other.rows).rows
        assert left is not None and right is not None
        return replace(rule, rows=left + right, settled=False).settle()

    def settle(self) -> "Reservoir":
        """Merge identical rows, sort by id, and lower a bound if the rows exceed the limit."""
        assert self.rows is not None
        if self.settled:
            return self
        order = np.argsort(self.rows.ids)
        ids = self.rows.ids[order]
        starts = np.flatnonzero(np.r_[True, ids[1:] != ids[:-1]][: len(ids)])
        index = order[starts]
        counts = np.add.reduceat(self.rows.counts[order], starts)
        rule = self
        if len(index) > self.limit:
            keys = (self.rows.split_keys if self.by_split_key else self.rows.ids)[index]
            bound = int(np.partition(keys, self.limit)[self.limit])
            if self.by_split_key:
                rule = replace(self, split_bound=bound)
            else:
                rule = replace(self, id_bound=bound)
            index = index[keys < bound]
            counts = counts[keys < bound]
        return replace(rule, rows=replace(self.rows[index], counts=counts), settled=True)


# The share of the rows that is held out. More makes the error model more certain, and leaves fewer
# rows to tune on.
HELD_SHARE = 0.1
# The held-out rows should have this many distinct split keys. More makes them more varied, and more
# often costs another pass over the data.
_ENOUGH_SPLIT_KEYS = 200


def holdout_rule(limit: int) -> Reservoir:
    """Return an empty reservoir that holds out `HELD_SHARE` of the split keys, to `limit` rows."""
    return Reservoir(limit, by_split_key=True, split_bound=int(HELD_SHARE * EVERYTHING))


def choose_holdout(held: Reservoir, sample: Reservoir) -> Reservoir:
    """Return `held`, unless it has too few split keys, as happens when groups are very large.

    In that case, return a reservoir that takes part of each of more groups, filled from `sample`.
    """
    if len(np.unique(held.kept.split_keys)) >= _ENOUGH_SPLIT_KEYS:
        return held
    split_keys = np.unique(sample.kept.split_keys)
    bound = int(split_keys[min(int(np.ceil(HELD_SHARE * len(split_keys))), len(split_keys) - 1)])
    rule = Reservoir(held.limit, by_split_key=False, split_bound=bound, id_bound=sample.id_bound)
    return rule.offered(sample.kept).settle()
