import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bigemu.data.readers.tiling import Tiling, uneven_cuts

seeded = settings(derandomize=True, max_examples=100, deadline=None, database=None)
sides = st.lists(st.tuples(st.integers(1, 7), st.integers(1, 8)), min_size=1, max_size=4)


def cells_of(tiling, boxes):
    cells = np.arange(math.prod(tiling.shape)).reshape(tiling.shape)
    return [cell for box in boxes for cell in cells[box].ravel()]


@seeded
@given(sides, st.data())
def test_any_range_of_rows_is_that_range_of_the_tiles(sides, data):
    tiling = Tiling(*zip(*sides, strict=True))
    order = cells_of(tiling, tiling.tiles())
    start = data.draw(st.integers(0, len(order)))
    stop = data.draw(st.integers(start, len(order)))
    assert cells_of(tiling, tiling.boxes(start, stop)) == order[start:stop]
    assert not tiling.in_c_order or order == sorted(order)


@seeded
@given(sides, st.integers(1, 60))
def test_cuts_and_chunks_cover_every_row_once(sides, target):
    tiling = Tiling(*zip(*sides, strict=True))
    order = cells_of(tiling, tiling.tiles())
    cuts = list(tiling.cuts(target))
    assert [row for cut in cuts for row in range(*cut)] == list(range(len(order)))
    assert max(stop - start for start, stop in cuts) <= 2 * target
    chunk, boxes = tiling.regular(target)
    assert math.prod(chunk) <= target
    seen = []
    for box, start, stop in boxes:
        assert cells_of(tiling, [box]) == order[start:stop]
        seen += order[start:stop]
    assert seen == order


@seeded
@given(st.integers(1, 500), st.integers(1, 500), st.integers(1, 300), st.integers(1, 90))
def test_an_append_keeps_the_earlier_cuts(length, more, chunk, target):
    before, after = (
        list(Tiling.on_chunks([n], [chunk]).cuts(target)) for n in (length, length + more)
    )
    assert after[: len(before) - 1] == before[:-1]
    assert after[len(before) - 1][0] == before[-1][0]


@seeded
@given(st.lists(st.integers(0, 50), max_size=12), st.integers(1, 20))
def test_uneven_chunks_are_merged_and_divided(sizes, target):
    cuts = list(uneven_cuts(np.cumsum([0, *sizes]).tolist(), target))
    assert [row for cut in cuts for row in range(*cut)] == list(range(sum(sizes)))
    assert all(0 < stop - start <= 2 * target for start, stop in cuts)


def test_a_grid_chunked_as_time_series_is_cut_on_its_chunks():
    tiling = Tiling.on_chunks((1000, 300, 300), (1000, 10, 10))
    for cut in tiling.cuts(2**18):
        (box,) = tiling.boxes(*cut)
        assert box[0] == slice(0, 1000)
        assert all(side.start % 10 == side.stop % 10 == 0 for side in box[1:])
