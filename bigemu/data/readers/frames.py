"""Readers of pandas and Dask data frames."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from bigemu.data.readers import times
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Kind, Variable
from bigemu.data.readers.memory import FetchedArray, carry, overlapping, to_numbers
from bigemu.data.readers.tiling import uneven_cuts
from bigemu.data.schema import Quantity

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def open_frame(frame: Any, role: str) -> Catalog:
    """Open a frame or series. Columns that are only numbered become one array called `role`."""
    lazy = hasattr(frame, "__dask_graph__")
    series = frame.ndim == 1
    if series:
        frame = frame.to_frame(frame.name if isinstance(frame.name, str) else role)
    array = DaskFrameArray(frame) if lazy else FrameArray(frame)
    sample = empty_like(frame) if lazy else frame
    columns = [
        describe_column(str(name), array, index, sample.iloc[:, index])
        for index, name in enumerate(frame.columns)
    ]
    if not any(isinstance(name, str | tuple) for name in frame.columns):
        width = len(columns)
        whole = Variable(role, array, None, range(width), Quantity(role, (width,)), named=False)
        kinds = [column.kind for column in columns if column.kind != "number"]
        if role == "X" and set(kinds) == {"text"}:
            numbered = (replace(c, name=f"X[{i}]", named=False) for i, c in enumerate(columns))
            return Catalog(None, {column.name: column for column in numbered})
        return Catalog(None, {role: replace(whole, kind=kinds[0] if kinds else "number")})
    catalog = replace(table_catalog(None, columns), index=None if lazy else frame.index)
    if not lazy and isinstance(name := frame.index.name, str) and name not in catalog.variables:
        index = frame.index.to_frame(index=False)
        catalog.parameters[name] = describe_column(name, FrameArray(index), 0, index[name])
    catalog.roles["flat"] = series if role == "y" else None
    return catalog


def empty_like(frame: Any) -> Any:
    """Return a pandas frame with a Dask frame's columns and types, and no rows."""
    from dask.dataframe.utils import make_meta

    return make_meta(frame)


def table_catalog(
    location: str | None, columns: Sequence[Variable], notes: Sequence[str] = ()
) -> Catalog:
    counts = Counter(column.name for column in columns)
    variables = {c.name: c if counts[c.name] == 1 else replace(c, kind="repeated") for c in columns}
    return Catalog(location, variables, tuple(notes))


def describe_column(name: str, array: Array, index: int, column: Any) -> Variable:
    from pandas.api.types import infer_dtype

    dtype = column.dtype
    if hasattr(dtype, "categories"):
        dtype = (column := dtype.categories).dtype
    units, calendar = times.reckoning(_values(column[:1]) if dtype.kind in "mMO" else np.empty(0))
    kind: Kind = "complex" if dtype.kind == "c" else "text"
    boxed_numbers = not units and str(dtype) == "object" and infer_dtype(column) in _NUMERIC
    if units or dtype.kind in "biuf" or boxed_numbers:
        kind = "number"
    variable = Variable(name, array, columns=range(index, index + 1), kind=kind, dtype=str(dtype))
    return replace(variable, units=units, calendar=calendar)


def _values(column: Any) -> np.ndarray:
    if column.dtype.kind == "M":
        return column.to_numpy("datetime64[us]")  # in UTC, if the column has a time zone
    # With a missing value among them, pandas would turn long integers into floats.
    has_gaps = column.dtype.kind not in "fcm" and column.dtype != object and column.hasnans
    return (column.astype(object) if has_gaps else column).to_numpy()


def frame_values(frame: Any, labels: bool = False) -> np.ndarray:
    if labels:
        return _values(frame.iloc[:, 0])[:, None]
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy(np.float64, na_value=np.nan)
    values = np.full(frame.shape, np.nan)
    for index, (name, column) in enumerate(frame.items()):
        known = column.notna().to_numpy()
        values[known, index] = to_numbers(_values(column[known]), f"Column {name!r}")
    return values


class FrameArray(FetchedArray):
    """A pandas frame as a 2-D array."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.shape = frame.shape

    def fetcher(self, box: Box, columns: Columns, labels: bool) -> Any:
        return carry(frame_values(self.frame.iloc[box[0]].iloc[:, list(columns or ())], labels))


class DaskFrameArray(FetchedArray):
    """A Dask frame as a 2-D array. Opening it computes each partition, to count its rows."""

    def __init__(self, frame: Any) -> None:
        import dask

        self._partitions = frame.to_delayed()
        lengths = dask.compute(*map(dask.delayed(len), self._partitions))
        self._edges = [0, *accumulate(lengths)]
        self.shape = (self._edges[-1], len(frame.columns))

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        return uneven_cuts(self._edges, target_rows)

    def fetcher(self, box: Box, columns: Columns, labels: bool) -> Any:
        import dask

        touched = overlapping(self._edges, box[0])
        starts = [self._edges[i] for i in touched]
        rows = [slice(max(box[0].start - start, 0), box[0].stop - start) for start in starts]
        gather = partial(_gather, rows, list(columns or ()), labels)
        return dask.delayed(gather, name="read")(*(self._partitions[i] for i in touched))


def _gather(rows: list[slice], columns: list[int], labels: bool, *frames: Any) -> Any:
    parts = zip(rows, frames, strict=True)
    return carry(np.concatenate([frame_values(f.iloc[r, columns], labels) for r, f in parts]))
