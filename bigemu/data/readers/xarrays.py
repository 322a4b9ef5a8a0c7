"""A reader of xarray objects, whether in memory, backed by Dask, or still in their files."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigemu.data.readers import cf, times
from bigemu.data.readers.catalog import Box, Catalog, Columns, Piece, Variable, pick
from bigemu.data.readers.memory import DaskArray, FetchedArray
from bigemu.data.schema import Quantity


def open_xarray(source: Any, role: str) -> Catalog:
    """Open a Dataset, or a DataArray, which is called `role` if it has no name of its own."""
    if hasattr(source, "data_vars"):
        return cf.with_labelled_columns(_open_dataset(source), cf.MATRICES)
    name = source.name if isinstance(source.name, str) else role
    dataset = source.coords.to_dataset() if name in source.coords else source.to_dataset(name=name)
    catalog = _open_dataset(dataset)
    own = replace(catalog.variables[name], coordinate=False, named=source.name is not None)
    catalog.variables[name] = own
    cf.with_labelled_columns(catalog, {name: cf.MATRICES.get(role, "inputs")})
    if role == "X" and source.ndim == 2 and not own.named and name in catalog.variables:
        width = source.shape[1]
        catalog.variables[name] = replace(own, columns=range(width), cells=Quantity(name, (width,)))
    return catalog


def _open_dataset(dataset: Any) -> Catalog:
    variables = {
        str(name): replace(_variable(str(name), stored), coordinate=name in dataset.coords)
        for name, stored in dataset.variables.items()
    }
    cited = [{**stored.encoding, **stored.attrs} for stored in dataset.variables.values()]
    variables = cf.mark_coordinates(variables, cited)
    return Catalog(None, variables, parameters=cf.indices(variables) | cf.parameters(dataset.attrs))


def _variable(name: str, stored: Any) -> Variable:
    sample: Any = np.empty(0, stored.dtype if isinstance(stored.dtype, np.dtype) else object)
    if sample.dtype.kind == "O" and stored.size and stored.chunks is None:
        sample = np.asarray(stored[(slice(1),) * stored.ndim].values)
    dims = tuple(map(str, stored.dims))
    array = XarrayArray(stored, cf.Decoder.of(stored.attrs, sample.dtype))
    variable = cf.variable(name, array, dims, sample.dtype, stored.attrs)
    reckoned = times.reckoning(sample)
    if reckoned[0] is None:
        return variable
    # Use the file's own time units, so that the file and the decoded object give the same model.
    units = stored.encoding.get("units")
    stated = (units, times.calendar_of(units, stored.encoding.get("calendar")))
    array.convert = times.converter(reckoned, stated)
    units, calendar = reckoned if array.convert is None else stated
    return replace(variable, units=units, calendar=calendar, kind="number")


class XarrayArray(FetchedArray):
    """One xarray variable, which is loaded and decoded a box at a time."""

    def __init__(self, stored: Any, decode: cf.Decoder) -> None:
        self.stored = stored.to_base_variable()
        self.decode = decode
        self.shape = stored.shape
        self.convert: Any = None
        self._lazy = None if stored.chunks is None else DaskArray(stored.data)
        preferred = stored.encoding.get("preferred_chunks", {})
        if self._lazy is not None:
            self.chunks = self._lazy.chunks
        elif all(isinstance(preferred.get(dim), int) for dim in stored.dims):
            self.chunks = tuple(preferred[dim] for dim in stored.dims)

    def cuts(self, target_rows: int) -> Any:
        return None if self._lazy is None else self._lazy.cuts(target_rows)

    def fetcher(self, box: Box, columns: Columns, labels: bool) -> Any:
        finish = partial(partial, _decoded, self.decode, self.convert, labels)
        if self._lazy is None:
            return finish(partial(_load, self.stored[box], columns))
        import dask

        return dask.delayed(finish, name="decode")(self._lazy.fetcher(box, columns, True))


def _load(stored: Any, columns: Columns) -> Piece:
    values = pick(np.asarray(stored.values), columns).view()
    values.flags.writeable = False
    return Piece(values)


def _decoded(decode: cf.Decoder, convert: Any, labels: bool, fetch: Any) -> Piece:
    values = fetch().values
    if labels and convert is None:
        return Piece(values)
    return Piece(decode(values) if convert is None else np.asarray(convert(decode(values))))
