"""One version of a model: a Zarr group of checksummed arrays, written once."""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from bigemu.data.locations import Location
from bigemu.store import files

FORMAT_VERSION = 2
METADATA = "zarr.json"
CHUNK_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Record:
    """What a version holds. ``attrs["summary"]`` is a small dict that the history shows."""

    attrs: dict[str, Any]
    arrays: Mapping[str, np.ndarray]
    format_version: int = FORMAT_VERSION


def write_group(group: Location, attributes: dict[str, Any], *, durable: bool = False) -> None:
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    files.write_json(group.child(METADATA), metadata, durable=durable)


def write_record(folder: Location, record: Record) -> int:
    """Returns the checksum of the attributes, which hold the checksum of every array."""
    checksums = {}
    for name, values in record.arrays.items():
        array = np.asarray(values)
        _write_array(folder.child(name), array)
        checksums[name] = _array_checksum(array)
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
    if _array_checksum(array) != checksum:
        raise ValueError("a chunk is missing or altered")
    return array


class LazyArrays(Mapping[str, np.ndarray]):
    """Reads an array each time it is asked for, and keeps none."""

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


def _write_array(location: Location, array: np.ndarray) -> None:
    if array.dtype.kind not in "biuf":
        raise TypeError(f"A model holds only arrays of numbers, not {array.dtype} ({location}).")
    zarr.create_array(
        location.zarr_store(read_only=False),
        data=array,
        chunks=_chunk_shape(array),
        compressors=[Crc32cCodec()],  # fitted floats are all but incompressible
        zarr_format=3,
        config={"write_empty_chunks": True},
    )


def _chunk_shape(array: np.ndarray) -> tuple[int, ...]:
    """Equal slabs along the first axis, since Zarr pads the last chunk to full size."""
    if array.ndim == 0:
        return ()
    n_chunks = max(1, -(-array.nbytes // CHUNK_BYTES))
    return tuple(max(1, n) for n in (-(-len(array) // n_chunks), *array.shape[1:]))


def _array_checksum(array: np.ndarray) -> int:
    little = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
    header = zlib.crc32(f"{little.dtype.name}{list(little.shape)}".encode())
    return zlib.crc32(little.reshape(-1).view(np.uint8).data, header)


def _json_checksum(value: Any) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())
