"""Set operations on half-open ranges of rows.

Any sequence that starts with (start, stop) serves as a range, such as a `Segment` or a `Stamp`.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from operator import itemgetter

Range = tuple[int, int]
Ranges = Iterable[Sequence[int]]


def merged(ranges: Ranges, gap: int = 0) -> list[Range]:
    """Return the union as sorted, disjoint ranges, joining those within `gap` rows of another."""
    result: list[Range] = []
    for start, stop in sorted((r[0], r[1]) for r in ranges if r[0] < r[1]):
        if result and start <= result[-1][1] + gap:
            result[-1] = (result[-1][0], max(stop, result[-1][1]))
        else:
            result.append((start, stop))
    return result


def within(ranges: Ranges, allowed: Ranges) -> list[Range]:
    """Return the pieces of `ranges` inside `allowed`, without joining ranges that touch."""
    bounds = merged(allowed)
    return [piece for r in ranges for piece in clipped(r, bounds)]


def without(ranges: Ranges, removed: Ranges) -> list[Range]:
    """Return the pieces of `ranges` outside `removed`, without joining ranges that touch."""
    edges = [0, *(edge for r in merged(removed) for edge in r), 2**64]
    return within(ranges, zip(edges[::2], edges[1::2], strict=True))


def clipped(one: Sequence[int], bounds: Sequence[Range]) -> list[Range]:
    """Return the pieces of one range inside `bounds`, which must be a result of `merged`."""
    pieces = []
    index = bisect_right(bounds, one[0], key=itemgetter(1))
    while index < len(bounds) and bounds[index][0] < one[1]:
        pieces.append((max(one[0], bounds[index][0]), min(one[1], bounds[index][1])))
        index += 1
    return pieces


def size(ranges: Ranges) -> int:
    return sum(r[1] - r[0] for r in ranges)
