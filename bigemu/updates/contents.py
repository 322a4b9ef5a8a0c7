"""Hash stored rows, to check them against the ledger or to find them again somewhere else."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from operator import or_

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from bigemu.store.ledger import ABSORBED, LedgerEntry, Segment
from bigemu.training.ledger import stamps
from bigemu.training.ledger.ranges import Range, within
from bigemu.training.ledger.segments import segments_in, states_of
from bigemu.training.row_encoder import hashes

# The most ranges of rows that are hashed in one pass, which bounds the size of its result.
_MOST_PIECES = 2**20
# The most segments of one part that `not_among` tests. More notice a smaller gap, and read more
# rows.
_PROBES = 256


class Contents:
    """The hashes of the written rows of one part, between the edges that were asked for."""

    def __init__(self, table: np.ndarray) -> None:
        self._table = table
        self._starts = table[:, 1]
        self._stops = table[:, 2]
        zero = np.zeros(1, np.uint64)
        self._rows = np.concatenate([zero, np.cumsum(self._stops - self._starts)])
        self._sums = np.concatenate([zero, np.cumsum(table[:, 3])])

    def hold(self, segments: Sequence[Segment] | np.ndarray) -> np.ndarray:
        """Return, for each segment, whether all its rows are written and have the same hash."""
        start, stop, content, _ = np.array(segments, np.uint64).reshape(-1, 4).T
        low = np.searchsorted(self._starts, start)
        high = np.searchsorted(self._starts, stop)
        whole = self._rows[high] - self._rows[low] == stop - start
        return whole & (self._sums[high] - self._sums[low] == content)

    def segments(self, ranges: Iterable[Range], state: int) -> list[Segment]:
        """Return the written rows within `ranges` as segments in `state`."""
        found = [self._table[(self._starts >= a) & (self._stops <= b)] for a, b in ranges]
        return [
            Segment(a, b, content, state) for rows in found for _, a, b, content, _ in rows.tolist()
        ]


def read_contents(
    name: str, data: Dataset, ranges: Mapping[int, list[Range]], edges: Mapping[int, np.ndarray]
) -> dict[int, Contents]:
    """Hash the given ranges of each part, cut at `edges`. This takes a pass, if there are any."""
    chosen = stamps.only(data, ranges)
    table = np.zeros((0, 5), np.uint64)
    if chosen.n_rows:
        job = Pass(name, partial(_hash_block, edges), _stacked, 1e-7)
        table = Runner().reduce(chosen, job)
    bounds = np.searchsorted(table[:, 0], np.arange(len(data.parts) + 1, dtype=np.uint64))
    return {index: Contents(table[bounds[index] : bounds[index + 1]]) for index in ranges}


def recognise(
    data: Dataset, unplaced: Collection[int], entries: Sequence[LedgerEntry]
) -> dict[int, list[int]]:
    """Match parts in unknown locations to ledger entries by content, to find moves and copies.

    `unplaced` holds the indices of those parts. Returns, for each one that matches, the indices of
    the entries that start with the same rows. Only the parts' first rows are read.
    """
    marks = {number: _mark(entry) for number, entry in enumerate(entries) if entry.absorbed}
    if not (marks and unplaced):
        return {}
    numbers = np.array(list(marks))
    segments = np.array(list(marks.values()), np.uint64)
    edges = np.unique(segments[:, :2]).astype(np.int64)
    found: dict[int, list[int]] = {}
    waiting = sorted(unplaced)
    step = max(1, _MOST_PIECES // len(edges))
    for batch in (waiting[i : i + step] for i in range(0, len(waiting), step)):
        ranges = {}
        for index in batch:
            part = data.parts[index]
            fitting = segments[segments[:, 1] <= part.n_rows, :2].tolist()
            ranges[index] = within(part.cuts(data.block_rows), fitting)
        read = read_contents("look for known rows", data, ranges, dict.fromkeys(batch, edges))
        found |= {index: numbers[read[index].hold(segments)].tolist() for index in batch}
    return {index: twins for index, twins in found.items() if twins}


def not_among(
    data: Dataset, segments: Mapping[int, Sequence[Segment]], other: Dataset
) -> list[int]:
    """Return the indices of the parts of `data` that have absorbed rows which `other` lacks.

    This is a spot check, of the last row of each of a part's last `_PROBES` absorbed segments.
    """
    last = {
        i: [r.stop for r in own if r.state == ABSORBED][-_PROBES:] for i, own in segments.items()
    }
    ranges = {i: [(stop - 1, stop) for stop in stops] for i, stops in last.items() if stops}
    if not ranges:
        return []
    edges = {index: np.ravel(own) for index, own in ranges.items()}
    read = read_contents("read rows of each source", data, ranges, edges)
    rows = [
        (i, segment.content)
        for i, own in ranges.items()
        for segment in read[i].segments(own, ABSORBED)
    ]
    wanted = np.array([content for _, content in rows], np.uint64)
    found = Runner().reduce(other, Pass("look for those rows", partial(_among, wanted), or_, 1e-7))
    return sorted({index for (index, _), there in zip(rows, found, strict=True) if not there})


def _among(wanted: np.ndarray, rows: Rows, _: Block) -> np.ndarray:
    return np.isin(wanted, hashes(rows).content)


def _mark(entry: LedgerEntry) -> Segment:
    """Return the segment by which an entry is recognised: one near its start.

    A short segment is avoided, because many stores begin with the same baseline row.
    """
    first = entry.absorbed[:16]
    return next((segment for segment in first if segment.stop - segment.start >= 16), first[0])


def _hash_block(edges: Mapping[int, np.ndarray], rows: Rows, block: Block) -> np.ndarray:
    return segments_in(block, hashes(rows).content, states_of(rows), edges)


def _stacked(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.concatenate([left, right])
