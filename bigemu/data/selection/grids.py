"""Label predictions with their units, and the dimensions and coordinates of the inputs' grid."""

import math
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from bigemu.data.blocks import Part
from bigemu.data.readers.catalog import ROW, Variable
from bigemu.data.readers.extras import require
from bigemu.data.schema import Quantity, Schema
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


class OutputVariable(NamedTuple):
    """An output that results keep apart from the others, with its own dimensions and units."""

    name: str
    columns: slice  # its place among the columns of Y
    cells: Cells
    attrs: dict[str, str]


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
    return _common_units(like.outputs)


def _common_units(quantities: tuple[Quantity, ...]) -> dict[str, str]:
    units = {None if q.calendar else q.units for q in quantities}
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
        return _own_cells(first)
    dim = "output" if "output" not in taken else "bigemu_output"
    if like.field:
        return Cells((dim,), (k,), {})
    coordinates = {dim: Coordinate((dim,), np.array(like.output_names, str), {})}
    if any(q.units for q in like.outputs):
        units = np.array([q.units or "" for q in like.outputs], str)
        coordinates[f"{dim}_units"] = Coordinate((dim,), units, {})
    return Cells((dim,), (k,), coordinates)


def _own_cells(q: Quantity) -> Cells:
    axes = {
        a.dim: Coordinate((a.dim,), np.array(a.values), unit_attributes(a.units, a.calendar))
        for a in q.coords
    }
    return Cells(q.dims, q.shape, axes)


def output_variables(like: Schema, taken: tuple[str, ...]) -> list[OutputVariable]:
    """Return a variable for each output, if a model with `row_dims` has several and one is a field.

    The list is empty if `output_cells` applies instead. It also does where the outputs cannot share
    a group: if they disagree on a dimension, or use one of the names in `taken`.
    """
    outputs = like.outputs
    if not (like.row_dims and like.field and len(outputs) > 1):
        return []
    sizes = {pair for q in outputs for pair in zip(q.dims, q.shape, strict=False)}
    axes = {axis for q in outputs for axis in q.coords}
    if (
        any(len(q.dims) != len(q.shape) or set(q.dims) & set(taken) for q in outputs)
        or len(sizes) > len(dict(sizes))
        or len(axes) > len({axis.dim for axis in axes})
    ):
        return []
    stops = accumulate(q.size for q in outputs)
    return [
        OutputVariable(q.name, slice(stop - q.size, stop), _own_cells(q), _common_units((q,)))
        for q, stop in zip(outputs, stops, strict=True)
    ]


def _shared_coordinates(
    coords: dict[str, Any], like: Schema, dims: tuple[str, ...], chunks: Any
) -> dict[str, Any]:
    """Return the rows' coordinates in a form that can share a Dataset with the outputs.

    None may have the name of an output, and a lazy one must have the results' `chunks`.
    """
    names = {q.name for q in like.outputs}
    along = dict(zip(dims, chunks or (), strict=False))
    return {
        name: c.chunk({dim: along[dim] for dim in c.dims}) if c.chunks and along else c
        for name, c in coords.items()
        if name not in names
    }


def labelled(values: Any, part: ArrayPart, like: Schema, per: str, source: Any) -> Any:
    """Wrap results in a DataArray, or in a Dataset if the outputs are kept as separate variables.

    `source` is the xarray object predicted at, or None.
    """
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

    def wrap(results: Any, name: str | None, cells: Cells, attrs: dict[str, str]) -> Any:
        own = coords | {dim: tuple(c) for dim, c in cells.coordinates.items()}
        shape = part.tiling.shape + cells.shape
        if per == "gradient":
            own["input"] = list(like.input_names)
            results = results.reshape(*shape, len(like.input_names))
            return xr.DataArray(results, own, (*dims, *cells.dims, "input"), name)
        return xr.DataArray(results.reshape(shape), own, dims + cells.dims, name, attrs)

    if variables := output_variables(like, dims):
        rows = (slice(None),) * len(dims)
        coords = _shared_coordinates(coords, like, dims, getattr(values, "chunks", None))
        return xr.Dataset(
            {v.name: wrap(values[(*rows, v.columns)], v.name, v.cells, v.attrs) for v in variables}
        )
    name = like.outputs[0].name if len(like.outputs) == 1 else None
    return wrap(values, name, output_cells(like, dims), output_attributes(like))
