"""Parquet and CSV output: each block is written as a piece, and the pieces are then joined."""

import csv
import io
import json
import shutil
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers.zarr_store import OWN
from bigemu.errors import InputError

MAX_COLUMNS = 100_000  # more admits wider fields, but each column has its own cost in every block


def check_width(count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"A table may have at most {MAX_COLUMNS:,} columns, and this would have {count:,}. "
            "Write it to a name that ends in .zarr."
        )


def csv_header(names: Sequence[str]) -> bytes:
    """The first line, in which no spreadsheet will find a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_inert, names))
    return text.getvalue().encode(errors="replace")


def _inert(name: str) -> str:
    # A spreadsheet may be set to split cells at semicolons or tabs, inside quotes or not.
    name = "".join(c if c.isprintable() else " " for c in name).replace(";", "_")
    return f"'{name}" if name.lstrip(" \"'").startswith(tuple("=+-@＝＋－＠")) else name


class TableWriter:
    def __init__(
        self, folder: Location, kind: str, names: Sequence[str], units: Sequence[str | None]
    ) -> None:
        import pyarrow as pa

        self._folder, self._kind, self._names = folder, kind, names
        self._schema = pa.schema(
            pa.field(name, pa.float64(), metadata={"units": unit} if unit else None)
            for name, unit in zip(names, units, strict=True)
        )

    def write(self, index: int, values: np.ndarray) -> None:
        import pyarrow as pa
        import pyarrow.csv

        columns = list(np.asarray(values, np.float64).T.copy())
        table, piece = pa.table(columns, schema=self._schema), self._folder.child(str(index))
        with piece.fs.open(piece.path, "wb") as file:
            if self._kind == "csv":
                pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))
            else:
                with pa.ipc.new_stream(file, self._schema) as stream:
                    stream.write_table(table)

    def finish(self, count: int, attrs: Mapping[str, Any]) -> Location:
        """Join the first `count` pieces, holding one at a time."""
        whole = self._folder.child("whole")
        with whole.fs.open(whole.path, "wb") as file:
            if self._kind == "csv":
                file.write(csv_header(self._names))
                for piece in self._pieces(count):
                    shutil.copyfileobj(piece, file)
            else:
                self._join_parquet(file, count, attrs)
        return whole

    def _pieces(self, count: int) -> Any:
        for piece in (self._folder.child(str(index)) for index in range(count)):
            with piece.fs.open(piece.path, "rb") as file:
                yield file
            piece.fs.rm_file(piece.path)

    def _join_parquet(self, file: Any, count: int, attrs: Mapping[str, Any]) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        schema = self._schema.with_metadata(
            {OWN: json.dumps(attrs[OWN]), "bigemu": json.dumps(attrs)}
        )
        with pq.ParquetWriter(file, schema, use_dictionary=False, write_page_checksum=True) as out:
            for piece in self._pieces(count):
                out.write_table(pa.ipc.open_stream(piece).read_all())
