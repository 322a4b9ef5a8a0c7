"""Parquet and CSV output: each block is written as a piece, and the pieces are then joined."""

import json
import re
import shutil
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers.arrays.zarr_store import OWN
from bigemu.data.selection.labels import spelt
from bigemu.data.spelling import escaped
from bigemu.errors import InputError

# A table may have this many columns. More would admit wider fields, but each column has its own
# cost in every block.
MAX_COLUMNS = 100_000
_INTEGER, _PLAIN = re.compile(r"(0|-?[1-9][0-9]{0,17})?"), re.compile(r"[\w.+-]*")


def check_width(count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"A table may have at most {MAX_COLUMNS:,} columns, and this would have {count:,}. "
            "Write it to a name that ends in .zarr."
        )


def csv_line(cells: Sequence[Any]) -> bytes:
    """Encode one CSV line, escaped so that no spreadsheet will take a cell for a formula."""
    return (",".join(map(_csv_cell, cells)) + "\n").encode(errors="replace")


def _csv_cell(cell: Any) -> str:
    """Escape a cell, and quote it if it could be taken for several cells or for a comment."""
    text = escaped(cell) if isinstance(cell, str) else str(cell)
    needs_quotes = re.search(r'[,"]|^(?:[#%!]|//)', text)
    return '"{}"'.format(text.replace('"', '""')) if needs_quotes else text


class TableColumn(NamedTuple):
    """The name, units and kind of one column of a table to be written."""

    name: str
    units: str | None = None
    kind: Literal["number", "text", "id"] = "number"  # in Parquet, integer ids become int64


class TableWriter:
    """A writer of one Parquet or CSV file, by way of a temporary file for each block."""

    def __init__(self, folder: Location, kind: str, columns: Sequence[TableColumn]) -> None:
        import pyarrow as pa

        self._folder = folder
        self._kind = kind
        self._columns = columns
        self._schema = pa.schema(
            pa.field(
                c.name,
                pa.float64() if c.kind == "number" else pa.string(),
                metadata={"units": c.units} if c.units else None,
            )
            for c in columns
        )

    def write(self, index: int, arrays: Sequence[np.ndarray]) -> int:
        """Write the columns of `arrays` as the piece numbered `index`.

        Returns the number of id columns that hold anything other than plain integers.
        """
        import pyarrow as pa
        import pyarrow.csv

        columns: list[Any] = [
            column for array in arrays for column in array.reshape(len(array), -1).T.copy()
        ]
        odd_ids = 0
        needs_quotes = False
        for i, own in enumerate(self._columns):
            if own.kind == "number":
                columns[i] = columns[i].astype(np.float64, copy=False)
                continue
            texts = list(map(spelt, columns[i]))
            odd_ids += own.kind == "id" and not all(map(_INTEGER.fullmatch, texts))
            needs_quotes |= not all(map(_PLAIN.fullmatch, texts))
            columns[i] = [(escaped(t) if self._kind == "csv" else t) or None for t in texts]
        table = pa.table(columns, schema=self._schema)
        piece = self._folder.child(str(index))
        with piece.fs.open(piece.path, "wb") as file:
            if self._kind == "csv":
                style = "needed" if needs_quotes else "none"
                options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=style)
                pyarrow.csv.write_csv(table, file, options)
            else:
                with pa.ipc.new_stream(file, self._schema) as stream:
                    stream.write_table(table)
        return odd_ids

    def finish(self, count: int, attrs: Mapping[str, Any], whole_ids: bool) -> Location:
        """Join the first `count` pieces into one file, holding one at a time in memory."""
        whole = self._folder.child("whole")
        with whole.fs.open(whole.path, "wb") as file:
            if self._kind == "csv":
                file.write(csv_line(self._schema.names))
                for piece in self._pieces(count):
                    shutil.copyfileobj(piece, file)
            else:
                self._join_parquet(file, count, attrs, whole_ids)
        return whole

    def _pieces(self, count: int) -> Any:
        for piece in (self._folder.child(str(index)) for index in range(count)):
            with piece.fs.open(piece.path, "rb") as file:
                yield file
            piece.fs.rm_file(piece.path)

    def _join_parquet(
        self, file: Any, count: int, attrs: Mapping[str, Any], whole_ids: bool
    ) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        schema = self._schema.with_metadata(
            {OWN: json.dumps(attrs[OWN]), "bigemu": json.dumps(attrs)}
        )
        for i, column in enumerate(self._columns):
            if column.kind == "id" and whole_ids:
                schema = schema.set(i, pa.field(column.name, pa.int64()))
        with pq.ParquetWriter(file, schema, use_dictionary=False, write_page_checksum=True) as out:
            for piece in self._pieces(count):
                out.write_table(pa.ipc.open_stream(piece).read_all().cast(schema))
