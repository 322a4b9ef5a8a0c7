"""Bounded sets of rows, chosen by a hash of their content.

Content decides, so the same rows are kept whatever the order, chunking or number of workers.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bigemu.maths.basis import CACHE_CELLS, tiles
from bigemu.maths.rows.sample import Sample

EVERYTHING = 2**64 - 1


def mix(h: np.ndarray) -> np.ndarray:
    """Scramble uint64 values in place, with the finaliser constants of SplitMix64."""
    h ^= h >> 30
    h *= 0xBF58476D1CE4E5B9
    h ^= h >> 27
    h *= 0x94D049BB133111EB
    h ^= h >> 31
    return h


def hash_rows(values: np.ndarray, salt: int) -> np.ndarray:
    """One uint64 for each row of float64 values. Models store these, so it must never change."""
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
    return mix(hashes + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64))


@dataclass(frozen=True)
class HashedRows:
    """Rows with their hashes. Identical rows may stand once, with a count."""

    X: np.ndarray
    N: np.ndarray
    weights: np.ndarray
    split_keys: np.ndarray  # uint64, of the group or else the inputs: decides what is held out
    ids: np.ndarray  # uint64, of the whole row: decides what is sampled
    counts: np.ndarray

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
        """Each row once: a repeated row says nothing new about a length scale or the noise."""
        return Sample(self.X, self.N, self.weights)

    @property
    def weighted(self) -> Sample:
        """Each row once, with the weight of all its copies."""
        return Sample(self.X, self.N, self.weights * self.counts)

    def without_copies(self) -> "HashedRows":
        """A row that is listed twice counts once, or it would pass for proof of no noise.

        Where the same inputs have also given other outputs, equal rows are true replicates.
        """
        _, labels, sizes = np.unique(self.X, axis=0, return_inverse=True, return_counts=True)
        return replace(self, counts=np.where(sizes[labels] > 1, self.counts, 1))

    @property
    def repeated(self) -> Sample:
        """Each row as often as it occurred; only for sets known to be small."""
        return self.distinct[np.repeat(np.arange(len(self)), self.counts)]


@dataclass(frozen=True)
class Reservoir:
    """Every row whose split key and id are under the bounds. One falls to respect the limit."""

    limit: int
    by_split_key: bool  # which bound falls: rows with one split key then stay or go together
    split_bound: int = EVERYTHING
    id_bound: int = EVERYTHING
    rows: HashedRows | None = None
    settled: bool = False  # within the limit, distinct, and in order of id

    @property
    def complete(self) -> bool:
        return self.split_bound == self.id_bound == EVERYTHING

    @property
    def kept(self) -> HashedRows:
        assert self.rows is not None and self.settled
        return self.rows

    def holds(self, split_keys: np.ndarray, ids: np.ndarray) -> np.ndarray:
        return (split_keys < self.split_bound) & (ids < self.id_bound)

    def emptied(self) -> "Reservoir":
        return replace(self, rows=None, settled=False)

    def unbounded(self) -> "Reservoir":
        """Empty, and as it was before any row came."""
        if self.by_split_key:
            return holdout_rule(self.limit)
        return Reservoir(self.limit, by_split_key=False)

    def offered(self, rows: HashedRows) -> "Reservoir":
        """This rule, applied to other rows."""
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


HELD_SHARE = 0.1  # more firms up the calibration, and leaves fewer rows to tune on
_ENOUGH_SPLIT_KEYS = 200  # more asks for more varied held-out rows, and more often costs a pass


def holdout_rule(limit: int) -> Reservoir:
    return Reservoir(limit, by_split_key=True, split_bound=int(HELD_SHARE * EVERYTHING))


def choose_holdout(held: Reservoir, sample: Reservoir) -> Reservoir:
    """`held`, unless groups are so large that it has too few: then part of each of more groups."""
    if len(np.unique(held.kept.split_keys)) >= _ENOUGH_SPLIT_KEYS:
        return held
    split_keys = np.unique(sample.kept.split_keys)
    bound = int(split_keys[min(int(np.ceil(HELD_SHARE * len(split_keys))), len(split_keys) - 1)])
    rule = Reservoir(held.limit, by_split_key=False, split_bound=bound, id_bound=sample.id_bound)
    return rule.offered(sample.kept).settle()
