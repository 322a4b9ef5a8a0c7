"""MATLAB files: those before version 7.3, which are read whole, and the structs of later ones.

A file of version 7.3 is HDF5, and its plain arrays are read as such.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers import cf
from bigemu.data.readers.arrays.hdf5_files import attributes_of, opened, paths_in
from bigemu.data.readers.arrays.matlab_sizes import check_sizes
from bigemu.data.readers.cache import cached
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Piece, Variable, extent, pick
from bigemu.data.readers.stored import file_stamp, local_copy, reading
from bigemu.data.spelling import listing
from bigemu.errors import InputError

_NUMBERS = ("double", "single", "int", "uint", "logical")
# This many elements of an array of structs are tried, to find one that is not empty. More would
# look past more failed runs, and slow the opening.
_PROBED_ELEMENTS = 4096
_MOST_ELEMENT_VALUES = 10**7  # A larger element could not be one row's outputs.


def open_matlab(location: Location) -> Catalog:
    variables = {}
    others = []
    for name, values in _contents(location).items():
        if values is None:
            others.append(name)
        else:
            array = _MatlabArray(location, name, values.shape)
            variables[name] = cf.variable(name, array, None, values.dtype, {})
    return Catalog(location.display, variables, notes_on(location, others))


def notes_on(location: Location, unread: list[str]) -> tuple[str, ...]:
    note = (
        f"In {location.display}, {listing(unread)} cannot be read. Save a table with writetable, "
        "and other objects as plain arrays."
    )
    return (note,) if unread else ()


def _contents(location: Location) -> dict[str, np.ndarray | None]:
    with reading(location.display):
        key = (location.display, file_stamp(location))
        size = location.fs.size(location.path)
        return cached(key, size or 0, partial(_load, location))


def _load(location: Location) -> dict[str, np.ndarray | None]:
    from scipy.io import loadmat

    check_sizes(path := local_copy(location), location.display)
    return dict(_arrays(loadmat(path, appendmat=False, simplify_cells=True), ""))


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


def is_unread(node: Any, attrs: Mapping[str, Any]) -> bool:
    """Return whether an HDF5 object is a MATLAB value other than a struct or a full array."""
    kind = attrs.get("MATLAB_class")
    if not hasattr(node, "dtype"):
        return "MATLAB_sparse" in attrs
    return bool(kind and (not kind.startswith(_NUMBERS) or attrs.get("MATLAB_empty")))


def referenced_variables(
    location: Location, name: str, node: Any, attrs: Mapping[str, Any]
) -> dict[str, Variable]:
    """Return the variables in a cell array or a struct array's field; {} for other HDF5 objects.

    Those are stored as references to their elements. The first that is not empty gives the shape,
    or the fields if it is a struct itself.
    """
    if not getattr(node, "size", 0) or "ref" not in (node.dtype.metadata or {}):
        return {}
    refs = (node[np.unravel_index(i, node.shape)] for i in range(min(node.size, _PROBED_ELEMENTS)))
    elements = (node.file[ref] for ref in refs if ref)
    first = next((one for one in elements if "MATLAB_empty" not in one.attrs), None)
    if first is None or "MATLAB_class" not in first.attrs:
        return {}
    variables = {}
    for field in paths_in(first, location.display) if hasattr(first, "keys") else [""]:
        if (sample := _element(first.get(field) if field else first)) is not None:
            own = f"{name}/{field}".rstrip("/")
            array = _ReferencedArray(location, name, field, node.size, sample)
            variable = cf.variable(own, array, None, sample.dtype, {})
            # A cell array is used only if it is named, so that the default choice of variables
            # stays the same in every release.
            variables[own] = replace(variable, optional="MATLAB_class" in attrs)
    return variables


def _element(node: Any) -> np.ndarray | None:
    """Return an HDF5 object as MATLAB's array of numbers or its string; None if it is neither."""
    attrs = attributes_of(node) if hasattr(node, "dtype") else {}
    if "MATLAB_class" not in attrs or node.size > _MOST_ELEMENT_VALUES:
        return None
    if attrs["MATLAB_class"] == "char" and not attrs.get("MATLAB_empty"):
        return np.array(node[...].astype("<u2").tobytes().decode("utf-16-le", "replace"), object)
    if is_unread(node, attrs):
        return None
    values = node[...].T.squeeze()
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


class _ReferencedArray(Array):
    """One field of the elements of a MATLAB 7.3 array, as rows. An empty element is missing."""

    def __init__(self, location: Location, name: str, field: str, size: int, sample: Any) -> None:
        self.location = location
        self.name = name
        self.field = field
        self.shape = (size, *sample.shape)
        self.is_text = sample.dtype == object

    def stamp(self, box: Box) -> str | None:
        return file_stamp(self.location)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(self.labels(box, columns).values.astype(float))

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        rows = []
        blank = np.full(self.shape[1:], np.nan)
        with opened(self.location, self.location.display) as file:
            for row, ref in enumerate(file[self.name][...].ravel()[box[0]], box[0].start + 1):
                node = file[ref]
                if self.field and hasattr(node, "keys"):
                    node = node.get(self.field)
                values = blank if node is None or "MATLAB_empty" in node.attrs else _element(node)
                kinds = "biufO" if self.is_text else "biuf"
                if values is None or values.shape != blank.shape or values.dtype.kind not in kinds:
                    raise InputError(
                        f"Every element of {self.name!r} in {self.location.display} must have the "
                        f"type and the shape, {blank.shape}, of the first, and element {row:,} "
                        "does not. Pad it with NaN, or make it []."
                    )
                rows.append(values[box[1:] or ...])
        # Long integer ids are kept as objects, so that a NaN among them does not round them.
        is_mixed = self.is_text or len({values.dtype for values in rows}) > 1
        found = np.array([row.tolist() for row in rows], object) if is_mixed else np.array(rows)
        return Piece(pick(found.reshape(extent(box)), columns))
