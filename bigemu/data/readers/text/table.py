"""Open a text table, and read its columns for any range of rows."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bigemu.data.locations import Location
from bigemu.data.readers.text import tecplot
from bigemu.data.readers.text.footers import refuse_footer
from bigemu.data.readers.text.layout import TableLayout, detect_layout, head_of
from bigemu.data.readers.text.numbers import to_floats, why_not_a_number
from bigemu.data.readers.text.pieces import Mark, pieces
from bigemu.data.readers.text.records import Records, plain
from bigemu.data.readers.text.scan import scan
from bigemu.data.readers.text.source import Rendering, Source, shown
from bigemu.data.spelling import unescaped

# A compressed file that unpacks to more bytes than this gets a note that reads are slow. A lower
# limit would warn sooner, and more often.
_LARGE_WHEN_COMPRESSED = 2**28


@dataclass(frozen=True, eq=False)
class TextTable:
    """The rows that a text file had when it was opened. It holds an index and no data."""

    _source: Source
    _layout: TableLayout = field(repr=False)
    _marks: np.ndarray = field(repr=False)
    numeric: tuple[bool, ...]
    notes: tuple[str, ...]
    has_zones: bool = False  # the last column is no variable, but names each row's Tecplot zone

    @property
    def names(self) -> tuple[str, ...]:
        return self._layout.names

    @property
    def has_header(self) -> bool:
        return self._layout.has_header

    @property
    def units(self) -> tuple[str | None, ...]:
        return self._layout.units

    @property
    def n_rows(self) -> int:
        return self._mark(-1).row

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        """Yield ranges that cover the rows. An append changes none but a short last one."""
        for start in range(0, self.n_rows, target_rows):
            yield start, min(start + target_rows, self.n_rows)

    def read(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Read some columns of rows ``start:stop`` as float64, with NaN for missing cells."""
        columns = self._checked(columns)
        blocks = [self._floats(rows, columns) for rows in self._rows(start, stop)]
        return np.concatenate([np.empty((0, len(columns))), *blocks])

    def read_labels(self, column: int, start: int, stop: int) -> np.ndarray:
        """Read one column of rows ``start:stop`` as strings, trimmed and unquoted."""
        blocks = [np.empty(0, object)]
        for rows in self._rows(start, stop):
            cells = rows.cells(self._checked([column])).dictionary_encode()
            texts = (unescaped(plain(cell)) for cell in cells.dictionary.to_pylist())
            labels = [unicodedata.normalize("NFC", text) for text in texts]
            blocks.append(np.array(labels, object)[cells.indices.to_numpy()])
        return np.concatenate(blocks)

    def _mark(self, index: int) -> Mark:
        return Mark(*self._marks[index].tolist())

    def _checked(self, columns: Sequence[int]) -> list[int]:
        valid = range(len(self.names))
        return [valid[column] for column in columns]

    def _rows(self, start: int, stop: int) -> Iterator[Records]:
        """Yield a range of rows, parsed from the marks on either side of it.

        The checksum at the second mark shows whether those bytes have changed since the scan.
        """
        stop = min(stop, self.n_rows)
        if start >= stop:
            return
        rows_before = self._marks[:, Mark._fields.index("row")]
        reached = self._mark(int(np.searchsorted(rows_before, start, "right")) - 1)
        end = self._mark(int(np.searchsorted(rows_before, stop, "left")))
        for piece in pieces(self._source, self._layout, reached, end.offset):
            reached = piece.end
            first = piece.start.row
            if reached.offset == end.offset and reached != end:
                break
            if first < stop and reached.row > start:
                yield piece.rows[max(start - first, 0) : stop - first]
        if reached != end:
            raise self._source.error(
                "it was changed while in use. Rows may be added at its end, but the others must "
                "stay as they are. Run again once it is settled."
            )

    def _floats(self, rows: Records, columns: list[int]) -> np.ndarray:
        cells = rows.cells(columns)
        values, bad = to_floats(cells, self._layout.decimal)
        if len(bad):
            row, column = divmod(int(bad[0]), len(columns))
            raw = cells[int(bad[0])].as_py()
            cell = raw if "\0" in raw else plain(raw)
            problem = why_not_a_number(cell, self._layout.decimal)
            if set(rows.row(row)) >= set(self.names):
                problem = (
                    "is part of a second header with the columns in another order. "
                    "Split the file there, and give both parts."
                )
            raise self._source.error(
                f"{shown(cell)} in column {shown(self.names[columns[column]])} {problem}",
                int(rows.line[row]),
            )
        return values.reshape(len(rows), len(columns))


def open_text(location: Location, source: Source | None = None) -> TextTable:
    """Open a CSV or whitespace table, in one streaming pass over the file."""
    source = source or Source.detect(location)
    if source.encoding != "utf-8" or not tecplot.is_tecplot(head_of(source)):
        return open_table(source)
    table = open_table(replace(source, rendering=Rendering("as a table", tecplot.render)))
    last = table.n_rows - 1
    column = len(table.names) - 1
    if table.read_labels(column, 0, 1) == table.read_labels(column, last, last + 1):
        return replace(table, has_zones=True)
    note = (
        f"{location.display}: its Tecplot zones follow one another as rows; name "
        f"{table.names[-1]!r} to tell them apart"
    )
    return replace(table, has_zones=True, notes=(*table.notes, note))


def open_table(source: Source) -> TextTable:
    layout, notes = detect_layout(source)
    found = scan(source, layout)
    notes += found.notes
    if source.compression and Mark(*found.marks[-1]).offset > _LARGE_WHEN_COMPRESSED:
        notes.append("each block is decompressed from the file's start; unpack it to read faster")
    told = tuple(f"{source.title}: {note}" for note in notes)
    table = TextTable(source, layout, found.marks, found.numeric, told)
    refuse_footer(source, layout, found, partial(table._rows, 0))
    return table
