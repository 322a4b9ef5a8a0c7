"""One Zarr array: its values, which of them were ever written, and when they last changed."""

import asyncio
import json
import math
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np
import zarr

from bigemu.data.locations import Location
from bigemu.data.readers import stored
from bigemu.data.readers.cache import LARGE_CELLS, cached
from bigemu.data.readers.catalog import Box, Columns, Piece, chunk_box, chunk_ranges, extent, pick
from bigemu.data.readers.cf import Decoder
from bigemu.data.readers.holes import WatchedArray, equals, inspect
from bigemu.data.readers.memory import carry
from bigemu.data.readers.tiling import TILE_CELLS

# About this many chunks along the rows are looked for, before an array is taken to have none
# stored.
_PROBES = 32


# A larger cache would reopen archives less often, at the cost of a file handle for each.
@lru_cache(maxsize=32)
def open_archive(location: Location, stamp: str | None) -> Any:
    # Use another thread, since this one may already run an event loop, as in a notebook.
    with stored.reading(location.display), ThreadPoolExecutor(1) as thread:
        opening = zarr.storage.ZipStore.open(stored.local_copy(location), mode="r")
        return thread.submit(asyncio.run, opening).result()


class ZarrArray(WatchedArray):
    """One Zarr array, in a folder, at a URL, in a zip archive or in memory."""

    def __init__(
        self, array: Any, title: str, root: Location | None, archive: bool = False
    ) -> None:
        """Wrap `array`, whose path starts from `root`: a folder, or a zip file if `archive`."""
        self.title = title
        self.root = root
        self.archive = archive
        self.metadata = array.metadata
        self.path = array.path
        self._array = None if archive else array  # thousands of archives cannot all stay open
        self.shape = array.shape
        self.dtype = array.dtype
        self.decoded = array.chunks
        self.files: tuple[int, ...] = array.shards or array.chunks
        # Reading a shard whole saves requests, but a large one would make too large a block.
        small = array.shards and math.prod(array.shards) <= 8 * TILE_CELLS
        self.chunks = self.files if small and self.files[0] <= TILE_CELLS else array.chunks
        attrs = array.metadata.attributes
        # In Zarr v2, xarray keeps _FillValue as the array's own fill value.
        by_xarray = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attrs
        masked = array.fill_value if by_xarray else None
        self.decode = Decoder.of(attrs, self.dtype, masked)
        self.fill = np.zeros((), self.dtype)[()] if array.fill_value is None else array.fill_value
        self.watched = self.dtype.kind in "biufmM"
        self.fill_is_nan = self.decode.is_missing(self.fill)

    @property
    def array(self) -> Any:
        if self._array is not None:
            return self._array
        assert self.root is not None
        archive = open_archive(self.root, stored.file_stamp(self.root))
        place = zarr.storage.StorePath(archive, self.path)
        return zarr.Array.from_dict(place, self.metadata.to_dict())

    def read(self, box: Box, columns: Columns = None) -> Piece:
        raw = self.raw(box)
        marks = inspect(self, box, raw) if self.watched else None
        if (marks is not None or equals(raw.flat[:1], self.fill).any()) and not self._exists():
            raise stored.gone(self.title)
        raw, marks = Piece(raw, marks).pick(columns)
        return Piece(self.decode(raw), marks)

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(pick(self.raw(box), columns))

    def fetcher(self, box: Box, columns: Columns, labels: bool) -> Any:
        if self.root is not None or not isinstance(self.array.store, zarr.storage.MemoryStore):
            return super().fetcher(box, columns, labels)
        piece = (self.labels if labels else self.read)(box, columns)
        return partial(carry(piece.values), piece.marks)

    def load(self, box: Box) -> np.ndarray:
        return self._load(self.array, box)

    def raw_twin(self, box: Box) -> np.ndarray:
        """Read as `load_twin` does, but cache a chunk so large that many blocks share it."""
        cells = math.prod(extent(box))
        if cells <= LARGE_CELLS or (stamp := self.stamp(box)) is None:
            return self.load_twin(box)
        key = (self.title, "twin", str(box), stamp)
        return cached(key, cells * self.dtype.itemsize, partial(self.load_twin, box))

    def load_twin(self, box: Box) -> np.ndarray:
        """Read with another fill value. What differs was not stored, even inside a shard."""
        metadata = self.metadata.to_dict()
        other = int(self.fill != 1) if self.dtype.kind not in "mM" else 12345
        metadata["fill_value"] = bool(other) if self.dtype.kind == "b" else other
        return self._load(zarr.Array.from_dict(self.array.store_path, metadata), box)

    def _load(self, array: Any, box: Box) -> np.ndarray:
        try:
            return np.asarray(array[box])
        except Exception as error:
            culprit = None if stored.is_transient(error) else self._first_damaged(box)
            what = f"The chunk {culprit} of {self.title}" if culprit else self.title
            raise stored.failure(error, what) from None

    def _first_damaged(self, box: Box) -> str | None:
        for index in product(*chunk_ranges(box, self.files)):
            try:
                self.array[chunk_box(index, self.files, self.shape)]
            except Exception:
                return self.metadata.encode_chunk_key(index)
        return None

    def _key(self, name: str) -> str:
        return f"{self.path}/{name}".lstrip("/")

    def _exists(self) -> bool:
        """Return whether the array still exists, since a deleted one reads as fill values."""
        if self.root is None or self.archive:
            return True
        name = "zarr.json" if self.metadata.zarr_format == 3 else ".zarray"
        return stored.file_stamp(self.root, self._key(name)) != "absent"

    def _file_stamp(self, index: tuple[int, ...]) -> str | None:
        assert self.root is not None
        return stored.file_stamp(self.root, self._key(self.metadata.encode_chunk_key(index)))

    def stamp(self, box: Box) -> str | None:
        if self.root is None:
            return None
        if self.archive:
            return stored.file_stamp(self.root)
        indices = list(product(*chunk_ranges(box, self.files)))
        # Threads hide a remote store's delay, and are not worth starting for a request or two.
        if self.root.is_local or len(indices) < 3:
            stamps = list(map(self._file_stamp, indices))
        else:
            with ThreadPoolExecutor(16) as pool:
                stamps = list(pool.map(self._file_stamp, indices))
        return None if None in stamps else json.dumps([stamps, repr(self.decode), str(self.fill)])

    def is_stored(self, index: tuple[int, ...]) -> bool:
        """Return whether the chunk (in a shard, the inner chunk) at `index` is stored."""
        assert self.decoded is not None
        corner = [i * c for i, c in zip(index, self.decoded, strict=True)]
        if self.root is not None and not self.archive:
            file = tuple(c // f for c, f in zip(corner, self.files, strict=True))
            if self._file_stamp(file) == "absent":
                return False
            if self.files == self.decoded:
                return True
        box = tuple(slice(c, c + 1) for c in corner)
        return self.load(box).tobytes() == self.load_twin(box).tobytes()

    def never_stored(self) -> tuple[frozenset[tuple[int, ...]], bool]:
        """Return the columns of chunks in which probing finds none, and whether it finds any.

        Zarr does not store a chunk of fill values, so this is how a constant zero looks.
        """
        assert self.decoded is not None
        counts = chunk_ranges(self.whole, self.decoded)
        if not self.shape:
            found = self.is_stored(())
            return frozenset(() if found else [()]), found
        axis = self.row_axis
        last = len(counts.pop(axis)) - 1
        if 0 in self.shape or math.prod(map(len, counts)) > 2 * _PROBES:
            return frozenset(), True
        probes = sorted({last * step // _PROBES for step in range(_PROBES + 1)})
        columns = list(product(*counts))
        empty = [
            c for c in columns if not any(self.is_stored((*c[:axis], i, *c[axis:])) for i in probes)
        ]
        return frozenset(empty), len(empty) < len(columns)
