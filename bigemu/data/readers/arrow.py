"""Tables that Arrow reads: Parquet, Feather and JSON Lines."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers import times
from bigemu.data.readers.cache import LARGE_CELLS, cached
from bigemu.data.readers.catalog import Array, Box, Catalog, Columns, Piece, Variable, pick
from bigemu.data.readers.frames import describe_column, frame_values, table_catalog
from bigemu.data.readers.memory import overlapping
from bigemu.data.readers.path_fields import partition_variables
from bigemu.data.readers.stored import file_stamp, local_copy, made_from, reading
from bigemu.data.readers.tiling import uneven_cuts
from bigemu.errors import InputError

# This many rows are read to find the length of a column's lists. More would look past more failed
# runs, and slow the opening.
_PROBED_ROWS = 4096
NOTE = b"bigemu note"  # the key of a note for the user, in the metadata of a converted file


def open_parquet(location: Location) -> Catalog:
    import pyarrow.parquet as pq

    with reading(location.display), location.fs.open(location.path, "rb") as file:
        parquet = pq.ParquetFile(file)
        schema = parquet.schema_arrow
        metadata = parquet.metadata
    lengths = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
    catalog = _catalog(ParquetArray(location, tuple(schema.names), lengths), schema)
    catalog.parameters |= partition_variables(location.path, sum(lengths))
    return catalog


def open_feather(location: Location, convert: Callable[[str], None] | None = None) -> Catalog:
    """Open a Feather file, or the one that `convert` writes to a given path from `location`."""
    with reading(location.display):
        schema = _feather(location, convert).schema
        first = _feather(location, convert, [0])
        lengths = [len(first.get_batch(i)) for i in range(first.num_record_batches)]
    array = _FeatherArray(location, tuple(schema.names), lengths)
    array.convert = convert
    note = (schema.metadata or {}).get(NOTE, b"").decode()
    return replace(_catalog(array, schema), notes=(note,) if convert and note else ())


def _catalog(array: "ArrowArray", schema: Any) -> Catalog:
    import pyarrow as pa

    columns = []
    index_columns = (schema.pandas_metadata or {}).get("index_columns", [])
    for index, field in enumerate(schema):
        column = Variable(field.name, array, None, range(index, index + 1), dtype=str(field.type))
        if pa.types.is_timestamp(field.type) or pa.types.is_duration(field.type):
            column = describe_column(field.name, array, index, pa.array([], field.type).to_pandas())
        elif pa.types.is_date(field.type):
            column = replace(column, units=times.EPOCH, calendar=times.GREGORIAN)
        elif _is_list(field.type) and _is_plain(field.type.value_type):
            column = replace(column, array=_ListArray(array, index), columns=None)
        elif not pa.types.is_decimal(field.type) and not _is_plain(field.type):
            column = replace(column, kind="text")
        stated = (field.metadata or {}).get(b"units", b"").decode(errors="replace")
        if stated and not column.units:
            column = replace(column, units=stated, calendar=times.calendar_of(stated, None))
        is_index = field.name in index_columns or field.name.startswith("__index_level_")
        # A column of lists is used only if it is named, so that the default choice of columns stays
        # the same in every release.
        columns.append(replace(column, coordinate=is_index, optional=column.columns is None))
    catalog = table_catalog(array.location.display, columns)
    for stated in index_columns:  # pandas stores a RangeIndex as just start, stop and step
        if isinstance(stated, dict) and stated.get("name") not in (None, *schema.names):
            steps = _Steps(range(stated["start"], stated["stop"], stated["step"]))
            if steps.shape == array.shape[:1]:
                name = str(stated["name"])
                catalog.parameters[name] = Variable(name, steps, dtype="int64")
    return catalog


class _Steps(Array):
    """The values of a pandas `RangeIndex`, computed when they are read."""

    def __init__(self, values: range) -> None:
        self.values = values
        self.shape = (len(values),)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        values = self.values[box[0]]
        return Piece(np.arange(values.start, values.stop, values.step))

    def stamp(self, box: Box) -> str:
        return repr(self.values)


def _is_plain(kind: Any) -> bool:
    from pyarrow import types

    return types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)


def _is_list(kind: Any) -> bool:
    from pyarrow import types

    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


class ArrowArray(Array):
    """A table stored in row groups, each of which is decoded whole."""

    def __init__(self, location: Location, names: tuple[str, ...], lengths: list[int]) -> None:
        self.location = location
        self.names = names
        self.edges = [0, *accumulate(lengths)]
        self.shape = (self.edges[-1], len(names))

    @abstractmethod
    def _groups(self, groups: range, names: list[str]) -> Any:
        """Read the named columns of some row groups, as an Arrow table."""

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        return uneven_cuts(self.edges, target_rows)

    def stamp(self, box: Box) -> str | None:
        return file_stamp(self.location)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(frame_values(self._frame(box[0], columns)))

    def labels(self, box: Box, columns: Columns = None) -> Piece:
        return Piece(frame_values(self._frame(box[0], columns, labels=True), labels=True))

    def _frame(self, rows: slice, columns: Columns, labels: bool = False) -> Any:
        table = self.table(rows, columns)
        return table.to_pandas(
            ignore_metadata=True,
            date_as_object=False,
            integer_object_nulls=labels,
            use_threads=False,
        )

    def table(self, rows: slice, columns: Columns, cells: int = 1) -> Any:
        """Read rows as an Arrow table, caching large row groups of which only part is wanted.

        `cells` is the number of values in each entry, which is more than 1 for a column of lists.
        """
        groups = overlapping(self.edges, rows)
        names = [self.names[column] for column in columns or ()]
        first = self.edges[groups.start]
        count = self.edges[groups.stop] - self.edges[groups.start]
        load = partial(self._load, groups, names)
        width = cells * len(names)
        if count > max(rows.stop - rows.start, LARGE_CELLS // width):
            key = (self.location.display, groups, tuple(names), file_stamp(self.location))
            table = cached(key, 8 * count * width, load)
        else:
            table = load()
        return table.slice(rows.start - first, rows.stop - rows.start).select(names)

    def _load(self, groups: range, names: list[str]) -> Any:
        which = f"{groups.start}" + (f" to {groups.stop - 1}" if len(groups) > 1 else "")
        with reading(f"Row group {which} of {self.location.display}"):
            table = self._groups(groups, names)
        if len(table) != self.edges[groups.stop] - self.edges[groups.start]:
            raise InputError(f"{self.location.display} changed while it was read. Start again.")
        return table


class ParquetArray(ArrowArray):
    """A Parquet file, whose page checksums are verified as it is read."""

    def _groups(self, groups: range, names: list[str]) -> Any:
        import pyarrow.parquet as pq

        with self.location.fs.open(self.location.path, "rb") as file:
            parquet = pq.ParquetFile(file, page_checksum_verification=True)
            return parquet.read_row_groups(groups, names, use_threads=False)


class _FeatherArray(ArrowArray):
    """A Feather (Arrow IPC) file, whose record batches serve as row groups."""

    convert: Callable[[str], None] | None = None

    def _groups(self, groups: range, names: list[str]) -> Any:
        import pyarrow as pa

        schema = _feather(self.location, self.convert).schema
        reader = _feather(self.location, self.convert, sorted(set(map(schema.names.index, names))))
        table = pa.Table.from_batches(map(reader.get_batch, groups), reader.schema)
        # A converted file may have been appended to since it was opened.
        return table[: self.edges[groups.stop] - self.edges[groups.start]]


def _feather(location: Location, convert: Any, columns: list[int] | None = None) -> Any:
    import pyarrow as pa

    options = pa.ipc.IpcReadOptions(included_fields=columns, use_threads=False)
    path = made_from(location, "as Feather", convert) if convert else local_copy(location)
    return pa.ipc.open_file(pa.OSFile(path), options=options)


class _ListArray(Array):
    """A column that holds a list of numbers in each row. A null or empty list is missing."""

    def __init__(self, table: ArrowArray, column: int) -> None:
        self.table = table
        self.column = column
        self.rows = table.shape[0]
        self.shape = (self.rows, 1)
        if self.rows:
            lengths = self._lists(slice(0, min(self.rows, _PROBED_ROWS)))[1]
            self.shape = (self.rows, max(1, int(lengths.max())))

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        return self.table.cuts(target_rows)

    def stamp(self, box: Box) -> str | None:
        return self.table.stamp(box)

    def read(self, box: Box, columns: Columns = None) -> Piece:
        lists, lengths = self._lists(box[0])
        width = self.shape[1]
        if len(odd := np.flatnonzero((lengths != 0) & (lengths != width))):
            raise InputError(
                f"Every list in a column must have one length, but "
                f"{self.table.names[self.column]!r} in {self.table.location.display} has "
                f"{lengths[odd[0]]:,} values in row "
                f"{box[0].start + odd[0]:,}, and {width:,} elsewhere. Pad it with NaN, or give "
                "each value a row."
            )
        values = np.full((len(lengths), width), np.nan)
        flat = lists.flatten().cast("float64", safe=False).to_numpy(zero_copy_only=False)
        values[lengths > 0] = flat.reshape(-1, width)
        return Piece(pick(values[:, box[1]], columns))

    def _lists(self, rows: slice) -> tuple[Any, np.ndarray]:
        import pyarrow.compute as pc

        lists = self.table.table(rows, [self.column], self.shape[1]).column(0).combine_chunks()
        return lists, pc.list_value_length(lists).fill_null(0).to_numpy()
