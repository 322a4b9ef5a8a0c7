"""Label predictions with their units, and the dimensions and coordinates of the inputs' grid."""

import math
from typing import Any, NamedTuple

import numpy as np

from bigemu.data.blocks import Part
from bigemu.data.readers.catalog import ROW, Variable
from bigemu.data.readers.extras import require
from bigemu.data.schema import Schema
from bigemu.data.selection.part import ArrayPart


class Coordinate(NamedTuple):
    """A coordinate to attach to results, in the form that xarray takes."""

    dims: tuple[str, ...]
    values: Any  # an array, or an `_Unread` one
    attrs: dict[str, str]


class Cells(NamedTuple):
    """The dimensions, shape and coordinates in which the outputs of one row are laid out."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: dict[str, Coordinate]


class _Unread:
    """A coordinate that is read lazily in slices, since it may be as long as the whole table."""

    def __init__(self, variable: Variable, shape: tuple[int, ...]) -> None:
        self.variable = variable
        self.shape = shape
        self.dtype = self[: max(1, 2**20 // max(1, math.prod(shape[1:])))].dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        box = (slice(*rows.indices(self.shape[0])[:2]), *(slice(0, n) for n in self.shape[1:]))
        array = self.variable.array
        if self.variable.kind != "number":
            return array.labels(box).values.astype(str)
        return array.read(box).values


def is_grid(part: Part) -> bool:
    return isinstance(part, ArrayPart) and len(part.dims) > 1


def unit_attributes(units: str | None, calendar: str | None = None) -> dict[str, str]:
    return {key: value for key, value in (("units", units), ("calendar", calendar)) if value}


def output_attributes(like: Schema) -> dict[str, str]:
    """Return the units as attributes, if every output has the same.

    Dates get none and stay plain numbers, since a standard deviation is not a date.
    """
    units = {None if q.calendar else q.units for q in like.outputs}
    return unit_attributes(units.pop()) if len(units) == 1 else {}


def row_coordinates(part: ArrayPart) -> dict[str, Coordinate]:
    sizes = dict(zip(part.dims, part.tiling.shape, strict=True))
    return {
        v.name.rpartition("/")[2]: Coordinate(
            v.axes,
            _Unread(v, tuple(sizes[dim] for dim in v.axes)),
            unit_attributes(v.units, v.calendar),
        )
        for v in part.coordinates
        if all(n >= sizes[dim] for dim, n in v.sizes.items())
    }


def output_cells(like: Schema, taken: tuple[str, ...]) -> Cells:
    """Return the layout of the outputs, avoiding the dimension names in `taken`.

    A single field keeps its own dimensions. Several outputs lie along one called "output".
    """
    if like.flat:
        return Cells((), (), {})
    first = like.outputs[0]
    k = len(like.output_names)
    if len(like.outputs) == 1 and first.dims and not set(first.dims) & set(taken):
        axes = {
            a.dim: Coordinate((a.dim,), np.array(a.values), unit_attributes(a.units, a.calendar))
            for a in first.coords
        }
        return Cells(first.dims, first.shape, axes)
    dim = "output" if "output" not in taken else "bigemu_output"
    if like.field:
        return Cells((dim,), (k,), {})
    coordinates = {dim: Coordinate((dim,), np.array(like.output_names, str), {})}
    if any(q.units for q in like.outputs):
        units = np.array([q.units or "" for q in like.outputs], str)
        coordinates[f"{dim}_units"] = Coordinate((dim,), units, {})
    return Cells((dim,), (k,), coordinates)


def labelled(values: Any, part: ArrayPart, like: Schema, per: str, source: Any) -> Any:
    """Wrap results in a DataArray. `source` is the xarray object predicted at, or None."""
    xr = require("xarray")
    dims = part.dims
    if source is None:
        stored = {n: (c.dims, c.values[:], c.attrs) for n, c in row_coordinates(part).items()}
        coords = dict(xr.decode_cf(xr.Dataset(coords=stored), decode_timedelta=False).coords)
    else:
        dims = tuple(
            next(iter(source.dims)) if d == ROW and d not in source.dims else d for d in dims
        )
        coords = {name: c for name, c in source.coords.items() if set(c.dims) <= set(dims)}
    coords = {name: c.variable for name, c in coords.items()}
    if per == "row":
        return xr.DataArray(values, coords, dims)
    cells = output_cells(like, dims)
    coords |= {name: tuple(c) for name, c in cells.coordinates.items()}
    dims = dims + cells.dims
    shape = part.tiling.shape + cells.shape
    name = like.outputs[0].name if len(like.outputs) == 1 else None
    if per == "gradient":
        coords["input"] = list(like.input_names)
        return xr.DataArray(values.reshape(*shape, -1), coords, (*dims, "input"), name)
    return xr.DataArray(values.reshape(shape), coords, dims, name, output_attributes(like))
