"""Open an in-memory object by its type, without importing libraries that it is not from."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bigemu.data.readers import cf, times
from bigemu.data.readers.arrays import zarr_store
from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.readers.extras import is_from
from bigemu.data.readers.frames import open_frame
from bigemu.data.readers.labelled import aligned, is_pandas
from bigemu.data.readers.memory import (
    DaskArray,
    HoldsTextError,
    MemoryArray,
    to_ndarray,
    to_numbers,
)
from bigemu.data.readers.xarrays import open_xarray


def open_object(source: Any, role: str = "X") -> Catalog:
    """Return the catalog of an array, frame, mapping, or xarray or Zarr object.

    `role` is the name for an array that has none: "X", "y", "weights" or "groups".
    """
    if is_from(source, "xarray"):
        return open_xarray(source, role)
    if is_from(source, "pyarrow") and hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if is_pandas(source) or is_dask_frame(source):
        return open_frame(source, role)
    if is_from(source, "zarr"):
        return _open_zarr(source, role)
    if is_from(source, "scipy.sparse"):  # one kind of which is also a dict
        to_ndarray(source, role)
    if hasattr(source, "keys") or getattr(getattr(source, "dtype", None), "names", None):
        return _open_mapping(
            source, source.keys() if hasattr(source, "keys") else source.dtype.names
        )
    if hasattr(source, "columns") and hasattr(source, "__array__"):  # another library's frame
        return _open_mapping(source, source.columns)
    try:
        return Catalog(None, {role: _plain_array(source, role)})
    except HoldsTextError:
        if role != "X" or (values := np.asarray(source, object)).ndim != 2:
            raise
    return Catalog(None, {f"X[{i}]": _column(f"X[{i}]", c) for i, c in enumerate(values.T)})


def _column(name: str, values: np.ndarray) -> Variable:
    """Return one column of a matrix that mixes numbers and text, as numbers if possible."""
    with suppress(HoldsTextError):
        values = to_numbers(values, name)
    return replace(cf.variable(name, MemoryArray(values), None, values.dtype, {}), named=False)


def _open_zarr(node: Any, role: str) -> Catalog:
    catalog = zarr_store.open_object(node)
    if not hasattr(node, "shape"):
        return catalog
    # An array passed by itself lines up with the others by position, not by dimension names.
    return replace(catalog, variables={role: replace(catalog.variables["X"], name=role, dims=None)})


def _open_mapping(source: Any, names: Any) -> Catalog:
    """Open a mapping, structured array or frame, taking `source[name]` for each variable."""
    variables = {}
    if isinstance(source, dict):
        source = aligned(source, source, ("", "the first series"))
    for name in names:
        first, *_ = open_object(source[name], "groups").variables.values()
        variables[str(name)] = replace(first, name=str(name), named=True)
    return Catalog(None, variables)


def _plain_array(source: Any, role: str) -> Variable:
    if is_from(source, "dask.array"):
        return replace(cf.variable(role, DaskArray(source), None, source.dtype, {}), named=False)
    values = to_ndarray(source, role)
    if role == "groups" and isinstance(source, list | tuple) and values.dtype.kind == "f":
        # NumPy rounds a list of long integers to floats, if no one integer type holds them all.
        is_long = all(type(value) is int for value in source) and len(source) > 0
        values = np.array(source, object) if is_long else values
    units, calendar = times.reckoning(values)
    if values.dtype.kind == "O" and calendar:
        values = times.to_numbers(values)
    elif values.dtype.kind in "OSUT" and role != "groups":
        values = to_numbers(values, role)
    variable = cf.variable(role, MemoryArray(values), None, values.dtype, {})
    return replace(variable, named=False, units=units, calendar=calendar)


def path_on_disk(source: Any) -> Path | None:
    """Return the path of an open Zarr array or group, if it is in a local folder."""
    store = getattr(source, "store", None) if is_from(source, "zarr") else None
    return Path(store.root, source.path).absolute() if store and hasattr(store, "root") else None


def is_dask_frame(source: Any) -> bool:
    return is_from(source, "dask.dataframe") or is_from(source, "dask_expr")
