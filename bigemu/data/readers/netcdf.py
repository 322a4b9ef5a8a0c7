"""NetCDF files, opened for each read so that none stays locked."""

import math
import mmap
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from importlib.util import find_spec
from itertools import product
from operator import mul
from typing import Any

import numpy as np
import psutil

from bigemu.data.locations import Location
from bigemu.data.readers import cf, hdf5
from bigemu.data.readers.catalog import (
    Box,
    Catalog,
    Columns,
    Piece,
    Variable,
    chunk_box,
    chunk_ranges,
    pick,
    within,
)
from bigemu.data.readers.extras import require
from bigemu.data.readers.holes import WatchedArray, inspect
from bigemu.data.readers.stored import BeingWrittenError, file_stamp, local_copy, reading
from bigemu.errors import InputError

_lock = threading.RLock()  # the NetCDF and HDF5 libraries are not safe between threads


_LOCKED = -101  # the library's one error number for all that goes wrong in HDF5
_RUN_CELLS = 2**16  # of an array without chunks, looked at together for holes


@contextmanager
def _opened(location: Location, title: str) -> Iterator[Any]:
    netcdf = require("netCDF4")
    with reading(title), _lock, ExitStack() as stack:
        path, image = local_copy(location), None
        if _is_open_here(path):
            # HDF5 shares one state among a file's handles, and closing ours can crash the next.
            raw = stack.enter_context(open(path, "rb"))
            if raw.read(4) == b"\x89HDF":
                image = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
        try:
            file = netcdf.Dataset(path if image is None else "image", memory=image)
        except OSError as error:
            if error.errno == _LOCKED and _is_locked(path):
                raise BeingWrittenError(
                    f"{location.display} is locked by a program that is writing it. Run this "
                    "again when that has closed it."
                ) from None
            raise
        with file:
            yield file


def _is_open_here(path: str) -> bool:
    with suppress(psutil.Error, OSError):
        return os.path.realpath(path) in (file.path for file in psutil.Process().open_files())
    return False


def _is_locked(path: str) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    with open(path, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def open_netcdf(location: Location) -> Catalog:
    variables, attributes = {}, []
    with _opened(location, location.display) as file:
        parameters = cf.parameters(file.__dict__)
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
    """Stop looking for holes if that cannot be done, and say so."""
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


def _check_length(location: Location, file: Any) -> None:
    """The library reads the missing end of a classic file as zeros."""
    needed = sum(int(v.size) * v.dtype.itemsize for v in file.variables.values())
    needed += _least_header(file)
    size = os.path.getsize(local_copy(location))
    if size < needed:
        raise InputError(
            f"{location.display} is cut short: it should have at least {needed:,} bytes, and "
            f"has {size:,}. Copy it again, or wait for its writer to finish."
        )


def _least_header(file: Any) -> int:
    """A lower bound on the bytes before the data, from the classic format's specification."""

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


class NetcdfArray(WatchedArray):
    def __init__(self, location: Location, name: str, stored: Any) -> None:
        self.location, self.name, self.title = location, name, f"{location.display}/{name}"
        self.dtype = np.dtype(object if stored.dtype is str else stored.dtype)
        self._characters = self.dtype == "S1" and stored.ndim > 0  # the last axis spells a label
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
        self.watched = bool(self.shape) and not self.fill_is_nan
        if self.watched and self.decoded is None:
            row_cells = max(1, math.prod(self.shape[1:]))
            self.decoded = (max(1, _RUN_CELLS // row_cells), *(max(1, n) for n in self.shape[1:]))

    @cached_property
    def _filling(self) -> tuple[Any, bool]:
        if not self._in_hdf5:
            return self._default_fill or 0, True
        with reading(self.title), _lock:
            return hdf5.filling(local_copy(self.location), self.name)

    @cached_property
    def fill(self) -> Any:
        return self._filling[0]

    def stamp(self, box: Box) -> str | None:
        return file_stamp(self.location)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        raw = self.raw(box)
        marks = inspect(self, box, raw) if self.watched else None
        if marks is not None and self.fill == 0 and not marks.missing.any():
            # Most such files are written at once, so zeros at the end are more likely to be real.
            marks = marks._replace(ragged=np.zeros_like(marks.ragged), doubtful=marks.ragged)
        raw, marks = Piece(raw, marks).pick(columns)
        return Piece(self.decode(raw), marks)

    def raw_twin(self, box: Box) -> np.ndarray:
        return self._with_holes_as(int(self.fill != 1), self.raw(box).copy(), box)

    def _with_holes_as(self, filler: Any, values: np.ndarray, box: Box) -> np.ndarray:
        chunks = self.decoded or ()
        indices = list(product(*chunk_ranges(box, chunks)))
        for index, is_hole in zip(indices, self._unwritten(indices), strict=True):
            if is_hole:
                values[within(chunk_box(index, chunks, self.shape), box)] = filler
        return values

    def is_stored(self, index: tuple[int, ...]) -> bool:
        return not self._unwritten([index])[0]

    def _unwritten(self, indices: list[tuple[int, ...]]) -> list[bool]:
        if not self._in_hdf5:
            return [False] * len(indices)
        corners = [tuple(map(mul, index, self.decoded or ())) for index in indices]
        with reading(self.title), _lock:
            return hdf5.unwritten(local_copy(self.location), self.name, corners)

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(pick(self.raw(box), columns))

    def load(self, box: Box) -> np.ndarray:
        where = ", ".join(f"{side.start}:{side.stop}" for side in box)
        with _opened(self.location, f"{self.title}[{where}]") as file:
            stored = file[self.name]
            stored.set_auto_maskandscale(False)
            stored.set_auto_chartostring(False)
            if any(side.stop > n for side, n in zip(box, stored.shape, strict=False)):
                raise InputError(f"{self.title} changed while it was read. Start again.")
            values = np.asarray(stored[(*box, ...)])
        if self.watched and not self._filling[1]:
            return self._with_holes_as(self.fill, values, box)
        return np.ascontiguousarray(values).view(self.dtype)[..., 0] if self._characters else values
