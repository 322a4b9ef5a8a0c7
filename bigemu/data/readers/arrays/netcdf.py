"""A reader of NetCDF files, which opens them for each read so that none stays locked."""

import mmap
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
import psutil

from bigemu.data.locations import Location
from bigemu.data.readers import cf
from bigemu.data.readers.arrays import hdf5, hdf5_files
from bigemu.data.readers.catalog import (
    Box,
    Catalog,
    Variable,
)
from bigemu.data.readers.extras import require
from bigemu.data.readers.stored import local_copy, reading
from bigemu.errors import InputError

_LOCKED = -101  # NetCDF gives this error number for every failure in HDF5, including a locked file.


@contextmanager
def _opened(location: Location, title: str) -> Iterator[Any]:
    netcdf = require("netCDF4")
    with reading(title), hdf5_files.lock, ExitStack() as stack:
        path = local_copy(location)
        image = None
        if _is_open_here(path):
            # HDF5 shares state among a file's handles, and closing ours can crash another. So the
            # file is opened as an image in memory.
            raw = stack.enter_context(open(path, "rb"))
            if raw.read(4) == b"\x89HDF":
                image = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
        try:
            file = netcdf.Dataset(path if image is None else "image", memory=image)
        except OSError as error:
            if error.errno == _LOCKED:
                hdf5_files.refuse_if_locked(location, path)
            raise
        with file:
            yield file


def _is_open_here(path: str) -> bool:
    with suppress(psutil.Error, OSError):
        return os.path.realpath(path) in (file.path for file in psutil.Process().open_files())
    return False


def open_hdf5_or_netcdf(location: Location) -> Catalog:
    catalog = hdf5.open_hdf5(location) if find_spec("h5py") else None
    return catalog or open_netcdf(location)


def open_netcdf(location: Location) -> Catalog:
    variables = {}
    attributes = []
    with _opened(location, location.display) as file:
        parameters = dict(_parameters(file, ""))
        for name, stored in _walk(file, ""):
            attrs = stored.__dict__
            array = NetcdfArray(location, name, stored)
            dims = stored.dimensions[: len(array.shape)]
            # Plain HDF5 has no dimensions, and the library makes some up from the lengths.
            named = None if any(dim.startswith("phony_dim_") for dim in dims) else dims
            array.is_axis = named == (name.rpartition("/")[2],)
            variables[name] = cf.variable(name, array, named, array.dtype, attrs)
            attributes.append(attrs)
        if file.data_model.startswith("NETCDF3"):
            _check_length(location, file)
    variables = cf.mark_coordinates(variables, attributes)
    catalog = Catalog(
        location.display,
        variables,
        _without_h5py(variables),
        parameters=cf.indices(variables) | parameters,
    )
    return cf.with_labelled_columns(catalog, cf.MATRICES)


def _without_h5py(variables: dict[str, Variable]) -> tuple[str, ...]:
    """If h5py is missing, turn off the search for unwritten values and return a note on that."""
    watched = [variable.array for variable in variables.values() if variable.array.watched]
    if not watched or find_spec("h5py"):
        return ()
    for array in watched:
        array.watched = False
    return (
        "Without h5py, values of an HDF5 file that were never written cannot be told from zeros. "
        "Install it, or bigemu's `grids` extra.",
    )


def _walk(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    yield from ((prefix + name, variable) for name, variable in group.variables.items())
    for name, child in group.groups.items():
        yield from _walk(child, f"{prefix}{name}/")


def _parameters(group: Any, prefix: str) -> Iterator[tuple[str, Variable]]:
    yield from cf.parameters(group.__dict__, prefix).items()
    for name, child in group.groups.items():
        yield from _parameters(child, f"{prefix}{name}/")


def _check_length(location: Location, file: Any) -> None:
    """Refuse a truncated classic file, whose missing end the library would read as zeros."""
    needed = sum(int(v.size) * v.dtype.itemsize for v in file.variables.values())
    needed += _least_header(file)
    size = os.path.getsize(local_copy(location))
    if size < needed:
        raise InputError(
            f"{location.display} is cut short: it should have at least {needed:,} bytes, and "
            f"has {size:,}. Copy it again, or wait for its writer to finish."
        )


def _least_header(file: Any) -> int:
    """Return a lower bound on the header's bytes, from the classic format's specification."""

    def padded(length: int) -> int:
        return -(-length // 4) * 4

    def attributes(owner: Any) -> int:
        values = owner.__dict__.items()
        sizes = (
            (k, len(v) if isinstance(v, str | bytes) else np.asarray(v).nbytes) for k, v in values
        )
        return 8 + sum(12 + padded(len(name)) + padded(size) for name, size in sizes)

    dimensions = sum(8 + padded(len(name)) for name in file.dimensions)
    variables = sum(
        20 + padded(len(name)) + 4 * v.ndim + attributes(v) for name, v in file.variables.items()
    )
    return 24 + dimensions + attributes(file) + variables


class NetcdfArray(hdf5.ChunksInHdf5):
    """One variable of a classic NetCDF or NetCDF-4 file."""

    def __init__(self, location: Location, name: str, stored: Any) -> None:
        self.location = location
        self.name = name
        self.title = f"{location.display}/{name}"
        self.dtype = np.dtype(object if stored.dtype is str else stored.dtype)
        # A character array holds strings, with their letters along its last axis.
        self._characters = self.dtype == "S1" and stored.ndim > 0
        self.shape = stored.shape[:-1] if self._characters else stored.shape
        if self._characters:
            self.dtype = np.dtype(f"S{max(1, stored.shape[-1])}")
        chunks = stored.chunking()
        self.chunks = tuple(chunks[: len(self.shape)]) if isinstance(chunks, list) else None
        self.decoded = self.chunks
        # What was never written holds the library's default, unless the file names another.
        default = require("netCDF4").default_fillvals.get(self.dtype.str[1:])
        if {"_FillValue", "_Unsigned"} & stored.__dict__.keys() or self.dtype.itemsize == 1:
            default = None
        self.decode = cf.Decoder.of(stored.__dict__, self.dtype, default)
        self._in_hdf5 = stored.group().data_model.startswith("NETCDF4")
        self._default_fill = stored.get_fill_value() if self.dtype.kind in "iuf" else None
        may_hide_holes = (
            self.dtype.kind in "iuf" if self._in_hdf5 else "_Unsigned" in stored.__dict__
        )
        self.fill_is_nan = not may_hide_holes or self.decode.is_missing(self._default_fill)
        self.look_for_holes()

    @cached_property
    def _filling(self) -> tuple[Any, bool]:
        return super()._filling if self._in_hdf5 else (self._default_fill or 0, True)

    def _unwritten(self, indices: list[tuple[int, ...]]) -> list[bool]:
        return super()._unwritten(indices) if self._in_hdf5 else [False] * len(indices)

    def load(self, box: Box) -> np.ndarray:
        where = ", ".join(f"{side.start}:{side.stop}" for side in box)
        with _opened(self.location, f"{self.title}[{where}]") as file:
            stored = file[self.name]
            stored.set_auto_maskandscale(False)
            stored.set_auto_chartostring(False)
            if any(side.stop > n for side, n in zip(box, stored.shape, strict=False)):
                raise InputError(f"{self.title} changed while it was read. Start again.")
            values = np.asarray(stored[(*box, ...)])
        if self._characters:
            return np.ascontiguousarray(values).view(self.dtype)[..., 0]
        return self._filled(values, box)
