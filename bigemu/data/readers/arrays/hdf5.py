"""A reader of HDF5 and MATLAB 7.3 files, which opens them for each read so none stays locked."""

import math
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import product
from operator import mul
from typing import Any

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers import cf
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
from bigemu.data.spelling import listing
from bigemu.errors import InputError

lock = threading.RLock()  # the NetCDF and HDF5 libraries are not thread-safe
MATLAB_NOTE = (
    "In {}, {} cannot be read. Save a table with writetable, and other objects as plain arrays."
)
# An array without chunks is checked for unwritten values in pieces of about this many cells.
_INSPECTED_CELLS = 2**16
# This is NetCDF's default fill value for floats, which means missing if a file states no other.
_NETCDF_FILL = 9.969209968386869e36
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


def refuse_if_locked(location: Location, path: str) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    with open(path, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BeingWrittenError(
                f"{location.display} is locked by a program that is writing it. Run this again "
                "when that has closed it."
            ) from None


@contextmanager
def _opened(location: Location, title: str, apart: bool = False) -> Iterator[Any]:
    """Open an HDF5 file for reading, holding the library's lock.

    If `apart`, it is opened through a Python file object, so that HDF5 shares no state with another
    handle on the same file.
    """
    h5py = require("h5py")
    with reading(title), lock, ExitStack() as stack:
        path = local_copy(location)
        file = None
        try:
            file = None if apart else h5py.File(path, "r")
        except BlockingIOError:
            refuse_if_locked(location, path)
        except OSError:  # it may be open in this process, with other settings
            pass
        if file is None:
            file = h5py.File(stack.enter_context(open(path, "rb")), "r")
        with file:
            yield file


def open_hdf5(location: Location) -> Catalog | None:
    """Open a plain HDF5 file. Return None if it is NetCDF-4, for that library to read."""
    variables = dict[str, Variable]()
    parameters = dict[str, Variable]()
    attributes = []
    records = list[str]()
    unread = list[str]()
    with _opened(location, location.display, apart=True) as probe:
        if {"_NCProperties", "_nc3_strict"} & probe.attrs.keys():
            return None
    with _opened(location, location.display) as file:
        for name, node, attrs in _walk(file, "", set()):
            if "DIMENSION_LIST" in attrs or attrs.get("CLASS") == "DIMENSION_SCALE":
                return None
            kind = attrs.get("MATLAB_class")
            if not hasattr(node, "dtype"):
                parameters |= cf.parameters(attrs, name and f"{name}/")
            elif kind and (not kind.startswith(_MATLAB_NUMBERS) or attrs.get("MATLAB_empty")):
                unread.append(name)
            elif node.shape is not None:
                records += [name] if node.dtype.names else []
                for field in node.dtype.names or [None]:
                    array = Hdf5Array(location, name, node, attrs, field)
                    own = name if field is None else f"{name}/{field}"
                    variables[own] = cf.variable(own, array, None, array.dtype, attrs)
                    attributes.append(attrs)
    notes = (MATLAB_NOTE.format(location.display, listing(unread)),) if unread else ()
    variables = cf.mark_coordinates(variables, attributes)
    catalog = Catalog(location.display, variables, notes, parameters=parameters)
    return _with_bare_fields(catalog, records[0]) if len(records) == 1 else catalog


def _with_bare_fields(catalog: Catalog, table: str) -> Catalog:
    """Name the fields of a file's only compound dataset without its path, like table columns."""
    own = {n: v for n, v in catalog.variables.items() if n.rpartition("/")[0] == table}
    if any(name.rpartition("/")[2] in catalog.variables for name in own):
        return catalog
    bare = {name: name.rpartition("/")[2] if name in own else name for name in catalog.variables}
    variables = {bare[n]: replace(v, name=bare[n]) for n, v in catalog.variables.items()}
    aliases = {name: (bare[name],) for name in own} | {table: tuple(bare[name] for name in own)}
    return replace(catalog, variables=variables, aliases=aliases)


def _walk(group: Any, path: str, above: set[Any]) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield a group, then its datasets, then its subgroups, skipping broken or cyclic links."""
    yield path, group, _attributes(group)
    nodes = ((name, group.get(name)) for name in group if not name.startswith("#"))
    groups = []
    for name, node in nodes:
        if hasattr(node, "shape"):
            yield f"{path}/{name}".lstrip("/"), node, _attributes(node)
        elif hasattr(node, "keys") and node.id not in above:
            groups.append(name)
    for name in groups:
        yield from _walk(group[name], f"{path}/{name}".lstrip("/"), above | {group.id})


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for name in node.attrs:
        try:
            value = node.attrs[name]
        except (OSError, TypeError):  # h5py cannot read its type, so it is no run parameter
            continue
        value = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
        found[name] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return found


class ChunksInHdf5(WatchedArray):
    """An array in an HDF5 file, which can be asked which of its chunks were ever written."""

    location: Location
    name: str
    decode: cf.Decoder
    field: str | None = None

    def look_for_holes(self) -> None:
        """Turn on the search for unwritten values, if they could be mistaken for data."""
        self.watched = bool(self.shape) and not self.fill_is_nan
        if self.watched and self.decoded is None:
            row_cells = max(1, math.prod(self.shape[1:]))
            self.decoded = (
                max(1, _INSPECTED_CELLS // row_cells),
                *(max(1, n) for n in self.shape[1:]),
            )

    @contextmanager
    def _dataset(self) -> Iterator[Any]:
        with _opened(self.location, self.title, apart=True) as file:
            group, slash, leaf = self.name.rpartition("/")
            # NetCDF-4 stores a variable under this name if a dimension has the same name as it.
            renamed = f"{group}{slash}_nc4_non_coord_{leaf}"
            yield file[renamed if renamed in file else self.name]

    @cached_property
    def _filling(self) -> tuple[Any, bool]:
        """The fill value, and whether HDF5 uses it. If not, unwritten chunks read as garbage."""
        with self._dataset() as dataset:
            when = dataset.id.get_create_plist().get_fill_time()
            if when == require("h5py").h5d.FILL_TIME_NEVER:
                return self.dtype.type(0), False
            fill = dataset.fillvalue
            return fill if self.field is None else np.ravel(fill[self.field])[0], True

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

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(pick(self.raw(box), columns))

    def raw_twin(self, box: Box) -> np.ndarray:
        return self._with_holes_as(int(self.fill != 1), self.raw(box).copy(), box)

    def is_stored(self, index: tuple[int, ...]) -> bool:
        return not self._unwritten([index])[0]

    def _filled(self, values: np.ndarray, box: Box) -> np.ndarray:
        """Put the fill value in unwritten chunks, if HDF5 has not done so itself."""
        unfilled = self.watched and not self._filling[1]
        return self._with_holes_as(self.fill, values, box) if unfilled else values

    def _with_holes_as(self, filler: Any, values: np.ndarray, box: Box) -> np.ndarray:
        chunks = self.decoded or ()
        indices = list(product(*chunk_ranges(box, chunks)))
        for index, is_hole in zip(indices, self._unwritten(indices), strict=True):
            if is_hole:
                values[within(chunk_box(index, chunks, self.shape), box)] = filler
        return values

    def _unwritten(self, indices: list[tuple[int, ...]]) -> list[bool]:
        """Return whether each chunk was never written. A contiguous array counts as one chunk."""
        with self._dataset() as dataset:
            if dataset.chunks is None:
                is_elsewhere = dataset.is_virtual or dataset.external
                return [not (is_elsewhere or dataset.id.get_storage_size())] * len(indices)
            corners = [tuple(map(mul, i, self.decoded or ()))[: dataset.ndim] for i in indices]
            return [
                any(start >= n for start, n in zip(corner, dataset.shape, strict=True))
                or dataset.id.get_chunk_info_by_coord(corner).byte_offset is None
                for corner in corners
            ]


class Hdf5Array(ChunksInHdf5):
    """An HDF5 dataset, or one field of a compound dataset."""

    def __init__(
        self, location: Location, name: str, node: Any, attrs: Mapping[str, Any], field: str | None
    ) -> None:
        self.location = location
        self.name = name
        self.title = f"{location.display}/{name}"
        self.field = field
        kind = node.dtype if field is None else node.dtype[field]
        self.dtype = kind.base
        self.shape = node.shape + kind.shape
        self.chunks = node.chunks and node.chunks + kind.shape
        # MATLAB stores an array's axes in reverse, and a vector as a matrix of one row or column.
        self._stored_axes = list(range(len(node.shape)))
        if is_matlab := "MATLAB_class" in attrs:
            self._stored_axes = [i for i in self._stored_axes[::-1] if node.shape[i] != 1]
            self.shape = tuple(node.shape[i] for i in self._stored_axes)
            self.chunks = node.chunks and tuple(node.chunks[i] for i in self._stored_axes)
        if field is not None:
            self.title += f"/{field}"
        self.decoded = self.chunks
        default = None if "_FillValue" in attrs or self.dtype.kind != "f" else _NETCDF_FILL
        self.decode = cf.Decoder.of(attrs, self.dtype, default)
        self.fill_is_nan = is_matlab or self.dtype.kind not in "iuf"
        self.look_for_holes()

    @contextmanager
    def _dataset(self) -> Iterator[Any]:
        with _opened(self.location, self.title) as file:
            yield file[self.name]

    def load(self, box: Box) -> np.ndarray:
        where = ", ".join(f"{side.start}:{side.stop}" for side in box)
        axes = self._stored_axes
        with _opened(self.location, f"{self.title}[{where}]") as file:
            stored = file[self.name]
            sides = dict(zip(axes, box, strict=False))
            if any(side.stop > stored.shape[axis] for axis, side in sides.items()):
                raise InputError(f"{self.title} changed while it was read. Start again.")
            index = tuple(sides.get(axis, 0) for axis in range(stored.ndim))
            values = np.asarray(
                (stored if self.field is None else stored.fields(self.field))[index]
            )
        cells: Any = (..., *box[len(axes) :])
        values = values.T if axes != sorted(axes) else values[cells]
        return self._filled(values, box)
