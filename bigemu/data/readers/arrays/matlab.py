"""A reader of MATLAB files before version 7.3, which are read whole. Later ones are HDF5."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers import cf
from bigemu.data.readers.arrays.hdf5 import MATLAB_NOTE
from bigemu.data.readers.cache import cached
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Piece, pick
from bigemu.data.readers.stored import file_stamp, local_copy, reading
from bigemu.data.spelling import listing
from bigemu.errors import InputError


def open_matlab(location: Location) -> Catalog:
    variables = {}
    others = []
    for name, values in _contents(location).items():
        if values is None:
            others.append(name)
        else:
            array = _MatlabArray(location, name, values.shape)
            variables[name] = cf.variable(name, array, None, values.dtype, {})
    notes = (MATLAB_NOTE.format(location.display, listing(others)),) if others else ()
    return Catalog(location.display, variables, notes)


def _contents(location: Location) -> dict[str, np.ndarray | None]:
    with reading(location.display):
        key = (location.display, file_stamp(location))
        size = location.fs.size(location.path)
        return cached(key, size or 0, partial(_load, location))


def _load(location: Location) -> dict[str, np.ndarray | None]:
    from scipy.io import loadmat

    return dict(_arrays(loadmat(local_copy(location), appendmat=False, simplify_cells=True), ""))


def _arrays(struct: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, np.ndarray | None]]:
    """Yield the path and values of each array in a struct, treating nested structs as groups.

    The values are None for anything that is not an array of numbers or of text.
    """
    for name, value in struct.items():
        if name.startswith("__"):
            continue
        if isinstance(value, list) and value and all(isinstance(run, dict) for run in value):
            value = {field: _filled([run[field] for run in value]) for field in value[0]}
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}/")
            continue
        try:
            array = np.asarray(value)
        except ValueError:  # its rows differ in length
            array = np.array(None)
        if array.dtype.kind == "O" and all(isinstance(cell, str) for cell in array.flat):
            array = array.astype(str)
        yield prefix + name, array if array.dtype.kind in "biufcU" else None


def _filled(cells: list[Any]) -> list[Any]:
    """Replace with NaN each `[]` that a failed run leaves in a field of an array of structs."""
    is_empty = [isinstance(cell, np.ndarray) and not cell.size for cell in cells]
    usual = cells[is_empty.index(False)] if not all(is_empty) else None
    if not isinstance(usual, int | float | np.ndarray) or np.asarray(usual).dtype.kind not in "iuf":
        return cells
    blank = np.full(np.shape(usual), np.nan)
    return [blank if empty else cell for cell, empty in zip(cells, is_empty, strict=True)]


class _MatlabArray(Array):
    """One array of a MATLAB file, read from the cached contents of the whole file."""

    def __init__(self, location: Location, name: str, shape: tuple[int, ...]) -> None:
        self.location = location
        self.name = name
        self.shape = shape

    def stamp(self, box: Box) -> str | None:
        return file_stamp(self.location)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        values = _contents(self.location).get(self.name)
        if values is None or values.shape != self.shape:
            raise InputError(f"{self.location.display} changed while it was read. Start again.")
        return Piece(np.array(pick(values[box or ...], columns)))
