"""A reader of HDF5 and MATLAB 7.3 files, which opens them for each read so none stays locked."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import product
from operator import mul
from typing import Any

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers import cf
from bigemu.data.readers.arrays import hdf5_files, matlab
from bigemu.data.readers.arrays.hdf5_axes import (
    is_netcdf_dimension,
    scales_of,
    with_axes,
    with_other_names,
)
from bigemu.data.readers.arrays.hdf5_files import attributes_of, opened, paths_in
from bigemu.data.readers.catalog import (
    Array,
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
from bigemu.data.readers.stored import file_stamp, local_copy, missing_filter
from bigemu.data.spelling import listing
from bigemu.errors import InputError

# An array without chunks is checked for unwritten values in pieces of about this many cells.
_INSPECTED_CELLS = 2**16
# This is NetCDF's default fill value for floats, which means missing if a file states no other.
_NETCDF_FILL = 9.969209968386869e36
_NETCDF_FILTERS = {307, 32001, 32015}  # bzip2, Blosc and Zstandard


def open_hdf5(location: Location) -> Catalog | None:
    """Open a plain HDF5 file. Return None if it is NetCDF-4, for that library to read."""
    variables = dict[str, Variable]()
    parameters = dict[str, Variable]()
    attributes = dict[str, dict[str, Any]]()
    scales = dict[str, list[str | None]]()
    records = list[str]()
    unread = list[str]()
    broken = list[str]()
    with opened(location, location.display, apart=True) as probe:
        if {"_NCProperties", "_nc3_strict"} & probe.attrs.keys():
            paths_in(probe, location.display)  # the NetCDF library has no limit on repeated links
            return None
    with opened(location, location.display) as file:
        for name in paths_in(file, location.display):
            if unread and name.startswith(f"{unread[-1]}/"):
                continue
            if (node := file.get(name or "/")) is None:
                broken.append(name)
                continue
            attrs = attributes[name] = attributes_of(node)
            if found := matlab.referenced_variables(location, name, node, attrs):
                variables |= found
            elif matlab.is_unread(node, attrs):
                unread.append(name)
            elif not hasattr(node, "dtype"):
                parameters |= cf.parameters(attrs, name and f"{name}/")
            elif node.shape is not None:
                scales[name] = scales_of(node, name, attrs)
                fields = None if "MATLAB_class" in attrs else node.dtype.names
                records += [name] if fields else []
                for field in fields or [None]:
                    array = Hdf5Array(location, name, node, attrs, field)
                    own = name if field is None else f"{name}/{field}"
                    variables[own] = cf.variable(own, array, None, array.dtype, attrs)
    arrays = [v.array for v in variables.values() if isinstance(v.array, Hdf5Array)]
    # Early NetCDF-4 is known only by its attributes. Each library has filters that the other lacks.
    filters = {number for array in arrays for number in array.filters}
    is_netcdf = any(map(is_netcdf_dimension, attributes.values()))
    needs_netcdf = any(map(any, scales.values())) and filters & _NETCDF_FILTERS
    is_linked = any(array.links for array in arrays)
    if (is_netcdf or needs_netcdf) and filters <= _NETCDF_FILTERS and not is_linked:
        return None
    notes = (*matlab.notes_on(location, unread), *_absent(location, broken, arrays))
    variables = with_axes(variables, scales, attributes)
    variables = cf.mark_coordinates(variables, list(attributes.values()))
    parameters = with_other_names(cf.indices(variables), variables, attributes) | parameters
    catalog = Catalog(location.display, variables, notes, parameters=parameters)
    catalog = cf.with_labelled_columns(catalog, cf.MATRICES)
    return _with_bare_fields(catalog, records[0]) if len(records) == 1 else catalog


def _absent(location: Location, broken: list[str], arrays: list["Hdf5Array"]) -> list[str]:
    """Return notes on the links that lead nowhere, and on the linked files that do not exist."""
    paths = {link.path: None for array in arrays for link in array.links}
    found = {"links": broken, "files": [path for path in paths if not os.path.exists(path)]}
    return [
        f"{location.display} has {what} whose data cannot be found: {listing(names, 5)}."
        for what, names in found.items()
        if names
    ]


def _with_bare_fields(catalog: Catalog, table: str) -> Catalog:
    """Name the fields of a file's only compound dataset without its path, like table columns."""
    own = {n: v for n, v in catalog.variables.items() if n.rpartition("/")[0] == table}
    if any(name.rpartition("/")[2] in catalog.variables for name in own):
        return catalog
    bare = {name: name.rpartition("/")[2] if name in own else name for name in catalog.variables}
    variables = {bare[n]: replace(v, name=bare[n]) for n, v in catalog.variables.items()}
    aliases = {name: (bare[name],) for name in own} | {table: tuple(bare[name] for name in own)}
    return replace(catalog, variables=variables, aliases=aliases)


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
        with opened(self.location, self.title, apart=True) as file:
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
            return np.ravel(fill if self.field is None else fill[self.field])[0], True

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
        is_complex = kind.names == ("real", "imag") and "MATLAB_class" in attrs
        self.dtype = np.dtype(complex) if is_complex else kind.base
        self.links = hdf5_files.linked_files(node, os.path.abspath(local_copy(location)))
        self.filters = hdf5_files.filters_of(node)
        self.is_axis = attrs.get("CLASS") == "DIMENSION_SCALE" and node.ndim == 1
        self.is_virtual = node.is_virtual and field is None and self.dtype.kind in "iuf"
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
        with opened(self.location, self.title) as file:
            yield file[self.name]

    def stamp(self, box: Box) -> str | None:
        rows = box[0] if box else slice(0, 1)
        paths = {one.path for one in self.links if one.start < rows.stop and one.stop > rows.start}
        stamps = list(map(file_stamp, (self.location, *map(Location.parse, sorted(paths)))))
        return None if None in stamps else " ".join(map(str, stamps))

    def fetcher(self, box: Box, columns: Columns, labels: bool) -> Any:
        light = copy(self) if self.links else self
        light.links = []  # there may be thousands, and only stamps need them
        return Array.fetcher(light, box, columns, labels)

    def raw_twin(self, box: Box) -> np.ndarray:
        if not self.is_virtual:
            return super().raw_twin(box)
        fill = int(self.fill != 1)
        with self._dataset() as dataset, hdf5_files.with_other_fill(dataset, fill, box[0]) as twin:
            return self._values(twin, box)

    def load(self, box: Box) -> np.ndarray:
        where = ", ".join(f"{side.start}:{side.stop}" for side in box)
        with opened(self.location, f"{self.title}[{where}]") as file:
            stored = file[self.name]
            try:
                values = self._values(stored, box)
            except OSError:
                if missing := hdf5_files.missing_filters(stored):
                    raise missing_filter(self.title, f"the HDF5 filter {missing[0]}") from None
                values = self._values(stored, box)
        return self._filled(values, box)

    def _values(self, stored: Any, box: Box) -> np.ndarray:
        axes = self._stored_axes
        sides = dict(zip(axes, box, strict=False))
        if any(side.stop > stored.shape[axis] for axis, side in sides.items()):
            raise InputError(f"{self.title} changed while it was read. Start again.")
        index = tuple(sides.get(axis, 0) for axis in range(stored.ndim))
        values = np.asarray((stored if self.field is None else stored.fields(self.field))[index])
        cells: Any = (..., *box[len(axes) :])
        return values.T if axes != sorted(axes) else values[cells]
