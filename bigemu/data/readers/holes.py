"""Gather evidence, as an array is read, that some of its values were never written.

Zarr and HDF5 return the fill value for such values, which are called holes here. A chunk that is
not stored is found by reading it again with another fill value. A chunk that is stored but half
written, as in the middle of an append, shows only as a stretch of fill values that ends exactly
where the chunk does.
"""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from bigemu.data.readers.catalog import Box, Columns, Marks, Piece, chunk_box, chunk_ranges, within
from bigemu.data.readers.stored import ChunkedArray

# A stretch of fill values that is less likely than this to arise by chance is not taken for data.
_CHANCE = 1e-4


class WatchedArray(ChunkedArray):
    """An array whose format silently returns the fill value for what was never written."""

    fill: Any
    is_axis = False  # a dimension's coordinate, in which no value comes twice
    is_virtual = False  # it is pieced together from other arrays, so its holes can have any shape
    # Columns of chunks whose absence means a constant, not a hole: see `never_stored`.
    constant: frozenset[tuple[int, ...]] = frozenset()

    @abstractmethod
    def raw_twin(self, box: Box) -> np.ndarray:
        """Read as `raw` does, but with another fill value, so that unstored values differ."""

    @abstractmethod
    def is_stored(self, index: tuple[int, ...]) -> bool:
        """Return whether the chunk at `index` is stored."""

    def never_stored(self) -> tuple[frozenset[tuple[int, ...]], bool]:
        """Return the columns of chunks that seem absent, and whether any chunk is stored.

        A column of chunks is all those that share their indices on every axis but `row_axis`. An
        absent one may hold a constant that equals the fill value.
        """
        return frozenset(), True


class _RowsFirst(WatchedArray):
    """A view of an array with its `row_axis` moved to the front, where `inspect` expects it."""

    def __init__(self, array: WatchedArray) -> None:
        self.array = array
        self.shape = self.moved(array.shape)
        self.decoded = self.moved(array.decoded) if array.decoded else None
        self.fill = array.fill
        self.fill_is_nan = array.fill_is_nan
        self.is_virtual = array.is_virtual
        self.constant = array.constant

    def moved(self, by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        axis = self.array.row_axis
        return (by_axis[axis], *by_axis[:axis], *by_axis[axis + 1 :])

    def _as_stored(self, by_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        axis = self.array.row_axis
        return (*by_axis[1 : axis + 1], by_axis[0], *by_axis[axis + 1 :])

    def load(self, box: Box) -> np.ndarray:
        return np.moveaxis(self.array.load(self._as_stored(box)), self.array.row_axis, 0)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        raise NotImplementedError("This view is only inspected.")

    def raw_twin(self, box: Box) -> np.ndarray:
        return np.moveaxis(self.array.raw_twin(self._as_stored(box)), self.array.row_axis, 0)

    def is_stored(self, index: tuple[int, ...]) -> bool:
        return self.array.is_stored(self._as_stored(index))


def equals(values: np.ndarray, fill: Any) -> np.ndarray:
    return np.asarray(values != values if fill != fill else values == fill)


def inspect(array: WatchedArray, box: Box, raw: np.ndarray) -> Marks | None:
    """Return the evidence of unwritten values in `raw`, which was read from `box`.

    Usually there is none. The result is then None, at the cost of one comparison per row.
    """
    if raw.ndim == 0 and equals(raw, array.fill) and not (array.constant or array.is_stored(())):
        return Marks(np.array(True), np.array(False), np.array(True), np.array(False))
    if raw.ndim == 0 or raw.size == 0:
        return None
    if axis := array.row_axis:
        view = _RowsFirst(array)
        found = inspect(view, view.moved(box), np.moveaxis(raw, axis, 0))
        return None if found is None else Marks(*(np.moveaxis(mask, 0, axis) for mask in found))
    suspects = list(_suspects(array, box, raw))
    first_column = raw.T[(0,) * (raw.ndim - 1)]
    if not suspects and (array.fill_is_nan or not equals(first_column, array.fill).any()):
        return None
    missing, ragged, doubtful = np.zeros((3, *raw.shape), bool)
    marks = Marks(missing, ragged, equals(raw, array.fill), doubtful)
    if array.is_axis and not array.fill_is_nan:
        marks.missing[:] = marks.blank & _axis_holes(array, box[0])
        return marks
    for index in suspects:
        if index[1:] not in array.constant:
            _inspect_chunk(array, index, box, marks)
    return marks


def _suspects(array: WatchedArray, box: Box, raw: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Yield the chunks whose first or last row inside the box holds only the fill value.

    In a virtual array, any fill value is suspect.
    """
    chunks = array.decoded or ()
    ranges = chunk_ranges(box, chunks)
    if array.is_virtual:
        for index in product(*ranges):
            if equals(raw[within(chunk_box(index, chunks, array.shape), box)], array.fill).any():
                yield index
        return
    corners = [
        np.maximum(np.arange(r.start, r.stop) * c - side.start, 0)
        for r, c, side in zip(ranges, chunks, box, strict=True)
    ]
    ends = np.append(corners[0][1:], len(raw)) - 1
    top, bottom = (equals(raw[np.ix_(at, *corners[1:])], array.fill) for at in (corners[0], ends))
    for offset in np.argwhere(top & bottom if array.fill_is_nan else top | bottom):
        index = tuple(r[i] for r, i in zip(ranges, offset, strict=True))
        part = raw[within(chunk_box(index, chunks, array.shape), box)]
        if array.fill_is_nan:
            if equals(part, array.fill).all():
                yield index
        elif equals(part[0], array.fill).all() or equals(part[-1], array.fill).all():
            yield index


def _inspect_chunk(array: WatchedArray, index: tuple[int, ...], box: Box, marks: Marks) -> None:
    """Record in `marks` which values of one chunk are not stored, or look half written."""
    place = chunk_box(index, array.decoded or (), array.shape)
    here = within(place, box)
    there = within(box, place)
    if array.fill_is_nan:
        marks.missing[here] = not array.is_stored(index)
        return
    # What has been written since the first read differs too, and rightly counts as missing.
    still_blank = equals(array.raw_twin(place), array.fill)
    marks.missing[here] = marks.blank[here] & ~still_blank[there]
    blank_rows = np.asarray(still_blank.reshape(len(still_blank), -1).all(axis=1))
    if blank_rows.any() and not blank_rows.all():
        ragged = _ragged_rows(array, index, place, blank_rows)[there[0]]
        marks.ragged[here] = ragged.reshape(-1, *[1] * (len(box) - 1))


def _ragged_rows(
    array: WatchedArray, index: tuple[int, ...], place: Box, blank: np.ndarray
) -> np.ndarray:
    """Return a mask of the fill-value rows at a chunk's ends that look unwritten."""
    ragged = np.zeros(len(blank), bool)
    head = int(blank.argmin())
    tail = int(blank[::-1].argmin())
    if tail and not is_usual(tail, blank[:-tail]) and not _stretch_goes_on(array, place):
        ragged[-tail:] = True
    if head and index[0] and not is_usual(head, blank[head : len(blank) - tail]):
        ragged[:head] = not array.is_stored((index[0] - 1, *index[1:]))
    return ragged


def _stretch_goes_on(array: WatchedArray, place: Box) -> bool:
    """Return whether the next chunk is stored and starts with fill values too."""
    end = place[0].stop
    if end == array.shape[0]:
        return False
    return bool(equals(array.raw_twin((slice(end, end + 1), *place[1:])), array.fill).all())


def stretches(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts and stops of each stretch of consecutive True values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def is_usual(length: int, elsewhere: np.ndarray) -> bool:
    """Return whether `length` fill values in a row are plausible as data.

    `elsewhere` is a mask of the fill values in the surrounding data. The stretch is plausible if
    that has one as long, or has enough fill values to give one by chance.
    """
    starts, stops = stretches(elsewhere)
    if not len(starts):
        return False
    return bool((stops - starts).max() >= length or elsewhere.mean() ** length >= _CHANCE)


def _axis_holes(array: WatchedArray, side: slice) -> np.ndarray:
    """Return a mask of where, in a range of a coordinate, a fill value would be a hole.

    A coordinate may start at the fill value or pass through it, but not stay or jump there.
    """
    low = max(side.start - 2, 0)
    high = min(side.stop + 1, array.shape[0])
    values = array.raw((slice(low, high),))
    blank = equals(values, array.fill)
    beside = np.pad(blank, 1)
    holes = ~blank | beside[:-2] | beside[2:]  # ~blank: it has been written since the first read
    if high == array.shape[0] and len(values) >= 3:
        holes[-1] |= (values[-3] < values[-2]) != (values[-2] < values[-1])
    if low == 0:
        holes[0] = not blank[0]
    return holes[side.start - low : side.stop - low]
