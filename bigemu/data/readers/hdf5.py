"""What the NetCDF library does not tell of an HDF5 file: which chunks were ever written."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from bigemu.data.readers.extras import require


@contextmanager
def _dataset(path: str, name: str) -> Iterator[Any]:
    """Through a Python file, so that HDF5 shares nothing with another handle on it."""
    with open(path, "rb") as raw, require("h5py").File(raw, "r") as file:
        group, slash, leaf = name.rpartition("/")
        renamed = f"{group}{slash}_nc4_non_coord_{leaf}"  # if a dimension has taken its name
        yield file[renamed if renamed in file else name]


def filling(path: str, name: str) -> tuple[Any, bool]:
    """The fill value, and whether it is used. If not, holes read as whatever was in memory."""
    with _dataset(path, name) as dataset:
        when = dataset.id.get_create_plist().get_fill_time()
        is_used = when != require("h5py").h5d.FILL_TIME_NEVER
        return dataset.fillvalue if is_used else dataset.dtype.type(0), is_used


def unwritten(path: str, name: str, corners: Iterable[tuple[int, ...]]) -> list[bool]:
    """For each chunk, given by its first cell. An array without chunks is written all at once."""
    with _dataset(path, name) as dataset:
        if dataset.chunks is None:
            is_elsewhere = dataset.is_virtual or dataset.external
            return [not (is_elsewhere or dataset.id.get_storage_size()) for _ in corners]
        return [
            any(start >= n for start, n in zip(corner, dataset.shape, strict=True))
            or dataset.id.get_chunk_info_by_coord(corner).byte_offset is None
            for corner in corners
        ]
