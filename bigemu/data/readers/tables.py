"""Tables in files: Parquet and text."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any
from urllib.parse import unquote

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers import times
from bigemu.data.readers.cache import LARGE_CELLS, cached
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Kind, Piece, Variable, extent
from bigemu.data.readers.frames import describe_column, frame_values, table_catalog
from bigemu.data.readers.memory import overlapping
from bigemu.data.readers.stored import file_stamp, reading
from bigemu.data.readers.tiling import uneven_cuts
from bigemu.data.schema import Quantity
from bigemu.errors import InputError

_SPELT_KEYS = {"__hive_default_partition__": np.nan, "true": 1.0, "false": 0.0}


def open_parquet(location: Location) -> Catalog:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with reading(location.display), location.fs.open(location.path, "rb") as file:
        parquet = pq.ParquetFile(file)
        schema, metadata = parquet.schema_arrow, parquet.metadata
    lengths = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
    array = ParquetArray(location, tuple(schema.names), [0, *accumulate(lengths)])
    columns, index_columns = [], (schema.pandas_metadata or {}).get("index_columns", [])
    for index, field in enumerate(schema):
        column = Variable(field.name, array, None, range(index, index + 1), dtype=str(field.type))
        if pa.types.is_timestamp(field.type) or pa.types.is_duration(field.type):
            column = describe_column(field.name, array, index, pa.array([], field.type).to_pandas())
        elif pa.types.is_date(field.type):
            column = replace(column, units=times.EPOCH, calendar=times.GREGORIAN)
        elif not pa.types.is_decimal(field.type) and not _is_plain(pa, field.type):
            column = replace(column, kind="text")
        stated = (field.metadata or {}).get(b"units", b"").decode(errors="replace")
        if stated and not column.units:
            column = replace(column, units=stated, calendar=times.calendar_of(stated, None))
        is_index = field.name in index_columns or field.name.startswith("__index_level_")
        columns.append(replace(column, coordinate=is_index))
    catalog = table_catalog(location.display, columns)
    for name, value in _partition_keys(location.path).items():
        kind: Kind = "text" if isinstance(value, str) else "number"
        catalog.parameters[name] = Variable(name, _Repeated(value, array.shape[0]), kind=kind)
    return catalog


def _is_plain(pa: Any, kind: Any) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)


def with_partition_keys(catalog: Catalog, path_below: str) -> Catalog:
    """Keys in the folders beneath the one that was given are columns, as they are in pandas."""
    keys = {name: catalog.parameters.get(name) for name in _partition_keys(path_below)}
    columns = {name: v for name, v in keys.items() if v and isinstance(v.array, _Repeated)}
    return replace(catalog, variables=catalog.variables | columns | catalog.variables)


def _partition_keys(path: str) -> dict[str, Any]:
    """A partitioned table keeps some columns only in its folders' names, as ``mach=0.8``."""
    keys: dict[str, Any] = {}
    for folder in path.split("/")[:-1]:
        name, equals, text = map(unquote, folder.partition("="))
        if equals:
            try:
                keys[name] = (
                    _SPELT_KEYS[text.lower()] if text.lower() in _SPELT_KEYS else float(text)
                )
            except ValueError:
                keys[name] = text
    return keys


class _Repeated(Array):
    def __init__(self, value: Any, length: int) -> None:
        self.value, self.shape = value, (length,)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(np.full(extent(box), self.value))

    def stamp(self, box: Box) -> str:
        return repr(self.value)


class ParquetArray(Array):
    def __init__(self, location: Location, names: tuple[str, ...], edges: list[int]) -> None:
        self.location, self.names, self.edges = location, names, edges
        self.shape = (edges[-1], len(names))

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        return uneven_cuts(self.edges, target_rows)

    def stamp(self, box: Box) -> str | None:
        return file_stamp(self.location)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(frame_values(self._frame(box[0], columns)))

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(frame_values(self._frame(box[0], columns), labels=True))

    def _frame(self, rows: slice, columns: Columns) -> Any:
        groups = overlapping(self.edges, rows)
        names = [self.names[column] for column in columns or ()]
        first, count = self.edges[groups.start], self.edges[groups.stop] - self.edges[groups.start]
        load = partial(self._load, groups, names)
        if count > max(rows.stop - rows.start, LARGE_CELLS // len(names)):
            key = (self.location.display, groups, tuple(names), file_stamp(self.location))
            table = cached(key, 8 * count * len(names), load)
        else:
            table = load()
        table = table.slice(rows.start - first, rows.stop - rows.start).select(names)
        return table.to_pandas(ignore_metadata=True, date_as_object=False, use_threads=False)

    def _load(self, groups: range, names: list[str]) -> Any:
        import pyarrow.parquet as pq

        which = f"{groups.start}" + (f" to {groups.stop - 1}" if len(groups) > 1 else "")
        title = f"Row group {which} of {self.location.display}"
        with reading(title), self.location.fs.open(self.location.path, "rb") as file:
            parquet = pq.ParquetFile(file, page_checksum_verification=True)
            table = parquet.read_row_groups(groups, names, use_threads=False)
        if len(table) != self.edges[groups.stop] - self.edges[groups.start]:
            raise InputError(f"{self.location.display} changed while it was read. Start again.")
        return table


def open_text_file(location: Location) -> Catalog:
    from bigemu.data.readers.text.table import open_text

    table = open_text(location)
    array = TextArray(location, table)
    columns = [
        Variable(
            name,
            array,
            columns=range(index, index + 1),
            units=units,
            calendar=times.calendar_of(units, None),
            kind="number" if numeric else "text",
            dtype="float64" if numeric else "text",
        )
        for index, (name, units, numeric) in enumerate(
            zip(table.names, table.units, table.numeric, strict=True)
        )
    ]
    if table.has_header:
        return table_catalog(location.display, columns, table.notes)
    # With no header, the file is one unnamed array, whose columns are asked for by number.
    numbers = tuple(index for index, numeric in enumerate(table.numeric) if numeric)
    cells = None if len(numbers) == 1 else Quantity("X", (len(numbers),))
    whole = Variable("X", array, None, numbers, cells, named=False)
    numbered = {
        f"X[{index}]": replace(column, name=f"X[{index}]", named=False)
        for index, column in enumerate(columns)
    }
    return Catalog(location.display, {"X": whole}, tuple(table.notes), parameters=numbered)


class TextArray(Array):
    def __init__(self, location: Location, table: Any) -> None:
        self.location, self.table = location, table
        self.shape = (table.n_rows, len(table.names))

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        return iter(self.table.cuts(target_rows))

    def stamp(self, box: Box) -> str | None:
        return file_stamp(self.location)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(self.table.read(list(columns or ()), box[0].start, box[0].stop))

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        (column,) = columns or ()
        labels = self.table.read_labels(column, box[0].start, box[0].stop)
        return Piece(np.asarray(labels, object)[:, None])
