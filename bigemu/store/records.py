"""Write and read one version of a model: a Zarr group of checksummed arrays, written once."""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from bigemu.data.locations import Location
from bigemu.store import files

FORMAT_VERSION = 7
METADATA = "zarr.json"
CHUNK_BYTES = 16 * 2**20
# The number of chunks that are written together. More hide an object store's latency, and each is
# copied in memory to be written.
_CHUNKS_AT_ONCE = 2


class EndToEnd:
    """A lazy concatenation of arrays, which is stored as one flat array.

    Concatenating them at once would double a model's memory.
    """

    ndim = 1

    def __init__(self, pieces: Sequence[Any]) -> None:
        self._pieces = [np.asarray(piece) for piece in pieces]
        self._edges = np.cumsum([0, *(piece.size for piece in self._pieces)]).tolist()
        self.dtype = np.result_type(*{piece.dtype for piece in self._pieces})
        self.shape, self.nbytes = (self._edges[-1],), self._edges[-1] * self.dtype.itemsize

    def __getitem__(self, cut: slice) -> np.ndarray:
        start, stop, _ = cut.indices(self._edges[-1])
        parts = [
            piece.ravel()[max(start - low, 0) : stop - low]
            for piece, (low, high) in zip(self._pieces, pairwise(self._edges), strict=True)
            if low < stop and start < high
        ]
        return np.concatenate([np.empty(0, self.dtype), *parts])

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


@dataclass(frozen=True)
class Record:
    """The contents of one version of a model: JSON attributes and named arrays.

    ``attrs["summary"]`` is a small dict that the history shows.
    """

    attrs: dict[str, Any]
    arrays: Mapping[str, Any]  # NumPy arrays; before it is written, some are `EndToEnd`
    format_version: int = FORMAT_VERSION


def write_group(group: Location, attributes: dict[str, Any], *, durable: bool = False) -> None:
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    files.write_json(group.child(METADATA), metadata, durable=durable)


def write_record(folder: Location, record: Record) -> int:
    """Write a record, and return the checksum of its attributes, which hold each array's."""
    checksums = {
        name: _write_array(folder.child(name), v if isinstance(v, EndToEnd) else np.asarray(v))
        for name, v in record.arrays.items()
    }
    for group in {str(above) for name in checksums for above in PurePosixPath(name).parents[:-1]}:
        write_group(folder.child(group), {})
    stated = {"format_version": record.format_version, "model": record.attrs}
    attributes = json.loads(files.to_json({**stated, "checksums": checksums}))
    write_group(folder, attributes)
    files.flush_tree(folder)
    return _json_checksum(attributes)


def read_attributes(folder: Location, checksum: int) -> dict[str, Any]:
    attributes = files.read_json(folder.child(METADATA))["attributes"]
    if _json_checksum(attributes) != checksum:
        raise ValueError("its checksum does not match")
    return attributes


def read_array(location: Location, checksum: int) -> np.ndarray:
    stored = zarr.open_array(location.zarr_store(read_only=True), mode="r", zarr_format=3)
    array = np.asarray(stored[...])
    # Zarr checks each chunk that it finds, but reads a missing one as zeros.
    if _continued(_header_checksum(array), array) != checksum:
        raise ValueError("a chunk is missing or altered")
    return array


class LazyArrays(Mapping[str, np.ndarray]):
    """A mapping that reads an array each time it is asked for, and caches none."""

    def __init__(self, checksums: dict[str, int], read: Callable[[str, int], np.ndarray]) -> None:
        self._checksums = checksums
        self._read = read

    def __getitem__(self, name: str) -> np.ndarray:
        return self._read(name, self._checksums[name])

    def __contains__(self, name: object) -> bool:
        return name in self._checksums

    def __iter__(self) -> Iterator[str]:
        return iter(self._checksums)

    def __len__(self) -> int:
        return len(self._checksums)


class ArraysUnder(Mapping[str, np.ndarray]):
    """A view of the arrays whose names begin with `prefix`, with that prefix removed."""

    def __init__(self, arrays: Mapping[str, np.ndarray], prefix: str) -> None:
        self._arrays = arrays
        self._prefix = prefix

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[self._prefix + name]

    def __contains__(self, name: object) -> bool:
        return f"{self._prefix}{name}" in self._arrays

    def __iter__(self) -> Iterator[str]:
        return (n.removeprefix(self._prefix) for n in self._arrays if n.startswith(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _write_array(location: Location, array: np.ndarray | EndToEnd) -> int:
    """Write one array a few chunks at a time, and return its checksum."""
    if array.dtype.kind not in "biuf":
        raise TypeError(f"A model holds only arrays of numbers, not {array.dtype} ({location}).")
    chunks = _chunk_shape(array)
    stored = zarr.create_array(
        location.zarr_store(read_only=False),
        shape=array.shape,
        dtype=array.dtype,
        chunks=chunks,
        compressors=[Crc32cCodec()],  # fitted floats are all but incompressible
        zarr_format=3,
        config={"write_empty_chunks": True},
    )
    checksum = _header_checksum(array)
    for cut in _slabs(array.shape, chunks):
        stored[cut] = slab = array[cut]
        checksum = _continued(checksum, slab)
    return checksum


def _chunk_shape(array: np.ndarray | EndToEnd) -> tuple[int, ...]:
    """Return chunks of equal length along the first axis, since Zarr pads the last to full size."""
    if array.ndim == 0:
        return ()
    n_chunks = max(1, -(-array.nbytes // CHUNK_BYTES))
    return tuple(max(1, n) for n in (-(-array.shape[0] // n_chunks), *array.shape[1:]))


def _slabs(shape: tuple[int, ...], chunks: tuple[int, ...]) -> list[Any]:
    if not shape:
        return [...]
    step = _CHUNKS_AT_ONCE * chunks[0]
    return [slice(start, start + step) for start in range(0, shape[0], step)]


def _header_checksum(array: np.ndarray | EndToEnd) -> int:
    return zlib.crc32(f"{array.dtype.name}{list(array.shape)}".encode())


def _continued(checksum: int, values: np.ndarray) -> int:
    """Extend a running CRC-32 with the little-endian bytes of `values`."""
    little = np.asarray(values, values.dtype.newbyteorder("<"), order="C")
    return zlib.crc32(little.reshape(-1).view(np.uint8).data, checksum)


def _json_checksum(value: Any) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())
