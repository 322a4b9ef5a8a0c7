"""Tell what kind of object was passed, without importing a library that it is not from."""

from dataclasses import replace
from typing import Any

from bigemu.data import times
from bigemu.data.arrays import Catalog
from bigemu.data.extras import is_from
from bigemu.data.formats import cf
from bigemu.data.formats.frames import open_frame
from bigemu.data.formats.memory import DaskArray, MemoryArray, to_ndarray, to_numbers
from bigemu.data.formats.xarrays import open_xarray


def open_object(source: Any, role: str = "X") -> Catalog:
    """`role` names an array that has no name: "X", "y", "weights" or "groups"."""
    if is_from(source, "xarray"):
        return open_xarray(source, role)
    if is_from(source, "pyarrow") and hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if (is_from(source, "pandas") and hasattr(source, "iloc")) or is_dask_frame(source):
        return open_frame(source, role)
    if is_from(source, "zarr"):
        from bigemu.data.formats import zarr_store

        catalog = zarr_store.open_object(source)
        if not hasattr(source, "shape"):
            return catalog
        # An array passed by itself lines up with the others by position, not by dimension names.
        return replace(
            catalog, variables={role: replace(catalog.variables["X"], name=role, dims=None)}
        )
    if hasattr(source, "keys") or getattr(getattr(source, "dtype", None), "names", None):
        names = source.keys() if hasattr(source, "keys") else source.dtype.names
        members = {str(name): open_object(source[name], "groups") for name in names}
        firsts = {name: next(iter(member.variables.values())) for name, member in members.items()}
        return Catalog(None, {n: replace(v, name=n, named=True) for n, v in firsts.items()})
    array: Any
    if is_from(source, "dask.array"):
        array, dtype = DaskArray(source), source.dtype
    else:
        values = to_ndarray(source, role)
        if values.dtype.kind in "OSUT" and role != "groups" and times.reckoning(values)[0] is None:
            values = to_numbers(values, role)
        array, dtype = MemoryArray(values), values.dtype
    variable = replace(cf.variable(role, array, None, dtype, {}), named=False)
    if isinstance(array, MemoryArray) and dtype.kind == "O":
        units, calendar = times.reckoning(values)
        try:
            to_numbers(values, role)
            variable = replace(variable, units=units, calendar=calendar, kind="number")
        except ValueError:
            pass  # labels
    return Catalog(None, {role: variable})


def is_dask_frame(source: Any) -> bool:
    return is_from(source, "dask.dataframe") or is_from(source, "dask_expr")
