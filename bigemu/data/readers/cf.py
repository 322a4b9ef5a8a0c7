"""The CF (Climate and Forecast) conventions: missing values, packing, units and coordinates."""

import base64
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from bigemu.data.readers import times
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Piece, Variable, kind_of
from bigemu.data.readers.extras import require
from bigemu.data.readers.memory import MemoryArray
from bigemu.errors import InputError

MATRICES = {"X": "inputs", "y": "outputs"}
# A matrix's columns are named only up to this width. More would name those of a wider matrix, at
# the cost of a `Variable` for each.
_MAX_LABELS = 10_000
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


@dataclass(frozen=True)
class Decoder:
    """A function that unpacks raw values, and turns the missing ones into NaN.

    It is a separate step after reading, since only raw values show what was never written.
    """

    missing: tuple[Any, ...] = ()
    packing: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, attrs: Mapping[str, Any], dtype: Any, *also_missing: Any) -> "Decoder":
        if dtype.kind not in "iuf":
            return cls()
        stated = [attrs.get("_FillValue"), attrs.get("missing_value"), *also_missing]
        values = [_number(v) for given in stated if given is not None for v in np.ravel(given)]
        with np.errstate(over="ignore"):  # 1e20 is stated as a double, and stored as a single
            values = [dtype.type(v) if dtype.kind == "f" else v for v in values if v == v]
        if "_Unsigned" in attrs and dtype.kind != "f":  # missing values may be signed or unsigned
            low = np.iinfo(dtype).min
            span = 2 ** (8 * dtype.itemsize)
            values = [(v - low) % span + low if -span / 2 <= v < span else v for v in values]
        return cls(
            tuple(dict.fromkeys(values)), tuple((k, attrs[k]) for k in _PACKING if k in attrs)
        )

    def is_missing(self, value: Any) -> bool:
        return value is not None and bool(value != value or value in self.missing)

    def __call__(self, raw: np.ndarray) -> np.ndarray:
        values = times.to_numbers(raw)
        if self.packing:
            xr = require("xarray")
            packed = xr.Dataset({"v": (("cell",), raw.ravel(), dict(self.packing))})
            values = xr.decode_cf(packed)["v"].to_numpy().reshape(raw.shape)
        for missing in self.missing:
            if (hidden := raw == missing).any():
                values = np.where(hidden, np.float64("nan"), values)
        return values


def _number(value: Any) -> Any:
    """Parse a fill value. In Zarr's JSON attributes, xarray writes a float as text or base 64."""
    if not isinstance(value, str):
        return value.item() if isinstance(value, np.generic) else value
    try:
        return float(value)
    except ValueError:
        try:
            return struct.unpack("<d", base64.b64decode(value, validate=True))[0]
        except (ValueError, struct.error):
            raise InputError(
                f"A missing value must be a number, not {str(value)[:50]!r}. "
                "Correct the attribute _FillValue or missing_value."
            ) from None


def variable(
    name: str, array: Array, dims: tuple[str, ...] | None, dtype: Any, attrs: Mapping[str, Any]
) -> Variable:
    units = str(attrs.get("units", "")).strip() or None
    calendar = times.calendar_of(units, attrs.get("calendar"))
    if dtype.kind in "mM":
        units, calendar = times.reckoning(np.empty(0, dtype))
    kind = kind_of(dtype)
    return Variable(name, array, dims, units=units, calendar=calendar, kind=kind, dtype=str(dtype))


def mark_coordinates(
    variables: dict[str, Variable], attrs: Sequence[Mapping[str, Any]]
) -> dict[str, Variable]:
    """Flag the variables that are dimensions, or that others name as coordinates or bounds."""
    keys = ("coordinates", "bounds", "climatology", "grid_mapping")
    cited = {word for given in attrs for key in keys for word in str(given.get(key, "")).split()}
    return {
        name: replace(v, coordinate=True)
        if (leaf := name.rpartition("/")[2]) in cited or v.dims == (leaf,)
        else v
        for name, v in variables.items()
    }


def with_labelled_columns(catalog: Catalog, roles: Mapping[str, str]) -> Catalog:
    """Split each matrix whose columns have a text coordinate into one variable per column.

    `roles` maps the names of the matrices to consider to "inputs" or "outputs".
    """
    for name, role in roles.items():
        v = catalog.variables.get(name)
        if v is None or not v.dims or len(v.shape) != 2 or v.shape[1] > _MAX_LABELS:
            continue
        axis = catalog.variables.get(v.dims[1])
        if axis is None or axis.kind != "text" or axis.shape != v.shape[1:]:
            continue
        labels = axis.array.labels(axis.array.whole).values.astype(str).tolist()
        del catalog.variables[name]
        for index, label in enumerate(labels):
            kind = "repeated" if label in catalog.variables else v.kind
            column = range(index, index + 1)
            catalog.variables[label] = replace(v, name=label, columns=column, kind=kind, named=True)
        catalog.aliases[name] = catalog.roles[role] = tuple(labels)
        if role == "outputs":
            catalog.roles["flat"] = False
    return catalog


def parameters(attrs: Mapping[str, Any], prefix: str = "") -> dict[str, Variable]:
    """Return the scalar attributes, which may be a run's parameters, as 0-D variables."""
    values = {
        f"{prefix}{name}": np.asarray(value)
        for name, value in attrs.items()
        if isinstance(value, int | float | str | np.number)
    }
    return {
        name: Variable(
            name, MemoryArray(value), (), kind=kind_of(value.dtype), dtype=str(value.dtype)
        )
        for name, value in values.items()
    }


def indices(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Return a variable for each dimension whose name no top-level variable has.

    If groups disagree on a dimension, its kind is "repeated". `dimensions_of` settles that once the
    outputs are known.
    """
    meanings: dict[str, dict[Any, Variable]] = {}
    for owner in variables.values():
        for dim, found in dimensions_of(owner, variables).items():
            key = found.array.shape if isinstance(found.array, _Positions) else id(found.array)
            meanings.setdefault(dim, {})[key] = found
    return {
        dim: first if not others else replace(first, kind="repeated")
        for dim, (first, *others) in ((dim, found.values()) for dim, found in meanings.items())
        if dim not in variables
    }


def dimensions_of(owner: Variable, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Return the coordinate of each dimension of `owner`.

    It is looked for in the owner's group, and then in the groups above. A dimension without one
    gets the positions 0, 1, 2, ...
    """
    found = {}
    for dim, n in owner.sizes.items() if owner.dims else ():
        paths = (str(group / dim) for group in PurePosixPath(owner.name.lstrip("/")).parents)
        near = (variables[path] for path in paths if path in variables)
        axis = next((v for v in near if v.dims == (dim,) or v.name == dim), None)
        counted = Variable(dim, _Positions(n), (dim,), dtype="int64", coordinate=True)
        found[dim] = counted if axis is None else replace(axis, name=dim)
    return found


class _Positions(Array):
    """The positions 0, 1, 2, ... along a dimension that has no coordinate."""

    def __init__(self, length: int) -> None:
        self.shape = (length,)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(np.arange(box[0].start, box[0].stop))

    def stamp(self, box: Box) -> str:
        return "index"
