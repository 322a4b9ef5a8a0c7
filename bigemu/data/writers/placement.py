"""Cut data into blocks that each fill exactly one chunk of the output."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import NamedTuple

from bigemu.data.blocks import Block, Span
from bigemu.data.dataset import Dataset
from bigemu.data.readers.catalog import ROW, Box, chunk_box
from bigemu.data.readers.tiling import Tiling
from bigemu.data.selection.part import ArrayPart


class Placed(NamedTuple):
    """The place in the output to which one block's results are written."""

    position: int  # the block's index in a table; 0 on a grid
    box: Box


@dataclass(frozen=True, repr=False)
class _Recut(Dataset):
    """A data set whose blocks come from `cut`, rather than from the chunks of its source."""

    cut: Callable[[], Iterator[Block]] = field(kw_only=True)

    def blocks(self) -> Iterator[Block]:
        return self.cut()


class Placing:
    """A division of data into blocks that each fill one chunk of the output.

    The attribute `data` is the data set with those blocks, and `place` is a small picklable
    function that says where a block goes. `sizes` and `chunk` give the output's row dimensions and
    chunk shape.
    """

    def __init__(self, data: Dataset, rows: int, grid: ArrayPart | None) -> None:
        self.place: Callable[[Block], Placed]
        if grid is not None:
            self.sizes = dict(zip(grid.dims, grid.tiling.shape, strict=True))
            self.chunk = grid.tiling.regular(rows)[0]
            cut = partial(_grid_blocks, grid.tiling, rows)
            self.place = partial(_place_in_grid, grid.tiling, self.chunk)
        else:
            spans = data.only or [Span(i, 0, part.n_rows) for i, part in enumerate(data.parts)]
            spans = sorted(span for span in spans if span.start < span.stop)
            self.sizes = {ROW: data.n_rows}
            self.chunk = (max(1, min(rows, data.n_rows)),)
            cut = partial(_row_blocks, spans, rows)
            starts = [0, *accumulate(span.stop - span.start for span in spans)]
            self.place = partial(_place_in_rows, [span[:2] for span in spans], starts, rows)
        self.data = _Recut(data.schema, data.parts, only=data.only, cut=cut)


def _grid_blocks(tiling: Tiling, rows: int) -> Iterator[Block]:
    return ((Span(0, start, stop),) for _, start, stop in tiling.regular(rows)[1])


def _place_in_grid(tiling: Tiling, chunk: tuple[int, ...], block: Block) -> Placed:
    (corner,) = tiling.boxes(block[0].start, block[0].start + 1)
    index = [side.start // n for side, n in zip(corner, chunk, strict=True)]
    return Placed(0, chunk_box(index, chunk, tiling.shape))


def _row_blocks(spans: list[Span], rows: int) -> Iterator[Block]:
    block: list[Span] = []
    room = rows
    for part, start, stop in spans:
        while start < stop:
            taken = min(room, stop - start)
            block.append(Span(part, start, start + taken))
            start = start + taken
            room = room - taken
            if not room:
                yield tuple(block)
                block = []
                room = rows
    if block:
        yield tuple(block)


def _place_in_rows(
    firsts: list[tuple[int, int]], starts: list[int], rows: int, block: Block
) -> Placed:
    index = bisect_right(firsts, block[0][:2]) - 1
    start = starts[index] + block[0].start - firsts[index][1]
    return Placed(start // rows, (slice(start, start + sum(s.stop - s.start for s in block)),))
