"""Arrays that are already objects in this process: NumPy, lists, memory maps and Dask."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import accumulate, product
from typing import Any

import numpy as np

from bigemu.data.readers import times
from bigemu.data.readers.catalog import Array, Box, Columns, Piece, call_now, extent, pick, within
from bigemu.data.readers.extras import is_from
from bigemu.data.readers.tiling import uneven_cuts
from bigemu.errors import InputError, InputTypeError


class HoldsTextError(InputError):
    """An array holds text where numbers were expected."""


def to_ndarray(values: Any, name: str) -> np.ndarray:
    """Convert anything array-like to a NumPy array, with masked values as NaN."""
    if is_from(values, "scipy.sparse") or is_from(values, "sparse"):
        raise InputTypeError(f"{name} is sparse, which is not supported. Pass {name}.toarray().")
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(np.float64), np.nan)
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None


def to_numbers(values: Any, name: str) -> np.ndarray:
    """Convert anything array-like to an array of a real dtype, copying only if needed."""
    array = times.to_numbers(to_ndarray(values, name))
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "c":
        raise complex_error(name)
    if array.dtype.kind == "V":
        raise InputTypeError(f"{name} holds records. Name its fields with open_data({name}, ...).")
    try:
        return array.astype(np.float64)
    except TypeError as error:
        raise InputTypeError(f"{name} must hold real numbers: {error}.") from None
    except ValueError as error:
        raise HoldsTextError(
            f"{name} must hold numbers, but holds text ({str(error)[:200]}). "
            "Leave that column out, or encode it as numbers."
        ) from None


def complex_error(name: str) -> InputError:
    return InputError(
        f"Complex data not supported: {name} is complex. "
        "Store its real and imaginary parts as separate columns."
    )


def carry(values: np.ndarray) -> Any:
    """Return a fetcher (see `Array.fetcher`) that holds its values instead of reading them."""
    return partial(Piece, values)


class MemoryArray(Array):
    """A NumPy array or memory map. A task is sent only the values that it reads."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.shape = values.shape

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(to_numbers(self.labels(box, columns).values, "the data"))

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        view = pick(self.values[box or ...], columns)
        view.flags.writeable = False  # nothing downstream may modify the caller's own array
        return Piece(view)

    def fetcher(self, box: Box, columns: Columns, labels: bool) -> Any:
        return carry((self.labels if labels else self.read)(box, columns).values)


class FetchedArray(Array):
    """An array that defines `fetcher`, and reads by calling what that returns."""

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return call_now(self.fetcher(box, columns, labels=False))

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        return call_now(self.fetcher(box, columns, labels=True))


class DaskArray(FetchedArray):
    """A Dask array, whose chunks become dependencies of tasks so that none is computed twice."""

    def __init__(self, values: Any) -> None:
        if np.isnan(values.shape).any():
            values = values.copy().compute_chunk_sizes()
        self.values = values
        self.shape = tuple(map(int, values.shape))
        self.chunks = tuple(max(1, *sizes) for sizes in values.chunks)
        self._edges = [[0, *accumulate(sizes)] for sizes in values.chunks]

    @cached_property
    def _blocks(self) -> np.ndarray:
        return self.values.to_delayed()

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        return uneven_cuts(self._edges[0], target_rows)

    def fetcher(self, box: Box, columns: Columns, labels: bool) -> Any:
        import dask

        touched = [
            [i for i in overlapping(edges, side) if edges[i] < edges[i + 1]]
            for edges, side in zip(self._edges, box, strict=True)
        ]
        indices = list(product(*touched))
        places = [
            tuple(slice(e[i], e[i + 1]) for e, i in zip(self._edges, index, strict=True))
            for index in indices
        ]
        gather = partial(_gather, box, columns, labels, places)
        return dask.delayed(gather, name="read")(*(self._blocks[index] for index in indices))


def overlapping(edges: list[int], side: slice) -> range:
    """Return the indices of the chunks, bounded by `edges`, that the range `side` touches."""
    return range(bisect_right(edges, side.start) - 1, bisect_left(edges, side.stop))


def _gather(box: Box, columns: Columns, labels: bool, places: list[Box], *blocks: Any) -> Any:
    parts = []
    for place, block in zip(places, blocks, strict=True):
        if np.shape(block) != extent(place):
            raise InputError(
                f"A Dask array declares a chunk of shape {extent(place)} but computes one of "
                f"shape {np.shape(block)}. Correct the `chunks` it was built with."
            )
        part = np.asanyarray(block)[(*within(box, place), ...)]
        parts.append((to_ndarray if labels else to_numbers)(part, "the Dask array"))
    if len(parts) == 1:
        values = parts[0].view()
    else:
        dtypes = {part.dtype for part in parts} or {np.dtype(float)}
        values = np.empty(extent(box), np.result_type(*dtypes))
        for place, part in zip(places, parts, strict=True):
            values[within(place, box)] = part
    values.flags.writeable = False
    return carry(pick(values, columns))
