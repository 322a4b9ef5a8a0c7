"""Sets of rows, as half-open ranges. Anything that starts with (start, stop) serves as one."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from operator import itemgetter

Range = tuple[int, int]
Ranges = Iterable[Sequence[int]]


def merged(ranges: Ranges, gap: int = 0) -> list[Range]:
    """In order and apart. Those within `gap` rows of one another become one."""
    result: list[Range] = []
    for start, stop in sorted((r[0], r[1]) for r in ranges if r[0] < r[1]):
        if result and start <= result[-1][1] + gap:
            result[-1] = (result[-1][0], max(stop, result[-1][1]))
        else:
            result.append((start, stop))
    return result


def within(ranges: Ranges, allowed: Ranges) -> list[Range]:
    """The pieces of `ranges` inside `allowed`. The edges between them are kept."""
    bounds = merged(allowed)
    return [piece for r in ranges for piece in clipped(r, bounds)]


def without(ranges: Ranges, removed: Ranges) -> list[Range]:
    edges = [0, *(edge for r in merged(removed) for edge in r), 2**64]
    return within(ranges, zip(edges[::2], edges[1::2], strict=True))


def clipped(one: Sequence[int], bounds: Sequence[Range]) -> list[Range]:
    """The pieces of one range inside `bounds`, which have been `merged`."""
    pieces = []
    index = bisect_right(bounds, one[0], key=itemgetter(1))
    while index < len(bounds) and bounds[index][0] < one[1]:
        pieces.append((max(one[0], bounds[index][0]), min(one[1], bounds[index][1])))
        index += 1
    return pieces


def size(ranges: Ranges) -> int:
    return sum(r[1] - r[0] for r in ranges)
