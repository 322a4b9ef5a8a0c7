"""Align an observed field with the model's grid by its coordinates, and convert its units."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bigemu.data.readers import times
from bigemu.data.readers.catalog import Variable
from bigemu.data.readers.extras import is_from
from bigemu.data.schema import Axis, Quantity
from bigemu.data.selection.alignment import conversion
from bigemu.data.selection.ids import blocks
from bigemu.data.sources import catalogs_of
from bigemu.data.spelling import find, listing
from bigemu.errors import InputError


def values_of(v: Variable) -> np.ndarray:
    pieces = [np.ravel(block) for block in blocks(v)]
    return (np.concatenate(pieces) if pieces else np.empty(0)).reshape(v.shape)


def unlabelled(value: Any, wanted: Quantity) -> Any:
    """Convert a DataArray or a Series to a plain array in the order of the output `wanted`.

    Anything else, or a Series whose index is not of that output's dimensions, is returned as it is.
    """
    if is_from(value, "xarray") and wanted.name:
        source = value.copy(deep=False).to_dataset(name="observed")
    elif is_from(value, "pandas") and getattr(value, "ndim", 0) == 1 and hasattr(value, "index"):
        if value.index.inferred_type == "string" and len(wanted.dims) == 1:
            value = value.rename_axis(wanted.dims[0])
        if not set(value.index.names) <= set(wanted.dims):
            return value
        source = value.rename("observed").reset_index()
    else:
        return value
    variables = catalogs_of(source, None)[0][0].variables
    return in_cells(variables["observed"], wanted, variables)


def in_cells(v: Variable, wanted: Quantity, others: Mapping[str, Variable]) -> np.ndarray:
    """Return the values of `v` in the cell order and the units of the output `wanted`.

    `others` may hold the coordinates of `v`. A cell that they do not list gets NaN.
    """
    values = in_units(values_of(v), v.units, v.calendar, wanted)
    if v.kind != "number" or not (wanted.dims and values.ndim) or v.cells:
        return values
    places: dict[str, Any] = {}
    is_listed = values.ndim == 1 and any(find(dim, others) for dim in wanted.dims)
    if v.dims and (set(v.dims) & set(wanted.dims) or not is_listed):
        places = dict(zip(v.dims, np.indices(v.shape, sparse=True), strict=True))
        if {dim for dim in v.dims if dim in wanted.dims or v.sizes[dim] > 1} != set(wanted.dims):
            raise InputError(
                f"The observed {wanted.name!r} must have the dimensions {wanted.dims}, not "
                f"{v.dims}."
            )
    elif values.size == wanted.size:
        cells = np.unravel_index(np.arange(values.size).reshape(v.shape), wanted.shape)
        places = dict(zip(wanted.dims, cells, strict=True))
    sizes = zip(wanted.dims, wanted.shape, strict=True)
    known = {dim for dim, n in sizes if dim in places and v.sizes.get(dim, n) == n}
    for axis in wanted.coords:
        if (own := others.get(find(axis.dim, others) or "")) is None:
            continue
        if own.shape == v.shape or (own.axes == (axis.dim,) and axis.dim in v.axes):
            found = _positions(own, axis, wanted.name)
            places[axis.dim] = found if own.shape == v.shape else found[places[axis.dim]]
            known.add(axis.dim)
    if known != set(wanted.dims):
        raise InputError(
            f"The observed {wanted.name!r} must have the shape {wanted.shape}, not {v.shape}, or "
            "come with the model's coordinates. Use NaN for what was not observed."
        )
    flat = np.ravel_multi_index([places[dim] for dim in wanted.dims], wanted.shape)
    if len(np.unique(flat)) < values.size:
        raise InputError(
            f"The observed {wanted.name!r} has several values at one place along "
            f"{listing(wanted.dims)}. Keep one for each."
        )
    result = np.full(wanted.size, np.nan)
    result[np.broadcast_to(flat, values.shape)] = values
    return result


def in_units(values: Any, units: str | None, calendar: str | None, wanted: Quantity) -> Any:
    """Convert times to the model's units. Other units must agree, where both sides state them."""
    own = Quantity(wanted.name, units=units, calendar=calendar)
    convert = conversion(own, wanted, "the observations", "the model")
    return values if convert is None else convert(np.asarray(values, float))


def _positions(own: Variable, axis: Axis, field: str) -> np.ndarray:
    """Return the index on the model's axis of each observed coordinate. Raise if one is off it."""
    written = values_of(own)
    grid = np.array(axis.values)
    given = written
    reckoning = (own.units, own.calendar)
    is_text = own.kind != "number" or grid.dtype.kind == "U"
    if is_text and axis.calendar:
        with suppress(ValueError):
            dates = written.astype("datetime64[ms]")
            given = times.to_numbers(dates)
            reckoning = times.reckoning(dates)
            is_text = False
    if is_text:
        given = given.astype(str)
        grid = grid.astype(str)
    else:
        wanted = Quantity(axis.dim, units=axis.units, calendar=axis.calendar)
        given = in_units(given, reckoning[0], reckoning[1], wanted).astype(float)
    if np.array_equal(given, grid):  # tested first, since a grid may list a value twice
        return np.arange(len(grid))
    order = np.argsort(grid)
    edges = grid[order][:-1] if is_text else np.diff(grid[order]) / 2 + grid[order][:-1]
    found = order[np.searchsorted(edges, given)]
    # The tolerance accepts a grid stored as float32; a looser one would accept shifted grids.
    share = 0 if axis.calendar else 1e-6
    slack = 0 if is_text else 1e-4 * np.ptp(grid) / len(grid)
    holds = given == grid[found] if is_text else np.isclose(given, grid[found], share, slack)
    if not holds.all():
        raise InputError(
            f"The observed {field!r} must lie on the model's grid, and its {axis.dim!r} of "
            f"{written[~holds][0]} is not among the model's {len(grid):,} values, {grid[0]} to "
            f"{grid[-1]}. Interpolate it to them."
        )
    return found
