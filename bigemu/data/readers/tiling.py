"""Number the cells of a grid as rows, so that a range of rows lies in few stored chunks.

Tiles follow one another in C order, and so do the cells inside a tile. Plain C order over the
whole grid would decode every chunk of a store chunked as time series once for each time step.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

from bigemu.data.readers.catalog import Box, chunk_box, chunk_ranges, extent

# Small chunks are merged into tiles of up to this many cells. It must not change: it fixes the
# order of rows, by which saved models record the rows that they have learned from.
TILE_CELLS = 2**18


@dataclass(frozen=True)
class Tiling:
    """The division of a grid of `shape` into tiles of shape `tile`, which numbers its rows.

    A slab is all the cells at one index, or in one layer of tiles, along an axis.
    """

    shape: tuple[int, ...]
    tile: tuple[int, ...]

    @classmethod
    def on_chunks(cls, shape: Sequence[int], chunks: Sequence[int]) -> "Tiling":
        """Make tiles of whole chunks, merging chunks from the last axis backwards.

        The tiles do not depend on the length of the first axis, which may later grow.
        """
        tile = [max(1, c) for c in chunks]
        tile[1:] = [max(1, min(c, n)) for c, n in zip(tile[1:], shape[1:], strict=True)]
        for axis in range(len(shape) - 1, 0, -1):
            factor = max(1, TILE_CELLS // math.prod(tile))
            tile[axis] = max(1, min(shape[axis], tile[axis] * factor))
            if tile[axis] < shape[axis]:
                break
        return cls(tuple(shape), tuple(tile))

    @property
    def in_c_order(self) -> bool:
        """Whether rows are numbered as `ravel` would number them."""
        thick = next((axis for axis, t in enumerate(self.tile) if t > 1), len(self.tile))
        return all(t >= n for t, n in list(zip(self.tile, self.shape, strict=True))[thick + 1 :])

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        """Yield row ranges of whole tiles, of up to about `target_rows`.

        A far larger tile is cut between its slabs.
        """
        size = math.prod(self.shape)
        if not self.shape or not size:
            return iter([(0, 1)] if size else [])
        slab = self.tile[0] * math.prod(self.shape[1:])
        if slab <= target_rows:
            step = target_rows // slab * slab
            return ((start, min(start + step, size)) for start in range(0, size, step))
        return self._cut_tiles(target_rows)

    def _cut_tiles(self, target_rows: int) -> Iterator[tuple[int, int]]:
        start = 0
        for tile in self.tiles():
            sides = extent(tile)
            stop = start + math.prod(sides)
            full = (self.tile[0], *sides[1:])  # as the tile will be once it has been appended to
            step = math.prod(full)
            # Cutting a tile keeps blocks small, but several then read the same chunks.
            if step > 2 * target_rows:
                slabs = (math.prod(full[axis:]) for axis in range(1, len(full) + 1))
                unit = next(slab for slab in slabs if slab <= target_rows)
                step = target_rows // unit * unit
            yield from ((edge, min(edge + step, stop)) for edge in range(start, stop, step))
            start = stop

    def regular(self, target_rows: int) -> tuple[tuple[int, ...], Iterator[tuple[Box, int, int]]]:
        """Return a chunk shape for results, and each chunk's box with its range of rows."""
        if not self.shape:
            return (), iter([((), 0, 1)])
        tile = list(self.tile)
        if self.in_c_order:
            tile = [max(1, n) for n in self.shape]
        chunk = list(tile)
        for axis, side in enumerate(tile):
            if math.prod(tile[axis:]) <= target_rows:
                break
            room = max(1, target_rows // math.prod(tile[axis + 1 :]))
            # Chunks must not straddle tiles.
            fits = (n for n in range(room, 0, -1) if side >= self.shape[axis] or side % n == 0)
            chunk[axis] = next(fits)
            if math.prod(tile[axis + 1 :]) <= target_rows:
                break
        return tuple(chunk), Tiling(self.shape, tuple(tile))._chunks(tuple(chunk))

    def _chunks(self, chunk: tuple[int, ...]) -> Iterator[tuple[Box, int, int]]:
        start = 0
        for tile in self.tiles():
            for index in product(*chunk_ranges(tile, chunk)):
                box = chunk_box(index, chunk, self.shape)
                stop = start + math.prod(extent(box))
                yield box, start, stop
                start = stop

    def tiles(self) -> Iterator[Box]:
        counts = [range(-(-n // t)) for n, t in zip(self.shape, self.tile, strict=True)]
        for first in counts[0]:  # `product` would hold the longest range in memory
            for rest in product(*counts[1:]):
                yield chunk_box((first, *rest), self.tile, self.shape)

    def boxes(self, start: int, stop: int) -> Iterator[Box]:
        """Yield the boxes whose cells, each box in C order, are rows ``start:stop``."""
        if start >= stop:
            return iter(())
        whole = tuple(slice(0, n) for n in self.shape)
        return (
            _c_order(whole, start, stop) if self.in_c_order else self._walk(whole, 0, start, stop)
        )

    def _walk(self, box: Box, axis: int, start: int, stop: int) -> Iterator[Box]:
        if axis == len(box):
            yield from _c_order(box, start, stop)
            return
        step = math.prod(extent(box)) // self.shape[axis] * self.tile[axis]
        for index in range(start // step, -(-stop // step)):
            (side,) = chunk_box([index], [self.tile[axis]], [self.shape[axis]])
            inner = (*box[:axis], side, *box[axis + 1 :])
            low = start - index * step
            high = stop - index * step
            yield from self._walk(inner, axis + 1, max(low, 0), min(high, step))


def _c_order(box: Box, start: int, stop: int) -> Iterator[Box]:
    """Cover cells ``start:stop`` of `box` with a partial slab, whole slabs and a partial slab."""
    if not box:
        yield ()
        return
    slab = math.prod(extent(box[1:]))
    origin = box[0].start
    inner = {min(stop, -(-start // slab) * slab), max(start, stop // slab * slab)}
    for low, high in pairwise(sorted({start, stop} | inner)):
        first = low // slab
        if low % slab == 0 and high % slab == 0:
            yield (slice(origin + first, origin + high // slab), *box[1:])
        else:
            for rest in _c_order(box[1:], low - first * slab, high - first * slab):
                yield (slice(origin + first, origin + first + 1), *rest)


def uneven_cuts(edges: Iterable[int], target_rows: int) -> Iterator[tuple[int, int]]:
    """Yield row ranges for chunks that end at `edges`, merging small and splitting huge ones."""
    start = last = 0
    for edge in edges:
        if edge - start > target_rows and last > start:
            yield start, last
            start = last
        if edge - start > 2 * target_rows:
            yield from pairwise([*range(start, edge, target_rows), edge])
            start = edge
        last = edge
    if last > start:
        yield start, last
