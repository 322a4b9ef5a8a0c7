"""The shortcut: rows whose files have kept their times or ETags need not be read again."""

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

MOST_STAMPS = 2**14  # more narrow what a change has read again, and lengthen the ledger
_FEWEST_STAMPS = 32  # so that a change to a small store does not have all of it read again


def cuts(data: Dataset, part: Part, total_rows: int) -> list[Range]:
    """Ranges on the part's chunks. The last chunk stands alone, since an append rewrites it.

    They are blocks, or in very large data several blocks each, so that their number is bounded.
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
    """The stamps of some ranges of each part, as they are now."""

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
    spans = (Span(index, r[0], r[1]) for index in sorted(ranges) for r in ranges[index])
    return replace(data, only=tuple(spans))
