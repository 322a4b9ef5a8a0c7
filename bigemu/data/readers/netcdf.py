"""NetCDF files, opened for each read so that none stays locked."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers import cf
from bigemu.data.readers.catalog import Box, Catalog, Columns, Piece, pick
from bigemu.data.readers.extras import require
from bigemu.data.readers.stored import ChunkedArray, file_stamp, local_copy, reading
from bigemu.errors import InputError

_lock = threading.RLock()  # the NetCDF and HDF5 libraries are not safe between threads


@contextmanager
def _opened(location: Location, title: str) -> Iterator[Any]:
    netcdf = require("netCDF4")
    with reading(title):
        path = local_copy(location)
        with _lock, netcdf.Dataset(path) as file:
            yield file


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
            variables[name] = cf.variable(name, array, named, array.dtype, attrs)
            attributes.append(attrs)
        if file.data_model.startswith("NETCDF3"):
            _check_length(location, file)
    variables = cf.mark_coordinates(variables, attributes)
    catalog = Catalog(location.display, variables, parameters=cf.indices(variables) | parameters)
    return cf.with_labelled_columns(catalog, cf.MATRICES)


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


class NetcdfArray(ChunkedArray):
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
        if "_FillValue" in stored.__dict__ or self.dtype.itemsize == 1:
            default = None
        self.decode = cf.Decoder.of(stored.__dict__, self.dtype, default)

    def stamp(self, box: Box) -> str | None:
        return file_stamp(self.location)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(self.decode(pick(self.raw(box), columns)))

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
        return np.ascontiguousarray(values).view(self.dtype)[..., 0] if self._characters else values
