"""Take stamps: digests of the modification times or ETags of the files behind some rows.

They are a shortcut. An update need not read rows again if their stamp has not changed.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

from bigemu.data.blocks import Part, Span
from bigemu.data.dataset import Dataset
from bigemu.data.retries import retrying
from bigemu.data.selection.part import ArrayPart
from bigemu.store.ledger import Stamp
from bigemu.training.ledger.ranges import Range

# About the most stamps that the data is divided into. With more, fewer rows are read again after a
# change, and the ledger is longer.
MOST_STAMPS = 2**14
# Aim for at least this many stamps, so that a change to a small store does not have all of it read
# again.
_FEWEST_STAMPS = 32


def cuts(data: Dataset, part: Part, total_rows: int) -> list[Range]:
    """Divide a part into the ranges of rows that get a stamp each, along its chunks.

    A range is one block, or in very large data several, so that their number is bounded. An
    unfilled last chunk gets a range of its own, since an append rewrites it.
    """
    slab = 1
    if isinstance(part, ArrayPart) and part.location and part.tiling.shape:
        slab = max(1, part.tiling.tile[0] * math.prod(part.tiling.shape[1:]))
    target = data.block_rows
    tail = part.n_rows // slab * slab
    if slab > 1:
        target = min(target, max(slab, total_rows // _FEWEST_STAMPS))
    least = total_rows // MOST_STAMPS
    edges = [0]
    for _, stop in part.cuts(target):
        if stop - edges[-1] >= least or stop >= tail:
            edges.append(stop)
    return list(pairwise(sorted({*edges, tail})))


def take(data: Dataset, ranges: Mapping[int, Sequence[Sequence[int]]]) -> dict[int, list[Stamp]]:
    """Return the present stamps of the given ranges of rows, by part index."""

    def stamp(span: Span) -> Stamp:
        part = data.parts[span.part]
        text = retrying(lambda: part.stamp(span.start, span.stop))
        digest = b"" if text is None else hashlib.blake2b(text.encode(), digest_size=8).digest()
        return Stamp(span.start, span.stop, int.from_bytes(digest, "little"))

    spans = only(data, ranges).only or ()
    found: dict[int, list[Stamp]] = {index: [] for index in ranges}
    remote = any("://" in (data.parts[index].location or "") for index in ranges)
    with ThreadPoolExecutor(16) as pool:
        for batch in (spans[i : i + 1024] for i in range(0, len(spans), 1024)):
            for span, taken in zip(batch, (pool.map if remote else map)(stamp, batch), strict=True):
                found[span.part].append(taken)
    return found


def only(data: Dataset, ranges: Mapping[int, Sequence[Sequence[int]]]) -> Dataset:
    """Return `data` restricted to the given ranges of rows, which are listed by part index."""
    spans = (Span(index, r[0], r[1]) for index in sorted(ranges) for r in ranges[index])
    return replace(data, only=tuple(spans))
